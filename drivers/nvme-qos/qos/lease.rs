// SPDX-License-Identifier: GPL-2.0

//! A part of the window that one tenant uses on one hardware queue without asking.
//!
//! The tenant pays beforehand, in its turn, and its *budget* is what it has not yet spent. Its
//! *room* in the drive is a fixed fraction of that. So the room shrinks as it is used and goes back
//! to the scheduler, which sells it to whoever is next. Shares stay exact, since nobody is served
//! more than it paid for, and the window holds, since the rooms are part of it.
//!
//! The first budget is an *advance*, which is owed when the lease ends. If it were charged at once,
//! others would be served for it long before this tenant is.

use super::{
    io::{Fifo, Io},
    math::{add, narrow, PAGE},
    seat::SeatId,
    tenant::Tenant,
};

/// A budget fills its room this many times. More makes renewals rarer, and the shares slower to
/// follow a change.
pub(super) const TURNOVERS: u32 = 32;

/// No lease has more room, so that its budget fits a cost.
pub(super) const MOST_ROOM: u32 = (1 << 30) / TURNOVERS;

/// Bytes and commands in the drive.
#[derive(Clone, Copy, Default)]
pub(super) struct Footprint {
    pub(super) load: u64,
    pub(super) commands: u32,
}

/// What a lease has issued since its last renewal.
#[derive(Clone, Copy, Default)]
pub(super) struct Spending {
    pub(super) bytes: u64,
    /// What was taken off the budget for it.
    pub(super) load: u64,
    pub(super) commands: u32,
}

/// One tenant's lease, and the requests that wait for its room.
#[derive(Default)]
pub(super) struct Lease<Q> {
    /// Marks its tickets. 0 while this place is vacant.
    pub(super) serial: u32,
    pub(super) tenant: Tenant,
    /// `None` while it is only applied for.
    pub(super) seat: Option<SeatId>,
    pub(super) waiting: Q,
    /// The length of `waiting`.
    pub(super) held: u32,
    /// The load of its latest request.
    pub(super) size: u32,
    /// The load of its requests, waiting or in the drive, and the most since the last renewal.
    outstanding: u64,
    peak: u64,
    pub(super) budget: i64,
    renew_at: i64,
    pub(super) advance: u32,
    /// It keeps its first room for this many more commands, by when it shows how much it uses.
    pub(super) grace: u32,
    pub(super) spent: Spending,
    pub(super) in_drive: Footprint,
    /// What the scheduler counts for it.
    pub(super) booked: Footprint,
    /// The room that it has asked for and not collected.
    pub(super) asked: u32,
    /// It holds too many tags, which only the scheduler can take away.
    pub(super) overflows: bool,
    /// It has lasted long enough to be worth opening.
    pub(super) has_paid_off: bool,
}

impl<Q: Fifo> Lease<Q> {
    #[inline]
    pub(super) fn is_open(&self) -> bool {
        self.serial != 0
    }

    #[inline]
    pub(super) fn push(&mut self, request: Q::Request, io: &Io) {
        self.size = io.bytes.max(PAGE);
        add(&mut self.outstanding, self.size.into());
        self.peak = self.peak.max(self.outstanding);
        self.held = self.held.saturating_add(1);
        self.waiting.push(request);
    }

    /// Whether a request waits and there is room for one more, of any size.
    #[inline]
    pub(super) fn may_issue(&self) -> bool {
        self.held != 0 && (self.in_drive.load as i64).wrapping_mul(TURNOVERS.into()) < self.budget
    }

    /// Counts a waiting request of `bytes` into the drive, and returns its load.
    #[inline]
    pub(super) fn enter(&mut self, bytes: u32) -> u32 {
        let load = bytes.max(PAGE);
        self.held = self.held.saturating_sub(1);
        self.budget = self.budget.wrapping_sub(load.into());
        add(&mut self.spent.bytes, bytes.into());
        add(&mut self.spent.load, load.into());
        self.spent.commands = self.spent.commands.wrapping_add(1);
        add(&mut self.in_drive.load, load.into());
        self.in_drive.commands = self.in_drive.commands.wrapping_add(1);
        load
    }

    #[inline]
    pub(super) fn leave(&mut self, load: u32) {
        self.outstanding = self.outstanding.saturating_sub(load.into());
        self.in_drive.load = self.in_drive.load.saturating_sub(load.into());
        self.in_drive.commands = self.in_drive.commands.saturating_sub(1);
    }

    /// Whether it has nothing in the drive or waiting. No completion would come to end it later.
    #[inline]
    pub(super) fn is_unused(&self) -> bool {
        self.outstanding == 0
    }

    #[inline]
    pub(super) fn is_due(&self) -> bool {
        self.is_open() && (self.budget <= self.renew_at || self.is_unused() || self.overflows)
    }

    pub(super) fn room(&self) -> u32 {
        narrow(self.budget.max(0) as u64) / TURNOVERS
    }

    /// The room that would take all its requests until the next renewal.
    fn wanted(&self) -> u32 {
        narrow(self.peak.saturating_add(self.peak / 2)).min(MOST_ROOM)
    }

    pub(super) fn shortfall(&self) -> u32 {
        self.wanted().saturating_sub(self.room())
    }

    /// Gives up room that it is far from using, or that is over `most`. Returns the refund.
    pub(super) fn shed_excess(&mut self, most: u32) -> u32 {
        let kept = match u64::from(self.room()) / 2 > self.peak {
            _ if self.grace != 0 => return 0,
            true => most.min(self.wanted()),
            false => most,
        };
        let price = self.room().saturating_sub(kept) * TURNOVERS;
        self.budget = self.budget.saturating_sub(price.into());
        let unpaid = price.min(self.advance);
        self.advance -= unpaid;
        price - unpaid
    }

    /// Adds `room` that has been paid for, and lasts until a quarter of the budget is gone.
    pub(super) fn extend(&mut self, room: u32) {
        let price = i64::from(room) * i64::from(TURNOVERS);
        self.budget = self.budget.saturating_add(price);
        self.renew_at = self.budget / 4 * 3;
        self.peak = self.outstanding;
    }
}
