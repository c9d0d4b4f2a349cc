// SPDX-License-Identifier: GPL-2.0

//! Keeping a flood from taking every tag.
//!
//! blk-mq hands out tags before the driver sees a priority, and a held request keeps its tag. When
//! tags run short, tenants that hold more than their part have further requests parked: the driver
//! keeps the bios and frees the tag. They come back as the tenant's held requests run down.

use super::{
    io::{Fifo, Tags},
    math::part,
    seat::{RefillList, Seat, SeatId},
};

/// Requests that all classes together may hold while they have work parked. It is under the 512
/// at which tags count as scarce, so that tenants with nothing parked are left in peace.
pub(super) const TAG_BUDGET: u32 = 384;

/// The waiting work of one class.
#[derive(Default)]
pub(super) struct Backlog {
    /// Requests held, and claims.
    pub(super) held: u32,
    claims: u16,
    /// Seats with work held or parked.
    pub(super) busy_seats: u32,
    hungry: RefillList,
}

impl Backlog {
    /// How many requests are held.
    #[inline]
    pub(super) fn requests(&self) -> u32 {
        self.held.saturating_sub(self.claims.into())
    }

    /// Places or drops the claim of a seat, which must be a change.
    pub(super) fn set_claim<Q: Fifo>(&mut self, seat: &mut Seat<Q>, claims: bool) {
        let step = if claims { 1 } else { -1 };
        self.claims = self.claims.saturating_add_signed(step);
        self.update(seat, |seat| {
            seat.claims = claims;
            seat.held = seat.held.saturating_add_signed(step.into());
        });
    }

    /// One tenant's part of `budget`. In a crowd it is 0, and tenants take turns to hold one.
    pub(super) fn quota(&self, budget: u32) -> u32 {
        part(budget, self.busy_seats)
    }

    /// Whether a request that has to wait should do so without its tag.
    #[inline]
    pub(super) fn should_park<Q: Fifo>(
        &self,
        seat: &Seat<Q>,
        tags: Tags,
        budget: impl Fn() -> u32,
    ) -> bool {
        match tags {
            Tags::Pinned | Tags::Returning => false,
            _ if seat.parked => true,
            Tags::Scarce => seat.held >= self.quota(budget()),
            // In a crowd, those that hold tags would pass them round and starve those parked.
            Tags::Plenty => !self.hungry.is_empty() && self.quota(budget()) == 0,
        }
    }

    /// Applies `change` to `seat`, and keeps the count of busy seats.
    #[inline]
    pub(super) fn update<Q: Fifo>(
        &mut self,
        seat: &mut Seat<Q>,
        change: impl FnOnce(&mut Seat<Q>),
    ) {
        self.busy_seats = self.busy_seats.saturating_sub(seat.is_busy().into());
        self.held = self.held.saturating_sub(seat.held);
        change(seat);
        self.busy_seats = self.busy_seats.saturating_add(seat.is_busy().into());
        self.held = self.held.saturating_add(seat.held);
    }

    /// Counts a request that has joined the queue of `seat`.
    #[inline(always)]
    pub(super) fn count_held<Q: Fifo>(&mut self, seat: &mut Seat<Q>) {
        if !seat.is_busy() {
            self.busy_seats = self.busy_seats.wrapping_add(1);
        }
        seat.held = seat.held.wrapping_add(1);
        self.held = self.held.wrapping_add(1);
    }

    /// Counts a request that has left it.
    #[inline(always)]
    pub(super) fn count_released<Q: Fifo>(&mut self, seat: &mut Seat<Q>) {
        seat.held = seat.held.wrapping_sub(1);
        self.held = self.held.wrapping_sub(1);
        if !seat.is_busy() {
            self.busy_seats = self.busy_seats.wrapping_sub(1);
        }
    }

    /// Lists a seat for refilling once half its quota is gone, so that refills come in batches.
    pub(super) fn check_hunger<Q: Fifo>(&mut self, seats: &mut [Seat<Q>], id: SeatId, budget: u32) {
        let Some(seat) = seats.get_mut(usize::from(id)) else {
            return;
        };
        if seat.parked && !seat.hungry && seat.held <= self.quota(budget) / 2 {
            seat.hungry = true;
            self.hungry.push(seats, id);
        }
    }

    #[inline]
    pub(super) fn has_hungry(&self) -> bool {
        !self.hungry.is_empty()
    }

    /// Whether refilling should begin. In a crowd it waits until there is room for a batch.
    pub(super) fn wants_refill(&self, budget: u32) -> bool {
        self.may_refill(budget, budget / 8)
    }

    fn may_refill(&self, budget: u32, spare: u32) -> bool {
        self.has_hungry()
            && (self.requests().saturating_add(spare) < budget || self.quota(budget) != 0)
    }

    /// Names the seat to bring one bio back for.
    pub(super) fn refill<Q: Fifo>(&mut self, seats: &mut [Seat<Q>], budget: u32) -> Option<SeatId> {
        while self.may_refill(budget, 0) {
            let id = self.hungry.pop(seats)?;
            let seat = seats.get_mut(usize::from(id))?;
            seat.hungry = seat.parked && seat.held < self.quota(budget).max(1);
            if seat.hungry {
                // It stays listed until it is seen to be fed, since the bio may never arrive.
                self.hungry.push(seats, id);
                return Some(id);
            }
        }
        None
    }
}
