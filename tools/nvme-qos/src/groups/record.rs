// SPDX-License-Identifier: GPL-2.0

//! The groups that were last put in force. They outlast a daemon and a mistake in the file.

use super::group::{Draft, Group};
use crate::host::{self, Host};
use anyhow::{Context, Result};

pub const PATH: &str = "/run/nvme-qos/groups";

type Stored = (usize, Vec<(String, String)>);

fn revive((line, entries): Stored) -> Result<Group> {
    let mut draft = Draft::default();
    (entries.iter()).try_for_each(|(key, value)| draft.set(key, value))?;
    draft.finish(line)
}

pub fn in_force(host: &Host) -> Result<Vec<Group>> {
    let parse = |text: &str| match text {
        "" => Ok(Vec::new()),
        text => (serde_json::from_str::<Vec<Stored>>(text)?.into_iter())
            .map(revive)
            .collect::<Result<_>>(),
    };
    parse(&host::read_or_empty(host.path(PATH))?)
        .with_context(|| format!("{PATH} is damaged; `nvme-qos apply` writes it anew"))
}

pub fn save(host: &Host, groups: &[Group]) -> Result<()> {
    let stored: Vec<_> = groups.iter().map(|it| (it.line, &it.entries)).collect();
    host::replace(&host.path(PATH), &serde_json::to_string(&stored)?)
}
