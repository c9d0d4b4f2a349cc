// SPDX-License-Identifier: GPL-2.0

//! The first MiB of a pool's drive, which says whose it is.
//!
//! LVM's own label comes after it, so LVM finds the volumes only through the slot, and never twice.

use super::medium::{self, Buffer, BLOCK};
use crate::host::{self, Host};
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use std::{os::unix::fs::FileExt, path::PathBuf};

/// Where the slot begins, in bytes.
pub const RESERVED: u64 = 1 << 20;

const MAGIC: &[u8] = b"nvme-qos pool 1\n";
/// For a drive with a [`Role`], which versions that know of none must not take for a whole member.
const MAGIC_WITH_ROLE: &[u8] = b"nvme-qos pool 2\n";

/// The latest generation of each member that has been replaced. A drive that has turned read-only
/// keeps its label, and may appear before its successor.
const GENERATIONS: &str = "/etc/nvme-qos.replaced";

/// A drive's part in a replacement.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Role {
    Old,
    New,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Label {
    pub pool: String,
    /// Chosen at random. A drive that takes another's place and data takes this too.
    pub member: u32,
    /// Grows each time that this happens.
    pub generation: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub role: Option<Role>,
}

/// A partition table that only says "in use", so that other tools do not take the drive for blank.
fn protect(sector: &mut [u8]) {
    sector[446..462].copy_from_slice(b"\0\0\x02\0\xee\xff\xff\xff\x01\0\0\0\xff\xff\xff\xff");
    sector[510..512].copy_from_slice(b"\x55\xaa");
}

/// Clears both ends of a disk, where file systems, RAID, LVM and partition tables are recognised.
pub fn wipe(host: &Host, disk: &str) -> Result<()> {
    let file = medium::open(host, disk, true)?;
    let size = medium::number(host, disk, "size")? * 512;
    let mut zeros = Buffer::new(2 * RESERVED as usize);
    file.write_all_at(zeros.bytes(), 0)
        .and_then(|()| file.write_all_at(zeros.bytes(), size.saturating_sub(2 * RESERVED)))
        .and_then(|()| file.sync_data())
        .with_context(|| format!("cannot write to {disk}; see `nvme-qos health`"))
}

impl Label {
    pub fn new(pool: &str) -> Self {
        use std::hash::{BuildHasher, RandomState};
        Self {
            pool: pool.into(),
            member: RandomState::new().hash_one(pool) as u32,
            generation: 0,
            role: None,
        }
    }

    fn parse(block: &[u8]) -> Option<Self> {
        let rest = (block.strip_prefix(MAGIC)).or(block.strip_prefix(MAGIC_WITH_ROLE))?;
        let text = rest.split(|&byte| byte == 0).next()?;
        let label: Self = serde_json::from_slice(text).ok()?;
        super::name(&label.pool).is_ok().then_some(label)
    }

    pub fn read(host: &Host, disk: &str) -> Result<Option<Self>> {
        let mut block = Buffer::new(BLOCK);
        medium::open(host, disk, false)?
            .read_exact_at(block.bytes(), BLOCK as u64)
            .with_context(|| format!("cannot read {disk}"))?;
        Ok(Self::parse(block.bytes()))
    }

    pub fn write(&self, host: &Host, disk: &str) -> Result<()> {
        let magic = self.role.map_or(MAGIC, |_| MAGIC_WITH_ROLE);
        let text = [magic, &serde_json::to_vec(self)?].concat();
        let mut head = Buffer::new(2 * BLOCK);
        protect(head.bytes());
        head.bytes()[BLOCK..][..text.len()].copy_from_slice(&text);
        let file = medium::open(host, disk, true)?;
        file.write_all_at(head.bytes(), 0)
            .and_then(|()| file.sync_data())
            .with_context(|| format!("cannot write to {disk}; see `nvme-qos health`"))
    }

    fn record(&self, host: &Host) -> PathBuf {
        host.path(GENERATIONS).join(self.slot_name())
    }

    pub fn latest_generation(&self, host: &Host) -> u32 {
        let text = host::read(self.record(host)).unwrap_or_default();
        text.parse().unwrap_or(0)
    }

    /// Whether another drive is known to have taken its place.
    pub fn is_outdated(&self, host: &Host) -> bool {
        self.generation < self.latest_generation(host)
    }

    /// Makes the drives that came before it outdated.
    pub fn succeed(&self, host: &Host) -> Result<()> {
        match self.generation > self.latest_generation(host) {
            true => self.reinstate(host),
            false => Ok(()),
        }
    }

    /// Makes it the latest generation, even if a later one has been tried.
    pub fn reinstate(&self, host: &Host) -> Result<()> {
        host::replace(&self.record(host), &format!("{}\n", self.generation))
    }

    pub fn slot_name(&self) -> String {
        format!("{}{}+{:08x}", super::slot::PREFIX, self.pool, self.member)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_is_believed_only_if_its_name_is_plain() {
        let parse = |pool: &str| {
            let text = format!(r#"{{"pool":"{pool}","member":1,"generation":0}}"#);
            Label::parse(&[MAGIC, text.as_bytes(), &[0; 9]].concat())
        };
        assert_eq!(parse("tank").unwrap().slot_name(), "nvme_qos+tank+00000001");
        for pool in ["../etc", "--force", "a b", ""] {
            assert_eq!(parse(pool), None, "{pool}");
        }
        assert_eq!(Label::parse(&[0; BLOCK]), None);
    }

    #[test]
    fn a_successor_outdates_only_its_own_predecessors() {
        let root = tempfile::tempdir().unwrap();
        let host = Host::new(root.path().into());
        let (old, other) = (Label::new("tank"), Label::new("tank"));
        let new = Label {
            generation: 1,
            ..old.clone()
        };
        assert!(!old.is_outdated(&host));
        new.succeed(&host).unwrap();
        old.succeed(&host).unwrap();
        let outdated = [old, new, other].map(|label| label.is_outdated(&host));
        assert_eq!(outdated, [true, false, false]);
    }
}
