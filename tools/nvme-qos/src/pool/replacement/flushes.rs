// SPDX-License-Identifier: GPL-2.0

//! Which drive of a mirror has failed a flush.
//!
//! The mirror forgets that with its next write. Its status then calls both drives sound, while it
//! writes only to the one that did not fail. So the driver's counts decide.

use super::Replacement;
use crate::{
    host::{self, Host},
    pool::{medium, slot::Place},
};
use anyhow::Result;
use std::path::PathBuf;

/// A disk under the in-tree driver, or one that has gone, has no count.
fn failed(host: &Host, place: &Option<Place>) -> u64 {
    let count = |place: &Place| medium::number(host, &place.disk, "failed_flushes").ok();
    place.as_ref().and_then(count).unwrap_or(0)
}

/// The counts of the old and the new drive before there was a mirror.
#[derive(Clone, Copy)]
pub struct Flushes([u64; 2]);

impl Flushes {
    fn now(host: &Host, replacement: &Replacement) -> Self {
        Self([&replacement.old, &replacement.new].map(|place| failed(host, place)))
    }

    fn file(host: &Host, replacement: &Replacement) -> PathBuf {
        let slot = replacement.progress.label.slot_name();
        host.path("/run/nvme-qos/flushes").join(slot)
    }

    /// Keeps the counts for whoever ends the mirror, which may be another process.
    pub fn record(host: &Host, replacement: &Replacement) -> Result<()> {
        let counts = serde_json::to_string(&Self::now(host, replacement).0)?;
        host::replace(&Self::file(host, replacement), &counts)
    }

    pub fn recall(host: &Host, replacement: &Replacement) -> Self {
        let text = host::read(Self::file(host, replacement)).unwrap_or_default();
        serde_json::from_str(&text).map_or_else(|_| Self::now(host, replacement), Self)
    }

    /// Whether the old drive, and whether the new one, has failed a flush since.
    pub fn have_failed(self, host: &Host, replacement: &Replacement) -> [bool; 2] {
        let now = Self::now(host, replacement);
        [0, 1].map(|side| now.0[side] > self.0[side])
    }
}
