// SPDX-License-Identifier: GPL-2.0

//! Groups: the accounts that all CPUs charge. Classes and tenants are both groups.

use super::{
    class::Class,
    math::{ahead, scale, MILLISECOND, SECOND},
    tenant::Tenant,
    word::Word,
};

/// A tenant's group is in one of this many slots, which its hash chooses.
const WAYS: usize = 8;
const SETS: usize = 128;

/// Before it come the classes, and then for each the *common* group of its tenants that have none
/// of their own.
pub(super) const FIRST_TENANT: usize = 2 * Class::ALL.len();

/// How many groups there can be at once.
pub(super) const GROUPS: usize = FIRST_TENANT + WAYS * SETS;

/// A price of 1, in fixed point.
pub(super) const PRICE_SHIFT: u32 = 8;

/// Its reads wait, and its writes.
pub(super) const HOLDS_READS: u64 = 1;
pub(super) const HOLDS_WRITES: u64 = 2;
/// It takes no room in the window, and its writes are not paced.
pub(super) const LIGHT: u64 = 4;

/// Whoever is held to a rate may catch up so much, which covers a late timer.
pub(super) const BURST: u64 = 50 * MILLISECOND;

const MOST_DEBT: u64 = SECOND;

/// A day, which keeps the times from wrapping around.
const LONGEST_DEBT: u64 = 24 * 3600 * SECOND;

/// The slot of the common group of `class`.
pub(super) const fn common(class: Class) -> usize {
    Class::ALL.len() + class.index()
}

/// The slots that the group of `tenant` may be in.
#[inline]
pub(super) fn slots_for(tenant: Tenant) -> core::ops::Range<usize> {
    let first = FIRST_TENANT + tenant.hash(SETS) * WAYS;
    first..first + WAYS
}

/// What a slot holds while it is the group of `tenant`. It is never 0.
#[inline]
pub(super) fn key(tenant: Tenant) -> u64 {
    !tenant.bits()
}

/// A cap, as the times until which past use is paid for. They are in 256ths of a nanosecond, so that
/// millions a second are still exact.
#[derive(Default)]
pub(super) struct Cap {
    /// Units a second, or 0 for no cap.
    rate: Word,
    /// Held requests wait for this.
    paid_until: Word,
    /// Processes that prepay wait for this too. It is apart, as they may owe many seconds.
    prepaid_until: Word,
}

impl Cap {
    const SHIFT: u32 = 8;

    /// A new rate forgives what is owed.
    pub(super) fn set(&self, now: u64, rate: u64) {
        if self.rate.get() != rate {
            self.rate.set(rate);
            self.paid_until.set(now << Self::SHIFT);
            self.prepaid_until.set(now << Self::SHIFT);
        }
    }

    pub(super) fn rate(&self) -> u64 {
        self.rate.get()
    }

    fn time_until(&self, now: u64, until: &Word) -> u64 {
        if self.rate() == 0 {
            return 0;
        }
        let owed = ahead(until.get(), now << Self::SHIFT);
        u64::try_from(owed).map_or(0, |owed| owed >> Self::SHIFT)
    }

    fn pay(&self, now: u64, until: &Word, units: u64) {
        until.advance(now.saturating_sub(BURST) << Self::SHIFT);
        // No one charge is for more than an hour, so that the time cannot wrap around.
        let time = scale(units, SECOND << Self::SHIFT, self.rate());
        until.add(time.min((3600 * SECOND) << Self::SHIFT));
    }

    /// How long it is until a held request may go.
    pub(super) fn wait(&self, now: u64) -> u64 {
        self.time_until(now, &self.paid_until)
    }

    /// How long it is until all use is paid for.
    pub(super) fn debt(&self, now: u64) -> u64 {
        self.wait(now)
            .max(self.time_until(now, &self.prepaid_until))
    }

    /// Requests that no cap holds are forgiven what they would owe beyond [`MOST_DEBT`].
    pub(super) fn charge(&self, now: u64, units: u64) {
        if self.rate() == 0 || self.wait(now) >= MOST_DEBT {
            return;
        }
        self.pay(now, &self.paid_until, units);
        // Beside processes that prepay, requests get half of the rate and leave them the rest.
        if self.time_until(now, &self.prepaid_until) != 0 {
            self.pay(now, &self.paid_until, units);
            self.pay(now, &self.prepaid_until, units);
        }
    }

    /// Nothing is forgiven here, since the process waits it out.
    pub(super) fn prepay(&self, now: u64, units: u64) {
        if self.rate() != 0 && self.debt(now) < LONGEST_DEBT {
            self.pay(now, &self.prepaid_until, units);
        }
    }
}

/// What all CPUs share of a group.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Group {
    /// Its virtual time: all that it has been charged, times its price.
    pub(super) vtime: Word,
    /// One over its share of the drive. The planner writes this and the next four.
    pub(super) price: Word,
    /// How much a queue may spend for it before that is charged.
    pub(super) batch: Word,
    /// How many bytes a queue may have past the window for it, or 0 if it keeps up.
    pub(super) express: Word,
    /// [`HOLDS_READS`], [`HOLDS_WRITES`] and [`LIGHT`].
    pub(super) flags: Word,
    /// One more than the slot of the nearest group above it that has a cap, or 0.
    pub(super) capped_by: Word,
    pub(super) bytes: Cap,
    pub(super) requests: Cap,
    /// While it has a backlog of writeback, the charge a second that each process may add to that,
    /// and since when. Else 0.
    pub(super) pace: Word,
    pub(super) paced_since: Word,
}
