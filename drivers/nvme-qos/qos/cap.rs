// SPDX-License-Identifier: GPL-2.0

//! Caps on the rate of a class.

use core::num::NonZeroU64;

use super::math::{MILLISECOND, SECOND};

/// How far a class may fall behind its cap and still catch up. It covers a late timer, and is
/// under 2% of a three-second measurement.
const CATCH_UP: u64 = 50 * MILLISECOND;

/// The same for a request that has been waiting all that time, as during a probe of the drive.
const LONG_CATCH_UP: u64 = 250 * MILLISECOND;

/// How far prompt requests may run ahead of a cap: enough for a journal commit.
const OVERDRAFT: u64 = SECOND;

/// A limit on units a second, kept as the time until which past use is paid for.
#[derive(Default)]
pub(super) struct Cap {
    /// 0 for no limit.
    rate: u64,
    paid_until: u64,
    /// What rounding left out of `paid_until`, in nanoseconds times `rate`.
    remainder: u64,
    /// `paid_until` after the last request that kept to the cap.
    overdrawn_from: u64,
}

impl Cap {
    /// Changes the limit. Debt run up under the old one is forgiven.
    pub(super) fn set(&mut self, now: u64, rate: u64) {
        if rate != self.rate {
            *self = Self {
                rate,
                paid_until: if rate == 0 { 0 } else { now },
                ..Self::default()
            };
        }
    }

    /// When the next request may go.
    #[inline]
    pub(super) fn ready_at(&self) -> u64 {
        self.paid_until
    }

    /// Whether a prompt request may go now all the same.
    pub(super) fn may_overdraw(&self, now: u64) -> bool {
        self.paid_until.saturating_sub(self.overdrawn_from.max(now)) < OVERDRAFT
    }

    /// Charges a request that has waited since `arrived`.
    #[inline]
    pub(super) fn charge(&mut self, now: u64, arrived: u64, units: u32) {
        let Some(rate) = NonZeroU64::new(self.rate) else {
            return;
        };
        let within_cap = self.paid_until <= now;
        let owed = (u64::from(units) * SECOND).saturating_add(self.remainder);
        self.remainder = owed % rate;
        let behind = now.saturating_sub(arrived).clamp(CATCH_UP, LONG_CATCH_UP);
        let start = self.paid_until.max(now.saturating_sub(behind));
        self.paid_until = start.saturating_add(owed / rate);
        if within_cap {
            self.overdrawn_from = self.paid_until;
        }
    }
}
