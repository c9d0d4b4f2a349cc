// SPDX-License-Identifier: GPL-2.0

//! Tells the driver where the volumes lie. It cannot be asked, so a record is kept for upgrades.

use super::{
    medium,
    slot::{Place, Slot},
};
use crate::host::{self, Host};
use anyhow::{Context, Result};
use nvme_abi::{VolumeExtent, VolumeTable, SET_VOLUMES};
use std::{os::fd::AsRawFd, path::PathBuf};

fn record(host: &Host, slot: &Slot) -> PathBuf {
    host.path("/run/nvme-qos/volumes").join(&slot.device.name)
}

/// Does nothing under the in-tree driver, which has no classes.
pub fn send(host: &Host, place: &Place, extents: &[VolumeExtent]) -> Result<()> {
    if !place.drive.is_ours() {
        return Ok(());
    }
    let disk = medium::open(host, &place.disk, false)?;
    let table = VolumeTable {
        address: extents.as_ptr() as u64,
        count: extents.len().try_into()?,
        zero: 0,
    };
    // SAFETY: The kernel only reads the table and the extents, which outlive the call.
    host::checked(unsafe { libc::ioctl(disk.as_raw_fd(), SET_VOLUMES, &table) }.into())
        .map(drop)
        .with_context(|| format!("{} refused the classes of its volumes", place.disk))
}

/// Puts `extents` in force, and on record.
pub fn publish(host: &Host, slot: &Slot, extents: &[VolumeExtent]) -> Result<()> {
    host::replace(&record(host, slot), &serde_json::to_string(extents)?)?;
    let mut places = slot.places.iter();
    places.try_for_each(|place| send(host, place, extents))
}

pub fn recall(host: &Host, slot: &Slot) -> Result<Vec<VolumeExtent>> {
    match host::read_or_empty(record(host, slot))?.as_str() {
        "" => Ok(Vec::new()),
        text => Ok(serde_json::from_str(text)?),
    }
}

pub fn forget(host: &Host, slot: &Slot) -> Result<()> {
    host::remove(&record(host, slot))?;
    let mut places = slot.places.iter();
    places.try_for_each(|place| send(host, place, &[]))
}
