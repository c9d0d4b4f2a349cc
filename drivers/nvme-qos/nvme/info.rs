// SPDX-License-Identifier: GPL-2.0

//! What probe finds out about a controller.

use super::spec::{
    controller::{Identity, RangeLimits},
    layout::Layout,
};
use kernel::{prelude::*, sync::Arc};

/// How many I/O queues a controller has set aside.
#[derive(Clone, Copy)]
pub(crate) struct Granted {
    pub(crate) submission_queues: u16,
    pub(crate) completion_queues: u16,
}

/// Nothing here changes while the controller is bound.
pub(crate) struct Info {
    /// The 0 of `nvmeq0`.
    pub(crate) number: u32,
    pub(crate) cpus: u16,
    pub(crate) identity: Identity,
    /// For namespaces that state no atomic size of their own.
    pub(crate) atomic_blocks: u32,
    pub(crate) range_limits: RangeLimits,
    /// The Commands Supported and Effects log, or nothing. Open files keep it.
    pub(crate) effects: Arc<KVec<u8>>,
    pub(crate) granted: Granted,
    pub(crate) layout: Layout,
    /// The largest request, which the DMA layer may hold below the drive's limit.
    pub(crate) max_transfer: u32,
}
