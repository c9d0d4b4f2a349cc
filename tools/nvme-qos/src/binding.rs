// SPDX-License-Identifier: GPL-2.0

//! Moves a drive from one driver to another, or leaves it where it was.

use crate::{
    drive::{Drive, IN_TREE, OURS},
    host::{self, Host},
    live::module::Image,
    usage,
};
use anyhow::{bail, ensure, Context, Result};
use std::{
    thread,
    time::{Duration, Instant},
};

/// As long as the in-tree driver gives one admin command.
const START_TIME: Duration = Duration::from_secs(60);

/// The in-tree driver finds the disks only after the controller is live, and there may be none.
const SCAN_TIME: Duration = Duration::from_secs(3);

/// Loads `driver`'s module, unless it is there.
pub fn load(host: &Host, driver: &str) -> Result<()> {
    if host.path("/sys/bus/pci/drivers").join(driver).exists() {
        return Ok(());
    }
    let Err(error) = host.run("modprobe", &[driver]) else {
        if driver == OURS {
            // Without the copy, an upgrade asks for the file.
            let _ = Image::installed(host).and_then(|image| image.keep(host));
        }
        return Ok(());
    };
    let remedy = match error.to_string().contains("Key was rejected") {
        true => "Secure Boot wants its key enrolled: run `mokutil --import /var/lib/dkms/mok.pub` and reboot",
        false if driver == OURS => "install nvme-qos-dkms, or load nvme_qos.ko with insmod",
        false => "check that this kernel's modules are installed",
    };
    bail!("cannot load {driver}: {error:#}; {remedy}")
}

/// Waits until the drive at `address` works, and has `disks` disks if it is going to.
pub fn await_start(host: &Host, address: &str, disks: usize) -> Result<Drive> {
    let start = Instant::now();
    let mut live_since = None;
    loop {
        let drive = Drive::at(host, address);
        let state = drive.attribute("state").unwrap_or_default();
        ensure!(
            drive.driver.is_some() && state != "dead",
            "the driver gave up on it"
        );
        if state == "live" {
            let waited = live_since.get_or_insert_with(Instant::now).elapsed();
            if drive.is_ours() || drive.disks.len() >= disks || waited > SCAN_TIME {
                return Ok(drive);
            }
        }
        ensure!(
            start.elapsed() < START_TIME,
            "it did not start within {START_TIME:?}"
        );
        thread::sleep(Duration::from_millis(20));
    }
}

fn detach(drive: &Drive) -> Result<()> {
    match drive.driver {
        Some(_) => host::write(drive.function.join("driver/unbind"), &drive.address),
        None => Ok(()),
    }
}

/// Has `driver` serve the drive at `address`, whoever has it now and whoever uses it.
pub fn rebind(host: &Host, address: &str, driver: &str, disks: usize) -> Result<Drive> {
    let directory = host.path("/sys/bus/pci/drivers").join(driver);
    // A module that has just been loaded has taken a drive that had no driver.
    if !directory.join(address).exists() {
        detach(&Drive::at(host, address))?;
        host::write(directory.join("bind"), address)?;
    }
    await_start(host, address, disks)
}

fn attach(host: &Host, old: &Drive, driver: &str) -> Result<Drive> {
    let bind = host.path("/sys/bus/pci/drivers").join(driver).join("bind");
    // A module that has just been loaded has taken a drive that had no driver.
    if !Drive::at(host, &old.address).is_under(driver) {
        host::write(bind, &old.address)?;
    }
    await_start(host, &old.address, old.disks.len().max(1))
}

fn put_back(host: &Host, old: &Drive) -> Result<String> {
    let now = Drive::at(host, &old.address);
    if now.driver != old.driver {
        detach(&now)?;
    }
    Ok(match &old.driver {
        Some(driver) => format!(
            "it is back under {driver} as {}",
            attach(host, old, driver)?.name
        ),
        None => "it has no driver, as before".into(),
    })
}

/// Fails if the drive is meant for another driver than the two that we know.
pub fn check_unreserved(drive: &Drive, driver: &str) -> Result<()> {
    let name = &drive.name;
    if let Some(other) = drive
        .driver
        .as_deref()
        .filter(|other| ![OURS, IN_TREE].contains(other))
    {
        bail!("{name} belongs to {other}, which may be using it; unbind it from that first");
    }
    let override_file = drive.function.join("driver_override");
    let reserved_for = host::read_or_empty(&override_file)?;
    ensure!(
        ["", "(null)", driver].contains(&reserved_for.as_str()),
        "{name} is reserved for {reserved_for}; clear {} first",
        override_file.display()
    );
    Ok(())
}

/// Hands an unused drive to `driver`, and returns it as it then is.
pub fn move_to(host: &Host, drive: &Drive, driver: &str) -> Result<Drive> {
    let name = &drive.name;
    if drive.is_under(driver) {
        return Ok(drive.clone());
    }
    check_unreserved(drive, driver)?;
    let reservation = usage::reserve(host, drive)?;
    load(host, driver)?;
    detach(drive)?;
    drop(reservation);
    attach(host, drive, driver).or_else(|error| {
        let failure = format!("{driver} did not take {name} ({error:#}), and `dmesg` says why");
        let outcome =
            put_back(host, drive).with_context(|| format!("{failure}; nor did it go back"))?;
        bail!("{failure}; {outcome}")
    })
}

/// Waits for udev's links and rules, where it runs. Must not be called from a rule.
pub fn settle(host: &Host) {
    if host.has_udev() {
        // The move has succeeded, even if some other device keeps udev busy.
        let _ = host.run("udevadm", &["settle", "--timeout=30"]);
    }
}
