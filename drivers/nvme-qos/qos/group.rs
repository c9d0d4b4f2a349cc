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

/// No one charge is for more, so that times cannot wrap around.
const LONGEST_CHARGE: u64 = 3600 * SECOND;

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

/// The inverse of [`key`].
#[inline]
pub(super) fn tenant_of(key: u64) -> Option<Tenant> {
    (key != 0).then(|| Tenant::from_bits(!key))
}

/// A cap, as the time until which past use is paid for.
#[derive(Default)]
pub(super) struct Cap {
    /// Units a second, or 0 for no cap.
    rate: Word,
    /// In 256ths of a nanosecond, so that millions a second are still exact.
    paid_until: Word,
}

impl Cap {
    const SHIFT: u32 = 8;

    /// A new rate forgives what is owed. Returns whether it is new.
    fn set(&self, now: u64, rate: u64) -> bool {
        let is_new = self.rate() != rate;
        if is_new {
            self.rate.set(rate);
            self.paid_until.set(now << Self::SHIFT);
        }
        is_new
    }

    pub(super) fn rate(&self) -> u64 {
        self.rate.get()
    }

    /// How long `units` take, in the unit of `paid_until`.
    fn time_for(&self, units: u64) -> u64 {
        match self.rate() {
            0 => 0,
            rate => scale(units, SECOND << Self::SHIFT, rate).min(LONGEST_CHARGE << Self::SHIFT),
        }
    }

    /// How long it is until more may be used.
    fn wait(&self, now: u64) -> u64 {
        if self.rate() == 0 {
            return 0;
        }
        let owed = ahead(self.paid_until.get(), now << Self::SHIFT);
        let owed = u64::try_from(owed).map_or(0, |owed| owed >> Self::SHIFT);
        // After a year without use, the time has wrapped around.
        if owed > 24 * LONGEST_CHARGE {
            self.paid_until.set(now << Self::SHIFT);
            return 0;
        }
        owed
    }

    /// Requests that no cap holds are forgiven what they would owe beyond [`MOST_DEBT`].
    fn charge(&self, now: u64, units: u64) {
        if self.rate() != 0 && self.wait(now) < MOST_DEBT {
            self.paid_until
                .advance(now.saturating_sub(BURST) << Self::SHIFT);
            self.paid_until.add(self.time_for(units));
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
    /// Until when processes have booked its caps. Held requests do not wait for that.
    prepaid_until: Word,
    /// While it has a backlog of writeback, the charge a second that each process may add to that,
    /// and since when. Else 0.
    pub(super) pace: Word,
    pub(super) paced_since: Word,
}

impl Group {
    #[inline]
    pub(super) fn has_cap(&self) -> bool {
        self.bytes.rate() | self.requests.rate() != 0
    }

    /// Returns whether that changes them.
    pub(super) fn set_caps(&self, now: u64, bytes: u64, requests: u64) -> bool {
        let is_new = self.bytes.set(now, bytes) | self.requests.set(now, requests);
        if is_new {
            self.prepaid_until.set(0);
        }
        is_new
    }

    /// How long its caps keep a request waiting.
    #[inline]
    pub(super) fn cap_wait(&self, now: u64) -> u64 {
        self.bytes.wait(now).max(self.requests.wait(now))
    }

    /// How long they take to allow so much.
    pub(super) fn time_for(&self, bytes: u64, requests: u64) -> u64 {
        let time = self.bytes.time_for(bytes);
        time.max(self.requests.time_for(requests)) >> Cap::SHIFT
    }

    /// Charges its caps for requests. Beside processes that prepay, those get half of the rate and
    /// leave them the rest.
    pub(super) fn charge(&self, now: u64, bytes: u64, requests: u64) {
        let is_shared = self.prepaid_until.get() > now;
        if is_shared && self.cap_wait(now) < MOST_DEBT {
            let time = self.time_for(bytes, requests);
            self.prepaid_until.add(time.min(MOST_DEBT));
        }
        self.bytes.charge(now, bytes << u32::from(is_shared));
        self.requests.charge(now, requests << u32::from(is_shared));
    }

    /// Books so much `time` of its caps, and returns when that is over.
    pub(super) fn prepay(&self, now: u64, time: u64) -> u64 {
        self.prepaid_until.advance(now.saturating_sub(BURST));
        self.prepaid_until.add(time).wrapping_add(time)
    }
}
