// SPDX-License-Identifier: GPL-2.0

//! A volume that lasts for one measurement. It has a tag, and is open for as long as it is needed.

use super::{
    lvm::{self, Pool, Volume},
    slot::{self, Slot},
};
use crate::{host::Host, mapper::Device};
use anyhow::{Context, Result};
use qos_core::Class;
use std::{
    fs::{File, OpenOptions},
    os::unix::fs::OpenOptionsExt,
};

pub const TAG: &str = "nvme_qos.scratch";

fn device(host: &Host, volume: &Volume) -> Option<Device> {
    Device::at(host, &format!("dm-{}", volume.minor?))
}

/// Whether it is one that its command has left behind.
pub fn is_abandoned(host: &Host, volume: &Volume) -> bool {
    volume.is_scratch && device(host, volume).is_none_or(|it| slot::check_closed(&it).is_ok())
}

/// Removes those. The caller has the turn.
pub fn sweep(host: &Host, pool: Pool) -> Result<Pool> {
    let abandoned = pool.volumes.iter().filter(|it| is_abandoned(host, it));
    let paths = Vec::from_iter(abandoned.map(|it| format!("{}/{}", pool.name, it.name)));
    if paths.is_empty() || pool.check_whole().is_err() {
        return Ok(pool);
    }
    let mut arguments = vec!["--yes"];
    arguments.extend(paths.iter().map(String::as_str));
    lvm::run(host, &pool.name, "lvremove", &arguments)?;
    Pool::publish(host, &pool.name)
}

/// Makes one on `slot`, and opens it for direct I/O. The caller has the turn.
pub fn create(host: &Host, slot: &Slot, bytes: u64) -> Result<File> {
    let (pool, name) = (&slot.pool, format!("calibrate-{}", std::process::id()));
    let arguments = [
        "--yes",
        &format!("--size={bytes}b"),
        &format!("--addtag={TAG}"),
        &format!("--addtag={}", lvm::tag(Class::Medium)),
        &format!("--name={name}"),
        pool,
        &slot.node(),
    ];
    lvm::run(host, pool, "lvcreate", &arguments)?;
    Pool::publish(host, pool)?;
    let node = host.path(format!("/dev/{pool}/{name}"));
    OpenOptions::new()
        .write(true)
        .custom_flags(libc::O_DIRECT | libc::O_EXCL)
        .open(&node)
        .with_context(|| format!("cannot open {}", node.display()))
}
