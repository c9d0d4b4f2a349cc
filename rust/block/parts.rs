// SPDX-License-Identifier: GPL-2.0

//! Counts the parts of a request, which may end on any CPUs at once.
//!
//! `tools/qos-core/tests/interleavings.rs` checks this file with `loom`.

#[cfg(not(test))]
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
#[cfg(test)]
use loom::sync::atomic::AtomicU32;

/// Starts as one part, and is so again once the last has ended. A request that is never split
/// writes nothing here.
#[derive(Default)]
pub(super) struct Parts {
    /// How many there are besides the first.
    extra: AtomicU32,
    /// The highest outcome that a part other than the last has reported.
    worst: AtomicU32,
}

impl Parts {
    /// For the holder of a part.
    #[inline]
    pub(super) fn add(&self) {
        self.extra.fetch_add(1, Relaxed);
    }

    /// Ends a part. The last one gets the highest `outcome` of all, and sees what the others did.
    #[inline(always)]
    pub(super) fn end(&self, outcome: u32) -> Option<u32> {
        if self.extra.load(Acquire) != 0 {
            self.worst.fetch_max(outcome, Relaxed);
            if self.extra.fetch_sub(1, AcqRel) != 0 {
                return None;
            }
            self.extra.store(0, Relaxed);
        }
        let others = self.worst.load(Relaxed);
        if others == 0 {
            return Some(outcome);
        }
        self.worst.store(0, Relaxed);
        Some(outcome.max(others))
    }
}
