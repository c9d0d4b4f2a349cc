// SPDX-License-Identifier: GPL-2.0

//! What passes between the driver and the scheduler.

use super::{seat::SeatId, tenant::Tenant};

/// What a request asks of the drive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Op {
    /// Read data.
    #[default]
    Read,
    /// Write data.
    Write,
    /// Empty the volatile write cache.
    Flush,
    /// Deallocate a range.
    Discard,
    /// Zero a range.
    WriteZeroes,
}

impl Op {
    /// Whether it transfers data, so that its size says what it costs.
    pub(super) fn moves_data(self) -> bool {
        matches!(self, Self::Read | Self::Write)
    }
}

/// All that the scheduler knows of a request.
#[derive(Clone, Copy, Debug, Default)]
pub struct Io {
    /// Who pays.
    pub tenant: Tenant,
    /// The operation.
    pub op: Op,
    /// The length of its range.
    pub bytes: u32,
    /// Others may be waiting on it: serve it promptly and charge it afterwards.
    pub prompt: bool,
    /// Slices must be multiples of this power of two. 0 if it cannot be sliced.
    pub granule: u32,
    /// When it reached the driver, in nanoseconds.
    pub arrived: u64,
}

/// A queue of held requests that needs no allocation.
pub trait Fifo: Default {
    /// A request that has not been issued.
    type Request;
    /// The right to issue a request, or one slice of it.
    type Part;

    /// Describes `request`.
    fn io(request: &Self::Request) -> Io;
    /// Whether the bios of `request` can be kept without it. Only asked if they should be.
    fn can_park(_request: &Self::Request) -> bool {
        true
    }
    /// Adds `request` at the back.
    fn push(&mut self, request: Self::Request);
    /// Describes the request at the front.
    fn front(&self) -> Option<Io>;
    /// Returns a handle for one slice of the request at the front, which stays there.
    fn share_front(&mut self) -> Option<Self::Part>;
    /// Removes the request at the front, to be issued whole or as its last slice.
    fn pop(&mut self) -> Option<Self::Part>;
}

/// How a request stands with the blk-mq tags of its hardware context.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tags {
    /// Held requests occupy at most half of them.
    Plenty,
    /// Held requests occupy over half of them.
    Scarce,
    /// This request has a past that parking would forget.
    Pinned,
    /// This request comes back from parking and must not be parked again.
    Returning,
}

/// What is to become of a submitted request.
#[derive(Debug)]
pub enum Verdict<R> {
    /// Send it to the drive now.
    Issue(R, Ticket),
    /// The scheduler keeps it, and will release it.
    Held,
    /// Free its tag and keep its bios on the list of this seat.
    Park(R, usize),
}

/// A held request, or a slice of one, to send to the drive now.
#[derive(Debug)]
pub struct Grant<P> {
    /// The request.
    pub part: P,
    /// Where in it this command starts.
    pub offset: u32,
    /// How much of it this command covers.
    pub bytes: u32,
    /// To hand back on completion.
    pub ticket: Ticket,
}

/// The scheduler's record of one command in the drive. It must be handed back exactly once.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    pub(super) issued: u64,
    /// Microseconds from the request's arrival to the issue of this command.
    pub(super) waited_us: u32,
    /// How much of the window it takes.
    pub(super) load: u32,
    /// For a command without data, the reading of the odometer at its issue. For one under a
    /// lease, the serial of that.
    pub(super) mark: u32,
    pub(super) seat: SeatId,
    pub(super) op: Op,
    pub(super) flags: u8,
}

impl Ticket {
    /// It went ahead of its turn, regardless of the window.
    pub(super) const EXPRESS: u8 = 1;
    /// It is a slice, and not the last.
    pub(super) const SLICE: u8 = 2;
    /// It had to wait until the drive held nothing else.
    pub(super) const ALONE: u8 = 4;
    /// Its tenant or class lags behind its share.
    pub(super) const LAGGING: u8 = 8;
    /// A desk issued it.
    pub(super) const LEASED: u8 = 16;

    /// Whether it must be offered to the [`Desk`](super::Desk) of its request first.
    #[inline]
    pub fn is_leased(&self) -> bool {
        self.is(Self::LEASED)
    }

    pub(super) fn is(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }
}

/// The counters of one class.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ClassStats {
    /// Requests held now.
    pub held: u64,
    /// Requests that were ever held.
    pub waited: u64,
    /// The time that they were held for.
    pub wait_ns: u64,
    /// Commands completed and measured.
    pub scheduled: u64,
    /// The time that they spent in the drive.
    pub drive_ns: u64,
    /// Requests slower than the latency target.
    pub over_target: u64,
    /// 1 while the latency target is found impossible.
    pub target_unmet: u64,
}

impl ClassStats {
    /// The sum of two sets of counters.
    pub fn plus(self, other: Self) -> Self {
        Self {
            held: self.held.wrapping_add(other.held),
            waited: self.waited.wrapping_add(other.waited),
            wait_ns: self.wait_ns.wrapping_add(other.wait_ns),
            scheduled: self.scheduled.wrapping_add(other.scheduled),
            drive_ns: self.drive_ns.wrapping_add(other.drive_ns),
            over_target: self.over_target.wrapping_add(other.over_target),
            target_unmet: self.target_unmet | other.target_unmet,
        }
    }
}
