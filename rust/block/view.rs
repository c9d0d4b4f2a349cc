// SPDX-License-Identifier: GPL-2.0

//! What any request tells of itself, be it a driver's or an elevator's.

use super::{FileId, ReqOp};
use crate::abstractions::{bindings, cgroup::Cgroup};
use core::ptr::NonNull;

/// A read-only view of a request.
///
/// # Invariants
///
/// The request is valid, and neither ends nor is changed by the block layer while the view exists.
#[repr(transparent)]
pub(crate) struct RequestView(NonNull<bindings::request>);

// SAFETY: A request belongs to no CPU.
unsafe impl Send for RequestView {}
// SAFETY: A view only reads.
unsafe impl Sync for RequestView {}

/// The operation, the flags and the hardware queue of a request, and so its disk, to compare with
/// another's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct CommandKind {
    flags: bindings::blk_opf_t,
    hardware_queue: usize,
}

/// The same with its state, and with the flags, the priority and the cgroup of its bio.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct RequestKind {
    flags: u64,
    hardware_queue: usize,
    of_bio: u32,
    cgroup: usize,
}

/// Reads a field that the block layer leaves alone while there is a view.
macro_rules! field {
    ($request:expr, $($field:tt)+) => {{
        let raw = $request.as_raw();
        // SAFETY: The request is valid by the invariants of `RequestView`.
        unsafe { (*raw).$($field)+ }
    }};
}
pub(super) use field;

impl RequestView {
    /// # Safety
    ///
    /// The invariants must hold for as long as the view exists.
    #[inline]
    pub(super) unsafe fn new(raw: NonNull<bindings::request>) -> Self {
        Self(raw)
    }

    #[inline]
    pub(super) fn as_raw(&self) -> *mut bindings::request {
        self.0.as_ptr()
    }

    #[inline]
    pub(super) fn as_non_null(&self) -> NonNull<bindings::request> {
        self.0
    }

    #[inline]
    fn has_flag(&self, flags: bindings::blk_opf_t) -> bool {
        field!(self, cmd_flags) & flags != 0
    }

    #[inline]
    pub(super) fn queue_has_flag(&self, bit: u32) -> bool {
        // SAFETY: A request keeps its queue alive.
        unsafe { bindings::test_bit(bit as usize, &raw const (*(*self.as_raw()).q).queue_flags) }
    }

    /// Whether `io.cost` is switched on for the disk. Nothing else has requests timed from their
    /// allocation.
    #[inline]
    pub(crate) fn is_under_iocost(&self) -> bool {
        self.queue_has_flag(bindings::QUEUE_FLAG_RQ_ALLOC_TIME)
    }

    /// Whether it is an [`ReqOp::Read`] or an [`ReqOp::Write`].
    #[inline(always)]
    pub(crate) fn is_transfer(&self) -> bool {
        const { assert!(bindings::req_op_REQ_OP_READ == 0 && bindings::req_op_REQ_OP_WRITE == 1) };
        !self.has_flag(bindings::REQ_OP_MASK & !1)
    }

    /// Whether its operation is one that writes to the device.
    #[inline(always)]
    pub(crate) fn writes(&self) -> bool {
        self.has_flag(1)
    }

    #[inline]
    pub(crate) fn op(&self) -> ReqOp {
        match field!(self, cmd_flags) & bindings::REQ_OP_MASK {
            bindings::req_op_REQ_OP_READ => ReqOp::Read,
            bindings::req_op_REQ_OP_WRITE => ReqOp::Write,
            bindings::req_op_REQ_OP_FLUSH => ReqOp::Flush,
            bindings::req_op_REQ_OP_DISCARD => ReqOp::Discard,
            bindings::req_op_REQ_OP_WRITE_ZEROES => ReqOp::WriteZeroes,
            bindings::req_op_REQ_OP_DRV_IN | bindings::req_op_REQ_OP_DRV_OUT => ReqOp::Driver,
            // An elevator needs only their cost, and the driver's disks take neither.
            #[cfg(nvme_qos_elevator)]
            bindings::req_op_REQ_OP_ZONE_APPEND => ReqOp::Write,
            #[cfg(nvme_qos_elevator)]
            bindings::req_op_REQ_OP_SECURE_ERASE => ReqOp::Discard,
            _ => ReqOp::Unsupported,
        }
    }

    #[inline]
    pub(crate) fn sector(&self) -> u64 {
        field!(self, __sector)
    }

    #[inline]
    pub(crate) fn bytes(&self) -> u32 {
        field!(self, __data_len)
    }

    /// The index of the hardware queue whose tag the request has.
    #[inline]
    pub(crate) fn hardware_queue(&self) -> usize {
        // SAFETY: A request keeps its hardware context alive.
        unsafe { (*(*self.as_raw()).mq_hctx).queue_num as usize }
    }

    /// When the block layer made the request, if it keeps statistics of it.
    pub(crate) fn started_ns(&self) -> Option<u64> {
        (field!(self, rq_flags) & bindings::RQF_IO_STAT != 0).then(|| field!(self, start_time_ns))
    }

    /// The I/O priority, which a request has only through its first bio.
    #[inline]
    pub(crate) fn priority(&self) -> u16 {
        let bio = field!(self, bio);
        if bio.is_null() {
            return 0;
        }
        // SAFETY: The bios of a request are valid until it ends.
        unsafe { (*bio).bi_ioprio }
    }

    #[inline(always)]
    pub(crate) fn command_kind(&self) -> CommandKind {
        CommandKind {
            flags: field!(self, cmd_flags),
            hardware_queue: field!(self, mq_hctx).addr(),
        }
    }

    #[inline(always)]
    pub(crate) fn kind(&self) -> RequestKind {
        // SAFETY: The bios of a request are valid until it ends.
        let bio = NonNull::new(field!(self, bio)).map(|bio| unsafe {
            let bio = bio.as_ptr();
            ((*bio).bi_flags, (*bio).bi_ioprio, (*bio).bi_blkg.addr())
        });
        let (bio_flags, priority, cgroup) = bio.unwrap_or_default();
        // Packed as they lie in memory, so that each pair is one load.
        RequestKind {
            flags: u64::from(field!(self, cmd_flags)) | (u64::from(field!(self, rq_flags)) << 32),
            hardware_queue: field!(self, mq_hctx).addr(),
            of_bio: u32::from(bio_flags) | (u32::from(priority) << 16),
            cgroup,
        }
    }

    #[inline(always)]
    fn bio_has_flag(&self, bit: u32) -> bool {
        let bio = field!(self, bio);
        // SAFETY: The bios of a request are valid until it ends.
        !bio.is_null() && unsafe { (*bio).bi_flags } & (1 << bit) != 0
    }

    /// Whether its pages are pinned ones of a process, and so it has no [`Self::cached_file`].
    #[inline]
    pub(crate) fn is_direct(&self) -> bool {
        self.bio_has_flag(bindings::BIO_PAGE_PINNED)
    }

    /// Whether a limit of `io.max` applies to it, and so may have held it.
    #[inline]
    pub(crate) fn is_under_io_max(&self) -> bool {
        self.bio_has_flag(bindings::BIO_BPS_THROTTLED)
    }

    /// The cgroup that the I/O is charged to.
    pub(crate) fn cgroup(&self) -> Option<Cgroup<'_>> {
        // SAFETY: `bio_blkcg_css` takes a valid bio or null.
        let css = unsafe { bindings::bio_blkcg_css((*self.as_raw()).bio) };
        // SAFETY: The bio holds a reference on its css, and that on its cgroup, until the request
        // ends, which it cannot while `self` is borrowed.
        (!css.is_null()).then(|| unsafe { Cgroup::from_raw((*css).cgroup) })
    }

    /// The file whose cached pages the request fills or writes back.
    pub(crate) fn cached_file(&self) -> Option<FileId> {
        if !self.is_transfer() {
            return None;
        }
        // SAFETY: The request is valid, and is a read or a write.
        let mapping = unsafe { bindings::request_mapping(self.as_raw()) };
        (!mapping.is_null()).then(|| FileId(mapping.addr()))
    }

    /// Whether its hardware queue is a polled one, so that it raises no interrupt.
    #[inline]
    pub(crate) fn is_polled(&self) -> bool {
        // SAFETY: A request keeps its hardware context alive.
        unsafe { (*(*self.as_raw()).mq_hctx).type_ == bindings::hctx_type_HCTX_TYPE_POLL as u16 }
    }

    /// Whether it was cut from the front of a bio, as far as one can tell.
    #[inline]
    #[cfg(nvme_qos_elevator)]
    pub(crate) fn is_split(&self) -> bool {
        self.has_flag(bindings::REQ_NOMERGE)
    }

    /// Whether the block layer flushes the cache before or after it.
    #[inline]
    pub(crate) fn is_in_flush_sequence(&self) -> bool {
        field!(self, rq_flags) & bindings::RQF_FLUSH_SEQ != 0
    }

    /// Whether the request swaps pages out.
    pub(crate) fn is_swap(&self) -> bool {
        self.has_flag(bindings::REQ_SWAP)
    }

    /// Whether the data must be on the medium before the request ends.
    #[inline]
    pub(crate) fn is_fua(&self) -> bool {
        self.has_flag(bindings::REQ_FUA)
    }

    /// Whether zeroing may deallocate.
    pub(crate) fn may_unmap(&self) -> bool {
        !self.has_flag(bindings::REQ_NOUNMAP)
    }

    /// Whether the submitter would rather have an error than a retry.
    pub(crate) fn is_fail_fast(&self) -> bool {
        self.has_flag(bindings::REQ_FAILFAST_MASK)
    }

    /// Whether others are likely to wait for this request: metadata and swap.
    #[inline]
    pub(crate) fn blocks_others(&self) -> bool {
        self.has_flag(bindings::REQ_META | bindings::REQ_PRIO | bindings::REQ_SWAP)
    }

    /// Whether somebody waits for it, if it is a write.
    #[inline]
    pub(crate) fn is_sync(&self) -> bool {
        self.has_flag(bindings::REQ_SYNC)
    }

    /// Whether it is metadata that somebody waits for at once, as a journal's is.
    #[inline]
    pub(crate) fn is_commit(&self) -> bool {
        self.has_flag(bindings::REQ_META) && self.is_sync()
    }

    /// How long the device may take, in jiffies.
    pub(crate) fn timeout(&self) -> u32 {
        field!(self, timeout)
    }
}
