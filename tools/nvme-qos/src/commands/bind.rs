// SPDX-License-Identifier: GPL-2.0

//! `nvme-qos bind` and `unbind`.

use super::{udev, Answer, Context};
use crate::{
    binding, claims,
    drive::{Drive, IN_TREE, OURS},
    host::Host,
    live, output,
};
use anyhow::{ensure, Context as _, Result};

#[derive(clap::Args)]
pub struct Bind {
    /// A name or node, a PCI address or a serial number
    drive: String,
    /// Move it again at every boot, whatever its number or address is by then
    #[arg(long)]
    persist: bool,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct Unbind {
    /// A name or node, a PCI address or a serial number
    drive: Option<String>,
    /// Every drive that is under nvme_qos
    #[arg(long)]
    all: bool,
}

fn show(drive: &Drive, remark: &str) {
    let disks: Vec<_> = drive
        .disks
        .iter()
        .map(|disk| format!("/dev/{}", disk.name))
        .collect();
    let disks = if disks.is_empty() {
        "no disk".into()
    } else {
        disks.join(", ")
    };
    let driver = drive.driver.as_deref().unwrap_or_default();
    output::say(format!(
        "{} is {} under {driver}{remark}: {disks}",
        drive.address, drive.name
    ));
}

fn has_udev_rule(host: &Host) -> bool {
    let places = ["/usr/lib", "/lib", "/etc", "/run", "/usr/local/lib"];
    places.iter().any(|place| {
        host.path(place)
            .join("udev/rules.d/61-nvme-qos.rules")
            .exists()
    })
}

pub fn bind(context: &Context, args: Bind) -> Result<Answer> {
    let host = &context.host;
    let turn = host.take_turn()?;
    super::upgrade::finish(host)?;
    let old = Drive::find(host, &args.drive)?;
    if args.persist {
        claims::check(host, &old)?;
        ensure!(
            has_udev_rule(host),
            "--persist needs the udev rule 61-nvme-qos.rules; install the nvme-qos package"
        );
    }
    let was_claimed = claims::has(host, &old.identity);
    if args.persist {
        claims::add(host, &old.identity)?;
    }
    let drive = live::move_to(host, &old, OURS).or_else(|error| {
        if !was_claimed {
            claims::remove(host, &old.identity)?;
        }
        Err(error)
    })?;
    if !old.is_ours() {
        udev::configure_or_warn(host, &drive);
    }
    drop(turn);
    binding::settle(host);
    let lasts = if claims::has(host, &drive.identity) {
        ", at every boot"
    } else {
        ", until the next boot"
    };
    context.report(&drive, |drive| show(drive, lasts))
}

fn release(host: &Host, drive: &Drive) -> Result<Drive> {
    let released = live::move_to(host, drive, IN_TREE)?;
    claims::remove(host, &released.identity).context("it would be bound again at the next boot")?;
    Ok(released)
}

pub fn unbind(context: &Context, args: Unbind) -> Result<Answer> {
    let host = &context.host;
    let turn = host.take_turn()?;
    super::upgrade::finish(host)?;
    let drives = match args.drive {
        Some(name) => vec![Drive::find(host, &name)?],
        None => Drive::all_ours(host),
    };
    let (mut released, mut failures) = (Vec::new(), Vec::new());
    for drive in &drives {
        match release(host, drive) {
            Ok(drive) => released.push(drive),
            Err(error) => failures.push(format!("{error:#}")),
        }
    }
    drop(turn);
    binding::settle(host);
    context.report(&released, |drives| {
        drives.iter().for_each(|drive| show(drive, ""))
    })?;
    ensure!(failures.is_empty(), failures.join("\n"));
    Ok(Answer::Yes)
}
