// SPDX-License-Identifier: GPL-2.0

//! Multi-queue block drivers.
//!
//! A driver names its data in a [`Driver`], implements [`Operations`], creates a [`TagSet`] and
//! adds a [`Disk`] for each block device. It owns every [`Request`] that it is given until it ends
//! or requeues it, both of which consume the request.
//!
//! C header: `include/linux/blk-mq.h`

mod arrivals;
mod bio;
mod dirty_watch;
mod disk;
#[cfg(nvme_qos_elevator)]
pub(crate) mod elevator;
mod list;
mod mapping;
mod own_request;
mod page_cache;
mod parts;
mod reclaim;
mod request;
mod tag_set;
pub(crate) mod uring;
mod view;

pub(crate) use arrivals::Arrivals;
pub(crate) use bio::{Bio, BioList};
pub(crate) use dirty_watch::DirtyWatch;
pub(crate) use disk::{Disk, DiskRef, Frozen, Ioctls, KeptDisk, Limits, Patience};
pub(crate) use list::RequestList;
pub(crate) use mapping::{MapError, Mapper, Segment};
pub(crate) use own_request::execute;
pub(crate) use page_cache::{DirtyFolio, FileId};
pub(crate) use request::{Batch, Part, Request, RequestRef};
pub(crate) use tag_set::{Operations, Shape, TagSet};
pub(crate) use view::{RequestKind, RequestView};

use super::bindings;

/// The unit of positions and capacities, whatever the block size.
pub(crate) const SECTOR_SHIFT: u32 = bindings::SECTOR_SHIFT;

/// The types of a driver's data. An empty type implements this, so that whoever handles a request
/// need not know who takes it from the block layer.
pub(crate) trait Driver: 'static {
    /// What the driver keeps with each request.
    type RequestData: Default + Send + Sync;
    /// What the driver keeps with each disk.
    type Disk: Send + Sync;
}

/// Why a request failed.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Failure {
    NotSupported = bindings::BLK_STS_NOTSUPP,
    Timeout = bindings::BLK_STS_TIMEOUT,
    NoSpace = bindings::BLK_STS_NOSPC,
    Transport = bindings::BLK_STS_TRANSPORT,
    Target = bindings::BLK_STS_TARGET,
    ReservationConflict = bindings::BLK_STS_RESV_CONFLICT,
    Medium = bindings::BLK_STS_MEDIUM,
    Protection = bindings::BLK_STS_PROTECTION,
    Io = bindings::BLK_STS_IOERR,
}

/// What a request asks for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ReqOp {
    Read,
    Write,
    Flush,
    Discard,
    WriteZeroes,
    /// The driver's own request, from [`execute`].
    Driver,
    /// An operation that no [`Limits`] can enable.
    Unsupported,
}
