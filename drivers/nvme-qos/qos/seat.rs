// SPDX-License-Identifier: GPL-2.0

//! The table of tenants, and lists threaded through it.

use super::{class::Class, credit::Ceiling, io::Fifo, tenant::Tenant};

/// Each class has seats of its own, so that no crowd can unseat another class.
const SEATS_PER_CLASS: usize = 1024;

/// How many seats the scheduler needs.
pub const SEATS: usize = SEATS_PER_CLASS * Class::ALL.len();

/// A tenant sits in one of this many neighbouring seats, which bounds the search for it.
const WAYS: usize = 8;

/// With fewer commands than this, a tenant runs low on them in the ordinary course of things.
pub(super) const DEEP: u16 = 4;

/// Nor is it ordinary to be short of more than this many, however deep.
const BATCH: u16 = 12;

/// The index of a seat.
pub(super) type SeatId = u16;

/// The class that owns a seat.
#[inline]
pub(super) fn class_of(id: SeatId) -> Class {
    Class::from_low_bits(usize::from(id) / SEATS_PER_CLASS)
}

/// A seat of `class`, for commands that nobody is charged for.
pub(super) fn any_of(class: Class) -> SeatId {
    (class.index() * SEATS_PER_CLASS) as SeatId
}

/// The state of one tenant.
#[derive(Default)]
pub struct Seat<Q: Fifo> {
    pub(super) queue: Q,
    pub(super) tenant: Tenant,
    /// What it has been served, on the clock of its class.
    pub(super) served: u64,
    /// The length of `queue`, and one more if it `claims`.
    pub(super) held: u32,
    /// How much of the request at the front has gone out in slices.
    pub(super) sliced: u32,
    /// The room that its leases ask for, and the part of that which is theirs to collect.
    pub(super) asked: u32,
    pub(super) granted: u32,
    pub(super) leases: u16,
    /// It waits for room for its leases.
    pub(super) claims: bool,
    /// Its commands in the drive.
    pub(super) in_flight: u16,
    /// The most that it has had there lately.
    pub(super) depth: u16,
    pub(super) ceiling: Ceiling,
    turn_link: SeatId,
    refill_link: SeatId,
    /// It has had a tenant.
    taken: bool,
    /// The driver keeps bios for it.
    pub(super) parked: bool,
    /// It is on the list of seats to refill.
    pub(super) hungry: bool,
}

impl<Q: Fifo> Seat<Q> {
    /// Whether it has work waiting, held or parked.
    pub(super) fn is_busy(&self) -> bool {
        self.held != 0 || self.parked
    }

    /// How many requests it holds.
    pub(super) fn requests(&self) -> u32 {
        self.held.saturating_sub(self.claims.into())
    }

    /// Whether its tenant must keep it.
    fn is_in_use(&self) -> bool {
        self.is_busy() || self.leases != 0
    }

    /// Updates `depth` for a new request, and says whether a deep tenant is back from a stall.
    #[inline]
    pub(super) fn track_depth(&mut self) -> bool {
        self.depth = self
            .in_flight
            .max(self.depth.saturating_sub(1 + self.depth / 128));
        self.depth >= DEEP && self.depth - self.in_flight > (self.depth / 2).min(BATCH)
    }

    fn link(&mut self, refill: bool) -> &mut SeatId {
        if refill {
            &mut self.refill_link
        } else {
            &mut self.turn_link
        }
    }
}

/// The seats that `tenant` may have, its home first.
#[inline(always)]
fn ways(tenant: Tenant) -> impl Iterator<Item = usize> {
    // Fibonacci hashing spreads consecutive process ids evenly.
    let hash = tenant.bits().wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let home = (hash >> const { u64::BITS - SEATS_PER_CLASS.ilog2() }) as usize;
    let first = tenant.class().index() * SEATS_PER_CLASS;
    (0..WAYS).map(move |way| first + (home ^ way))
}

/// The seat that `tenant` has, or else the one that it would share.
pub(super) fn of<Q: Fifo>(seats: &[Seat<Q>], tenant: Tenant) -> Option<&Seat<Q>> {
    let near = || ways(tenant).filter_map(|id| seats.get(id));
    let own = near().find(|seat| seat.taken && seat.tenant == tenant);
    own.or_else(|| near().next().filter(|_| near().all(Seat::is_in_use)))
}

/// The seat of `tenant` if that is its home, as it is for most.
#[inline(always)]
pub(super) fn at_home<Q: Fifo>(seats: &[Seat<Q>], tenant: Tenant) -> Option<SeatId> {
    let id = ways(tenant).next()?;
    let seat = seats.get(id)?;
    (seat.taken && seat.tenant == tenant).then_some(id as SeatId)
}

/// Finds the seat of `tenant`, and says whether it has only just taken it.
///
/// A newcomer replaces the idle tenant with the least debt against `clock`. Where all are busy it
/// shares a seat, and that seat's share, for this request.
#[inline]
pub(super) fn find<Q: Fifo>(
    seats: &mut [Seat<Q>],
    tenant: Tenant,
    clock: u64,
) -> Option<(SeatId, bool)> {
    let mut vacancy = None;
    for id in ways(tenant) {
        let seat = seats.get(id)?;
        if !seat.taken {
            // Seats are taken in this order and never given up, so the tenant is no further on.
            vacancy = Some((id, i64::MIN));
            break;
        }
        if seat.tenant == tenant {
            return Some((id as SeatId, false));
        }
        let debt = seat.served.wrapping_sub(clock) as i64;
        if !seat.is_in_use() && vacancy.is_none_or(|(_, least)| debt < least) {
            vacancy = Some((id, debt));
        }
    }
    let Some((id, _)) = vacancy else {
        return Some((ways(tenant).next()? as SeatId, false));
    };
    let seat = seats.get_mut(id)?;
    seat.tenant = tenant;
    seat.taken = true;
    seat.depth = 0;
    Some((id as SeatId, true))
}

/// A queue of seats. A seat is on at most one list of each kind.
#[derive(Clone, Copy)]
#[repr(align(4))]
pub(super) struct List<const REFILL: bool> {
    head: SeatId,
    tail: SeatId,
}

/// The head of an empty list.
const NO_SEAT: SeatId = SeatId::MAX;

impl<const REFILL: bool> Default for List<REFILL> {
    fn default() -> Self {
        Self {
            head: NO_SEAT,
            tail: NO_SEAT,
        }
    }
}

/// Seats that wait for their turn at the drive.
pub(super) type TurnList = List<false>;

/// Seats that wait for parked work to come back.
pub(super) type RefillList = List<true>;

impl<const REFILL: bool> List<REFILL> {
    pub(super) fn is_empty(&self) -> bool {
        self.head == NO_SEAT
    }

    pub(super) fn front(&self) -> Option<SeatId> {
        (!self.is_empty()).then_some(self.head)
    }

    pub(super) fn push<Q: Fifo>(&mut self, seats: &mut [Seat<Q>], id: SeatId) {
        if self.is_empty() {
            self.head = id;
        } else if let Some(tail) = seats.get_mut(usize::from(self.tail)) {
            *tail.link(REFILL) = id;
        }
        self.tail = id;
    }

    pub(super) fn pop<Q: Fifo>(&mut self, seats: &mut [Seat<Q>]) -> Option<SeatId> {
        let id = self.front()?;
        let next = *seats.get_mut(usize::from(id))?.link(REFILL);
        self.head = if id == self.tail { NO_SEAT } else { next };
        Some(id)
    }
}
