// SPDX-License-Identifier: GPL-2.0

//! Tells the driver where the volumes lie. It cannot be asked, so a record is kept for upgrades.

use super::{
    medium,
    slot::{Place, Slot},
};
use crate::host::{self, Host};
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use std::{os::fd::AsRawFd, path::PathBuf};

/// As in `Documentation/ABI/testing/dev-nvmeq`.
#[repr(C)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Extent {
    pub first_sector: u64,
    pub sectors: u64,
    /// The minor number of the volume's mapped device.
    pub volume: u32,
    pub class: u32,
}

#[repr(C)]
struct Table {
    address: u64,
    count: u32,
    zero: u32,
}

fn record(host: &Host, slot: &Slot) -> PathBuf {
    host.path("/run/nvme-qos/volumes").join(&slot.device.name)
}

/// Does nothing under the in-tree driver, which has no classes.
pub fn send(host: &Host, place: &Place, extents: &[Extent]) -> Result<()> {
    if !place.drive.is_ours() {
        return Ok(());
    }
    let disk = medium::open(host, &place.disk, false)?;
    let table = Table {
        address: extents.as_ptr() as u64,
        count: extents.len().try_into()?,
        zero: 0,
    };
    let request = libc::_IOW::<Table>(b'N'.into(), 0xc1);
    // SAFETY: The kernel only reads the table and the extents, which outlive the call.
    host::checked(unsafe { libc::ioctl(disk.as_raw_fd(), request, &table) }.into())
        .map(drop)
        .with_context(|| format!("{} refused the classes of its volumes", place.disk))
}

/// Puts `extents` in force, and on record.
pub fn publish(host: &Host, slot: &Slot, extents: &[Extent]) -> Result<()> {
    host::replace(&record(host, slot), &serde_json::to_string(extents)?)?;
    let mut places = slot.places.iter();
    places.try_for_each(|place| send(host, place, extents))
}

pub fn recall(host: &Host, slot: &Slot) -> Result<Vec<Extent>> {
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
