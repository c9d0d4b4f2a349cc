// SPDX-License-Identifier: GPL-2.0

//! A new request goes now, is held, or is parked.

use core::ops::DerefMut;

use super::super::{
    class::Class,
    credit::Standing,
    io::{Fifo, Io, Op, Tags, Ticket, Verdict},
    math::{narrow, part},
    seat::{self, Seat, SeatId},
};
use super::{issue::Extent, Scheduler};

/// A class may have this many commands in the drive out of turn, or a window's worth if more.
const EXPRESS_COMMANDS: u32 = 8;

/// How many requests of mean size a class or tenant may take beyond its share out of turn.
const OVERDRAFT_COMMANDS: u32 = 16;

/// How a request goes to the drive without waiting.
enum Way {
    /// There is room, and nobody waits for it.
    InTurn,
    /// Ahead of those that wait, and regardless of the window.
    Express,
}

impl<Q: Fifo, S: DerefMut<Target = [Seat<Q>]>> Scheduler<Q, S> {
    /// Decides what becomes of a new request.
    #[inline(always)]
    pub fn submit(&mut self, now: u64, request: Q::Request, tags: Tags) -> Verdict<Q::Request> {
        let io = Q::io(&request);
        let class = io.tenant.class();
        self.solitude.saw(now, io.tenant);
        if let Some(guard) = self.guards.get_mut(class.index()) {
            guard.touch(now);
        }
        self.make_way_for(now, io.op);
        let cost = self.cost(&io, Extent::whole(&io));
        let seated = if self.is_open(class) {
            None
        } else {
            self.seat(&io, cost)
        };
        let Some(id) = seated else {
            let ticket = self.issue(now, &io, io.bytes, seat::any_of(class), 0);
            return Verdict::Issue(request, ticket);
        };
        match self.admit(now, &io, id, cost) {
            Some(ticket) => Verdict::Issue(request, ticket),
            None => self.hold(request, class, id, tags),
        }
    }

    /// Finds or opens the account of the tenant of `io`.
    #[inline(always)]
    pub(super) fn seat(&mut self, io: &Io, cost: u32) -> Option<SeatId> {
        seat::at_home(&self.seats, io.tenant).or_else(|| self.seat_elsewhere(io, cost))
    }

    #[inline(never)]
    fn seat_elsewhere(&mut self, io: &Io, cost: u32) -> Option<SeatId> {
        let rotation = &mut self.lanes[io.tenant.class()].rotation;
        let (id, newcomer) = seat::find(&mut self.seats, io.tenant, rotation.clock())?;
        if newcomer {
            rotation.welcome(self.seats.get_mut(usize::from(id))?, cost);
            if self.lanes[io.tenant.class()].is_idle() {
                self.shares.welcome(io.tenant.class());
            }
        }
        Some(id)
    }

    /// Issues `io` if it need not wait.
    #[inline]
    fn admit(&mut self, now: u64, io: &Io, id: SeatId, cost: u32) -> Option<Ticket> {
        let class = io.tenant.class();
        let first_in_line = !self.seats.get(usize::from(id))?.is_busy();
        let (mut way, mut flags) = (None, 0);
        if first_in_line {
            let (in_class, overall) = self.settle(now, io, id)?;
            way = self.way_for_idle_tenant(now, io, in_class);
            if overall >= Standing::Lagging {
                flags = Ticket::LAGGING;
            }
        }
        if way.is_none() && io.prompt && self.may_be_prompt(now, class, id) {
            way = Some(Way::Express);
        }
        let way = way?;

        let rotation = &mut self.lanes[class].rotation;
        let seat = self.seats.get_mut(usize::from(id))?;
        if rotation.is_empty() && first_in_line {
            rotation.follow(seat);
        }
        rotation.charge(seat, cost);
        match way {
            Way::InTurn => self.shares.take_turn(class, cost),
            Way::Express => {
                self.shares.charge(class, cost);
                flags |= Ticket::EXPRESS;
            }
        }
        self.charge_limits(now, io, Extent::whole(io), cost);
        Some(self.issue(now, io, io.bytes, id, flags))
    }

    /// Decides for a tenant that has nothing waiting.
    fn way_for_idle_tenant(&mut self, now: u64, io: &Io, in_class: Standing) -> Option<Way> {
        let class = io.tenant.class();
        if self.lanes[class].ready_at() > now
            || self.op_ready_at(now, class, io.op) > now
            || self.next_extent(now, io, 0)?.bytes != io.bytes
        {
            return None;
        }
        let rotation = &self.lanes[class].rotation;
        if rotation.is_empty() && self.window.has_room(now) {
            return Some(Way::InTurn);
        }
        let within_share = if rotation.is_empty() {
            self.shares
                .is_next(class, |other| self.lanes[other].backlog.held != 0)
        } else {
            // Its class hovers around its share for the sake of the tenants that wait.
            in_class != Standing::Served && self.shares.owes_under(class, self.overdraft())
        };
        (within_share && self.has_express_room(class)).then_some(Way::Express)
    }

    /// Cuts the credit of an idle tenant and its class, and tells the control loops how much they
    /// had. Returns how the tenant stands within its class, and overall.
    #[inline(always)]
    pub(super) fn settle(&mut self, now: u64, io: &Io, id: SeatId) -> Option<(Standing, Standing)> {
        let class = io.tenant.class();
        let credit = self.window.credit;
        let lane = &self.lanes[class];
        let seat = self.seats.get_mut(usize::from(id))?;
        if seat.track_depth() {
            seat.ceiling.raise();
            self.shares.ceiling[class].raise();
        }
        let in_class = lane.rotation.settle(seat, credit, lane.backlog.busy_seats);
        let mut standing = in_class;
        let depth = seat.depth;
        if lane.backlog.busy_seats == 0 {
            standing = standing.max(self.shares.settle(class, credit));
        }
        // A cap, not the window, is what keeps a capped class from its share.
        if lane.ready_at() <= now {
            self.window.epoch.saw(standing, depth);
        }
        if self.shares_time && io.op == Op::Read {
            self.write_cost.reader_seen(standing, credit);
        }
        Some((in_class, standing))
    }

    /// Whether a request that others wait on may jump every queue and cap. Limits on the debt
    /// keep a flood of them from being a way round the shares.
    fn may_be_prompt(&self, now: u64, class: Class, id: SeatId) -> bool {
        let lane = &self.lanes[class];
        let seat = self.seats.get(usize::from(id));
        let overdraft = self.overdraft().saturating_mul(2);
        seat.is_some_and(|seat| {
            // A tenant that has just bought room has not been served ahead of its share yet.
            let prepaid = if seat.leases != 0 {
                self.lot_price()
            } else {
                0
            };
            lane.rotation.is_empty() && !seat.is_busy()
                || lane
                    .rotation
                    .owes_under(seat, overdraft.saturating_add(prepaid))
        }) && self.shares.owes_under(class, overdraft)
            && lane.bps.may_overdraw(now)
            && lane.iops.may_overdraw(now)
            && self.has_express_room(class)
    }

    fn overdraft(&self) -> u32 {
        self.window.mean_size().saturating_mul(OVERDRAFT_COMMANDS)
    }

    fn has_express_room(&self, class: Class) -> bool {
        let express = self.lanes[class].express;
        express < EXPRESS_COMMANDS
            || express < part(narrow(self.window.bytes()), self.window.mean_size())
    }

    #[inline]
    fn hold(
        &mut self,
        request: Q::Request,
        class: Class,
        id: SeatId,
        tags: Tags,
    ) -> Verdict<Q::Request> {
        let budget = || self.tag_budget(class);
        let seat = self.seats.get(usize::from(id));
        let park = seat
            .is_some_and(|seat| self.lanes[class].backlog.should_park(seat, tags, budget))
            && Q::can_park(&request);
        let budget = if park { budget() } else { 0 };
        let lane = &mut self.lanes[class];
        let Some(seat) = self.seats.get_mut(usize::from(id)) else {
            // Not reached: the seat was found in this table.
            return Verdict::Park(request, id.into());
        };
        if park {
            lane.backlog.update(seat, |seat| seat.parked = true);
            lane.backlog.check_hunger(&mut self.seats, id, budget);
            return Verdict::Park(request, id.into());
        }
        seat.queue.push(request);
        lane.backlog.count_held(seat);
        if seat.held == 1 {
            lane.rotation.join(&mut self.seats, id);
        }
        Verdict::Held
    }
}
