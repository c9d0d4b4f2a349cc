// SPDX-License-Identifier: GPL-2.0

//! The leases of one hardware queue.
//!
//! A desk needs no draining: whenever [`Desk::release`] has returned `None`, each of
//! its leases has a command in the drive. The end of that command issues what waits behind it, or
//! hands it to the scheduler.

use super::{
    class::{Class, PerClass},
    epoch::Epoch,
    io::{ClassStats, Fifo, Grant, Ticket},
    lease::Lease,
    math::{add, MILLISECOND},
    unloaded::Unloaded,
};

/// Further tenants of a queue are left to the scheduler. More could not keep many commands each in
/// the drive from one CPU.
const LEASES: usize = 4;

/// The most requests between two renewals. A renewal writes some twenty shared cache lines.
pub(super) const LONGEST_TERM: u32 = 512;

/// A new lease starts small, so terms start at this and double.
const FIRST_TERM: u32 = 16;

/// One in this many requests without a lease applies for one. It is prime, so as not to keep
/// meeting the same tenant of several that submit in turn.
const APPLY_EVERY: u32 = 31;

/// How often [`Desk::audit`] is called while there are leases.
pub const AUDIT_INTERVAL: u64 = 10 * MILLISECOND;

/// What a hardware queue decides by itself. `Scheduler::renew` connects it with the others.
///
/// After each batch of calls to [`Self::submit`] and [`Self::complete`], the driver has the desk
/// renewed if it [`Self::is_due`], and calls [`Self::release`] until that returns `None`.
#[derive(Default)]
pub struct Desk<Q: Fifo> {
    pub(super) leases: [Lease<Q>; LEASES],
    /// What has completed since the last renewal.
    pub(super) epoch: Epoch,
    /// A copy of the window's.
    pub(super) unloaded: Unloaded,
    stats: PerClass<ClassStats>,
    held: u32,
    term: u32,
    until_renewal: u32,
    until_application: u32,
    serial: u32,
    /// It has been renewed since the last audit.
    is_current: bool,
}

impl<Q: Fifo> Desk<Q> {
    /// Takes a request under its tenant's lease, or gives it back for the scheduler. A desk keeps
    /// no more than `most_held` requests waiting.
    #[inline]
    pub fn submit(&mut self, request: Q::Request, most_held: u32) -> Result<(), Q::Request> {
        let io = Q::io(&request);
        if io.prompt || !io.op.moves_data() {
            return Err(request);
        }
        let mut leases = self.leases.iter();
        let place = leases.position(|lease| lease.tenant == io.tenant && lease.is_open());
        let place = place.or_else(|| self.apply());
        let Some(lease) = place.and_then(|place| self.leases.get_mut(place)) else {
            return Err(request);
        };
        lease.tenant = io.tenant;
        lease.overflows |= self.held >= most_held;
        lease.push(request, &io);
        self.held = self.held.saturating_add(1);
        Ok(())
    }

    /// Now and then returns a vacant place, as a lease that is applied for.
    fn apply(&mut self) -> Option<usize> {
        if let Some(left) = self.until_application.checked_sub(1) {
            self.until_application = left;
            return None;
        }
        self.until_application = APPLY_EVERY - 1;
        let place = self.leases.iter().position(|lease| !lease.is_open())?;
        self.serial = self.serial.wrapping_add(LEASES as u32).max(LEASES as u32);
        self.leases.get_mut(place)?.serial = self.serial | place as u32;
        Some(place)
    }

    /// Takes back the ticket of a finished command, or returns false if it is the scheduler's.
    /// That includes the tickets of leases that have ended.
    #[inline]
    pub fn complete(&mut self, now: u64, ticket: &Ticket, measured: bool) -> bool {
        let lease = self.leases.get_mut(ticket.mark as usize % LEASES);
        let Some(lease) = lease.filter(|lease| ticket.is_leased() && lease.serial == ticket.mark)
        else {
            return false;
        };
        lease.leave(ticket.load);
        if measured {
            let latency = now.saturating_sub(ticket.issued);
            let stats = &mut self.stats[lease.tenant.class()];
            add(&mut stats.scheduled, 1);
            add(&mut stats.drive_ns, latency);
            self.epoch.record(ticket, latency, self.unloaded.of(ticket));
        }
        true
    }

    /// Whether it must be renewed now. `leasing` is what the scheduler last said of that.
    #[inline]
    pub fn is_due(&self, leasing: bool) -> bool {
        match leasing && self.until_renewal != 0 {
            true => self.leases.iter().any(Lease::is_due),
            false => self.has_leases(),
        }
    }

    /// Makes it due, and returns true, if it has leases and was not renewed since the last audit.
    /// A tenant whose last commands hang would keep its room for as long as they do.
    pub fn audit(&mut self) -> bool {
        let is_stale = !core::mem::take(&mut self.is_current) && self.has_leases();
        if is_stale {
            self.until_renewal = 0;
            self.leases.iter_mut().for_each(|lease| lease.grace = 0);
        }
        is_stale
    }

    /// Whether any lease is open.
    pub fn has_leases(&self) -> bool {
        self.leases.iter().any(Lease::is_open)
    }

    /// Whether any is more than applied for. Only a renewal changes that.
    pub fn has_leases_in_force(&self) -> bool {
        self.leases.iter().any(|lease| lease.seat.is_some())
    }

    /// Returns the next command to issue.
    #[inline]
    pub fn release(&mut self, now: u64) -> Option<Grant<Q::Part>> {
        let lease = self.leases.iter_mut().find(|lease| lease.may_issue())?;
        let (io, seat) = (lease.waiting.front()?, lease.seat?);
        let part = lease.waiting.pop()?;
        let load = lease.enter(io.bytes);
        self.held = self.held.saturating_sub(1);
        self.until_renewal = self.until_renewal.saturating_sub(1);
        if now > io.arrived {
            let stats = &mut self.stats[io.tenant.class()];
            add(&mut stats.waited, 1);
            add(&mut stats.wait_ns, now - io.arrived);
            self.epoch.window_full = true;
        }
        let ticket = Ticket {
            issued: now,
            waited_us: 0,
            load,
            mark: lease.serial,
            seat,
            op: io.op,
            flags: Ticket::LEASED,
        };
        Some(Grant {
            part,
            offset: 0,
            bytes: io.bytes,
            ticket,
        })
    }

    /// The counters of `class`, which the scheduler's leave out.
    pub fn stats(&self, class: Class) -> ClassStats {
        let leases = self.leases.iter();
        let own = leases.filter(|lease| lease.tenant.class() == class);
        ClassStats {
            held: own.map(|lease| u64::from(lease.held)).sum(),
            ..self.stats[class]
        }
    }

    pub(super) fn begin_term(&mut self, has_new_lease: bool) {
        if has_new_lease {
            self.term = FIRST_TERM;
        } else if self.until_renewal == 0 {
            self.term = (self.term * 2).clamp(FIRST_TERM, LONGEST_TERM);
        }
        self.until_renewal = self.term;
        self.is_current = true;
    }

    /// Empties the place of a lease that has ended, and returns what waited for it.
    pub(super) fn vacate(&mut self, place: usize) -> Option<Q> {
        let lease = core::mem::take(self.leases.get_mut(place)?);
        self.held = self.held.saturating_sub(lease.held);
        if lease.seat.is_some() && !lease.has_paid_off {
            self.until_application = LONGEST_TERM;
        }
        Some(lease.waiting)
    }
}
