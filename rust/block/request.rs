// SPDX-License-Identifier: GPL-2.0

//! Requests, and who owns them.

use super::{
    mapping::Mapping, parts::Parts, view::field, BioList, Driver, Failure, MapError, Mapper, ReqOp,
    RequestView, Segment,
};
use crate::abstractions::bindings;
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
/// `view` is of a request of a `TagSet` for `T` that the driver has
/// been given and has not yet ended or requeued. Its payload is initialised,
/// and nothing changes its mapping or its data while this view is borrowed.
pub(crate) struct RequestRef<T: Driver> {
    view: RequestView,
    _driver: PhantomData<T>,
}

// SAFETY: Any CPU may end a request, and its data is `Send` and `Sync`.
unsafe impl<T: Driver> Send for RequestRef<T> {}
// SAFETY: Shared access only reads, and the data is `Sync`.
unsafe impl<T: Driver> Sync for RequestRef<T> {}

impl<T: Driver> Deref for RequestRef<T> {
    type Target = RequestView;

    #[inline]
    fn deref(&self) -> &RequestView {
        &self.view
    }
}

impl<T: Driver> RequestRef<T> {
    /// # Safety
    ///
    /// The invariants must hold for as long as the view exists.
    #[inline]
    pub(super) unsafe fn new(raw: NonNull<bindings::request>) -> Self {
        Self {
            // SAFETY: By the caller's guarantee.
            view: unsafe { RequestView::new(raw) },
            _driver: PhantomData,
        }
    }

    #[inline]
    fn payload(&self) -> &Payload<T> {
        // SAFETY: The payload is initialised by the type invariants.
        unsafe { &*Payload::of(self.as_raw()) }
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
        Part(unsafe { Self::new(self.as_non_null()) })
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
        ManuallyDrop::new(self).as_non_null()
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

    /// Cold, so that a transfer is told from it with one test.
    #[cold]
    fn is_drivers_own(&self) -> bool {
        self.op() == ReqOp::Driver
    }

    /// Maps the request's data for DMA, until the request leaves the driver.
    #[inline(always)]
    pub(crate) fn map(&mut self) -> Result<(), MapError> {
        // The bios of other operations may have a length, but have no pages.
        if !self.is_transfer() && !self.is_drivers_own() {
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
        // SAFETY: It is not said to need no unmapping.
        unsafe { self.succeed_with(true, batch) };
    }

    /// The queue of the request, unless its mappings so far need unmapping.
    #[inline(always)]
    pub(super) fn queue_without_unmap(&self) -> Option<*mut bindings::request_queue> {
        (!self.mapper().needs_unmap()).then(|| field!(self, q))
    }

    /// As [`Self::succeed`].
    ///
    /// # Safety
    ///
    /// Unless it `may_need_unmap`, its mapper must have been found to need none since it was mapped.
    #[inline(always)]
    pub(super) unsafe fn succeed_with(self, may_need_unmap: bool, batch: &mut Batch) {
        // SAFETY: `self` is the only handle.
        let raw = match !may_need_unmap && unsafe { (*self.payload().mapping.get()).forget() } {
            true => self.into_raw().as_ptr(),
            false => self.release(),
        };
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
        unsafe { Self::from_raw(self.as_non_null()) }.fail(Failure::Io);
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
        let raw = this.as_non_null();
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
        drop(Self(unsafe { RequestRef::new(self.as_non_null()) }).done(u32::MAX));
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
