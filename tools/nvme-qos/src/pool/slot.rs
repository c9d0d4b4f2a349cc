// SPDX-License-Identifier: GPL-2.0

//! A member's place in its pool: a mapped device that stays while its disk goes and comes.

use super::{
    export,
    label::{Label, RESERVED},
    medium,
    replacement::Replacement,
};
use crate::{
    drive::Drive,
    host::{self, Host},
    mapper::{Device, Target},
};
use anyhow::{bail, ensure, Result};

/// How the names of slots begin. The pool's name and the member's number follow.
pub const PREFIX: &str = "nvme_qos+";

/// A disk, and the drive that it is on.
#[derive(Clone)]
pub struct Place {
    pub drive: Drive,
    pub disk: String,
}

impl Place {
    pub fn all(host: &Host) -> Vec<Self> {
        let mut places = Vec::new();
        for drive in Drive::all(host) {
            places.extend(drive.disks.iter().map(|disk| Self {
                drive: drive.clone(),
                disk: disk.name.clone(),
            }));
        }
        places
    }

    /// How a table names the slot's sector `sector` on this disk.
    pub fn address(&self, host: &Host, sector: u64) -> Result<String> {
        let number = host::read(host.path(format!("/sys/block/{}/dev", self.disk)))?;
        Ok(format!("{number} {}", RESERVED / 512 + sector))
    }

    /// Maps the disk from the slot's sector `from` to its end.
    pub fn linear(&self, host: &Host, from: u64) -> Result<Target> {
        let sectors = medium::number(host, &self.disk, "size")?;
        Ok(Target {
            sectors: sectors.saturating_sub(RESERVED / 512 + from),
            kind: "linear",
            arguments: self.address(host, from)?,
        })
    }
}

#[derive(Clone)]
pub struct Slot {
    pub device: Device,
    pub pool: String,
    /// None once the drive has gone, and two while it is being replaced.
    pub places: Vec<Place>,
}

impl Slot {
    pub fn all(host: &Host) -> Vec<Self> {
        let places = Place::all(host);
        let slot = |device: Device| {
            let pool = device.name.strip_prefix(PREFIX)?.split_once('+')?.0.into();
            // Seen from the disk, since a new one may have the name of one that has gone.
            let is_held = |place: &&Place| {
                let link = format!("/sys/block/{}/holders/{}", place.disk, device.kernel_name);
                host.path(link).exists()
            };
            let places = places.iter().filter(is_held).cloned().collect();
            Some(Self {
                device,
                pool,
                places,
            })
        };
        Device::all(host).into_iter().filter_map(slot).collect()
    }

    pub fn of_pool(host: &Host, pool: &str) -> Vec<Self> {
        let slots = Self::all(host).into_iter();
        slots.filter(|slot| slot.pool == pool).collect()
    }

    pub fn create(host: &Host, label: &Label, place: &Place) -> Result<()> {
        Self::create_with(host, label, &[place.linear(host, 0)?])
    }

    /// Through `dmsetup`, which sees to udev and the node.
    pub fn create_with(host: &Host, label: &Label, table: &[Target]) -> Result<()> {
        let (mut device, mut start) = (format!("{},,,rw", label.slot_name()), 0);
        for target in table {
            device += &format!(
                ",{start} {} {} {}",
                target.sectors, target.kind, target.arguments
            );
            start += target.sectors;
        }
        // Without udev there is no node to load the module on demand.
        if !host.path("/sys/class/misc/device-mapper").exists() {
            host.run("modprobe", &["dm-mod"])?;
        }
        host.run("dmsetup", &["create", "--concise", &device])
            .map(drop)
    }

    pub fn node(&self) -> String {
        format!("/dev/mapper/{}", self.device.name)
    }

    pub fn is_on(&self, address: &str) -> bool {
        let mut places = self.places.iter();
        places.any(|place| place.drive.address == address)
    }

    /// Fails if its I/O waits.
    pub fn check_running(&self) -> Result<()> {
        self.check_not_being_replaced(self.device.is_suspended())
    }

    /// Fails unless it is running, and all of it lies on one drive.
    pub fn check_settled(&self, host: &Host) -> Result<()> {
        if let Some(replacement) = Replacement::known(host).iter().find(|it| it.is_of(self)) {
            bail!(replacement.advice());
        }
        self.check_not_being_replaced(self.places.len() > 1 || self.device.is_suspended())
    }

    fn check_not_being_replaced(&self, is_being_replaced: bool) -> Result<()> {
        ensure!(
            !is_being_replaced,
            "a drive of {0} is being replaced; if that was cut short, run `nvme-qos pool start {0}`",
            self.pool
        );
        Ok(())
    }

    pub fn connect(&self, host: &Host, place: &Place) -> Result<()> {
        self.device.swap(&[place.linear(host, 0)?])
    }

    /// Lets go of the disk. I/O that reaches the slot then fails.
    pub fn release(&self) -> Result<()> {
        self.device.swap(&[Target {
            sectors: self.device.sectors()?,
            kind: "error",
            arguments: String::new(),
        }])
    }
}

/// The volumes on `slots`. One that lies on another comes first, as its I/O must still get through.
pub fn volumes(host: &Host, slots: &[Slot]) -> Vec<Device> {
    let holders = slots.iter().flat_map(|slot| slot.device.holders(host));
    let mut volumes: Vec<_> = holders.collect();
    volumes.sort_by_cached_key(|volume| (volume.depth(host), volume.name.clone()));
    volumes.dedup_by(|one, other| one.name == other.name);
    volumes
}

/// Fails if a volume on `slots` is mounted or open.
pub fn check_unused(host: &Host, slots: &[Slot]) -> Result<()> {
    let volumes = volumes(host, slots);
    volumes.iter().try_for_each(|it| check_free(host, it))
}

/// As [`check_closed`], but names an export that has it open.
pub fn check_free(host: &Host, volume: &Device) -> Result<()> {
    export::check_none(host, volume)?;
    check_closed(volume)
}

/// Fails if the volume is mounted or open.
pub fn check_closed(volume: &Device) -> Result<()> {
    // udev looks at a volume for a moment after each write to it.
    ensure!(
        host::within_a_moment(|| Ok(!volume.is_open()?))?,
        "/dev/mapper/{} is in use; unmount it, or stop what has it open",
        volume.name
    );
    Ok(())
}

/// Takes `slots` and their volumes out of the device mapper. The data stays.
pub fn remove(host: &Host, slots: &[Slot]) -> Result<()> {
    check_unused(host, slots)?;
    let volumes = volumes(host, slots);
    let devices = volumes.iter().chain(slots.iter().map(|slot| &slot.device));
    let mut arguments = vec!["remove", "--retry", "--"];
    arguments.extend(devices.map(|device| device.name.as_str()));
    if !slots.is_empty() {
        host.run("dmsetup", &arguments)?;
    }
    for slot in slots {
        // Without udev, the links that LVM has made would stay.
        for link in host::entries(host.path("/dev").join(&slot.pool)) {
            if link.is_symlink() && !link.exists() {
                host::remove(&link)?;
            }
        }
        let _ = std::fs::remove_dir(host.path("/dev").join(&slot.pool));
        super::extents::forget(host, slot)?;
    }
    Ok(())
}
