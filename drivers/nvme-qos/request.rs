// SPDX-License-Identifier: GPL-2.0

//! Requests as the driver sees them, the commands that serve them, and how they end.

use crate::{
    abstractions::{
        block::{self, Batch, Failure, Op, SECTOR_SHIFT},
        clock,
        dma::Wait,
    },
    controller::Controller,
    nvme::{
        pointer::{Length, Obstacle, Pointer, Pools},
        queue_set::Payload,
        spec::{
            command::{nvm, Command, DataPointer},
            status::{Fault, Status},
        },
    },
    passthrough::Passthrough,
    qos::{Class, Grant, Io, Ticket},
};
use kernel::sync::Arc;

pub(crate) type Request = block::Request<Controller>;
pub(crate) type RequestRef = block::RequestRef<Controller>;
pub(crate) type RequestList = block::RequestList<Controller>;
pub(crate) type Arrivals = block::Arrivals<Controller>;
pub(crate) type Part = block::Part<Controller>;

/// How long a request waits for memory or a free slot.
const BUSY_DELAY_MS: u32 = 3;

/// A failed request waits this much longer before each further try, so that its tries outlast a
/// short disturbance and leave the supervisor time to judge the controller.
const RETRY_STEP_MS: u32 = 100;

/// What the driver keeps with each request.
#[derive(Default)]
pub(crate) struct RequestData {
    /// Of a request that bypasses the scheduler, only the tenant need be set.
    pub(crate) io: Io,
    /// The tenant is set already, by whoever knew the submitter. Without this there are neither
    /// `retries` nor a `passthrough`.
    pub(crate) classified: bool,
    pub(crate) retries: u8,
    /// When the latest retry is due, in jiffies.
    pub(crate) retry_at: u32,
    /// An [`Outcome`], from the request's last completion until it is concluded.
    pub(crate) outcome: u32,
    pub(crate) passthrough: Option<Arc<Passthrough>>,
}

impl RequestData {
    /// Whether a retry has come back too soon: a disk has one timer for all of them.
    pub(crate) fn is_early(&self) -> bool {
        self.retries != 0 && (self.retry_at.wrapping_sub(clock::jiffies()) as i32) > 0
    }
}

/// How a command ended. The order is that of the packed form: the worst slice decides.
#[derive(Clone, Copy)]
pub(crate) enum Outcome {
    Success,
    /// It was not sent, for lack of memory or of a slot.
    Busy,
    Error(Status),
    /// The drive never completed it, and it may not be replayed.
    TimedOut,
    /// It cannot be sent: the drive or the namespace is gone, or refuses writes.
    Refused,
}

impl Outcome {
    const ERROR: u32 = 1 << 16;
    const TIMED_OUT: u32 = 2 << 16;

    #[inline]
    pub(crate) fn pack(self) -> u32 {
        match self {
            Self::Success => 0,
            Self::Busy => 1,
            Self::Error(status) => Self::ERROR | u32::from(status.0),
            Self::TimedOut => Self::TIMED_OUT,
            Self::Refused => u32::MAX,
        }
    }

    #[inline]
    fn unpack(bits: u32) -> Self {
        match bits {
            0 => Self::Success,
            1..Self::ERROR => Self::Busy,
            Self::ERROR..Self::TIMED_OUT => Self::Error(Status(bits as u16)),
            Self::TIMED_OUT => Self::TimedOut,
            _ => Self::Refused,
        }
    }
}

impl From<Obstacle> for Outcome {
    fn from(obstacle: Obstacle) -> Self {
        match obstacle {
            Obstacle::Busy => Self::Busy,
            Obstacle::Gap => Self::Refused,
        }
    }
}

/// The part of a request that one command covers.
#[derive(Clone, Copy)]
pub(crate) struct Span<'a> {
    pub(crate) request: &'a RequestRef,
    pub(crate) offset: u32,
    pub(crate) bytes: u32,
}

impl Span<'_> {
    /// The first block and the number of blocks.
    #[inline(always)]
    fn blocks(self) -> (u64, u32) {
        let shift = self.request.disk().block_shift();
        let start = (self.request.sector() << SECTOR_SHIFT).wrapping_add(self.offset.into());
        (start.wrapping_shr(shift), self.bytes.wrapping_shr(shift))
    }

    /// The command of a read or a write.
    #[inline(always)]
    fn transfer(self) -> Command {
        let opcode = if self.request.writes() {
            nvm::WRITE
        } else {
            nvm::READ
        };
        let (id, (first, count)) = (self.request.disk().id, self.blocks());
        Command::transfer(opcode, id, first, count, self.request.is_fua())
    }

    /// The whole command, if it is a read or a write whose data needs no list.
    #[inline(always)]
    pub(crate) fn direct_command(self, takes_descriptors: bool) -> Option<Command> {
        let segment = self
            .request
            .only_segment()
            .filter(|_| self.request.is_transfer())?;
        let address = segment.address.wrapping_add(self.offset.into());
        let data = DataPointer::contiguous(address, self.bytes, takes_descriptors)?;
        Some(self.transfer().with_data(data))
    }
}

/// A request, or a slice of one, that is to go to the drive.
pub(crate) struct Order {
    pub(crate) part: Part,
    pub(crate) offset: u32,
    pub(crate) bytes: u32,
    /// Unless it bypassed the scheduler.
    pub(crate) ticket: Option<Ticket>,
}

impl Order {
    #[inline(always)]
    pub(crate) fn whole(request: Request, ticket: Option<Ticket>) -> Self {
        Self {
            offset: 0,
            bytes: request.bytes(),
            part: request.into_part(),
            ticket,
        }
    }

    #[inline(always)]
    pub(crate) fn granted(grant: Grant<Part>) -> Self {
        Self {
            part: grant.part,
            offset: grant.offset,
            bytes: grant.bytes,
            ticket: Some(grant.ticket),
        }
    }

    /// Whether no slice of the request comes after this one.
    #[inline]
    pub(crate) fn is_last(&self) -> bool {
        self.offset.saturating_add(self.bytes) >= self.part.bytes()
    }

    #[inline(always)]
    pub(crate) fn class(&self) -> Class {
        self.part.data().io.tenant.class()
    }

    #[inline(always)]
    pub(crate) fn span(&self) -> Span<'_> {
        Span {
            request: &self.part,
            offset: self.offset,
            bytes: self.bytes,
        }
    }

    /// Sets up the data pointer.
    #[inline(always)]
    pub(crate) fn pointer(&self, pools: &Pools) -> Result<Pointer, Obstacle> {
        match self.part.segments() {
            [] if self.part.op() == Op::Discard => {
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
            (Op::Read | Op::Write, _) => self.span().transfer(),
            (Op::Discard, _) => Command::discard(namespace.id),
            (Op::WriteZeroes, _) => {
                let (first, count) = self.span().blocks();
                let unmap = request.may_unmap() && namespace.zeroes_may_unmap();
                Command::write_zeroes(namespace.id, first, count, unmap, request.is_fua())
            }
            (Op::Driver, Some(passthrough)) => passthrough.command,
            // Requests that are none of these are refused on arrival.
            _ => Command::flush(namespace.id),
        }
    }
}

/// An [`Order`] while it has a slot in a queue.
pub(crate) struct Transfer {
    pub(crate) order: Order,
    pointer: Pointer,
    /// A polling thread is to reap it.
    pub(crate) threaded: bool,
    /// It sat through a reset, so its latency says nothing about the drive.
    pub(crate) interrupted: bool,
    /// It outlasted its timeout.
    pub(crate) overdue: bool,
    /// How many failures of the controller it was in the drive for.
    pub(crate) strikes: u8,
}

impl Transfer {
    #[inline(always)]
    pub(crate) fn new(order: Order, pointer: Pointer, threaded: bool) -> Self {
        Self {
            order,
            pointer,
            threaded,
            interrupted: false,
            overdue: false,
            strikes: 0,
        }
    }

    /// Whether a command that was cut off by a reset must not be sent again.
    pub(crate) fn is_spent(&self) -> bool {
        let request = &self.order.part;
        self.strikes > crate::parameters::MAX_RETRIES.value()
            || self.overdue && request.is_fail_fast()
            // A user's own command need not be repeatable.
            || self.interrupted && request.op() == Op::Driver
    }
}

impl Payload for Transfer {
    fn command(&self) -> Command {
        self.order.command().with_data(self.pointer.get())
    }
}

fn failure(status: Status) -> Failure {
    match status.fault() {
        Fault::Unsupported => Failure::NotSupported,
        Fault::NoSpace => Failure::NoSpace,
        Fault::Target => Failure::Target,
        Fault::Reservation => Failure::ReservationConflict,
        Fault::Medium | Fault::Denied => Failure::Medium,
        Fault::Protection => Failure::Protection,
        Fault::Path => Failure::Transport,
        Fault::Controller | Fault::Other => Failure::Io,
    }
}

/// Whether a request covers whole blocks. The block layer does not check a stacking driver's clone,
/// whose limits may be older than a format.
#[inline(always)]
pub(crate) fn is_aligned(request: &RequestRef) -> bool {
    let edges = (request.sector() << SECTOR_SHIFT) | u64::from(request.bytes());
    edges.trailing_zeros() >= request.disk().block_shift()
}

/// Readies a request's data for the next use of its tag.
#[inline]
fn forget(request: &mut Request) {
    let data = request.data_mut();
    (data.classified, data.retries, data.passthrough) = (false, 0, None);
}

/// Ends a request with an error.
pub(crate) fn fail(mut request: Request, failure: Failure) {
    if request.op() == Op::Flush {
        request.disk().count_failed_flush();
    }
    forget(&mut request);
    request.fail(failure);
}

/// Has a request come back later, as the same tenant's.
pub(crate) fn postpone(mut request: Request) {
    request.data_mut().classified = true;
    request.requeue(BUSY_DELAY_MS);
}

impl Controller {
    /// Ends or retries a request, all of whose commands have ended.
    #[inline(always)]
    pub(crate) fn conclude(&self, request: Request, batch: &mut Batch) {
        if request.data().outcome == Outcome::Success.pack() && !request.data().classified {
            return request.succeed(batch);
        }
        self.conclude_otherwise(request, batch);
    }

    #[cold]
    #[inline(never)]
    fn conclude_otherwise(&self, mut request: Request, batch: &mut Batch) {
        match Outcome::unpack(request.data().outcome) {
            Outcome::Success => {
                forget(&mut request);
                request.succeed(batch);
            }
            Outcome::Busy => postpone(request),
            Outcome::Error(status) => self.retry_or_fail(request, status),
            Outcome::TimedOut => fail(request, Failure::Timeout),
            Outcome::Refused => fail(request, Failure::Io),
        }
    }

    #[cold]
    fn retry_or_fail(&self, mut request: Request, status: Status) {
        let retries = request.data().retries;
        self.health.report(status, request.sector());

        let most = crate::parameters::MAX_RETRIES.value();
        // The mildest remedy comes first: a reset is for a request that would fail without one.
        let is_retried = status.may_retry()
            && !request.is_fail_fast()
            && (retries < most
                || retries == most && most != u8::MAX && self.health.blame_controller(status));
        self.supervisor.signal();
        if !is_retried {
            return fail(request, failure(status));
        }
        let data = request.data_mut();
        let delay_ms = RETRY_STEP_MS * u32::from(retries);
        (data.classified, data.retries) = (true, retries.saturating_add(1));
        data.retry_at = clock::jiffies().wrapping_add(clock::ms_to_jiffies(delay_ms));
        request.requeue(delay_ms);
    }
}
