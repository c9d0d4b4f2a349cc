// SPDX-License-Identifier: GPL-2.0

//! Erases a new volume before anybody can open it.
//!
//! Until then it has a tag, and LVM's flag that keeps it from being activated. It is erased through
//! a mapping under another name. That has the volume's id, so LVM will not give its room away.

use super::{
    lvm::{self, Pool, Volume},
    medium, slot,
};
use crate::{
    host::{self, Host},
    mapper::Device,
};
use anyhow::{ensure, Context, Result};
use std::fs::File;

pub const TAG: &str = "nvme_qos.unerased";

/// What `lvcreate` needs to make such a volume.
pub const OPTIONS: [&str; 6] = [
    "--addtag",
    TAG,
    "--activate=n",
    "--setactivationskip=y",
    "--zero=n",
    "--wipesignatures=n",
];

/// Ctrl-C waits for one such piece.
const PIECE: u64 = 64 << 20;

/// Like one of LVM's inner layers, for which udev makes no links and starts nothing.
fn mapping_name(pool: &Pool, volume: &Volume) -> String {
    let [pool, volume] = [&pool.name, &volume.name].map(|name| name.replace('-', "--"));
    format!("{pool}-{volume}-erasing")
}

fn mapping(host: &Host, pool: &Pool, volume: &Volume) -> Option<Device> {
    let name = mapping_name(pool, volume);
    Device::all(host).into_iter().find(|it| it.name == name)
}

/// Whether it waits for a command to erase it.
pub fn is_abandoned(host: &Host, pool: &Pool, volume: &Volume) -> bool {
    let is_open = |device: Device| device.is_open().unwrap_or(false);
    volume.is_unerased && !mapping(host, pool, volume).is_some_and(is_open)
}

/// Fails while the volume is being erased.
pub fn unmap(host: &Host, pool: &Pool, volume: &Volume) -> Result<()> {
    let Some(device) = mapping(host, pool, volume) else {
        return Device::remove_if_empty(host, &mapping_name(pool, volume));
    };
    slot::check_closed(&device)
        .with_context(|| format!("{}/{} is being erased", pool.name, volume.name))?;
    let arguments = ["remove", "--retry", "--", &device.name];
    host.run("dmsetup", &arguments).map(drop)
}

/// Maps the volume, in its class. While the file is open, nothing can remove it.
pub fn open(host: &Host, pool: &Pool, volume: &Volume) -> Result<File> {
    unmap(host, pool, volume)?;
    let name = mapping_name(pool, volume);
    let (mut device, mut start) = (format!("{name},{},,rw", volume.id), 0);
    for member in &pool.members {
        for (_, stretch) in member.stretches.iter().filter(|it| it.0 == volume.name) {
            let node = member.slot.as_ref().context("its drive is missing")?.node();
            let sectors = (stretch.end - stretch.start) / 512;
            device += &format!(",{start} {sectors} linear {node} {}", stretch.start / 512);
            start += sectors;
        }
    }
    host.run("dmsetup", &["create", "--concise", &device])?;
    Pool::publish(host, &pool.name)?;
    medium::open(host, &format!("mapper/{name}"), true)
}

/// Once this has succeeded, the zeros outlast a power cut.
pub fn erase(device: &File, bytes: u64) -> Result<()> {
    for start in (0..bytes).step_by(PIECE as usize) {
        ensure!(!host::is_interrupted(), "interrupted");
        medium::erase_at(device, start, PIECE.min(bytes - start))?;
    }
    Ok(())
}

/// Makes an erased volume an ordinary one, and brings it up.
pub fn release(host: &Host, pool: &Pool, volume: &Volume) -> Result<()> {
    unmap(host, pool, volume)?;
    // LVM changes the metadata first, so what a user writes is never erased by a second attempt.
    let path = format!("{}/{}", pool.name, volume.name);
    let arguments = [
        "--deltag",
        TAG,
        "--setactivationskip=n",
        "--activate=y",
        &path,
    ];
    lvm::run(host, &pool.name, "lvchange", &arguments).map(drop)
}
