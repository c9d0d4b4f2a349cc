// SPDX-License-Identifier: GPL-2.0

//! What a command costs, what may hold it back, and the bookkeeping of its issue.

use core::ops::DerefMut;

use super::super::{
    class::Class,
    io::{Fifo, Io, Op, Ticket},
    math::{add, narrow, part, MICROSECOND, PAGE},
    seat::{Seat, SeatId},
    settings::Policy,
};
use super::Scheduler;

/// The part of a request that one command covers.
#[derive(Clone, Copy)]
pub(super) struct Extent {
    pub(super) offset: u32,
    pub(super) bytes: u32,
}

impl Extent {
    pub(super) fn whole(io: &Io) -> Self {
        Self {
            offset: 0,
            bytes: io.bytes,
        }
    }
}

/// Zeroing is not cut finer than this without a latency target, since many drives do it for free.
const LEAST_ERASE: u32 = 128 << 10;

/// A discard changes only the map, which is about a thousandth of the data.
const DISCARD_DISCOUNT: u32 = 1024;

/// The largest slice of `io` that is about as much work as `bytes` of data.
fn slice(io: &Io, bytes: u32) -> u32 {
    if io.granule == 0 {
        return u32::MAX;
    }
    let bytes = if io.op == Op::Discard {
        bytes.saturating_mul(DISCARD_DISCOUNT)
    } else {
        bytes
    };
    let granule = io.granule.max(PAGE);
    part(bytes, granule).max(1) * granule
}

/// The first of the fewest equal slices of `bytes` that are at most `most`. A short last one would
/// leave part of an allowance unused.
fn even_slice(io: &Io, bytes: u32, most: u32) -> u32 {
    if bytes <= most {
        return bytes;
    }
    let granule = io.granule.max(PAGE);
    let even = bytes.div_ceil(bytes.div_ceil(most.max(1)).max(1));
    even.div_ceil(granule).saturating_mul(granule).min(most)
}

impl<Q: Fifo, S: DerefMut<Target = [Seat<Q>]>> Scheduler<Q, S> {
    /// What a command is charged at its issue. The unit is a byte read.
    #[inline(always)]
    pub(super) fn cost(&self, io: &Io, extent: Extent) -> u32 {
        match self.settings.policy == Policy::Drr && io.op.moves_data() {
            true => extent.bytes,
            false => self.weighted_cost(io, extent),
        }
    }

    #[inline(never)]
    fn weighted_cost(&self, io: &Io, extent: Extent) -> u32 {
        match (self.settings.policy, io.op) {
            (Policy::Wrr, _) if extent.offset != 0 => 0,
            (Policy::Wrr, _) => PAGE,
            (_, Op::Flush | Op::Discard | Op::WriteZeroes) => self.dataless.estimate(io),
            (Policy::Time, Op::Write) => narrow(
                u64::from(extent.bytes.max(PAGE)) * u64::from(self.write_cost_percent()) / 100,
            ),
            (Policy::Time, _) => extent.bytes.max(PAGE),
            _ => extent.bytes,
        }
    }

    /// The bytes that the classes below `class` have in the drive.
    pub(super) fn load_below(&self, class: Class) -> u64 {
        let below = self.lanes.0.iter().skip(class.index() + 1);
        below.fold(0, |sum, lane| sum.saturating_add(lane.load))
    }

    /// When the next `op` of `class` may go, caps aside.
    #[inline(always)]
    pub(super) fn op_ready_at(&self, now: u64, class: Class, op: Op) -> u64 {
        match op {
            Op::Read | Op::Flush => 0,
            Op::Write => self.writes_ready_at(now, class),
            Op::Discard | Op::WriteZeroes => self.lanes[class].erases_ready_at,
        }
    }

    #[inline]
    fn writes_ready_at(&self, now: u64, class: Class) -> u64 {
        let mut ready_at = self.write_cost.writes_ready_at();
        if self.has_targets {
            let above = self.guards.iter().take(class.index());
            for guard in above.filter(|guard| guard.is_active(now)) {
                ready_at = ready_at.max(guard.writes_ready_at());
            }
        }
        ready_at
    }

    /// How much of `io`, from `offset` on, may go now as one command.
    #[inline(always)]
    pub(super) fn next_extent(&mut self, now: u64, io: &Io, offset: u32) -> Option<Extent> {
        if self.has_targets || !io.op.moves_data() {
            return self.next_slice(now, io, offset);
        }
        let bytes = io.bytes.saturating_sub(offset);
        Some(Extent { offset, bytes })
    }

    #[inline(never)]
    fn next_slice(&mut self, now: u64, io: &Io, offset: u32) -> Option<Extent> {
        let mut bytes = io.bytes.saturating_sub(offset);
        if !io.op.moves_data() {
            // Whole, it could stop the drive for seconds.
            bytes = bytes.min(slice(io, narrow(self.window.bytes() / 4).max(LEAST_ERASE)));
        }
        if !self.has_targets {
            return Some(Extent { offset, bytes });
        }
        for protected in Class::ALL.into_iter().take(io.tenant.class().index()) {
            let load = self.load_below(protected);
            let guard = self.guards.get_mut(protected.index())?;
            if !guard.is_active(now) {
                continue;
            }
            let most = slice(io, guard.allowance() / 2);
            let paced = io.op == Op::Write && guard.is_pacing(now);
            guard.binds |= bytes > most || paced;
            bytes = even_slice(io, bytes, most);
            let size = if io.op.moves_data() {
                bytes.max(PAGE)
            } else {
                self.dataless.estimate(io)
            };
            let with_it = load.saturating_add(size.into());
            if load != 0 && with_it > guard.allowance().into() {
                guard.binds = true;
                self.window.epoch.guarded = true;
                return None;
            }
            guard.loaded(now, with_it);
        }
        Some(Extent { offset, bytes })
    }

    /// Charges a command to the caps and the pacing of writes. Shares are charged by the caller.
    #[inline(always)]
    pub(super) fn charge_limits(&mut self, now: u64, io: &Io, extent: Extent, cost: u32) {
        if self.has_limits {
            self.charge_each_limit(now, io, extent, cost);
        }
    }

    #[inline(never)]
    fn charge_each_limit(&mut self, now: u64, io: &Io, extent: Extent, cost: u32) {
        let class = io.tenant.class();
        let lane = &mut self.lanes[class];
        if io.op.moves_data() {
            lane.bps.charge(now, io.arrived, extent.bytes);
        }
        if extent.offset == 0 {
            lane.iops.charge(now, io.arrived, 1);
        }
        if io.op != Op::Write {
            return;
        }
        if self.shares_time {
            self.write_cost.write_issued(now, cost);
        }
        if self.has_targets {
            let above = self.guards.iter_mut().take(class.index());
            for guard in above.filter(|guard| guard.is_active(now)) {
                guard.pace(now, extent.bytes);
            }
        }
    }

    /// Ends the leases for an erase, whose cost shows only in the timing of the commands beside it.
    #[inline]
    pub(super) fn make_way_for(&mut self, now: u64, op: Op) {
        if matches!(op, Op::Discard | Op::WriteZeroes) {
            self.window.demand.pause_leases(now);
        }
    }

    /// Returns the load of a command without data, and the reading of the odometer.
    #[cold]
    fn issue_dataless(&mut self, now: u64, io: &Io) -> (u32, u32) {
        self.make_way_for(now, io.op);
        (self.dataless.estimate(io), self.dataless.issue())
    }

    /// Counts a command of `bytes` into the drive.
    #[inline(always)]
    pub(super) fn issue(
        &mut self,
        now: u64,
        io: &Io,
        bytes: u32,
        seat: SeatId,
        flags: u8,
    ) -> Ticket {
        let (load, mark) = match io.op.moves_data() {
            true => (bytes.max(PAGE), 0),
            false => self.issue_dataless(now, io),
        };
        let waited = now > io.arrived;
        let alone = self
            .window
            .enter(now, load, flags & Ticket::LAGGING != 0, waited);
        let ticket = Ticket {
            issued: now,
            waited_us: if waited {
                narrow((now - io.arrived) / MICROSECOND)
            } else {
                0
            },
            load,
            mark,
            seat,
            op: io.op,
            flags: if alone { flags | Ticket::ALONE } else { flags },
        };
        let lane = &mut self.lanes[io.tenant.class()];
        add(&mut lane.load, load.into());
        if flags & (Ticket::EXPRESS | Ticket::SLICE) != 0 {
            lane.express = lane
                .express
                .saturating_add(ticket.is(Ticket::EXPRESS).into());
            self.slices = self.slices.saturating_add(ticket.is(Ticket::SLICE).into());
        }
        if let Some(seat) = self.seats.get_mut(usize::from(seat)) {
            seat.depth = seat.depth.max(seat.in_flight);
            seat.in_flight = seat.in_flight.saturating_add(1);
        }
        if self.shares_time && io.op == Op::Read {
            self.write_cost.read_issued(now, waited);
        }
        ticket
    }
}
