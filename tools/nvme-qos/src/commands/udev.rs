// SPDX-License-Identifier: GPL-2.0

//! `nvme-qos udev`: a drive has appeared, under one driver or the other.

use super::{Answer, Context};
use crate::{
    binding, claims,
    config::{self, Config},
    drive::{Drive, IN_TREE, OURS},
    host::{self, Host},
    live, output, rules, tuning,
};
use anyhow::Result;

#[derive(clap::Args)]
pub struct Args {
    /// The kernel's name for the device
    device: String,
}

/// Gives a drive that has just been bound its cgroups' classes and its settings.
fn configure(host: &Host, drive: &Drive) -> Result<()> {
    rules::restore(host, drive)?;
    let path = host.path(config::PATH);
    if !path.exists() {
        return Ok(());
    }
    let settings = Config::load(&path)?.settings_for(&drive.identity);
    tuning::commit(&tuning::plan(drive, |_| settings)?)
}

/// As [`configure`], where the drive is of use without.
pub fn configure_or_warn(host: &Host, drive: &Drive) {
    if let Err(error) = configure(host, drive) {
        output::warn(format!(
            "{error:#}\n{} has the default settings until `nvme-qos apply` succeeds",
            drive.name
        ));
    }
}

fn take_if_claimed(host: &Host, address: &str) -> Result<()> {
    // The serial number is not known before. Nor may the disks come after the check for users.
    let identity = binding::await_start(host, address, 1)?.identity;
    let _turn = host.take_turn()?;
    live::check_finished(host)?;
    // Putting a drive back raises this event again.
    let failed = host.path("/run/nvme-qos/failed").join(identity.file_name());
    if !claims::has(host, &identity) || failed.exists() {
        return Ok(());
    }
    host::replace(&failed, "")?;
    let drive = live::move_to(host, &Drive::at(host, address), OURS)?;
    host::remove(&failed)?;
    configure(host, &drive)
}

fn handle(host: &Host, device: &str) -> Result<()> {
    // It may have gone again.
    let Ok(drive) = Drive::find(host, device) else {
        return Ok(());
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
    let result = handle(&context.host, &args.device);
    // udev drops what its programs print.
    for line in result.as_ref().err().iter().flat_map(|error| {
        format!("{error:#}")
            .lines()
            .map(String::from)
            .collect::<Vec<_>>()
    }) {
        let line = typed_text::printable(&format!("<3>nvme-qos: {}: {line}", args.device));
        let _ = host::write(context.host.path("/dev/kmsg"), &line);
    }
    result.map(|()| Answer::Yes)
}
