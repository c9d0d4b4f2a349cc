// SPDX-License-Identifier: GPL-2.0

//! What all queues share of a drive: the virtual clock, the load, the groups and the plan.

use super::{
    account::{Account, ACCOUNTS},
    group::{self, Group, GROUPS},
    io::{Io, Op, Platform, Ticket},
    limit::{for_op, Limit, Limits, LIMITS},
    math::{ahead, narrow, part, power_of_two, MICROSECOND, ONE, PAGE},
    rules::{DEEPEST, TARGETS},
    tenant::Tenant,
    word::Word,
};

/// Base latencies are known for sizes up to each of this many powers of two from 4 KiB on.
pub(super) const SIZES: usize = 10;

/// A probe takes this many samples. Those in the range are of commands as they come, up to a size,
/// and the others of the smallest.
pub(super) const SAMPLES: usize = 12;
const LARGE_SAMPLES_FROM: i64 = 1;
const LARGE_SAMPLES_TO: i64 = 3;
pub(super) const LARGEST_SAMPLE: u32 = 128 << 10;

/// Databases do without their double writes if no page of theirs, up to this size, is ever cut.
pub const SMALLEST_WRITE: u32 = 16 << 10;

/// Zeroing and discarding move no data, and are often nearly free.
const SMALLEST_ZEROING: u32 = 256 << 10;
const DISCARD_SLICE: u32 = 64 << 20;

/// No limit to [`Device::write_room`].
pub(super) const UNLIMITED: u64 = i64::MAX as u64;

/// The place of a command in the table of base latencies. All but reads count as writes.
#[inline(always)]
pub(super) fn kind_of(op: Op, bytes: u32) -> usize {
    let size = u32::BITS - (bytes.saturating_sub(1) / PAGE).leading_zeros();
    usize::from(op != Op::Read) * SIZES + (size as usize).min(SIZES - 1)
}

/// Whether a command of this `load` fits a `room` of which so much is `taken`. One always does.
#[inline(always)]
pub(super) fn fits(taken: u64, load: u32, room: u64) -> bool {
    taken == 0 || taken.saturating_add(load.into()) <= room
}

/// The first of the fewest equal slices of `bytes` that are multiples of `unit`, a power of two, and
/// no larger than `most` or that.
fn equal_slice(bytes: u32, most: u32, unit: u32) -> u32 {
    let ceiling = |whole: u32, parts| part(whole.saturating_sub(1), parts) + 1;
    let units = ceiling(bytes, unit);
    let slices = ceiling(units, part(most, unit).max(1));
    ceiling(units, slices).saturating_mul(unit).min(bytes)
}

/// The planner's decisions, which every request reads.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Plan {
    /// The most bytes in the drive, besides those that went express.
    pub(super) window: Word,
    /// About the largest command.
    pub(super) slice: Word,
    /// The logarithm of the least size that a command counts as.
    pub(super) least_shift: Word,
    /// A queue publishes its load when that has changed by so much.
    pub(super) load_step: Word,
    /// Not 0 during a pause. The clock stands still then.
    pub(super) is_paused: Word,
    /// Not 0 while nothing may be held.
    pub(super) is_draining: Word,
    /// The [`group::key`] of the tenant of highest rank that has lately written, or 0.
    pub(super) writer: Word,
    /// What a byte read and a byte written are charged, in 256ths.
    pub(super) rates: [Word; 2],
    /// The least and the most that a command is charged.
    pub(super) charges: [Word; 2],
    /// How far a group may be ahead of the clock.
    pub(super) slack: Word,
    /// How far it may be behind.
    pub(super) credit: Word,
    /// What the drive can do, in charge a second.
    pub(super) capacity: Word,
    /// A command that is faster than this has met a cache.
    pub(super) flash_latency: Word,
    /// The latency targets, and what is aimed at, which is more for one that is unmet.
    pub(super) targets: [Word; TARGETS],
    pub(super) goals: [Word; TARGETS],
    /// How many flows have caps, and how much of a cap's time each may use before it bills that.
    /// Both are 0 if caps are billed for every command.
    pub(super) capped_flows: Word,
    pub(super) cap_batch: Word,
    /// Not 0 if any cgroup or volume has a cap.
    pub(super) has_branch_caps: Word,
    pub(super) bases: [Word; 2 * SIZES],
}

impl Plan {
    /// Whether a request costs the same whatever its size, so that only its first slice pays.
    #[inline(always)]
    pub(super) fn charges_requests(&self) -> bool {
        let [least, most] = &self.charges;
        least.get() == most.get()
    }

    /// What a command costs its tenant.
    #[inline(always)]
    pub(super) fn charge(&self, op: Op, bytes: u32) -> u64 {
        let ([read, write], [least, most]) = (&self.rates, &self.charges);
        let (least, most) = (least.get(), most.get());
        let rate = match op {
            Op::Read => read,
            Op::Write => write,
            _ => return PAGE.into(),
        };
        (u64::from(bytes).max(least).wrapping_mul(rate.get()) / ONE).min(most)
    }
}

/// A word on a cache line of its own.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Line(pub(super) Word);

/// What a queue tells the other CPUs.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Mailbox {
    /// The earliest virtual time of those who wait for the window or the clock, made odd; or 0.
    pub(super) first: Word,
    /// How much of the window its command needs, if that has found no room.
    pub(super) needs: Word,
    /// Not 0 while the planner has to look at the queue.
    pub(super) is_active: Word,
}

/// The part of the scheduler that has no lock.
pub(super) struct Device<P: Platform> {
    pub(super) plan: Plan,
    /// The earliest virtual time of anybody who waits. It never goes back.
    pub(super) clock: Line,
    /// The bytes that count against the window, as the queues have published them.
    pub(super) load: Line,
    /// How many mailboxes have a [`Mailbox::first`].
    pub(super) waiting: Line,
    /// How many more bytes may be written in this period, as an `i64`.
    pub(super) write_room: Line,
    /// How many samples the probe still lacks, as an `i64`.
    pub(super) probe: Line,
    /// Not 0 if a command has ended in this period that the window did not count.
    pub(super) bypassed: Line,
    /// A bit for the hash of each cgroup that has found no room for a group in this period.
    pub(super) refused: Line,
    /// Each is a latency above the eight bits of its [`kind_of`].
    pub(super) samples: [Word; SAMPLES],
    pub(super) groups: P::Table<Group>,
    /// The [`group::key`] of each group, apart from it so that a lookup reads one quiet line.
    pub(super) keys: P::Table<Word>,
    pub(super) limits: P::Table<Limit>,
    pub(super) mailboxes: P::Table<Mailbox>,
    pub(super) accounts: P::Table<Account>,
}

impl<P: Platform> Device<P> {
    pub(super) fn new(queues: usize) -> Option<Self> {
        Some(Self {
            plan: Plan::default(),
            clock: Line::default(),
            load: Line::default(),
            waiting: Line::default(),
            write_room: Line::default(),
            probe: Line::default(),
            bypassed: Line::default(),
            refused: Line::default(),
            samples: Default::default(),
            groups: P::table(GROUPS)?,
            keys: P::table(GROUPS)?,
            limits: P::table(LIMITS)?,
            mailboxes: P::table(queues)?,
            accounts: P::table(ACCOUNTS)?,
        })
    }

    /// The slot of the group of `tenant`, if it has one of its own.
    #[inline]
    pub(super) fn find(&self, tenant: Tenant) -> Option<usize> {
        let is_own = |key: &Word| key.get() == group::key(tenant);
        group::slots_for(tenant).find(|&slot| self.keys.get(slot).is_some_and(is_own))
    }

    /// The slot of the common group of its cgroup and its class.
    pub(super) fn common_of(&self, tenant: Tenant) -> usize {
        let of_cgroup = tenant.common().and_then(|common| self.find(common));
        of_cgroup.unwrap_or(group::common(tenant.class()))
    }

    /// The slot of the group that `tenant` is charged to.
    pub(super) fn slot_of(&self, tenant: Tenant) -> usize {
        self.find(tenant).unwrap_or_else(|| self.common_of(tenant))
    }

    /// Each of `limits` that holds commands of `op`, with its place.
    #[inline(always)]
    pub(super) fn limits_on(
        &self,
        limits: Limits,
        op: Op,
    ) -> impl Iterator<Item = (usize, &Limit)> + '_ {
        let at = |link: u64| {
            let place = (link as usize).checked_sub(1)?;
            Some((place, self.limits.get(place)?))
        };
        let nearest = at(for_op(limits.nearest, op).into());
        let above = core::iter::successors(nearest, move |(_, limit)| at(limit.above.get()));
        // The planner may be linking them anew.
        at(limits.class.into())
            .into_iter()
            .chain(above.take(DEEPEST))
    }

    /// How long `limits` keep a command of `op` waiting.
    pub(super) fn cap_wait(&self, now: u64, limits: Limits, op: Op) -> u64 {
        let waits = self.limits_on(limits, op).map(|(_, it)| it.cap_wait(now));
        waits.max().unwrap_or(0)
    }

    #[inline(always)]
    pub(super) fn is_probing(&self) -> bool {
        ahead(self.probe.0.get(), 0) > 0
    }

    /// Counts a sample of the probe.
    #[cold]
    pub(super) fn add_sample(&self, kind: usize, latency: u64) {
        let lacking = self.probe.0.add(u64::MAX);
        if let Some(sample) = self.samples.get(lacking.wrapping_sub(1) as usize) {
            sample.set((u64::from(narrow(latency)).max(1) << 8) | kind as u64);
        }
    }

    /// The length of the command for the part of `io` from `offset` on.
    #[inline(always)]
    pub(super) fn slice_of(&self, io: &Io, offset: u32) -> u32 {
        let left = io.bytes.saturating_sub(offset);
        let slice = match ahead(self.probe.0.get(), 0) {
            ..=0 => self.plan.slice.get() as u32,
            LARGE_SAMPLES_FROM..=LARGE_SAMPLES_TO => {
                (self.plan.slice.get() as u32).min(LARGEST_SAMPLE)
            }
            _ => PAGE,
        };
        if left <= slice && io.op != Op::Discard || io.granule == 0 {
            return left;
        }
        let aligned = power_of_two(slice.into()) as u32;
        let slice = io.granule.max(match io.op {
            Op::Read | Op::Flush => return equal_slice(left, slice, io.granule.max(PAGE)),
            Op::Write => aligned.max(SMALLEST_WRITE),
            Op::WriteZeroes => aligned.max(SMALLEST_ZEROING),
            Op::Discard => DISCARD_SLICE,
        });
        // A page of a database, or an atomic unit of the drive, lies between two such boundaries.
        match left <= slice {
            true => left,
            false => slice - (io.start.wrapping_add(offset) & (slice - 1)),
        }
    }

    /// Whether `group` may issue an `op` now, or has to wait for the timer.
    #[inline(always)]
    pub(super) fn allows(&self, group: &Group, op: Op) -> bool {
        let flags = group.flags.get();
        let has_room = || flags & group::LIGHT != 0 || ahead(self.write_room.0.get(), 0) > 0;
        match op {
            Op::Read | Op::Flush => flags & group::HOLDS_READS == 0,
            _ => flags & group::HOLDS_WRITES == 0 && has_room(),
        }
    }

    /// Whether each `op` has to be [allowed](Self::allows) anew.
    #[inline(always)]
    pub(super) fn paces(&self, op: Op) -> bool {
        op != Op::Read && self.write_room.0.get() != UNLIMITED
    }

    /// The size of a command. Nobody knows how long one without data will be, so the window has room
    /// for just one.
    #[inline(always)]
    fn size_of(&self, op: Op, bytes: u32) -> u32 {
        match op {
            Op::Read | Op::Write | Op::Flush => bytes.max(PAGE),
            Op::Discard | Op::WriteZeroes => narrow(self.plan.window.get() / 2).saturating_add(1),
        }
    }

    /// How much of the window it takes.
    #[inline(always)]
    pub(super) fn load_of(&self, op: Op, bytes: u32) -> u32 {
        let least = 1u32.wrapping_shl(self.plan.least_shift.get() as u32);
        self.size_of(op, bytes).max(least)
    }

    /// The ticket of a command for so many `bytes` of `io`, which a `flow` of `group` issues `now`.
    #[inline(always)]
    pub(super) fn ticket(
        &self,
        group: &Group,
        flow: u8,
        io: &Io,
        bytes: u32,
        now: u64,
        flags: u8,
    ) -> Ticket {
        let bytes = self.size_of(io.op, bytes);
        let base = self.plan.bases.get(kind_of(io.op, bytes));
        Ticket {
            issued: now,
            waited_us: narrow(now.saturating_sub(io.arrived) / MICROSECOND),
            bytes,
            least_shift: self.plan.least_shift.get() as u8,
            base: base.map_or(0, |base| base.get() as u32),
            flow,
            op: io.op,
            flags: flags | (group.target() << Ticket::TARGET_SHIFT),
        }
    }

    /// Whether enough of the window is free to look for somebody to use it.
    #[inline]
    pub(super) fn has_room(&self) -> bool {
        self.has_room_at(self.load.0.get())
    }

    #[inline]
    pub(super) fn has_room_at(&self, load: u64) -> bool {
        let window = self.plan.window.get();
        load == 0 || load <= window - window / 8 && !self.is_probing()
    }

    /// Whether it has room for what the queue with this `index` has waiting.
    pub(super) fn has_room_for(&self, index: usize) -> bool {
        let needs = self.mailboxes.get(index).map_or(0, |it| it.needs.get());
        fits(self.load.0.get(), needs as u32, self.plan.window.get())
    }

    /// The latency target with this `number`, or 0.
    #[inline(always)]
    pub(super) fn target(&self, number: u8) -> u64 {
        let target = self.plan.targets.get(usize::from(number));
        target.map_or(0, Word::get)
    }
}
