// SPDX-License-Identifier: GPL-2.0

//! Slices: the parts of a request that one command each serves. Most requests are one slice.

use super::request::{Part, Request, RequestList, RequestRef};
use crate::{
    abstractions::{
        block::{ReqOp, SECTOR_SHIFT},
        dma::Wait,
        inline_vec::InlineVec,
    },
    nvme::{
        pointer::{Length, Obstacle, Pointer, Pools},
        queue_set::Payload,
        spec::command::{nvm, Command, DataPointer},
    },
    parameters,
    qos::{Class, Grant, Ticket},
};

/// The most commands that go to or come from the scheduler under one hold of its lock.
pub(super) const BATCH: usize = 16;

/// A borrowed [`Slice`].
#[derive(Clone, Copy)]
pub(super) struct Span<'a> {
    pub(super) request: &'a RequestRef,
    pub(super) offset: u32,
    pub(super) bytes: u32,
}

impl Span<'_> {
    /// The first block and the number of blocks, whose size is 2 to the power of `shift`.
    #[inline(always)]
    fn blocks_of(self, shift: u32) -> (u64, u32) {
        let start = (self.request.sector() << SECTOR_SHIFT).wrapping_add(self.offset.into());
        (start.wrapping_shr(shift), self.bytes.wrapping_shr(shift))
    }

    fn blocks(self) -> (u64, u32) {
        self.blocks_of(self.request.disk().block_shift())
    }

    /// The pointer to its data, if that needs no list.
    #[inline(always)]
    pub(super) fn direct_pointer(self, takes_descriptors: bool) -> Option<DataPointer> {
        let segment = self.request.only_segment()?;
        let address = segment.address.wrapping_add(self.offset.into());
        DataPointer::contiguous(address, self.bytes, takes_descriptors)
    }
}

/// What the commands for reads or writes of one [kind](RequestRef::command_kind) have in common.
pub(super) struct Transfer {
    opcode: u8,
    namespace: u32,
    block_shift: u32,
    is_fua: bool,
}

impl Transfer {
    #[inline(always)]
    pub(super) fn of(request: &RequestRef) -> Self {
        Self {
            opcode: match request.writes() {
                true => nvm::WRITE,
                false => nvm::READ,
            },
            namespace: request.disk().id(),
            block_shift: request.disk().block_shift(),
            is_fua: request.is_fua(),
        }
    }

    /// The command for `span`, without its data.
    #[inline(always)]
    pub(super) fn command(&self, span: Span<'_>) -> Command {
        let (first, count) = span.blocks_of(self.block_shift);
        Command::transfer(self.opcode, self.namespace, first, count, self.is_fua)
    }
}

/// A request, or a part of one, that is to go to the drive.
pub(super) struct Slice {
    pub(super) part: Part,
    pub(super) offset: u32,
    pub(super) bytes: u32,
    /// Unless it bypassed the scheduler.
    pub(super) ticket: Option<Ticket>,
}

impl Slice {
    #[inline(always)]
    pub(super) fn whole(request: Request, ticket: Option<Ticket>) -> Self {
        Self {
            offset: 0,
            bytes: request.bytes(),
            part: request.into_part(),
            ticket,
        }
    }

    #[inline(always)]
    pub(super) fn granted(grant: Grant<Part>) -> Self {
        Self {
            // Verify is granted more than it moves.
            bytes: grant.bytes.min(grant.part.bytes()),
            part: grant.part,
            offset: grant.offset,
            ticket: Some(grant.ticket),
        }
    }

    /// Whether no slice of the request comes after this one.
    #[inline]
    pub(super) fn is_last(&self) -> bool {
        self.offset.saturating_add(self.bytes) >= self.part.bytes()
    }

    #[inline(always)]
    pub(super) fn class(&self) -> Class {
        self.part.data().io.tenant.class()
    }

    #[inline(always)]
    pub(super) fn span(&self) -> Span<'_> {
        Span {
            request: &self.part,
            offset: self.offset,
            bytes: self.bytes,
        }
    }

    /// Sets up the data pointer.
    #[inline(always)]
    pub(super) fn pointer(&self, pools: &Pools) -> Result<Pointer, Obstacle> {
        match self.part.segments() {
            [] if self.part.op() == ReqOp::Discard => {
                let (first, count) = self.span().blocks();
                pools.discard_range(first, count)
            }
            [] => Ok(Pointer::default()),
            segments => {
                let segments = segments
                    .iter()
                    .map(|segment| (segment.address, segment.bytes));
                let length = match &self.part.data().passthrough {
                    None => Length::Exact(self.bytes),
                    Some(passthrough) => passthrough.length(self.part.disk(), self.bytes),
                };
                pools.point_to(segments, self.offset, length, Wait::Never)
            }
        }
    }

    /// The command, without its data.
    fn command(&self) -> Command {
        let (request, namespace) = (&self.part, self.part.disk());
        match (request.op(), &request.data().passthrough) {
            (ReqOp::Read | ReqOp::Write, _) => Transfer::of(request).command(self.span()),
            (ReqOp::Discard, _) => Command::discard(namespace.id()),
            (ReqOp::WriteZeroes, _) => {
                let (first, count) = self.span().blocks();
                let unmap = request.may_unmap() && namespace.zeroes_may_unmap();
                Command::write_zeroes(namespace.id(), first, count, unmap, request.is_fua())
            }
            (ReqOp::Driver, Some(passthrough)) => *passthrough.command(),
            // Requests that are none of these are refused on arrival.
            _ => Command::flush(namespace.id()),
        }
    }
}

/// A [`Slice`] while it has a slot in a queue.
pub(super) struct InFlight {
    pub(super) slice: Slice,
    pointer: Pointer,
    /// A polling thread is to reap it.
    pub(super) threaded: bool,
    /// It sat through a reset, so its latency says nothing about the drive.
    pub(super) interrupted: bool,
    /// It outlasted its timeout.
    pub(super) overdue: bool,
    /// How many failures of the controller it was in the drive for.
    pub(super) retry_count: u8,
}

impl InFlight {
    #[inline(always)]
    pub(super) fn new(slice: Slice, pointer: Pointer, threaded: bool) -> Self {
        Self {
            slice,
            pointer,
            threaded,
            interrupted: false,
            overdue: false,
            retry_count: 0,
        }
    }

    /// Whether a command that was cut off by a reset must not be sent again.
    pub(super) fn is_spent(&self) -> bool {
        let request = &self.slice.part;
        self.retry_count > parameters::MAX_RETRIES.value()
            || self.overdue && request.is_fail_fast()
            // A user's own command need not be repeatable.
            || self.interrupted && request.op() == ReqOp::Driver
    }
}

impl Payload for InFlight {
    fn command(&self) -> Command {
        self.slice.command().with_data(self.pointer.get())
    }
}

/// What is to go to the drive, in order.
pub(super) trait Slices {
    fn first(&self) -> Option<Span<'_>>;

    fn take(&mut self) -> Option<Slice>;

    /// The hardware queue of the first one's request.
    #[inline(always)]
    fn origin(&self) -> Option<usize> {
        self.first().map(|span| span.request.hardware_queue())
    }
}

/// Requests that go to the drive as they are, each with this ticket unless they bypass the scheduler.
pub(super) struct Whole {
    pub(super) requests: RequestList,
    pub(super) ticket: Option<Ticket>,
}

impl Slices for Whole {
    #[inline(always)]
    fn first(&self) -> Option<Span<'_>> {
        self.requests.front().map(|request| Span {
            request,
            offset: 0,
            bytes: request.bytes(),
        })
    }

    #[inline(always)]
    fn take(&mut self) -> Option<Slice> {
        Some(Slice::whole(self.requests.pop()?, self.ticket))
    }
}

/// Commands on their way from the scheduler to the queues.
pub(super) type Released = InlineVec<Slice, BATCH>;

impl Slices for Released {
    #[inline(always)]
    fn first(&self) -> Option<Span<'_>> {
        self.front().map(Slice::span)
    }

    #[inline(always)]
    fn take(&mut self) -> Option<Slice> {
        self.pop_front()
    }
}
