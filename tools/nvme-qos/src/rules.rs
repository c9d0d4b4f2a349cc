// SPDX-License-Identifier: GPL-2.0

//! The classes of cgroups. They hold for every drive, so a record is kept for drives that come later.

use crate::{
    cgroup,
    drive::Drive,
    host::{self, Host},
};
use anyhow::{anyhow, Result};
use qos_core::{parse_cgroup_rules, Class};
use std::{collections::BTreeMap, path::Path};

/// Like the ids in it, it does not outlast a boot.
const RECORD: &str = "/run/nvme-qos/cgroups";

/// Classes by cgroup id.
pub type Rules = BTreeMap<u64, Class>;

fn read(path: &Path) -> Result<Rules> {
    let text = host::read_or_empty(path)?;
    let rules = parse_cgroup_rules(&text).flatten();
    Ok(rules.filter_map(|(id, class)| Some((id, class?))).collect())
}

/// Those in force, whoever has set them.
pub fn of_drive(drive: &Drive) -> Result<Rules> {
    read(&drive.file("qos/cgroups"))
}

/// The lines that make `rules` out of `old`, as far as `ids` go.
fn lines<'a>(ids: impl Iterator<Item = &'a u64>, old: &Rules, rules: &Rules) -> String {
    let changed = ids.filter(|id| old.get(id) != rules.get(id));
    let line = |id| {
        format!(
            "{id} {}\n",
            rules.get(id).map_or("none", |class| class.name())
        )
    };
    changed.map(line).collect()
}

fn put<'a>(drive: &Drive, ids: impl Iterator<Item = &'a u64>, rules: &Rules) -> Result<()> {
    let lines = lines(ids, &of_drive(drive)?, rules);
    if lines.is_empty() {
        return Ok(());
    }
    host::write(drive.file("qos/cgroups"), lines.trim_end()).map_err(|error| {
        match host::errno(&error) {
            Some(libc::ENOSPC) => anyhow!(
                "{} has no room for another cgroup; assign a common parent instead",
                drive.name
            ),
            _ => error,
        }
    })
}

/// Gives a drive that has just been bound the rules on record.
pub fn restore(host: &Host, drive: &Drive) -> Result<()> {
    let rules = read(&host.path(RECORD))?;
    put(drive, rules.keys(), &rules)
}

/// Sets or removes a rule on every drive or none, and drops ours for cgroups that are gone.
pub fn assign(host: &Host, id: u64, class: Option<Class>) -> Result<()> {
    let mut rules = read(&host.path(RECORD))?;
    let existing = cgroup::names(host);
    // Removals first, to make room.
    let mut ids: Vec<_> = rules
        .keys()
        .copied()
        .filter(|id| !existing.contains_key(id))
        .collect();
    ids.push(id);
    rules.retain(|id, _| !ids.contains(id));
    rules.extend(class.map(|class| (id, class)));

    let drives = Drive::all_ours(host);
    let before = drives.iter().map(of_drive).collect::<Result<Vec<_>>>()?;
    let result = drives
        .iter()
        .try_for_each(|drive| put(drive, ids.iter(), &rules));
    let record = lines(rules.keys(), &Rules::new(), &rules);
    result
        .and_then(|()| host::replace(&host.path(RECORD), &record))
        .inspect_err(|_| {
            for (drive, rules) in drives.iter().zip(&before) {
                // The first error is the one to report.
                let _ = put(drive, [id].iter(), rules);
            }
        })
}
