// SPDX-License-Identifier: GPL-2.0

//! What passes between the driver and the scheduler.

use super::tenant::{Owner, Tenant};
use core::ops::DerefMut;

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

/// Who, besides its own tenant, may be waiting for a request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Urgency {
    /// Nobody.
    #[default]
    Normal,
    /// Whoever wants its pages. It keeps to the shares, but no cap holds it: see [`super::Debts`].
    Prepaid,
    /// A journal commit may wait for it. It goes at once, and is charged afterwards.
    Prompt,
    /// It swaps pages out. It is prompt whatever its tenant owes, since reclaim that makes no
    /// progress kills a process.
    Swap,
    /// It is a flush, or a write of a journal. It is prompt, and is for whoever has written.
    Commit,
}

impl Urgency {
    /// Whether such a request goes at once.
    #[inline(always)]
    pub fn is_prompt(self) -> bool {
        matches!(self, Self::Prompt | Self::Swap | Self::Commit)
    }
}

/// All that the scheduler knows of a request.
#[derive(Clone, Copy, Debug, Default)]
pub struct Io {
    /// Who pays.
    pub tenant: Tenant,
    /// The operation.
    pub op: Op,
    /// Who else waits.
    pub urgency: Urgency,
    /// A cap outside the scheduler has held it, and takes the place of its tenant's promise.
    pub was_capped: bool,
    /// It was cut from a request for the scheduler's sake, and the rest counts as that request.
    pub is_piece: bool,
    /// The low bits of its position on the drive, in bytes.
    pub start: u32,
    /// The length of its range.
    pub bytes: u32,
    /// It may be cut only at multiples of this power of two. 0 if it cannot be cut.
    pub granule: u32,
    /// When it reached the driver, in nanoseconds.
    pub arrived: u64,
}

impl Io {
    /// Whether it is a write by one of the kernel's threads, as writeback is.
    #[inline(always)]
    pub fn is_kernel_write(&self) -> bool {
        self.op == Op::Write && matches!(self.tenant.owner(), Owner::Cgroup(_))
    }

    /// Whether the scheduler would treat `other` the same, wherever on the drive that is.
    #[inline(always)]
    pub fn is_like(&self, other: &Self) -> bool {
        let key = |it: &Self| {
            let flags = (it.op, it.urgency, it.was_capped, it.is_piece);
            (it.tenant, it.bytes, it.granule, flags)
        };
        key(self) == key(other)
    }
}

/// A queue of held requests that needs no allocation.
pub trait Fifo: Default {
    /// A request that has not been issued.
    type Request;
    /// The right to issue a request, or one slice of it.
    type Part;

    /// Describes `request`.
    fn io(request: &Self::Request) -> Io;
    /// Adds `request` at the back.
    fn push(&mut self, request: Self::Request);
    /// Describes the request at the front.
    fn front(&self) -> Option<Io>;
    /// Returns a handle for one slice of the request at the front, which stays there.
    fn share_front(&mut self) -> Option<Self::Part>;
    /// Removes the request at the front, to be issued whole or as its last slice.
    fn pop(&mut self) -> Option<Self::Part>;
}

/// The types that the kernel and the simulator each bring.
pub trait Platform {
    /// Holds requests.
    type Fifo: Fifo;
    /// A slice on the heap.
    type Table<T>: DerefMut<Target = [T]>;
    /// A value on the heap.
    type Boxed<T>: DerefMut<Target = T>;

    /// Allocates a default value, which would be too large for a kernel's stack to pass around.
    fn boxed<T: Default>() -> Option<Self::Boxed<T>>;
    /// Allocates `length` default values. Only constructors call it.
    fn table<T: Default>(length: usize) -> Option<Self::Table<T>>;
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
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Ticket {
    pub(super) issued: u64,
    /// Microseconds from the request's arrival to the issue of this command.
    pub(super) waited_us: u32,
    /// Its size, but at least a page. For one without data, its part of the window.
    pub(super) bytes: u32,
    /// Its base latency, as far as that was known.
    pub(super) base: u32,
    /// The logarithm of the least size that it counts as.
    pub(super) least_shift: u8,
    pub(super) flow: u8,
    pub(super) op: Op,
    pub(super) flags: u8,
}

impl Ticket {
    /// It went past the window.
    pub(super) const EXPRESS: u8 = 1;
    /// It is a slice, and not the last.
    pub(super) const SLICE: u8 = 2;
    /// It went into an empty drive during a probe.
    pub(super) const SAMPLE: u8 = 4;
    /// It takes no room in the window either.
    pub(super) const UNCOUNTED: u8 = 8;
    /// Above those is the number of its latency target.
    pub(super) const TARGET_SHIFT: u32 = 4;

    #[inline(always)]
    pub(super) fn target(&self) -> u8 {
        self.flags >> Self::TARGET_SHIFT
    }

    /// Whether no slice of its request comes after it.
    #[allow(dead_code, reason = "the driver knows its slices")]
    pub fn is_last(&self) -> bool {
        !self.is(Self::SLICE)
    }

    /// Whether it can be [ended together](super::Scheduler::complete_batch) with `other`.
    #[allow(dead_code, reason = "the elevator gets its completions one by one")]
    #[inline(always)]
    pub fn is_like(&self, other: &Self) -> bool {
        self.words() == other.words()
    }

    /// Its fields as they lie in memory, which makes for three comparisons in place of eight.
    #[inline(always)]
    fn words(&self) -> (u64, u64, u64) {
        let join = |low: u32, high: u32| u64::from(low) | (u64::from(high) << 32);
        let last = u32::from_le_bytes([self.least_shift, self.flow, self.op as u8, self.flags]);
        (
            self.issued,
            join(self.waited_us, self.bytes),
            join(self.base, last),
        )
    }

    /// How many bytes it counts as.
    #[inline(always)]
    pub fn load(&self) -> u32 {
        self.bytes.max(1u32.wrapping_shl(self.least_shift.into()))
    }

    #[inline(always)]
    pub(super) fn is(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }
}

/// Why nothing may be held.
#[derive(Clone, Copy, Debug)]
pub enum Drain {
    /// A freeze or a CPU going offline waits for the requests.
    Awaited = 1 << 0,
    /// The controller is being suspended.
    Pause = 1 << 1,
    /// The controller is going away.
    Removal = 1 << 2,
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
