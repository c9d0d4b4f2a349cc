// SPDX-License-Identifier: GPL-2.0

//! Deficit round robin among the tenants of one class.
//!
//! The class has a clock, and each tenant a total of what it was served, divided by `8 - level`.
//! A tenant may go while its total is behind the clock. When no waiting tenant is, a new round
//! moves the clock on. The gap is the tenant's deficit; keeping it this way lets a tenant that
//! waits for nothing earn credit at no cost. Both numbers wrap.

use super::{
    class::{DEFAULT_LEVEL, LEVELS},
    credit::Standing,
    io::Fifo,
    math::part,
    seat::{Seat, SeatId, TurnList},
};

/// Clock ticks for one unit of cost at each level: 840 divides by every weight from 8 to 1.
const STRIDES: [u16; LEVELS as usize] = [105, 120, 140, 168, 210, 280, 420, 840];

/// No request costs this much, so a larger debt is that of a seat so stale that the clock wrapped.
const MAX_DEBT: i64 = 1 << 46;

/// Tenants with credit yield one turn in this many, so that the round always moves on.
const MAX_FAVOURS: u8 = 16;

/// Converts `cost` to ticks at `level`.
fn ticks(cost: u32, level: u8) -> i64 {
    let stride = STRIDES.get(usize::from(level)).copied().unwrap_or(1);
    i64::from(cost) * i64::from(stride)
}

/// The tenants of one class that have requests held.
#[derive(Default)]
pub(super) struct Rotation {
    clock: u64,
    /// Tenants that began to wait with credit in hand. They go first.
    favoured: TurnList,
    this_round: TurnList,
    next_round: TurnList,
    /// Tenants whose turn came while their request could not go. They keep nobody else waiting.
    benched: TurnList,
    /// The least debt in `next_round`.
    least_debt: i64,
    /// The mean cost of a request. With it as the quantum, a visit serves one request on average.
    quantum: u32,
    /// The largest cost lately. Whoever waits out such a request must not lose by it.
    largest: u32,
    /// What newcomers have been served. They count as one tenant, or forking would earn credit.
    newcomers: u64,
    /// Turns that `favoured` has had in a row.
    favours: u8,
}

impl Rotation {
    pub(super) fn clock(&self) -> u64 {
        self.clock
    }

    /// Whether no tenant waits for its turn.
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.favoured.is_empty() && self.this_round.is_empty() && self.next_round.is_empty()
    }

    pub(super) fn first_benched(&self) -> Option<SeatId> {
        self.benched.front()
    }

    fn credit(&self, served: u64) -> i64 {
        match self.clock.wrapping_sub(served) as i64 {
            credit if credit < -MAX_DEBT => i64::MAX,
            credit => credit,
        }
    }

    /// Whether `seat` is less than `cost` ahead of its share.
    pub(super) fn owes_under<Q: Fifo>(&self, seat: &Seat<Q>, cost: u32) -> bool {
        self.credit(seat.served)
            .saturating_add(ticks(cost, seat.tenant.level()))
            > 0
    }

    /// Opens the account of a tenant whose first request costs `cost`.
    pub(super) fn welcome<Q: Fifo>(&mut self, seat: &mut Seat<Q>, cost: u32) {
        let one = ticks(cost, DEFAULT_LEVEL);
        let credit = self.credit(self.newcomers);
        let credit = credit.clamp(0, one * i64::from(MAX_FAVOURS));
        seat.served = self.clock.wrapping_sub(credit.min(one) as u64);
        self.newcomers = self.clock.wrapping_add_signed((one - credit).min(0));
    }

    /// Cuts the credit of a tenant to its part of `limit`, a cost, among `others`.
    #[inline]
    pub(super) fn settle<Q: Fifo>(&self, seat: &mut Seat<Q>, limit: u32, others: u32) -> Standing {
        let limit = || {
            let limit = part(limit, others.saturating_add(1).max(2));
            ticks(limit.max(self.largest.saturating_mul(4)), DEFAULT_LEVEL)
        };
        let (credit, standing) = seat.ceiling.apply(self.credit(seat.served), limit);
        seat.served = self.clock.wrapping_sub(credit as u64);
        standing
    }

    #[inline]
    pub(super) fn charge<Q: Fifo>(&mut self, seat: &mut Seat<Q>, cost: u32) {
        let ticks = ticks(cost, seat.tenant.level());
        seat.served = seat.served.wrapping_add_signed(ticks);
        self.quantum = (self.quantum - self.quantum / 16).saturating_add(cost / 16);
        self.largest = cost.max(self.largest.saturating_sub(cost / 16));
    }

    /// Corrects what a command was `charged` to what it turned out to `cost`.
    pub(super) fn correct<Q: Fifo>(&self, seat: &mut Seat<Q>, charged: u32, cost: u32) {
        let level = seat.tenant.level();
        let debt =
            (ticks(cost, level) - ticks(charged, level)).saturating_sub(self.credit(seat.served));
        seat.served = self
            .clock
            .wrapping_add_signed(debt.clamp(-MAX_DEBT, MAX_DEBT / 2));
    }

    /// Moves the clock up to a tenant that goes while nobody waits, which leaves it no debt.
    #[inline]
    pub(super) fn follow<Q: Fifo>(&mut self, seat: &Seat<Q>) {
        if self.credit(seat.served) <= 0 {
            self.clock = seat.served.wrapping_add(1);
        }
    }

    /// Adds a tenant that now has a request held.
    pub(super) fn join<Q: Fifo>(&mut self, seats: &mut [Seat<Q>], id: SeatId) {
        match seats
            .get(usize::from(id))
            .map(|seat| self.credit(seat.served))
        {
            Some(credit @ ..=0) => self.defer(seats, id, credit.saturating_neg()),
            _ => self.favoured.push(seats, id),
        }
    }

    fn defer<Q: Fifo>(&mut self, seats: &mut [Seat<Q>], id: SeatId, debt: i64) {
        if self.next_round.is_empty() || debt < self.least_debt {
            self.least_debt = debt;
        }
        self.next_round.push(seats, id);
    }

    fn serves_favoured(&self) -> bool {
        !self.favoured.is_empty() && (self.favours < MAX_FAVOURS || self.this_round.is_empty())
    }

    /// Returns the tenant whose turn it is. [`Self::served`] must follow if it is served.
    #[inline(always)]
    pub(super) fn next<Q: Fifo>(&mut self, seats: &mut [Seat<Q>]) -> Option<SeatId> {
        match self.first(seats)? {
            (id, 1..) => Some(id),
            _ => self.pass_over_debtors(seats),
        }
    }

    #[inline(never)]
    fn pass_over_debtors<Q: Fifo>(&mut self, seats: &mut [Seat<Q>]) -> Option<SeatId> {
        loop {
            let (id, credit) = self.first(seats)?;
            if credit > 0 {
                return Some(id);
            }
            self.this_round.pop(seats);
            self.defer(seats, id, credit.saturating_neg());
        }
    }

    /// The first tenant in line, in a new round if need be, and its credit.
    #[inline(always)]
    fn first<Q: Fifo>(&mut self, seats: &[Seat<Q>]) -> Option<(SeatId, i64)> {
        if self.serves_favoured() {
            return Some((self.favoured.front()?, i64::MAX));
        }
        if self.this_round.is_empty() {
            // Rounds in which nobody could go are skipped.
            let step = self.least_debt + ticks(self.quantum.max(1), DEFAULT_LEVEL);
            self.next_round.front()?;
            self.clock = self.clock.wrapping_add_signed(step);
            self.this_round = core::mem::take(&mut self.next_round);
        }
        let id = self.this_round.front()?;
        Some((id, self.credit(seats.get(usize::from(id))?.served)))
    }

    /// Takes the tenant that [`Self::next`] named off its list.
    #[inline]
    fn pop<Q: Fifo>(&mut self, seats: &mut [Seat<Q>]) -> Option<SeatId> {
        if self.serves_favoured() {
            self.favours = self.favours.saturating_add(1);
            self.favoured.pop(seats)
        } else {
            self.favours = 0;
            self.this_round.pop(seats)
        }
    }

    /// Sets the tenant that [`Self::next`] named aside.
    pub(super) fn bench<Q: Fifo>(&mut self, seats: &mut [Seat<Q>]) {
        if let Some(id) = self.pop(seats) {
            self.benched.push(seats, id);
        }
    }

    /// Brings back the tenant that was set aside first, with credit as in [`Self::settle`].
    pub(super) fn recall<Q: Fifo>(&mut self, seats: &mut [Seat<Q>], limit: u32, others: u32) {
        let Some(id) = self.benched.pop(seats) else {
            return;
        };
        if let Some(seat) = seats.get_mut(usize::from(id)) {
            self.settle(seat, limit, others);
        }
        self.join(seats, id);
    }

    /// Moves on after the tenant that [`Self::next`] named was served and charged.
    #[inline]
    pub(super) fn served<Q: Fifo>(&mut self, seats: &mut [Seat<Q>]) {
        let Some(id) = self.pop(seats) else { return };
        let Some(seat) = seats.get(usize::from(id)) else {
            return;
        };
        match self.credit(seat.served) {
            _ if seat.held == 0 => {}
            credit @ ..=0 => self.defer(seats, id, credit.saturating_neg()),
            _ => self.this_round.push(seats, id),
        }
    }
}
