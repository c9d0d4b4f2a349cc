// SPDX-License-Identifier: GPL-2.0

//! Groups: the accounts that all CPUs charge. Classes and tenants are both groups.

use super::{class::Class, io::Ticket, limit::Limits, tenant::Tenant, word::Word};

/// A tenant's group is in one of this many slots, which its hash chooses.
const WAYS: usize = 8;
const SETS: usize = 128;

/// Before it come the classes, and then for each the *common* group of its tenants that have none
/// of their own. A cgroup has common groups too, in the slots of [`Tenant::common`].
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

const TARGET_SHIFT: u32 = 8;
const FLOWS_SHIFT: u32 = 16;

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

/// What all CPUs share of a group.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Group {
    /// Its virtual time: all that it has been charged, times its price.
    pub(super) vtime: Word,
    /// One over its share of the drive. The planner writes this and the next five.
    pub(super) price: Word,
    /// How much a queue may spend for it before that is charged.
    pub(super) batch: Word,
    /// How many bytes a queue may have past the window for it, or 0 if it keeps up.
    pub(super) express: Word,
    /// [`HOLDS_READS`], [`HOLDS_WRITES`] and [`LIGHT`], below [`Self::target`] and [`Self::flows`].
    pub(super) flags: Word,
    /// Its [`Limits`].
    pub(super) limits: Word,
    /// The charge a second that each process may add to its backlog of writeback, or that its own
    /// process may swap out. 0 for no limit.
    pub(super) pace: Word,
    /// When it was last needed without a request, as by a process that pays its caps.
    pub(super) needed_at: Word,
}

impl Group {
    /// Has a new group go on from where the `common` one is.
    pub(super) fn follow(&self, common: &Self, now: u64) {
        self.vtime.set(common.vtime.get());
        self.price.set(common.price.get());
        self.express.set(common.express.get());
        self.flags.set(common.flags.get());
        self.batch.set(0);
        self.pace.set(0);
        self.needed_at.set(now);
    }

    /// Writes only now and then, since other CPUs read that cache line.
    pub(super) fn note_needed(&self, now: u64) {
        self.needed_at.advance(now & !((1 << 26) - 1));
    }

    #[inline]
    pub(super) fn limits(&self) -> Limits {
        Limits::from_bits(self.limits.get())
    }

    pub(super) fn bind(&self, limits: Limits, target: u8) {
        self.limits.set(limits.to_bits());
        self.set_flags(self.flags.get() as u8, target, self.flows());
    }

    pub(super) fn set_flags(&self, flags: u8, target: u8, flows: u64) {
        let target = u64::from(target) << TARGET_SHIFT;
        self.flags
            .set(u64::from(flags) | target | (flows << FLOWS_SHIFT));
    }

    /// How many flows it has, if one of them may have to share a cap with another flow. Else 0.
    pub(super) fn flows(&self) -> u64 {
        self.flags.get() >> FLOWS_SHIFT
    }

    /// The flags of its commands that go past the window.
    #[inline(always)]
    pub(super) fn express_flags(&self) -> u8 {
        match self.flags.get() & LIGHT {
            0 => Ticket::EXPRESS,
            _ => Ticket::EXPRESS | Ticket::UNCOUNTED,
        }
    }

    /// The number of the latency target that its requests are judged by.
    #[inline(always)]
    pub(super) fn target(&self) -> u8 {
        (self.flags.get() >> TARGET_SHIFT) as u8
    }
}
