// SPDX-License-Identifier: GPL-2.0

//! What the drive counts.

use crate::storage::traffic::Traffic;
use std::collections::BTreeMap;

/// A host in a loop must not fill the disk with messages.
pub(super) const LOGGED_VIOLATIONS: usize = 100;

/// None of these restarts at a reset.
#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) violations: u64,
    pub(crate) violation_log: Vec<String>,
    pub(crate) function_resets: u64,
    pub(crate) aborts: u64,
    pub(crate) flushes: u64,
    pub(crate) reads: Traffic,
    pub(crate) writes: Traffic,
    /// Of submission and of completion queues.
    pub(crate) doorbell_writes: [u64; 2],
    pub(crate) resets: u64,
    pub(crate) shutdowns: u64,
    pub(crate) last_shutdown: Option<&'static str>,
    pub(crate) by_queue: BTreeMap<u16, Traffic>,
}
