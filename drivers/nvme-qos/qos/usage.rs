// SPDX-License-Identifier: GPL-2.0

//! What the queues count for the planner, over one period. Times are in nanoseconds.

use super::{
    class::{Class, PerClass},
    device::{kind_of, Plan},
    io::{Op, Ticket},
    math::{add, scale, MICROSECOND, PAGE},
    rules::TARGETS,
    word::Word,
};

/// Adds the fields of `$other` to those of `$this`.
macro_rules! add_fields {
    ($this:expr, $other:expr, $($field:ident),+) => {
        $($this.$field = $this.$field.saturating_add($other.$field);)+
    };
}

/// What one group has done.
#[derive(Clone, Copy, Default)]
pub(super) struct GroupUsage {
    /// Bytes read and bytes written.
    pub(super) read: u64,
    pub(super) written: u64,
    /// The time that its commands without data took.
    pub(super) dataless: u64,
    /// What it was charged.
    pub(super) charged: u64,
    pub(super) requests: u64,
    /// The sum of their base latencies.
    pub(super) base: u64,
    /// For how long it had a request.
    pub(super) busy: u64,
    /// The integral of the number of its requests over time.
    pub(super) area: u64,
    /// How many of its requests were held.
    pub(super) held: u32,
    /// It has met a cap.
    pub(super) capped: bool,
    /// It was beyond its share then, and would have waited anyway.
    pub(super) was_ahead: bool,
    /// It has written something that was no commit.
    pub(super) has_written: bool,
    /// How many flows it has.
    pub(super) flows: u32,
}

impl GroupUsage {
    pub(super) fn bytes(&self) -> u64 {
        self.read.saturating_add(self.written)
    }

    pub(super) fn add(&mut self, other: &Self) {
        add_fields!(
            self, other, read, written, dataless, charged, requests, base, busy, area, held, flows
        );
        self.capped |= other.capped;
        self.was_ahead |= other.was_ahead;
    }
}

/// Commands that have moved data.
#[derive(Clone, Copy, Default)]
pub(super) struct Traffic {
    pub(super) commands: u64,
    /// The bytes that they count as, and those that they have moved.
    pub(super) bytes: u64,
    pub(super) moved: u64,
    /// The sum of the squares of their bytes, over [`PAGE`].
    pub(super) squares: u64,
    /// The bytes of those that took hardly longer than their base latency.
    pub(super) unqueued: u64,
    /// The sum of their bytes times their base latencies.
    pub(super) service: u64,
    /// The sum of their bytes times their latencies in the drive.
    pub(super) presence: u64,
}

impl Traffic {
    /// Whether the commands have spent most of their time in the drive's queues.
    pub(super) fn is_queued(&self) -> bool {
        self.presence / 3 > self.service
    }

    /// The sum of their latencies.
    pub(super) fn time_in_drive(&self) -> u64 {
        scale(self.presence, self.commands, self.bytes)
    }

    /// Whether they have had all of the drive for a `period`: it always had some, in long queues.
    pub(super) fn saturates(&self, period: u64) -> bool {
        self.time_in_drive() >= period - period / 8 && self.presence / 4 > self.service
    }

    pub(super) fn plus(mut self, other: Self) -> Self {
        add_fields!(self, other, commands, bytes, moved, squares, unqueued, service, presence);
        self
    }
}

/// What one class has seen.
#[derive(Clone, Copy, Default)]
pub(super) struct ClassUsage {
    /// Of its reads and flushes: their bytes, base latencies and latencies.
    pub(super) read: u64,
    pub(super) base: u64,
    pub(super) latency: u64,
}

/// The requests under one latency target.
#[derive(Clone, Copy, Default)]
pub(super) struct TargetUsage {
    /// Their number and the sum of their base latencies, how many missed what is aimed at and how
    /// many the target itself, and the longest latency.
    pub(super) judged: u64,
    pub(super) judged_base: u64,
    pub(super) missed: u64,
    pub(super) over_target: u64,
    pub(super) slowest: u64,
}

impl TargetUsage {
    pub(super) fn add(&mut self, other: &Self) {
        add_fields!(self, other, judged, judged_base, missed, over_target);
        self.slowest = self.slowest.max(other.slowest);
    }
}

/// What the drive has done.
#[derive(Clone, Copy, Default)]
pub(super) struct Usage {
    /// The reads and the writes that went through the window.
    pub(super) gated: [Traffic; 2],
    /// Those that went past it.
    pub(super) express: [Traffic; 2],
    pub(super) classes: PerClass<ClassUsage>,
    pub(super) targets: [TargetUsage; TARGETS],
    /// A bit for the [`kind_of`] each command.
    pub(super) kinds: u32,
    /// For how long the window was not empty, summed over the queues.
    pub(super) busy: u64,
    /// The commands that were in the drive as the period ended, and the writes among them.
    pub(super) in_drive: u64,
    pub(super) writes_in_drive: u64,
    /// How often a request found the window full.
    pub(super) full: u64,
    /// The latency of the fastest read that was no cache hit, or 0.
    pub(super) fastest: u64,
    /// The longest that a read or a write was in the drive, and a flush.
    pub(super) slowest: u64,
    pub(super) slowest_flush: u64,
    /// Writes that were faster than any read can be.
    pub(super) absorbed: u64,
    /// A command has ended that had bypassed the scheduler.
    pub(super) bypassed: bool,
    /// A cgroup has found no flow.
    pub(super) is_crowded: bool,
    /// Queues that did anything.
    pub(super) queues: u64,
}

impl Usage {
    /// Counts so many commands of `class` that have been in the drive for `latency`.
    #[inline(always)]
    pub(super) fn count(
        &mut self,
        ticket: &Ticket,
        class: Class,
        latency: u64,
        plan: &Plan,
        count: u32,
    ) {
        let add = |sum: &mut u64, each: u64| add(sum, each.wrapping_mul(count.into()));
        let (load, base) = (u64::from(ticket.load()), u64::from(ticket.base));
        if matches!(ticket.op, Op::Read | Op::Flush) {
            let class = &mut self.classes[class];
            add(&mut class.read, load);
            add(&mut class.base, base);
            add(
                &mut class.latency,
                latency.wrapping_add(u64::from(ticket.waited_us) * MICROSECOND),
            );
        }
        let [reads, writes] = match ticket.is(Ticket::UNCOUNTED) {
            true => &mut self.express,
            false => &mut self.gated,
        };
        let traffic = match ticket.op {
            Op::Read => {
                if latency <= self.fastest.wrapping_sub(1) && latency > plan.flash_latency.get() {
                    self.fastest = latency;
                }
                reads
            }
            Op::Write => {
                add(
                    &mut self.absorbed,
                    (latency + latency / 4 < plan.bases[0].get()).into(),
                );
                writes
            }
            Op::Flush => {
                self.slowest_flush = self.slowest_flush.max(latency);
                return;
            }
            _ => return,
        };
        add(&mut traffic.commands, 1);
        self.slowest = self.slowest.max(latency);
        add(&mut traffic.bytes, load);
        add(&mut traffic.moved, ticket.bytes.into());
        add(
            &mut traffic.unqueued,
            load * u64::from(latency <= base + base / 4),
        );
        add(&mut traffic.squares, load * load / u64::from(PAGE));
        add(&mut traffic.service, load * base.min(latency));
        add(&mut traffic.presence, load.wrapping_mul(latency));
        self.kinds |= 1u32.wrapping_shl(kind_of(ticket.op, ticket.bytes) as u32);
    }

    /// Counts so many requests that have taken `latency` in all, against their `target`.
    #[inline(always)]
    pub(super) fn judge(
        &mut self,
        ticket: &Ticket,
        latency: u64,
        target: u64,
        plan: &Plan,
        count: u32,
    ) {
        let add = |sum: &mut u64, each: u64| add(sum, each.wrapping_mul(count.into()));
        let number = usize::from(ticket.target());
        let Some(seen) = self.targets.get_mut(number) else {
            return;
        };
        let goal = plan.goals.get(number).map_or(target, Word::get);
        add(&mut seen.judged, 1);
        add(&mut seen.judged_base, ticket.base.into());
        add(&mut seen.missed, (latency > goal).into());
        add(&mut seen.over_target, (latency > target).into());
        seen.slowest = seen.slowest.max(latency);
    }

    pub(super) fn add(&mut self, other: &Self) {
        let ours = self.gated.iter_mut().chain(&mut self.express);
        for (ours, theirs) in ours.zip(other.gated.iter().chain(&other.express)) {
            *ours = ours.plus(*theirs);
        }
        for (ours, theirs) in self.classes.0.iter_mut().zip(&other.classes.0) {
            add_fields!(ours, theirs, read, base, latency);
        }
        for (ours, theirs) in self.targets.iter_mut().zip(&other.targets) {
            ours.add(theirs);
        }
        self.is_crowded |= other.is_crowded;
        self.kinds |= other.kinds;
        self.slowest_flush = self.slowest_flush.max(other.slowest_flush);
        self.slowest = self.slowest.max(other.slowest);
        self.fastest = self
            .fastest
            .wrapping_sub(1)
            .min(other.fastest.wrapping_sub(1))
            .wrapping_add(1);
        add_fields!(
            self,
            other,
            busy,
            in_drive,
            writes_in_drive,
            full,
            absorbed,
            queues
        );
    }

    /// All reads and all writes.
    pub(super) fn traffic(&self) -> [Traffic; 2] {
        let ([reads, writes], [express_reads, express_writes]) = (self.gated, self.express);
        [reads.plus(express_reads), writes.plus(express_writes)]
    }
}
