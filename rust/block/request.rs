// SPDX-License-Identifier: GPL-2.0

//! Requests, and who owns them.

use super::{
    mapping::Mapping, parts::Parts, BioList, Driver, Failure, FileId, MapError, Mapper, ReqOp,
    Segment,
};
use crate::abstractions::{bindings, cgroup::Cgroup};
use core::{
    cell::UnsafeCell,
    marker::PhantomData,
    mem::ManuallyDrop,
    ops::Deref,
    ptr::{self, NonNull},
};
use kernel::{
    prelude::*,
    sync::atomic::{Atomic, Relaxed},
};

/// What follows each `struct request` of our tag sets in memory.
pub(super) struct Payload<T: Driver> {
    parts: Parts,
    mapping: UnsafeCell<Mapping>,
    data: UnsafeCell<T::RequestData>,
}

impl<T: Driver> Payload<T> {
    pub(super) fn new() -> Self {
        Self {
            parts: Parts::default(),
            mapping: UnsafeCell::default(),
            data: UnsafeCell::default(),
        }
    }

    pub(super) fn data_mut(&mut self) -> &mut T::RequestData {
        self.data.get_mut()
    }

    /// Where the payload of `request` is.
    #[inline]
    pub(super) fn of(request: *mut bindings::request) -> *mut Self {
        const { assert!(align_of::<Self>() <= align_of::<bindings::request>()) };
        request.wrapping_add(1).cast()
    }
}

/// A read-only view of a request that the driver owns.
///
/// # Invariants
///
/// `raw` is a request of a `TagSet` for `T` that the driver has
/// been given and has not yet ended or requeued. Its payload is initialised,
/// and nothing changes its mapping or its data while this view is borrowed.
pub(crate) struct RequestRef<T: Driver> {
    raw: NonNull<bindings::request>,
    _driver: PhantomData<T>,
}

// SAFETY: Any CPU may end a request, and its data is `Send` and `Sync`.
unsafe impl<T: Driver> Send for RequestRef<T> {}
// SAFETY: Shared access only reads, and the data is `Sync`.
unsafe impl<T: Driver> Sync for RequestRef<T> {}

/// Reads a field that the block layer leaves alone while the driver has the request.
macro_rules! field {
    ($request:expr, $($field:tt)+) => {{
        let raw = $request.as_raw();
        // SAFETY: The request is valid by the invariants of `RequestRef`.
        unsafe { (*raw).$($field)+ }
    }};
}

impl<T: Driver> RequestRef<T> {
    /// # Safety
    ///
    /// The invariants must hold for as long as the view exists.
    #[inline]
    pub(super) unsafe fn new(raw: NonNull<bindings::request>) -> Self {
        Self {
            raw,
            _driver: PhantomData,
        }
    }

    #[inline]
    pub(super) fn as_raw(&self) -> *mut bindings::request {
        self.raw.as_ptr()
    }

    #[inline]
    fn payload(&self) -> &Payload<T> {
        // SAFETY: The payload is initialised by the type invariants.
        unsafe { &*Payload::of(self.as_raw()) }
    }

    #[inline]
    fn has_flag(&self, flags: bindings::blk_opf_t) -> bool {
        field!(self, cmd_flags) & flags != 0
    }

    #[inline]
    fn queue_has_flag(&self, bit: u32) -> bool {
        // SAFETY: A request keeps its queue alive.
        unsafe { bindings::test_bit(bit as usize, &raw const (*(*self.as_raw()).q).queue_flags) }
    }

    /// Whether `io.cost` is switched on for the disk. Nothing else has requests timed from their
    /// allocation.
    #[inline]
    pub(crate) fn is_under_iocost(&self) -> bool {
        self.queue_has_flag(bindings::QUEUE_FLAG_RQ_ALLOC_TIME)
    }

    /// The driver's data for this request. It persists from one use of the tag to the next.
    #[inline]
    pub(crate) fn data(&self) -> &T::RequestData {
        // SAFETY: Nothing changes the data while `self` is borrowed.
        unsafe { &*self.payload().data.get() }
    }

    /// The driver's data for the disk.
    #[inline]
    pub(crate) fn disk(&self) -> &T::Disk {
        // SAFETY: A request keeps its queue alive, whose data `Disk::new` set to a `T::Disk` that
        // lives until the disk is freed.
        unsafe { &*(*(*self.as_raw()).q).queuedata.cast() }
    }

    /// The DMA segments from [`Request::map`], in order.
    #[inline]
    pub(crate) fn segments(&self) -> &[Segment] {
        // SAFETY: Nothing changes the mapping while `self` is borrowed.
        unsafe { &*self.payload().mapping.get() }.segments()
    }

    /// The data, if it is mapped as one segment.
    #[inline(always)]
    pub(crate) fn only_segment(&self) -> Option<Segment> {
        // SAFETY: Nothing changes the mapping while `self` is borrowed.
        unsafe { &*self.payload().mapping.get() }.only_segment()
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

    /// How many tags of its hardware queue the request's disk may use, as busy disks split them.
    pub(crate) fn tag_allowance(&self) -> u32 {
        // SAFETY: A request keeps its hardware context and the tags alive. The block layer reads
        // the count of busy disks without a lock too.
        unsafe {
            let tags = (*(*self.as_raw()).mq_hctx).tags;
            let busy_disks = Atomic::<u32>::from_ptr(&raw mut (*tags).active_queues).load(Relaxed);
            (*tags).nr_tags / busy_disks.max(1)
        }
    }

    /// How long the device may take, in jiffies.
    pub(crate) fn timeout(&self) -> u32 {
        field!(self, timeout)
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

    /// Whether a limit of `io.max` applies to it, and so may have held it.
    #[inline]
    pub(crate) fn is_under_io_max(&self) -> bool {
        let bio = field!(self, bio);
        // SAFETY: The bios of a request are valid until it ends.
        !bio.is_null() && unsafe { (*bio).bi_flags } & (1 << bindings::BIO_BPS_THROTTLED) != 0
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

    /// Whether [`Request::into_bios`] will succeed.
    ///
    /// Freeing the tag ends the request as a success, so it must have no owner but its bios. One
    /// with an `end_io` has: a stacking driver's clone, a step of a flush sequence, or the driver's
    /// own. Elevators keep state about their requests too. `io.latency` counts bios in flight,
    /// and relies on a freeze to wait for them all.
    #[inline]
    pub(crate) fn is_detachable(&self) -> bool {
        // SAFETY: The request is valid. The timeout worker may change another bit meanwhile.
        let flags = unsafe { Atomic::<u32>::from_ptr(&raw mut (*self.as_raw()).rq_flags) };
        !self.queue_has_flag(bindings::QUEUE_FLAG_BIO_ISSUE_TIME)
            && field!(self, end_io).is_none()
            && flags.load(Relaxed) & bindings::RQF_SCHED_TAGS == 0
            && !field!(self, bio).is_null()
    }

    /// Adds a part to a request that is shared already.
    ///
    /// # Safety
    ///
    /// The caller must hold one of the request's parts.
    pub(super) unsafe fn add_part(&self) -> Part<T> {
        self.payload().parts.add();
        // SAFETY: The part that was just counted keeps the request from ending.
        Part(unsafe { Self::new(self.raw) })
    }
}

/// A request that the driver alone owns. Dropping it fails it.
///
/// # Invariants
///
/// The request is started, and no other handle to it exists. Its `parts` are as new.
pub(crate) struct Request<T: Driver>(RequestRef<T>);

impl<T: Driver> Deref for Request<T> {
    type Target = RequestRef<T>;

    #[inline]
    fn deref(&self) -> &RequestRef<T> {
        &self.0
    }
}

impl<T: Driver> Request<T> {
    /// # Safety
    ///
    /// The invariants of `Request` and of [`RequestRef`] must hold for `raw`.
    #[inline]
    pub(super) unsafe fn from_raw(raw: NonNull<bindings::request>) -> Self {
        // SAFETY: By the caller's guarantee.
        Self(unsafe { RequestRef::new(raw) })
    }

    #[inline]
    pub(super) fn into_raw(self) -> NonNull<bindings::request> {
        ManuallyDrop::new(self).0.raw
    }

    #[inline]
    pub(crate) fn data_mut(&mut self) -> &mut T::RequestData {
        // SAFETY: `self` is the only handle, and it is borrowed mutably.
        unsafe { &mut *self.payload().data.get() }
    }

    #[inline]
    fn mapper(&self) -> &Mapper {
        // SAFETY: The request's tag set outlives it, and its driver data is its mapper.
        unsafe { &*(*(*(*self.as_raw()).q).tag_set).driver_data.cast() }
    }

    /// Maps the request's data for DMA, until the request leaves the driver.
    #[inline(always)]
    pub(crate) fn map(&mut self) -> Result<(), MapError> {
        // The bios of other operations may have a length, but have no pages.
        if !self.is_transfer() && self.op() != ReqOp::Driver {
            return Ok(());
        }
        // SAFETY: `self` is the only handle, borrowed mutably, and the mapping is this request's.
        unsafe { (*self.payload().mapping.get()).map(self.as_raw(), self.mapper()) }
    }

    /// Unmaps the request and gives up its ownership.
    #[inline(always)]
    fn release(self) -> *mut bindings::request {
        // SAFETY: `self` is the only handle, and the mapping is this request's.
        unsafe { (*self.payload().mapping.get()).unmap(self.as_raw(), self.mapper()) };
        self.into_raw().as_ptr()
    }

    /// Ends the request with an error.
    #[inline(never)]
    pub(crate) fn fail(self, failure: Failure) {
        // SAFETY: The request is started and was ours to end.
        unsafe { bindings::blk_mq_end_request(self.release(), failure as u8) };
    }

    /// Ends the request with success, together with the rest of `batch` if it can.
    #[inline(always)]
    pub(crate) fn succeed(self, batch: &mut Batch) {
        let raw = self.release();
        // SAFETY: The request is started and was ours to end, and exactly one of the three calls
        // takes it. The first leaves it to the `complete` callback on the submitter's CPU.
        unsafe {
            if !bindings::blk_mq_complete_request_remote(raw) && !batch.add(raw) {
                bindings::blk_mq_end_request(raw, 0);
            }
        }
    }

    /// Hands the request back, to be queued again after `delay_ms`.
    pub(crate) fn requeue(self, delay_ms: u32) {
        let queue = field!(self, q);
        // SAFETY: The request was ours to requeue, and pins its queue until then. After that it may
        // end at any time, so a reference of our own keeps the queue from being removed.
        unsafe {
            let users = &raw mut (*queue).q_usage_counter;
            bindings::percpu_ref_get(users);
            // Else an elevator could merge it into another, and its data would outlive it.
            (*self.as_raw()).rq_flags |= bindings::RQF_DONTPREP;
            bindings::blk_mq_requeue_request(self.release(), false);
            bindings::blk_mq_delay_kick_requeue_list(queue, delay_ms as usize);
            bindings::percpu_ref_put(users);
        }
    }

    /// Moves the request's bios to `bios` and frees its tag, if it
    /// [is detachable](RequestRef::is_detachable).
    pub(crate) fn into_bios(self, bios: &mut BioList) -> Result<(), Self> {
        if !self.is_detachable() {
            return Err(self);
        }
        let raw = self.release();
        // SAFETY: The request was ours and is detachable, and the driver completes none in part.
        unsafe {
            bios.take_from(raw);
            bindings::blk_mq_end_request(raw, 0);
        }
        Ok(())
    }

    /// Turns the request into its first part.
    #[inline]
    pub(crate) fn into_part(self) -> Part<T> {
        // SAFETY: The part takes over the only handle, and `parts` counts one.
        Part(unsafe { RequestRef::new(self.into_raw()) })
    }
}

impl<T: Driver> Drop for Request<T> {
    fn drop(&mut self) {
        // SAFETY: `self` is not used again, so this is the only handle.
        unsafe { Self::from_raw(self.0.raw) }.fail(Failure::Io);
    }
}

/// A share in a request that is served by one device command or by several.
///
/// The last part to be [done](Part::done) gets the [`Request`] back.
///
/// # Invariants
///
/// The request is started, and `parts` counts its parts.
pub(crate) struct Part<T: Driver>(pub(super) RequestRef<T>);

impl<T: Driver> Deref for Part<T> {
    type Target = RequestRef<T>;

    #[inline]
    fn deref(&self) -> &RequestRef<T> {
        &self.0
    }
}

impl<T: Driver> Part<T> {
    /// Gives up this part. The last one returns the request and the highest `outcome` of all.
    #[inline]
    pub(crate) fn done(self, outcome: u32) -> Option<(Request<T>, u32)> {
        let this = ManuallyDrop::new(self);
        let raw = this.0.raw;
        let payload = Payload::<T>::of(raw.as_ptr());
        // SAFETY: Our part keeps the payload valid until the count drops, and it is used after
        // that only by the last part. Its memory lasts as long as the tag set.
        let outcome = unsafe { &(*payload).parts }.end(outcome)?;
        // SAFETY: This was the last part, which leaves the count as new.
        Some((unsafe { Request::from_raw(raw) }, outcome))
    }
}

impl<T: Driver> Drop for Part<T> {
    fn drop(&mut self) {
        // SAFETY: `self` is not used again, so the copy takes its place in the count.
        drop(Self(unsafe { RequestRef::new(self.0.raw) }).done(u32::MAX));
    }
}

/// Requests that end together, which is cheaper than one by one.
#[repr(transparent)]
pub(crate) struct Batch(bindings::io_comp_batch);

impl Batch {
    /// Takes a request that has succeeded, unless it cannot end in this batch.
    ///
    /// # Safety
    ///
    /// `request` must be the caller's to end, and is not once this returns true.
    #[inline(always)]
    unsafe fn add(&mut self, request: *mut bindings::request) -> bool {
        const END: unsafe extern "C" fn(*mut bindings::io_comp_batch) =
            bindings::blk_mq_end_request_batch;
        let batch = &mut self.0;
        // SAFETY: The request is ours, and so is the last of a batch that is not empty.
        unsafe {
            // A plain request that follows one of ours with a time stamp only has to be linked.
            let last = batch.req_list.tail;
            if last.is_null()
                || !batch.need_ts
                || !batch.complete.is_some_and(|end| ptr::fn_addr_eq(end, END))
                || (*request).rq_flags & bindings::RQF_SCHED_TAGS != 0
                || (*request).end_io.is_some()
            {
                return bindings::blk_mq_add_to_batch(request, batch);
            }
            (*request).__bindgen_anon_1.rq_next = ptr::null_mut();
            (*last).__bindgen_anon_1.rq_next = request;
            batch.req_list.tail = request;
        }
        true
    }

    /// Calls `fill` and then ends the requests that it added.
    #[inline]
    pub(crate) fn scope<R>(fill: impl FnOnce(&mut Self) -> R) -> R {
        let mut batch = Self(pin_init::zeroed());
        let result = fill(&mut batch);
        if !batch.0.req_list.head.is_null() {
            // SAFETY: Only `Request::succeed` adds to a batch, and what it adds is ready to end.
            unsafe { bindings::blk_mq_end_request_batch(&mut batch.0) };
        }
        result
    }
}
