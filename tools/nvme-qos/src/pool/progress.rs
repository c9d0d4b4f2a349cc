// SPDX-License-Identifier: GPL-2.0

//! How far a replacement has come, and where that is kept.
//!
//! Both drives have it behind their labels. So has `/etc`, because the drive that falls behind may
//! be unable to note that, and the other may be gone when the question comes up.

use super::{
    label::{Label, RESERVED},
    medium::{self, Buffer, BLOCK},
};
use crate::{
    drive::Identity,
    host::{self, Host},
};
use anyhow::{ensure, Context, Result};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, hash::Hasher, ops::Range, os::unix::fs::FileExt, path::PathBuf};

const DIRECTORY: &str = "/etc/nvme-qos.replacing";

/// A drive has two copies, which are written in turn so that a power cut tears one at the most.
const COPY_BYTES: usize = (RESERVED as usize - 2 * BLOCK) / 2;
const COPIES: [usize; 2] = [2 * BLOCK, 2 * BLOCK + COPY_BYTES];

/// Bytes that could not be read, by volume.
pub type Losses = BTreeMap<String, u64>;

/// A beginning of the slot.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Prefix {
    pub bytes: u64,
    pub losses: Losses,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Progress {
    /// The new drive's, once all is done. Each attempt has a generation of its own.
    pub label: Label,
    pub old_generation: u32,
    pub old: Identity,
    pub new: Identity,
    /// The size of the slot on the old drive.
    pub bytes: u64,
    /// The slot's bytes that each volume has, in ascending order.
    pub stretches: Vec<(String, Range<u64>)>,
    /// Counts every change but the growth of `copied`, which only the new drive is told of.
    pub epoch: u64,
    /// The old drive may have missed writes to this.
    pub moved: Prefix,
    /// The new drive has this, and has missed no write to it. It includes `moved`.
    pub copied: Prefix,
    /// Whether the old drive is the member again.
    pub is_abandoned: bool,
}

fn checksum(text: &[u8]) -> [u8; 8] {
    let mut hasher = fnv::FnvHasher::default();
    hasher.write(text);
    hasher.finish().to_le_bytes()
}

fn file(host: &Host, slot: &str) -> PathBuf {
    host.path(DIRECTORY).join(slot)
}

impl Progress {
    /// Of two accounts of one slot, the later has the greater rank.
    pub fn rank(&self) -> (u32, u64, u64) {
        (self.label.generation, self.epoch, self.copied.bytes)
    }

    /// Whether the new drive has everything.
    pub fn is_complete(&self) -> bool {
        self.moved.bytes == self.bytes
    }

    /// How many bytes of `range` each volume has, of those that have any.
    pub fn volumes_in(&self, range: Range<u64>) -> BTreeMap<String, u64> {
        let mut volumes = BTreeMap::new();
        for (name, stretch) in &self.stretches {
            let (start, end) = (stretch.start.max(range.start), stretch.end.min(range.end));
            if start < end {
                *volumes.entry(name.clone()).or_default() += end - start;
            }
        }
        volumes
    }

    fn parse(copy: &[u8]) -> Option<Self> {
        let (sum, rest) = copy.split_first_chunk()?;
        let text = rest.split(|&byte| byte == 0).next()?;
        (*sum == checksum(text)).then(|| serde_json::from_slice(text).ok())?
    }

    /// The later of the copies that can be read.
    pub fn read(host: &Host, disk: &str) -> Option<Self> {
        let file = medium::open(host, disk, false).ok()?;
        let read = |at: usize| {
            let mut copy = Vec::new();
            let mut block = Buffer::new(BLOCK);
            while copy.last() != Some(&0) && copy.len() < COPY_BYTES {
                let at = (at + copy.len()) as u64;
                file.read_exact_at(block.bytes(), at).ok()?;
                copy.extend_from_slice(block.bytes());
            }
            Self::parse(&copy)
        };
        COPIES.into_iter().filter_map(read).max_by_key(Self::rank)
    }

    /// Flushes first, so that it never speaks of data that a power cut can still take.
    pub fn write(&self, host: &Host, disk: &str) -> Result<()> {
        let text = serde_json::to_vec(self)?;
        let text = [&checksum(&text)[..], &text, &[0]].concat();
        ensure!(text.len() <= COPY_BYTES, "{disk} has too many volumes");
        let mut copy = Buffer::new(text.len().next_multiple_of(BLOCK));
        copy.bytes()[..text.len()].copy_from_slice(&text);
        let file = medium::open(host, disk, true)?;
        let mut write = || {
            for at in COPIES {
                file.sync_data()?;
                file.write_all_at(copy.bytes(), at as u64)?;
            }
            file.sync_data()
        };
        write().with_context(|| format!("cannot write to {disk}"))
    }

    /// What this machine knows of the slot with the name `slot`.
    pub fn recall(host: &Host, slot: &str) -> Option<Self> {
        serde_json::from_str(&host::read(file(host, slot)).ok()?).ok()
    }

    pub fn any_is_pending(host: &Host) -> bool {
        let files = host::entries(host.path(DIRECTORY));
        let mut known = (files.iter()).filter_map(|file| Self::recall(host, &host::name_of(file)));
        known.any(|progress| !progress.is_abandoned)
    }

    pub fn remember(&self, host: &Host) -> Result<()> {
        let file = file(host, &self.label.slot_name());
        host::replace(&file, &serde_json::to_string(self)?)
    }

    pub fn forget(host: &Host, slot: &str) -> Result<()> {
        host::remove(&file(host, slot))
    }
}
