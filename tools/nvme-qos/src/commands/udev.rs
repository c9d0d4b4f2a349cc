// SPDX-License-Identifier: GPL-2.0

//! `nvme-qos udev`: a drive has appeared, under one driver or the other.

use super::{Answer, Context};
use crate::{
    binding::{self, twins, Remark},
    claims,
    config::{self, Config},
    drive::{Drive, IN_TREE, OURS},
    groups::{self, record, tree::Tree},
    host::{self, Host},
    live, output, rules, tuning,
};
use anyhow::{anyhow, ensure, Result};
use std::os::unix::fs::MetadataExt;

#[derive(clap::Args)]
pub struct Args {
    /// The kernel's name for the device
    device: String,
}

/// Sends the weights and the groups on record, and fails with whatever is not in force.
fn send_rules(host: &Host) -> Result<()> {
    let tree = Tree::read(host, record::in_force(host)?);
    let mut gaps = groups::commit(host, &tree)?;
    gaps.extend(groups::provide_controllers(host, &tree));
    let lines: Vec<_> = gaps.iter().map(|gap| format!("{gap:#}")).collect();
    ensure!(lines.is_empty(), lines.join("\n"));
    Ok(())
}

fn load(host: &Host) -> Result<Option<Config>> {
    let path = host.path(config::PATH);
    path.exists().then(|| Config::load(&path)).transpose()
}

/// Gives a drive that has just been bound its cgroups' classes and its settings.
fn set_up(host: &Host, drive: &Drive) -> Result<()> {
    rules::restore(host, drive)?;
    let Some(config) = load(host)? else {
        return Ok(());
    };
    let settings = config.settings_for(&drive.identity);
    tuning::commit(&tuning::plan(drive, |_| settings)?)
}

/// Puts the file's groups in force, or else the last good ones.
fn set_up_groups(host: &Host) -> Result<()> {
    // A mistake in the file is for `set_up` to report.
    let config = load(host).ok().flatten();
    let adopted = config.map_or(Ok(()), |it| groups::adopt(host, config::PATH, &it.groups));
    adopted.and(send_rules(host))
}

fn configure(host: &Host, drive: &Drive) -> Result<()> {
    set_up(host, drive).and(set_up_groups(host))
}

/// As [`configure`], where the drive is of use without.
pub fn configure_or_warn(host: &Host, drive: &Drive) {
    if let Err(error) = set_up(host, drive) {
        output::warn(format!(
            "{error:#}\n{} has the default settings until `nvme-qos apply` succeeds",
            drive.name
        ));
    }
    if let Err(error) = set_up_groups(host) {
        output::warn(format!("{error:#}"));
    }
}

/// After an upgrade. The old module may have taken no rules, so that none were carried over.
pub fn renew_groups(host: &Host) -> Result<()> {
    match host.path(record::PATH).exists() {
        true => send_rules(host),
        false => set_up_groups(host),
    }
}

/// udev drops what its programs print.
fn log(host: &Host, level: libc::c_int, device: &str, text: &str) {
    for line in text.lines() {
        let line = typed_text::printable(&format!("<{level}>nvme-qos: {device}: {line}"));
        let _ = host::write(host.path("/dev/kmsg"), &line);
    }
}

fn take(host: &Host, drive: &Drive) -> Result<()> {
    // Putting a drive back raises this event again. Plugging it in anew makes a new function.
    let function = drive.function.metadata()?.ino().to_string();
    let failed = host
        .path("/run/nvme-qos/failed")
        .join(drive.identity.file_name());
    if host::read_or_empty(&failed)? == function {
        return Ok(());
    }
    host::replace(&failed, &function)?;
    let moved = live::move_to(host, drive, OURS)?;
    host::remove(&failed)?;
    for remark in &moved.remarks {
        match remark {
            Remark::Note(text) => log(host, libc::LOG_INFO, &drive.name, text),
            Remark::Warning(text) => log(host, libc::LOG_WARNING, &drive.name, text),
        }
    }
    configure(host, &moved.drive)
}

fn take_if_claimed(host: &Host, address: &str) -> Result<()> {
    // The serial number is not known before. Nor may the disks come after the check for users.
    let started = binding::await_start(host, address, 1);
    let is_claimed = |drive: &Drive| claims::has(host, &drive.identity);
    if let Some(drive) = started.as_ref().ok().filter(|drive| is_claimed(drive)) {
        binding::await_neighbours(host, drive);
    }
    let _turn = host.take_turn()?;
    let drive = Drive::at(host, address);
    // Under multipath, the events of the controller and of its disks race to get here.
    if !drive.is_under(IN_TREE) {
        return Ok(());
    }
    started?;
    live::check_finished(host)?;
    if is_claimed(&drive) {
        return take(host, &drive);
    }
    twins::conflict(host, &drive).map_or(Ok(()), |conflict| Err(anyhow!(conflict)))
}

fn handle(host: &Host, device: &str) -> Result<()> {
    let Ok(drive) = Drive::find(host, device) else {
        // It has gone again, or is on its way to our driver: the event then waits for that.
        return host.take_turn().map(drop);
    };
    if drive.is_under(IN_TREE) {
        return take_if_claimed(host, &drive.address);
    }
    let _turn = host.take_turn()?;
    let drive = Drive::at(host, &drive.address);
    live::check_finished(host)?;
    match drive.is_ours() && !live::was_carried_over(host, &drive) {
        true => configure(host, &drive),
        false => Ok(()),
    }
}

pub fn run(context: &Context, args: Args) -> Result<Answer> {
    let host = &context.host;
    handle(host, &args.device)
        .inspect_err(|error| log(host, libc::LOG_ERR, &args.device, &format!("{error:#}")))
        .map(|()| Answer::Yes)
}
