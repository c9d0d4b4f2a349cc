// SPDX-License-Identifier: GPL-2.0

//! Requests as the driver sees them.

use super::{namespace::Namespace, passthrough::Passthrough};
use crate::{
    abstractions::{
        block::{self, Failure, ReqOp, SECTOR_SHIFT},
        clock,
    },
    nvme::{pointer::Obstacle, spec::status::Status},
    qos::{Io, Tenant},
};
use kernel::sync::Arc;

/// Names the data of this driver's requests and disks.
pub(crate) struct Nvme;

impl block::Driver for Nvme {
    type RequestData = RequestData;
    type Disk = Namespace;
}

pub(super) type Request = block::Request<Nvme>;
pub(super) type RequestRef = block::RequestRef<Nvme>;
pub(super) type RequestList = block::RequestList<Nvme>;
pub(super) type Arrivals = block::Arrivals<Nvme>;
pub(super) type Part = block::Part<Nvme>;

/// How long a request waits for memory or a free slot.
const BUSY_DELAY_MS: u32 = 3;

/// What the driver keeps with each request.
#[derive(Default)]
pub(crate) struct RequestData {
    /// Of a request that is never held, only the tenant and the urgency need be set.
    pub(super) io: Io,
    /// Whose it is, if its tenant is merged.
    pub(super) submitter: Tenant,
    /// The tenant is set already, by whoever knew the submitter. Without this there are neither
    /// `retries` nor a `passthrough`.
    pub(super) classified: bool,
    pub(super) retries: u8,
    /// The hardware queue that the scheduler holds it for: its own, or the one that parked it.
    pub(super) holder: u16,
    /// When the latest retry is due, in jiffies.
    pub(super) retry_at: u32,
    /// An [`Outcome`], from the request's last completion until it ends.
    pub(super) outcome: u32,
    pub(super) passthrough: Option<Arc<Passthrough>>,
}

impl RequestData {
    /// For a user's own command with a buffer of `bytes`, at the cost of `tenant`.
    pub(crate) fn of_passthrough(
        passthrough: Arc<Passthrough>,
        tenant: Tenant,
        bytes: u32,
    ) -> Self {
        Self {
            io: Io {
                tenant,
                op: passthrough.op(bytes),
                ..Io::default()
            },
            classified: true,
            passthrough: Some(passthrough),
            ..Self::default()
        }
    }

    pub(crate) fn tenant(&self) -> Tenant {
        self.io.tenant
    }

    #[inline(always)]
    pub(super) fn holder(&self) -> usize {
        self.holder.into()
    }

    /// Whether a retry has come back too soon: a disk has one timer for all of them.
    pub(super) fn is_early(&self) -> bool {
        self.retries != 0 && (self.retry_at.wrapping_sub(clock::jiffies()) as i32) > 0
    }
}

/// How a command ended. The order is that of the packed form: the worst slice decides.
#[derive(Clone, Copy)]
pub(super) enum Outcome {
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
    pub(super) fn pack(self) -> u32 {
        match self {
            Self::Success => 0,
            Self::Busy => 1,
            Self::Error(status) => Self::ERROR | u32::from(status.0),
            Self::TimedOut => Self::TIMED_OUT,
            Self::Refused => u32::MAX,
        }
    }

    #[inline]
    pub(super) fn unpack(bits: u32) -> Self {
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

/// Whether a request covers whole blocks. The block layer does not check a stacking driver's clone,
/// whose limits may be older than a format.
#[inline(always)]
pub(super) fn is_aligned(request: &RequestRef, block_shift: u32) -> bool {
    let edges = (request.sector() << SECTOR_SHIFT) | u64::from(request.bytes());
    edges & !u64::MAX.wrapping_shl(block_shift) == 0
}

/// Readies a request's data for the next use of its tag.
#[inline]
pub(super) fn forget(request: &mut Request) {
    let data = request.data_mut();
    (data.classified, data.retries, data.passthrough) = (false, 0, None);
}

/// Ends a request with an error.
pub(super) fn fail(mut request: Request, failure: Failure) {
    if request.op() == ReqOp::Flush {
        request.disk().count_failed_flush();
    }
    forget(&mut request);
    request.fail(failure);
}

/// Has a request come back later, as the same tenant's.
pub(super) fn requeue(mut request: Request) {
    request.data_mut().classified = true;
    request.requeue(BUSY_DELAY_MS);
}
