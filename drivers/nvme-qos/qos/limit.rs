// SPDX-License-Identifier: GPL-2.0

//! Caps. A class has one limit, and a cgroup or a volume has one for reads and one for writes.

use super::{
    class::Class,
    io::Op,
    math::{ahead, scale, MILLISECOND, SECOND},
    rules::BRANCHES,
    word::Word,
};

/// Those of the classes come first.
pub(super) const LIMITS: usize = Class::ALL.len() + 2 * BRANCHES;

/// Whoever is held to a rate may catch up so much, which covers a late timer.
pub(super) const BURST: u64 = 50 * MILLISECOND;

const MOST_DEBT: u64 = SECOND;

/// No one charge is for more, so that times cannot wrap around.
const LONGEST_CHARGE: u64 = 3600 * SECOND;

/// The place of the limit on the reads of `branch`, and of that on its writes.
pub(super) fn of_branch(branch: usize) -> [usize; 2] {
    [0, 1].map(|direction| Class::ALL.len() + 2 * branch + direction)
}

/// Of a value for reads and one for writes, that for `op`. All but reads count as writes.
#[inline(always)]
pub(super) fn for_op<T>([reads, writes]: [T; 2], op: Op) -> T {
    match op {
        Op::Read => reads,
        _ => writes,
    }
}

/// Which limits hold a group. It fits one word.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Limits {
    /// One more than the place of its class's limit, or 0.
    pub(super) class: u16,
    /// The same for the nearest limit on reads in the branches above it, and for that on writes.
    pub(super) nearest: [u16; 2],
}

impl Limits {
    pub(super) fn to_bits(self) -> u64 {
        let [reads, writes] = self.nearest.map(u64::from);
        u64::from(self.class) | (reads << 16) | (writes << 32)
    }

    #[inline]
    pub(super) fn from_bits(bits: u64) -> Self {
        Self {
            class: bits as u16,
            nearest: [(bits >> 16) as u16, (bits >> 32) as u16],
        }
    }
}

/// A cap, as the time until which past use is paid for.
#[derive(Default)]
struct Cap {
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

    fn rate(&self) -> u64 {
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

/// A cap on bytes and one on requests.
#[derive(Default)]
pub(super) struct Limit {
    bytes: Cap,
    requests: Cap,
    /// Until when processes have booked its caps. Held requests do not wait for that.
    prepaid_until: Word,
    /// One more than the place of the next limit up the tree, or 0.
    pub(super) above: Word,
}

impl Limit {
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
