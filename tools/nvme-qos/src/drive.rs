// SPDX-License-Identifier: GPL-2.0

//! Finds the NVMe drives, whoever drives them, and the one that the user means.

use crate::host::{self, entries, name_of, Host};
use anyhow::{bail, ensure, Result};
use serde::{Deserialize, Serialize};
use std::{
    fs,
    path::{Path, PathBuf},
};

/// The name of our driver.
pub const OURS: &str = "nvme_qos";
/// The name of the kernel's own.
pub const IN_TREE: &str = "nvme";

/// What tells a drive from all others, wherever it is plugged in.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    /// The serial number.
    pub serial: String,
    /// The model.
    pub model: String,
}

impl Identity {
    /// That of the controller whose directory in sysfs is `controller`.
    pub fn of(controller: &Path) -> Self {
        Self {
            serial: drive_text(controller.join("serial")),
            model: drive_text(controller.join("model")),
        }
    }

    /// Fit for the name of a file.
    pub fn file_name(&self) -> String {
        let escape = |byte: u8| match byte {
            b' ' => "_".into(),
            b'-' | b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' => char::from(byte).to_string(),
            _ => format!("%{byte:02x}"),
        };
        let part = |text: &str| text.bytes().map(escape).collect::<String>();
        format!("{}+{}", part(&self.model), part(&self.serial))
    }
}

/// Text from the drive, as our driver shows it, so that it reads the same under both.
fn drive_text(path: PathBuf) -> String {
    let shown = |&byte: &u8| match byte {
        b' '..=b'~' => char::from(byte),
        _ => '?',
    };
    let bytes = fs::read(path).unwrap_or_default();
    bytes.trim_ascii().iter().map(shown).collect()
}

/// A namespace.
#[derive(Clone, Debug, Serialize)]
pub struct Disk {
    pub name: String,
    pub bytes: u64,
    pub partitions: Vec<String>,
    /// What it goes by under either driver.
    #[serde(skip)]
    pub nsid: String,
    /// Its directory below the controller's. Under multipath, that is the hidden path's.
    #[serde(skip)]
    pub directory: PathBuf,
}

impl Disk {
    /// `entry` is in a controller's directory.
    fn read(host: &Host, entry: PathBuf) -> Option<Self> {
        let name = Some(name_of(&entry)).filter(|name| name.starts_with("nvme"))?;
        // Under multipath, nvme0c1n1 is a hidden path to nvme0n1.
        let name = match name.split_once('c') {
            Some((subsystem, rest)) => format!("{subsystem}n{}", rest.split_once('n')?.1),
            None => name,
        };
        let directory = host.path("/sys/block").join(&name);
        let sectors: u64 = host::read(directory.join("size")).ok()?.parse().ok()?;
        let mut partitions = entries(&directory);
        partitions.retain(|path| path.join("partition").exists());
        Some(Self {
            name,
            bytes: sectors.saturating_mul(512),
            partitions: partitions.iter().map(|path| name_of(path)).collect(),
            nsid: drive_text(entry.join("nsid")),
            directory: entry,
        })
    }

    /// A file of its directory, if that has it.
    pub fn attribute(&self, name: &str) -> Option<String> {
        Some(drive_text(self.directory.join(name))).filter(|text| !text.is_empty())
    }
}

/// An NVMe function on the PCI bus.
#[derive(Clone, Debug, Serialize)]
pub struct Drive {
    /// The controller's name, or else the address.
    pub name: String,
    pub address: String,
    pub driver: Option<String>,
    #[serde(flatten)]
    pub identity: Identity,
    pub disks: Vec<Disk>,
    /// The function's directory in sysfs.
    #[serde(skip)]
    pub function: PathBuf,
    /// The controller's, under a driver that we know.
    #[serde(skip)]
    pub controller: Option<PathBuf>,
}

impl Drive {
    /// As it is now.
    pub fn at(host: &Host, address: &str) -> Self {
        let function = host.path("/sys/bus/pci/devices").join(address);
        let mut drive = Self {
            name: address.into(),
            address: address.into(),
            driver: fs::read_link(function.join("driver"))
                .ok()
                .map(|link| name_of(&link)),
            identity: Identity::default(),
            disks: Vec::new(),
            controller: None,
            function,
        };
        let driver = drive
            .driver
            .as_deref()
            .filter(|name| [OURS, IN_TREE].contains(name));
        drive.controller = driver.and_then(|name| entries(drive.function.join(name)).pop());
        if let Some(controller) = &drive.controller {
            drive.name = name_of(controller);
            drive.identity = Identity::of(controller);
            let entries = entries(controller).into_iter();
            drive.disks = entries.filter_map(|path| Disk::read(host, path)).collect();
        }
        drive
    }

    /// Every drive, by address.
    pub fn all(host: &Host) -> Vec<Self> {
        let mut functions = entries(host.path("/sys/bus/pci/devices"));
        functions
            .retain(|path| host::read(path.join("class")).is_ok_and(|class| class == "0x010802"));
        functions
            .iter()
            .map(|path| Self::at(host, &name_of(path)))
            .collect()
    }

    /// The drives under our driver.
    pub fn all_ours(host: &Host) -> Vec<Self> {
        Self::all(host).into_iter().filter(Self::is_ours).collect()
    }

    /// By the name or node of its controller, a disk or a partition, its address or its serial.
    pub fn find(host: &Host, wanted: &str) -> Result<Self> {
        let name = resolve(host, wanted);
        let mut drives = Self::all(host);
        drives.retain(|drive| drive.answers_to(&name));
        match drives.len() {
            0 => bail!("there is no NVMe drive '{wanted}'; `nvme-qos list` shows them all"),
            1 => Ok(drives.remove(0)),
            _ => bail!(
                "'{wanted}' could be {}; name one by its PCI address",
                names(&drives)
            ),
        }
    }

    /// As [`Self::find`], for what destroys a whole drive: a partition does not stand for it.
    pub fn find_whole(host: &Host, wanted: &str) -> Result<Self> {
        let (drive, name) = (Self::find(host, wanted)?, resolve(host, wanted));
        for disk in &drive.disks {
            let mut partitions = disk.partitions.iter();
            ensure!(
                !partitions.any(|partition| partition.eq_ignore_ascii_case(&name)),
                "'{wanted}' is a partition, and this takes a whole drive; name {} only if all \
                 of it may be destroyed",
                disk.name
            );
        }
        Ok(drive)
    }

    /// The drive that is named, or else all under our driver.
    pub fn select(host: &Host, wanted: Option<&str>) -> Result<Vec<Self>> {
        let Some(wanted) = wanted else {
            let drives = Self::all_ours(host);
            ensure!(
                !drives.is_empty(),
                "no drive is under {OURS}; see `nvme-qos list` and `nvme-qos bind`"
            );
            return Ok(drives);
        };
        let drive = Self::find(host, wanted)?;
        let name = &drive.name;
        ensure!(
            drive.is_ours(),
            "{name} is not under {OURS}; `nvme-qos bind {name}` moves it"
        );
        Ok(vec![drive])
    }

    /// The drive that is named, or else the only one under our driver.
    pub fn select_one(host: &Host, wanted: Option<&str>) -> Result<Self> {
        let mut drives = Self::select(host, wanted)?;
        ensure!(drives.len() == 1, "name a drive: one of {}", names(&drives));
        Ok(drives.remove(0))
    }

    fn answers_to(&self, name: &str) -> bool {
        let short_address = self.address.strip_prefix("0000:").unwrap_or_default();
        let own = [
            &self.name,
            &self.address,
            short_address,
            &self.identity.serial,
        ];
        let mut known = own.into_iter().chain(self.block_devices());
        !name.is_empty() && known.any(|known| known.eq_ignore_ascii_case(name))
    }

    /// The names of its disks and their partitions.
    pub fn block_devices(&self) -> impl Iterator<Item = &str> {
        let names = self
            .disks
            .iter()
            .flat_map(|disk| [&disk.name].into_iter().chain(&disk.partitions));
        names.map(String::as_str)
    }

    pub fn is_under(&self, driver: &str) -> bool {
        self.driver.as_deref() == Some(driver)
    }

    /// Whether our driver has it, and has come as far as its settings.
    pub fn is_ours(&self) -> bool {
        self.is_under(OURS) && self.file("qos").exists()
    }

    /// Its vendor and device on the PCI bus.
    pub fn pci_id(&self) -> Option<(u16, u16)> {
        let read = |file| {
            let text = drive_text(self.function.join(file));
            u16::from_str_radix(text.strip_prefix("0x")?, 16).ok()
        };
        read("vendor").zip(read("device"))
    }

    /// A clause for each active namespace to which our driver has given no disk.
    pub fn skipped_namespaces(&self) -> Vec<String> {
        let Ok(lines) = host::read(self.file("skipped_namespaces")) else {
            // An older module does not tell, so only a drive without any disk is noticed.
            let is_live = self.is_ours() && self.attribute("state").as_deref() == Some("live");
            let is_bare = is_live && self.disks.is_empty();
            return Vec::from_iter(is_bare.then(|| "it has no disk; `dmesg` may say why".into()));
        };
        let lines = lines.lines().filter_map(|line| line.split_once(' '));
        let clause = |(nsid, reason)| format!("namespace {nsid} has no disk: {reason}");
        lines.map(clause).collect()
    }

    /// What our driver has seen, and no better than `warning` while a namespace has no disk.
    pub fn health(&self) -> Option<String> {
        let health = self.attribute("health")?;
        let is_fine = ["good", "recovered"].contains(&health.as_str());
        match is_fine && !self.skipped_namespaces().is_empty() {
            true => Some("warning".into()),
            false => Some(health),
        }
    }

    /// A file of its controller.
    pub fn file(&self, name: &str) -> PathBuf {
        self.controller
            .as_ref()
            .unwrap_or(&self.function)
            .join(name)
    }

    /// A file of its controller, if that has it.
    pub fn attribute(&self, name: &str) -> Option<String> {
        Some(drive_text(self.file(name))).filter(|text| !text.is_empty())
    }
}

/// The kernel's name for a node or a link to one. Any other word stays as it is.
fn resolve(host: &Host, wanted: &str) -> String {
    let node = fs::canonicalize(host.path(wanted)).ok();
    let Some(node) = node.filter(|_| wanted.starts_with('/')) else {
        return wanted.trim().into();
    };
    // A node that mknod has made, as in a container, may have any name.
    let number = crate::usage::number_of(&node);
    let device = number.and_then(|it| fs::read_link(host.path("/sys/dev/block").join(it)).ok());
    name_of(&device.unwrap_or(node))
}

fn names(drives: &[Drive]) -> String {
    let names: Vec<_> = drives.iter().map(|drive| drive.name.as_str()).collect();
    names.join(", ")
}
