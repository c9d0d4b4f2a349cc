// SPDX-License-Identifier: GPL-2.0

//! `nvme-qos check` and `apply`.

use super::{show_changes, Answer, Context};
use crate::{
    config::{self, Config},
    drive::Drive,
    host::Host,
    output,
    tuning::{self, Change},
};
use anyhow::Result;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Args {
    /// The configuration [default: /etc/nvme-qos.toml]
    file: Option<PathBuf>,
}

impl Args {
    fn load(self, host: &Host) -> Result<Config> {
        let path = self.file.unwrap_or_else(|| host.path(config::PATH));
        let config = Config::load(&path)?;
        config.warnings.iter().for_each(output::warn);
        let drives = Drive::all_ours(host);
        if drives.is_empty() {
            output::warn("no drive is under nvme_qos yet; see `nvme-qos bind`");
        }
        for section in config.drives.iter().filter(|_| !drives.is_empty()) {
            if !drives.iter().any(|drive| section.covers(&drive.identity)) {
                output::warn(format!(
                    "{}:{}: no drive under nvme_qos matches this section",
                    path.display(),
                    section.line
                ));
            }
        }
        Ok(config)
    }
}

fn plan(host: &Host, config: &Config) -> Result<Vec<Change>> {
    let mut changes = Vec::new();
    for drive in Drive::all_ours(host) {
        changes.extend(tuning::plan(&drive, |_| {
            config.settings_for(&drive.identity)
        })?);
    }
    Ok(changes)
}

pub fn check(context: &Context, args: Args) -> Result<Answer> {
    let changes = plan(&context.host, &args.load(&context.host)?)?;
    context.report(&changes, |changes| {
        output::say_in(output::GOOD, "The configuration is valid.");
        if !changes.is_empty() {
            output::say("`nvme-qos apply` would change:");
            show_changes(changes);
        }
    })
}

pub fn apply(context: &Context, args: Args) -> Result<Answer> {
    let config = args.load(&context.host)?;
    let _turn = context.host.take_turn()?;
    let changes = plan(&context.host, &config)?;
    tuning::commit(&changes)?;
    context.report(&changes, |changes| show_changes(changes))
}
