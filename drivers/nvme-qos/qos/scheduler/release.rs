// SPDX-License-Identifier: GPL-2.0

//! Which held request goes next.

use core::ops::DerefMut;

use super::super::{
    class::{Class, Classes},
    io::{Fifo, Grant, Io, Op, Ticket},
    seat::{Seat, SeatId},
};
use super::{issue::Extent, Scheduler, MAX_SLICES};

impl<Q: Fifo, S: DerefMut<Target = [Seat<Q>]>> Scheduler<Q, S> {
    /// Returns the next command to issue. Call it until it returns `None`.
    pub fn release(&mut self, now: u64) -> Option<Grant<Q::Part>> {
        loop {
            let grant = self.take_turn(now);
            if grant.is_some() || !core::mem::take(&mut self.served_claim) {
                return grant;
            }
        }
    }

    #[inline(always)]
    fn take_turn(&mut self, now: u64) -> Option<Grant<Q::Part>> {
        self.deadline = u64::MAX;
        let mut waiting = self.waiting();
        if waiting.is_empty() {
            return None;
        }
        if self.may_be_open() {
            if let Some(class) = waiting.iter().find(|&class| self.is_open(class)) {
                return self.release_freely(now, class, waiting);
            }
        }
        if !self.window.has_room(now) {
            self.window.found_full(now);
            self.deadline = self.window.deadline().unwrap_or(u64::MAX);
            return None;
        }
        loop {
            let unmeasured = self
                .window
                .deadline()
                .and_then(|_| self.unmeasured(waiting));
            let class = unmeasured.or_else(|| self.shares.next(waiting))?;
            let grant = self.release_from(now, class, waiting);
            if grant.is_some() || self.served_claim {
                return grant;
            }
            waiting.remove(class);
        }
    }

    /// A class whose next request a probe needs. By share alone, one with credit could give all
    /// the samples of every probe.
    #[cold]
    fn unmeasured(&mut self, waiting: Classes) -> Option<Class> {
        waiting.iter().find(|&class| {
            let next = self.lanes[class].rotation.next(&mut self.seats);
            next.and_then(|id| self.front(id))
                .is_some_and(|io| self.window.unloaded.is_unsure_of(&io))
        })
    }

    fn wake_at(&mut self, time: u64) {
        self.deadline = self.deadline.min(time.min(u64::MAX - 1));
    }

    /// Releases a request of a class that has no reason to wait, free of charge.
    #[cold]
    fn release_freely(
        &mut self,
        now: u64,
        class: Class,
        waiting: Classes,
    ) -> Option<Grant<Q::Part>> {
        let id = self.next_tenant(now, class, waiting, true)?;
        let io = self.front(id)?;
        let offset = self.seats.get(usize::from(id))?.sliced;
        let bytes = io.bytes.saturating_sub(offset);
        self.grant(now, &io, id, Extent { offset, bytes }, 0)
    }

    /// Releases a command of `class`, unless a cap or a latency target forbids it.
    #[inline]
    fn release_from(&mut self, now: u64, class: Class, waiting: Classes) -> Option<Grant<Q::Part>> {
        let ready_at = self.lanes[class].ready_at();
        if ready_at > now {
            self.wake_at(ready_at);
            return None;
        }
        let id = match self.usual_next_tenant(now, class) {
            Some(id) => id,
            None => self.next_tenant(now, class, waiting, false)?,
        };
        let io = self.front(id)?;
        let offset = self.seats.get(usize::from(id))?.sliced;
        let extent = self.next_extent(now, &io, offset)?;
        if usize::from(self.slices) >= MAX_SLICES && offset + extent.bytes < io.bytes {
            return None;
        }

        let cost = self.cost(&io, extent);
        if class == Class::Urgent {
            self.shares.weigh_urgent(waiting);
        }
        let credit = self.window.credit;
        let standing = self.shares.settle(class, credit);
        self.shares.take_turn(class, cost);
        self.charge_limits(now, &io, extent, cost);
        if self.shares_time && io.op == Op::Read {
            let lane = &self.lanes[class];
            let seat = self.seats.get_mut(usize::from(id))?;
            let in_class = lane.rotation.settle(seat, credit, lane.backlog.busy_seats);
            self.write_cost.reader_seen(standing.max(in_class), credit);
        }
        self.grant(now, &io, id, extent, cost)
    }

    /// As [`Self::next_tenant`], if no tenant is or must be set aside and no claim comes first.
    #[inline(always)]
    fn usual_next_tenant(&mut self, now: u64, class: Class) -> Option<SeatId> {
        let rotation = &mut self.lanes[class].rotation;
        if rotation.first_benched().is_some() {
            return None;
        }
        let id = rotation.next(&mut self.seats)?;
        (self.op_ready_at(now, class, self.front(id)?.op) <= now).then_some(id)
    }

    /// Finds the tenant of `class` whose request is next. A claim is served here.
    #[inline(never)]
    fn next_tenant(
        &mut self,
        now: u64,
        class: Class,
        waiting: Classes,
        freely: bool,
    ) -> Option<SeatId> {
        let ready_at = |this: &Self, io: &Io| {
            if freely {
                0
            } else {
                this.op_ready_at(now, class, io.op)
            }
        };
        if let Some(id) = self.lanes[class].rotation.first_benched() {
            if ready_at(self, &self.front(id)?) <= now {
                let lane = &mut self.lanes[class];
                lane.rotation
                    .recall(&mut self.seats, self.window.credit, lane.backlog.busy_seats);
            }
        }
        while let Some(id) = self.lanes[class].rotation.next(&mut self.seats) {
            let Some(io) = self.front(id) else {
                self.served_claim = self.only_claims(id);
                if self.served_claim {
                    self.grant_room(class, id, waiting);
                }
                return None;
            };
            if ready_at(self, &io) <= now {
                return Some(id);
            }
            self.lanes[class].rotation.bench(&mut self.seats);
        }
        let io = self.front(self.lanes[class].rotation.first_benched()?)?;
        self.wake_at(ready_at(self, &io));
        None
    }

    fn front(&self, id: SeatId) -> Option<Io> {
        self.seats.get(usize::from(id))?.queue.front()
    }

    /// Takes `extent` of the request that [`Self::next_tenant`] found off its queue.
    #[inline(always)]
    fn grant(
        &mut self,
        now: u64,
        io: &Io,
        id: SeatId,
        extent: Extent,
        cost: u32,
    ) -> Option<Grant<Q::Part>> {
        let class = io.tenant.class();
        let Extent { offset, bytes } = extent;
        let lane = &mut self.lanes[class];
        let seat = self.seats.get_mut(usize::from(id))?;
        let (part, flags) = if offset + bytes < io.bytes {
            let part = seat.queue.share_front()?;
            seat.sliced = offset + bytes;
            (part, Ticket::SLICE)
        } else {
            let part = seat.queue.pop()?;
            seat.sliced = 0;
            lane.backlog.count_released(seat);
            lane.count_wait(now, io);
            (part, 0)
        };
        let parked = seat.parked;
        lane.rotation.charge(seat, cost);
        lane.rotation.served(&mut self.seats);
        if parked {
            let budget = self.tag_budget(class);
            self.lanes[class]
                .backlog
                .check_hunger(&mut self.seats, id, budget);
        }
        self.solitude.saw(now, io.tenant);
        let ticket = self.issue(now, io, bytes, id, flags);
        Some(Grant {
            part,
            offset,
            bytes,
            ticket,
        })
    }
}
