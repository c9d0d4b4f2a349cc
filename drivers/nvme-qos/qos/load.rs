// SPDX-License-Identifier: GPL-2.0

//! What one queue has in the window. The other CPUs learn of it in steps, as [`Device::load`] is
//! a cache line that they all share.

use super::{device::Device, io::Platform, math::add};
use core::mem;

/// The bytes of one queue that count against the window.
#[derive(Default)]
pub(super) struct Load {
    bytes: u64,
    /// How many of them [`Device::load`] has.
    published: u64,
    busy_since: u64,
}

impl Load {
    #[inline(always)]
    pub(super) fn add(&mut self, now: u64, bytes: u64) {
        if self.bytes == 0 {
            self.busy_since = now;
        }
        add(&mut self.bytes, bytes);
    }

    /// If that leaves nothing, adds to `busy` for how long there was something.
    #[inline(always)]
    pub(super) fn remove(&mut self, now: u64, bytes: u64, busy: &mut u64) {
        self.bytes = self.bytes.wrapping_sub(bytes);
        if self.bytes == 0 {
            add(busy, now.saturating_sub(self.busy_since));
        }
    }

    /// Ends a period: adds to `busy` what [`Self::remove`] has not yet.
    pub(super) fn collect(&mut self, now: u64, busy: &mut u64) {
        if self.bytes != 0 {
            let since = mem::replace(&mut self.busy_since, now);
            add(busy, now.saturating_sub(since));
        }
    }

    #[inline(always)]
    fn unpublished(&self) -> u64 {
        self.bytes.wrapping_sub(self.published)
    }

    /// The bytes in the window: this queue's, and what the others have published.
    #[inline(always)]
    pub(super) fn total<P: Platform>(&self, device: &Device<P>) -> u64 {
        device.load.0.get().wrapping_add(self.unpublished())
    }

    /// Tells the other CPUs of a change that matters, and returns whether there was one.
    #[inline(always)]
    pub(super) fn publish<P: Platform>(&mut self, device: &Device<P>) -> bool {
        let change = self.unpublished();
        let is_due = (change as i64).unsigned_abs() >= device.plan.load_step.get()
            || self.bytes == 0
            || device.is_probing();
        let has_news = change != 0 && is_due;
        if has_news {
            device.load.0.add(change);
            self.published = self.bytes;
        }
        has_news
    }
}
