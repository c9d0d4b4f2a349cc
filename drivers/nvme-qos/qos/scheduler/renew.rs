// SPDX-License-Identifier: GPL-2.0

//! Opening, renewing and ending leases, and selling them room.
//!
//! A tenant whose leases ask for room waits for its turn like any other: its *claim* counts as one
//! held request, behind its real ones. What it is granted stays with its seat until a renewal
//! collects it, so no CPU writes to another's desk.

use core::{mem, ops::DerefMut};

use super::super::{
    class::{Class, Classes},
    credit::Standing,
    desk::Desk,
    io::{Fifo, Io},
    lease::{Footprint, Lease, MOST_ROOM, TURNOVERS},
    math::{narrow, part, scale, PAGE},
    seat::{Seat, SeatId, DEEP},
    settings::Policy,
};
use super::Scheduler;

/// Room is sold for this many commands at a time, or for this fraction of the window if less.
const LOT: u32 = 8;

/// The most commands that a new lease has room for. One CPU seldom keeps more in the drive.
const MOST_ADVANCED: u32 = 256;

impl<Q: Fifo, S: DerefMut<Target = [Seat<Q>]>> Scheduler<Q, S> {
    /// Has tenants that compete at `iops` requests a second or more served by leases. 0 for never.
    pub fn lease_from(&mut self, iops: u32) {
        self.window.demand.set_threshold(iops);
    }

    /// Whether requests should be offered to their queue's [`Desk`] first. Caps, targets and
    /// probes need to see every command.
    #[inline]
    pub fn is_leasing(&self) -> bool {
        self.window.demand.is_heavy()
            && !(self.has_limits || self.passes_everything || self.draining)
            && self.window.deadline().is_none()
            && self.lone_tenant().is_none()
    }

    /// How many leases are in force.
    pub fn leases(&self) -> u32 {
        self.window.leases()
    }

    /// Settles with a desk. The requests that waited for a lease which ends go to `hand_back`, to
    /// be submitted to the scheduler, with how many commands it leaves in the drive. Returns true
    /// if [`Self::release`] must be called.
    pub fn renew(
        &mut self,
        now: u64,
        desk: &mut Desk<Q>,
        mut hand_back: impl FnMut(Q, u32),
    ) -> bool {
        let epoch = mem::take(&mut desk.epoch);
        self.dataless.leases_moved(now, &epoch);
        self.window.absorb(now, &epoch);
        desk.unloaded = self.window.unloaded;

        let is_contested = self.window.is_queueing || self.has_waiting();
        let (mut has_new_lease, mut has_news) = (false, false);
        let mut goes_on = desk.leases.each_ref().map(Lease::is_open);
        for (lease, goes_on) in desk.leases.iter_mut().zip(&mut goes_on) {
            let is_new = lease.seat.is_none();
            *goes_on = *goes_on && self.review(now, lease, is_contested).is_some();
            has_new_lease |= *goes_on && is_new;
        }
        has_news |= self.grant_claims(now);
        for (place, goes_on) in goes_on.into_iter().enumerate() {
            let Some(lease) = desk.leases.get_mut(place).filter(|lease| lease.is_open()) else {
                continue;
            };
            if !goes_on || self.collect(lease).is_none() {
                self.end(lease);
                let in_drive = lease.in_drive.commands;
                if let Some(waiting) = desk.vacate(place) {
                    hand_back(waiting, in_drive);
                }
                has_news = true;
            }
        }
        desk.begin_term(has_new_lease);
        has_news || !self.is_leasing() || self.wants_refill()
    }

    /// Takes a lease's accounts and, unless it is to end, places its claim.
    fn review(&mut self, now: u64, lease: &mut Lease<Q>, is_contested: bool) -> Option<()> {
        self.charge_spending(lease);
        if !self.is_leasing() || lease.overflows || lease.is_unused() {
            return None;
        }
        let io = Io {
            tenant: lease.tenant,
            bytes: lease.size,
            ..Io::default()
        };
        let id = lease.seat.or_else(|| self.seat(&io, lease.size))?;
        let seat = self.seats.get(usize::from(id))?;
        if seat.parked || seat.tenant != lease.tenant {
            return None;
        }
        // One that cannot fill its share needs the window to make way for each of its requests.
        if !seat.is_busy() && self.settle(now, &io, id)?.1 >= Standing::Lagging && is_contested {
            return None;
        }
        if lease.seat.is_none() {
            self.open(lease, id)?;
        }
        self.solitude.saw(now, lease.tenant);
        self.book_room(lease);
        let refund = lease.shed_excess(self.window.fitted(lease.room()));
        if refund != 0 {
            self.correct(lease, refund, 0);
        }
        self.book_room(lease);
        self.claim(lease, id)
    }

    /// Advances a deep tenant the room that it uses now, if it is not in debt.
    fn open(&mut self, lease: &mut Lease<Q>, id: SeatId) -> Option<()> {
        let class = lease.tenant.class();
        let most_debt = self.lot_price().saturating_mul(2);
        let most_room = narrow(self.window.bytes()).min(MOST_ROOM);
        let seat = self.seats.get_mut(usize::from(id))?;
        if seat.in_flight < DEEP
            || lease.size > most_room / u32::from(2 * DEEP)
            || !self.lanes[class].rotation.owes_under(seat, most_debt)
            || !self.shares.owes_under(class, most_debt)
        {
            return None;
        }
        seat.leases = seat.leases.checked_add(1)?;
        // It is not known how its commands are spread over its queues.
        let commands = part(seat.in_flight.into(), seat.leases.into());
        lease.grace = commands.clamp(DEEP.into(), MOST_ADVANCED);
        let room = lease.size.saturating_mul(lease.grace).min(most_room);
        self.window.count_lease(true);
        lease.seat = Some(id);
        lease.advance = room * TURNOVERS;
        lease.extend(room);
        Some(())
    }

    /// Corrects what was taken off a budget to what the policy charges.
    fn charge_spending(&mut self, lease: &mut Lease<Q>) {
        let spent = mem::take(&mut lease.spent);
        lease.grace = lease.grace.saturating_sub(spent.commands);
        lease.has_paid_off |= spent.commands > 2 * TURNOVERS;
        let cost = match self.settings.policy {
            Policy::Wrr => u64::from(spent.commands) * u64::from(PAGE),
            _ => spent.bytes,
        };
        if cost != spent.load {
            self.correct(lease, narrow(spent.load), narrow(cost));
        }
    }

    fn correct(&mut self, lease: &Lease<Q>, charged: u32, cost: u32) -> Option<()> {
        let seat = self.seats.get_mut(usize::from(lease.seat?))?;
        let class = lease.tenant.class();
        self.lanes[class].rotation.correct(seat, charged, cost);
        self.shares.correct(class, charged, cost);
        Some(())
    }

    /// Changes what the window, a class and a seat count as in the drive.
    fn rebook(&mut self, id: SeatId, old: Footprint, new: Footprint) -> Option<()> {
        let seat = self.seats.get_mut(usize::from(id))?;
        let commands = u32::from(seat.in_flight).saturating_add(new.commands);
        seat.in_flight = u16::try_from(commands.saturating_sub(old.commands)).unwrap_or(u16::MAX);
        let load = &mut self.lanes[seat.tenant.class()].load;
        *load = load.wrapping_add(new.load).saturating_sub(old.load);
        self.window.rebook(old, new);
        Some(())
    }

    fn book_room(&mut self, lease: &mut Lease<Q>) -> Option<()> {
        let new = Footprint {
            load: lease.room().into(),
            // It is about to have one, so the drive must not pass for empty.
            commands: lease.in_drive.commands.max(1),
        };
        self.rebook(lease.seat?, mem::replace(&mut lease.booked, new), new)
    }

    fn claim(&mut self, lease: &mut Lease<Q>, id: SeatId) -> Option<()> {
        let seat = self.seats.get_mut(usize::from(id))?;
        let others = seat.asked.saturating_sub(lease.asked);
        lease.asked = lease.shortfall().min(u32::MAX - others);
        seat.asked = others + lease.asked;
        if seat.asked > seat.granted && !seat.claims {
            let lane = &mut self.lanes[lease.tenant.class()];
            lane.backlog.set_claim(seat, true);
            if seat.held == 1 {
                lane.rotation.join(&mut self.seats, id);
            }
        }
        Some(())
    }

    /// Gives a lease its part of what its seat was granted. Fails if it then has too little room.
    fn collect(&mut self, lease: &mut Lease<Q>) -> Option<()> {
        let id = lease.seat?;
        let seat = self.seats.get_mut(usize::from(id))?;
        let due = scale(seat.granted.into(), lease.asked.into(), seat.asked.into());
        let room = narrow(due).min(seat.granted).min(lease.asked);
        seat.granted -= room;
        seat.asked = seat.asked.saturating_sub(room);
        lease.asked -= room;
        lease.extend(room);
        lease.booked.load = lease.booked.load.saturating_add(room.into());
        // What it has not asked for again would take up the window for nothing.
        self.refund_surplus(lease);
        self.book_room(lease);
        (lease.room() >= lease.size).then_some(())
    }

    fn refund_surplus(&mut self, lease: &Lease<Q>) -> Option<()> {
        let id = lease.seat?;
        let seat = self.seats.get_mut(usize::from(id))?;
        let room = seat.granted.checked_sub(seat.asked)?;
        seat.granted = seat.asked;
        let old = Footprint {
            load: room.into(),
            commands: 0,
        };
        self.rebook(id, old, Footprint::default());
        self.correct(lease, room.saturating_mul(TURNOVERS), 0)
    }

    /// Sets what a lease has left against its advance. Its commands are the scheduler's from now
    /// on.
    fn end(&mut self, lease: &Lease<Q>) -> Option<()> {
        let id = lease.seat?;
        let seat = self.seats.get_mut(usize::from(id))?;
        seat.asked = seat.asked.saturating_sub(lease.asked);
        seat.leases = seat.leases.saturating_sub(1);
        self.window.count_lease(false);
        self.refund_surplus(lease);
        self.rebook(id, lease.booked, lease.in_drive);
        let left = lease.budget.saturating_sub(lease.advance.into());
        let amount = narrow(left.unsigned_abs());
        match left < 0 {
            true => self.correct(lease, 0, amount),
            false => self.correct(lease, amount, 0),
        }
    }

    /// The most room that one turn buys.
    fn lot(&self) -> u32 {
        let most = narrow(self.window.bytes()) / LOT;
        let lot = self.window.mean_size().saturating_mul(LOT);
        lot.min(most).clamp(PAGE, MOST_ROOM)
    }

    pub(super) fn lot_price(&self) -> u32 {
        self.lot() * TURNOVERS
    }

    /// Serves claims while there is room. Returns true if a request is next instead.
    fn grant_claims(&mut self, now: u64) -> bool {
        while self.is_leasing() {
            let waiting = self.waiting();
            let Some(class) = self.shares.next(waiting) else {
                return false;
            };
            if !self.window.has_room(now) {
                self.window.found_full(now);
                return false;
            }
            let rotation = &mut self.lanes[class].rotation;
            // Only a release recalls such a seat.
            if rotation.first_benched().is_some() {
                break;
            }
            let next = rotation.next(&mut self.seats);
            let Some(id) = next.filter(|&id| self.only_claims(id)) else {
                break;
            };
            self.grant_room(class, id, waiting);
        }
        true
    }

    /// Whether a waiting seat has a claim and no request.
    #[inline]
    pub(super) fn only_claims(&self, id: SeatId) -> bool {
        let seat = self.seats.get(usize::from(id));
        seat.is_some_and(|seat| seat.claims && seat.held == 1)
    }

    /// Gives its turn to a seat that only claims. A claim that has lapsed is dropped here, since a
    /// seat cannot leave the rotation at any other time.
    #[inline(never)]
    pub(super) fn grant_room(&mut self, class: Class, id: SeatId, waiting: Classes) {
        let (lot, is_leasing) = (self.lot(), self.is_leasing());
        let Some(seat) = self.seats.get_mut(usize::from(id)) else {
            return;
        };
        // A window that is full may still take one more command, which is worth one lot at most.
        let wanted = match is_leasing && (seat.granted == 0 || self.window.has_spare_bytes()) {
            true => seat.asked.saturating_sub(seat.granted),
            false => 0,
        };
        let room = wanted.min(lot);
        let lane = &mut self.lanes[class];
        if room != 0 {
            if class == Class::Urgent {
                self.shares.weigh_urgent(waiting);
            }
            self.shares.settle(class, self.window.credit);
            self.shares.take_turn(class, room * TURNOVERS);
            lane.rotation.charge(seat, room * TURNOVERS);
            seat.granted += room;
        }
        if room == wanted {
            lane.backlog.set_claim(seat, false);
        }
        lane.rotation.served(&mut self.seats);
        let new = Footprint {
            load: room.into(),
            commands: 0,
        };
        self.rebook(id, Footprint::default(), new);
        let budget = self.tag_budget(class);
        self.lanes[class]
            .backlog
            .check_hunger(&mut self.seats, id, budget);
    }
}
