// SPDX-License-Identifier: GPL-2.0

//! The words that CPUs share.

use super::math::ahead;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A word that one side writes and the other reads without a lock, and that orders nothing else.
#[derive(Default)]
pub(super) struct Word(AtomicU64);

impl Word {
    #[inline(always)]
    pub(super) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// Leaves the cache line alone unless the value is new.
    #[inline]
    pub(super) fn set(&self, value: u64) {
        if self.get() != value {
            self.0.store(value, Relaxed);
        }
    }

    /// Adds, wrapping around, and returns the old value.
    #[inline(always)]
    pub(super) fn add(&self, amount: u64) -> u64 {
        self.0.fetch_add(amount, Relaxed)
    }

    /// Moves a time forward to `time`, unless it is there already. Returns where it is then.
    #[inline]
    pub(super) fn advance(&self, time: u64) -> u64 {
        let later = |old| (ahead(time, old) > 0).then_some(time);
        self.0
            .fetch_update(Relaxed, Relaxed, later)
            .map_or_else(|old| old, |_| time)
    }
}
