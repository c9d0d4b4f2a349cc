// SPDX-License-Identifier: GPL-2.0

//! Leases and seats are gone. Programs that name them find that no lease is ever opened.

use super::{request::Fifo, Scheduler};
use crate::{Class, ClassStats, Grant, Ticket};
use core::{marker::PhantomData, ops::DerefMut};

/// Obsolete.
pub const LEASE_IOPS: u32 = 500_000;
/// Obsolete.
pub const AUDIT_INTERVAL: u64 = 10_000_000;
/// More than any number in a [`Verdict::Park`](crate::Verdict::Park).
pub const SEATS: usize = 4096;

/// Obsolete: the scheduler allocates its own tables.
#[derive(Default)]
pub struct Seat<Q: Fifo>(#[allow(dead_code, reason = "it keeps the type's bounds")] Q);

/// Obsolete: it takes no request.
#[derive(Default)]
pub struct Desk<Q: Fifo>(PhantomData<Q>);

#[allow(missing_docs)]
impl<Q: Fifo> Desk<Q> {
    pub fn submit(&mut self, request: Q::Request, _most_held: u32) -> Result<(), Q::Request> {
        Err(request)
    }

    pub fn complete(&mut self, _now: u64, _ticket: &Ticket, _measured: bool) -> bool {
        false
    }

    pub fn is_due(&self, _leasing: bool) -> bool {
        false
    }

    pub fn audit(&mut self) -> bool {
        false
    }

    pub fn has_leases(&self) -> bool {
        false
    }

    pub fn has_leases_in_force(&self) -> bool {
        false
    }

    pub fn release(&mut self, _now: u64) -> Option<Grant<Q::Part>> {
        None
    }

    pub fn stats(&self, _class: Class) -> ClassStats {
        ClassStats::default()
    }
}

impl Ticket {
    /// Obsolete.
    pub fn is_leased(&self) -> bool {
        false
    }
}

/// Obsolete.
#[allow(missing_docs)]
impl<Q: Fifo, S: DerefMut<Target = [Seat<Q>]>> Scheduler<Q, S> {
    pub fn lease_from(&mut self, _iops: u32) {}

    pub fn is_leasing(&self) -> bool {
        false
    }

    pub fn leases(&self) -> u32 {
        0
    }

    pub fn renew(
        &mut self,
        _now: u64,
        _desk: &mut Desk<Q>,
        _hand_back: impl FnMut(Q, u32),
    ) -> bool {
        false
    }
}
