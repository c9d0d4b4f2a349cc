// SPDX-License-Identifier: GPL-2.0

//! Whether requests come so fast that CPUs would queue for the scheduler.

use super::math::{scale, MILLISECOND, SECOND};

/// The requests a second from which leases are used, unless the driver is told otherwise.
/// At a microsecond a request, a lock is then taken half the time. Below that it costs less than
/// leases do, under which shares take tens of milliseconds to settle.
pub const LEASE_IOPS: u32 = 500_000;

/// A rate that lasts less long is a burst, as into a write cache.
const PROOF: u64 = 50 * MILLISECOND;

/// For how long leases stay off after something that needs the scheduler to see each command.
const PAUSE: u64 = SECOND;

/// The rate of requests, against a threshold.
pub(super) struct Demand {
    not_before: u64,
    threshold: u32,
    is_heavy: bool,
}

impl Default for Demand {
    fn default() -> Self {
        Self {
            not_before: 0,
            threshold: LEASE_IOPS,
            is_heavy: false,
        }
    }
}

impl Demand {
    pub(super) fn set_threshold(&mut self, iops: u32) {
        self.threshold = iops;
    }

    #[inline]
    pub(super) fn is_heavy(&self) -> bool {
        self.is_heavy
    }

    /// Notes that `commands` completed in the `length` up to `now`.
    pub(super) fn measure(&mut self, now: u64, commands: u64, length: u64) {
        let rate = scale(commands, SECOND, length);
        // It ends at half the rate at which it begins, so that it does not flap.
        if self.threshold == 0 || rate < self.threshold.div_ceil(2).into() {
            self.hold_off(now.saturating_add(PROOF));
        } else if now >= self.not_before && rate >= self.threshold.into() {
            self.is_heavy = true;
        }
    }

    pub(super) fn pause_leases(&mut self, now: u64) {
        self.hold_off(now.saturating_add(PAUSE));
    }

    fn hold_off(&mut self, until: u64) {
        self.is_heavy = false;
        self.not_before = self.not_before.max(until);
    }
}
