// SPDX-License-Identifier: GPL-2.0

//! A completion frees its part of the window and feeds the control loops.

use core::ops::DerefMut;

use super::super::{
    class::Class,
    guard::Guard,
    io::{Fifo, Op, Ticket},
    math::{add, narrow, scale, MICROSECOND, PAGE, SECOND},
    seat::{self, Seat},
    settings::Policy,
};
use super::Scheduler;

/// The longest that an erase waits because of earlier ones.
const LONGEST_PAUSE: u64 = 5 * SECOND;

impl<Q: Fifo, S: DerefMut<Target = [Seat<Q>]>> Scheduler<Q, S> {
    /// Takes back the ticket of a finished command. Unless `measured`, its latency is ignored.
    #[inline(always)]
    pub fn complete(&mut self, now: u64, ticket: Ticket, measured: bool) {
        let class = seat::class_of(ticket.seat);
        if self.is_open(class) {
            self.window.disturb(now);
        }
        if self.has_targets && measured && self.window.accounts_for(&ticket) {
            self.steer_guards(now, class, &ticket);
        }
        let lane = &mut self.lanes[class];
        lane.load = lane.load.saturating_sub(ticket.load.into());
        if ticket.is(Ticket::EXPRESS | Ticket::SLICE) {
            lane.express = lane
                .express
                .saturating_sub(ticket.is(Ticket::EXPRESS).into());
            self.slices = self.slices.saturating_sub(ticket.is(Ticket::SLICE).into());
        }
        self.window.leave(now, &ticket);
        if let Some(seat) = self.seats.get_mut(usize::from(ticket.seat)) {
            seat.in_flight = seat.in_flight.saturating_sub(1);
        }
        if self.shares_time && ticket.op == Op::Read {
            self.write_cost.read_completed(now);
        }

        let latency = now.saturating_sub(ticket.issued);
        if measured {
            let target = self.guards.get(class.index()).map_or(0, Guard::target);
            lane.count_completion(&ticket, latency, target);
        }
        if !ticket.op.moves_data() {
            self.charge_dataless(now, class, &ticket, measured);
        } else if measured {
            self.lanes[class].moved_data_at = now;
            self.dataless.data_moved(now, &ticket);
            let epoch = self.window.measure(now, &ticket, latency);
            if let Some(epoch) = epoch.filter(|_| self.shares_time) {
                self.write_cost.learn(now, &epoch);
            }
        }
    }

    /// Notes that commands which went in under a bypass have completed.
    pub fn complete_bypassed(&mut self, now: u64, count: u32) {
        if count != 0 {
            self.window.disturb(now);
        }
    }

    #[inline(never)]
    fn steer_guards(&mut self, now: u64, class: Class, ticket: &Ticket) {
        // A flush takes as long as the cache is full, and a discard as long as it is large.
        if !ticket.op.moves_data() {
            return;
        }
        let silence = now.saturating_sub(self.window.last_completion().max(ticket.issued));
        self.guards
            .iter_mut()
            .for_each(|guard| guard.heard_after(silence));
        let probing = self.window.deadline().is_some();
        for protected in Class::ALL.into_iter().take(class.index() + 1) {
            let is_idle = self.lanes[protected].is_idle();
            let Some(guard) = self.guards.get_mut(protected.index()) else {
                return;
            };
            if protected == class && guard.target() != 0 && !ticket.is(Ticket::SLICE) {
                let waited = u64::from(ticket.waited_us) * MICROSECOND;
                let began = ticket.issued.saturating_sub(waited);
                guard.review(now.saturating_sub(began));
                if !probing {
                    guard.steer(now, began, true);
                };
            } else if is_idle && !probing && guard.wants_stand_in(now) {
                // A protected request would have met the queue that this one did. A fast write
                // proves nothing, though.
                guard.steer(now, ticket.issued, ticket.op == Op::Read);
            }
        }
    }

    #[cold]
    fn charge_dataless(&mut self, now: u64, class: Class, ticket: &Ticket, measured: bool) {
        let mut cost = self
            .dataless
            .complete(now, ticket, self.window.unloaded.least());
        // Desks report too seldom to tell what moved meanwhile.
        if !measured || !self.window.accounts_for(ticket) || self.leases() != 0 {
            return;
        }
        let stolen = self.dataless.usual_time_for(cost);
        add(&mut self.window.epoch.stolen, stolen);
        if ticket.op == Op::Flush {
            // Most of what a flush writes out is usually somebody else's.
            cost = cost.min(narrow(self.window.bytes()));
        }
        self.dataless.learn(ticket.op, cost);
        if self.settings.policy == Policy::Wrr {
            return;
        }
        if ticket.op != Op::Flush {
            self.make_up_for(now, class, ticket, stolen);
        }
        let (charged, cost) = (ticket.load, cost.max(PAGE));
        self.shares.correct(class, charged, cost);
        if let Some(seat) = self.seats.get_mut(usize::from(ticket.seat)) {
            self.lanes[class].rotation.correct(seat, charged, cost);
        }
    }

    /// Leaves the drive to the others for their share of the time that an erase has `stolen`.
    /// Debt alone would not do: it is written off at any moment when they have nothing held.
    fn make_up_for(&mut self, now: u64, class: Class, ticket: &Ticket, stolen: u64) {
        let rivals = Class::ALL.into_iter().filter(|&other| {
            let lane = &self.lanes[other];
            lane.moved_data_at >= ticket.issued || other != class && !lane.is_idle()
        });
        let weight: u32 = rivals.map(|other| self.settings.weight(other)).sum();
        let pause = scale(stolen, weight.into(), self.settings.weight(class).into());
        let ready_at = &mut self.lanes[class].erases_ready_at;
        *ready_at = now
            .max(*ready_at)
            .saturating_add(pause)
            .min(now.saturating_add(LONGEST_PAUSE));
    }
}
