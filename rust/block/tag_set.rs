// SPDX-License-Identifier: GPL-2.0

//! Tag sets, and the callbacks through which requests reach the driver.

use super::{
    reclaim::{self, SwapOut},
    request::Payload,
    Arrivals, Batch, DirtyFolio, Driver, Mapper,
};
use crate::abstractions::{bindings, raw_device};
use core::{marker::PhantomData, mem, ptr};
use kernel::{
    container_of,
    device::{Bound, Device},
    error::to_result,
    prelude::*,
    sync::{aref::ARef, Arc},
    types::Opaque,
};

/// What takes requests from the block layer.
pub(crate) trait Operations: Send + Sync + Sized + 'static {
    type Driver: Driver;

    /// Takes new requests. Must not sleep.
    ///
    /// The block layer's timer never takes a request away: the driver watches
    /// over [`RequestRef::timeout`](super::RequestRef::timeout) itself.
    fn queue(&self, arrivals: Arrivals<Self::Driver>);

    /// Reaps a polled hardware queue and returns how many completions it found.
    fn poll(&self, hardware_queue: usize, batch: &mut Batch) -> u32;

    /// Is told of a folio of a disk, or of a file system that is mounted straight on one, while a
    /// [`DirtyWatch`](super::DirtyWatch) exists. Must not sleep.
    fn dirtied(&self, folio: &DirtyFolio);
}

/// The dimensions of a tag set.
pub(crate) struct Shape {
    /// Hardware queues that interrupt. They come first.
    pub(crate) interrupt_queues: u32,
    /// The vector of the first of them, if each has its own; CPUs then follow the vectors.
    pub(crate) first_vector: Option<u32>,
    /// At least one.
    pub(crate) poll_queues: u32,
    /// Tags per hardware queue.
    pub(crate) depth: u32,
    pub(crate) max_segments: u16,
    pub(crate) timeout_jiffies: u32,
}

/// The requests and hardware queues that a device's disks share.
///
/// # Invariants
///
/// `raw` is an allocated tag set with the callbacks of `Callbacks<T>`, and `mapper` as its driver
/// data.
#[pin_data(PinnedDrop)]
pub(crate) struct TagSet<T: Operations> {
    driver: Arc<T>,
    device: ARef<Device>,
    shape: Shape,
    #[pin]
    mapper: Mapper,
    #[pin]
    raw: Opaque<bindings::blk_mq_tag_set>,
}

// SAFETY: The block layer serialises access to a tag set itself, from any thread.
unsafe impl<T: Operations> Send for TagSet<T> {}
// SAFETY: As above.
unsafe impl<T: Operations> Sync for TagSet<T> {}

impl<T: Operations> TagSet<T> {
    pub(crate) fn new(device: &Device<Bound>, driver: Arc<T>, shape: Shape) -> Result<Arc<Self>> {
        let template = bindings::blk_mq_tag_set {
            ops: &Callbacks::<T>::TABLE,
            nr_maps: bindings::hctx_type_HCTX_MAX_TYPES,
            nr_hw_queues: shape.interrupt_queues.saturating_add(shape.poll_queues),
            queue_depth: shape.depth,
            cmd_size: size_of::<Payload<T::Driver>>().try_into()?,
            numa_node: bindings::NUMA_NO_NODE,
            timeout: shape.timeout_jiffies,
            // Only for `SwapOut::wait`.
            flags: bindings::BLK_MQ_F_NO_SCHED_BY_DEFAULT | bindings::BLK_MQ_F_BLOCKING,
            ..Default::default()
        };
        let init = try_pin_init!(Self {
            driver,
            mapper <- Mapper::new(device, shape.max_segments),
            device: device.into(),
            shape,
            raw <- Opaque::try_ffi_init(|raw: *mut bindings::blk_mq_tag_set| {
                // SAFETY: `raw` is pinned and valid for writes. The other fields, which the
                // callbacks use, are initialised.
                to_result(unsafe {
                    raw.write(template);
                    (*raw).driver_data = ptr::from_ref::<Mapper>(&mapper).cast_mut().cast();
                    bindings::blk_mq_alloc_tag_set(raw)
                })
            }),
        });
        Arc::pin_init(init, GFP_KERNEL)
    }

    pub(super) fn as_raw(&self) -> *mut bindings::blk_mq_tag_set {
        self.raw.get()
    }

    pub(super) fn driver(&self) -> &T {
        &self.driver
    }

    pub(super) fn max_segments(&self) -> u16 {
        self.mapper.max_segments()
    }

    /// # Safety
    ///
    /// `raw` must be the field of a `TagSet<T>`.
    #[inline]
    unsafe fn containing(raw: *mut bindings::blk_mq_tag_set) -> *const Self {
        // SAFETY: By the caller's guarantee.
        unsafe { container_of!(Opaque::cast_from(raw), Self, raw) }
    }

    /// # Safety
    ///
    /// `queue` must use a `TagSet<T>` that outlives `'a`.
    #[inline]
    pub(super) unsafe fn driver_of<'a>(queue: *mut bindings::request_queue) -> &'a T {
        // SAFETY: By the caller's guarantee.
        unsafe { &(*Self::containing((*queue).tag_set)).driver }
    }

    /// Each CPU with its hardware queue of one kind.
    pub(crate) fn map(&self, is_polled: bool) -> impl Iterator<Item = (u32, usize)> + '_ {
        // SAFETY: The tag set is valid, and its maps never change.
        let [default, _, poll] = unsafe { &(*self.as_raw()).map };
        let map = if is_polled { poll } else { default }.mq_map;
        // SAFETY: The tag set has all maps, and each has an entry for every CPU id.
        let entry = move |cpu| (cpu, unsafe { *map.add(cpu as usize) } as usize);
        (0..kernel::cpu::nr_cpu_ids()).map(entry)
    }

    /// Whether a CPU going offline, or the freeze of a queue or of a file system, may be waiting
    /// for a request that the driver has.
    pub(crate) fn is_awaited(&self) -> bool {
        struct Search {
            is_awaited: bool,
            /// The queue of the request before.
            queue: *mut bindings::request_queue,
        }

        /// # Safety
        ///
        /// `request` must be pinned by the iteration, and `search` must point to a `Search`.
        unsafe extern "C" fn check(request: *mut bindings::request, search: *mut c_void) -> bool {
            // SAFETY: The iteration holds a reference on the request, which keeps its queue, the
            // queue's disk and its hardware context valid.
            unsafe {
                let (search, queue) = (&mut *search.cast::<Search>(), (*request).q);
                let state = &raw const (*(*request).mq_hctx).__bindgen_anon_1.state;
                search.is_awaited |=
                    bindings::test_bit(bindings::BLK_MQ_S_INACTIVE as usize, state);
                if mem::replace(&mut search.queue, queue) != queue {
                    search.is_awaited |=
                        bindings::percpu_ref_is_dying(&raw mut (*queue).q_usage_counter)
                            || bindings::disk_is_freezing((*queue).disk);
                }
                !search.is_awaited
            }
        }

        let mut search = Search {
            is_awaited: false,
            queue: ptr::null_mut(),
        };
        // SAFETY: The tag set is valid, and `search` outlives the iteration.
        unsafe {
            bindings::blk_mq_tagset_busy_iter(self.as_raw(), Some(check), (&raw mut search).cast());
        }
        search.is_awaited
    }
}

#[pinned_drop]
impl<T: Operations> PinnedDrop for TagSet<T> {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: The tag set is allocated, and no disk uses it: each holds a reference.
        unsafe { bindings::blk_mq_free_tag_set(self.as_raw()) };
    }
}

/// The block layer's entry points. It calls each with valid objects of a live `TagSet<T>`.
struct Callbacks<T>(PhantomData<T>);

#[allow(clippy::missing_safety_doc)]
impl<T: Operations> Callbacks<T> {
    const TABLE: bindings::blk_mq_ops = bindings::blk_mq_ops {
        queue_rq: Some(Self::queue_rq),
        queue_rqs: Some(Self::queue_rqs),
        poll: Some(Self::poll),
        complete: Some(Self::complete),
        timeout: Some(Self::timeout),
        init_request: Some(Self::init_request),
        exit_request: Some(Self::exit_request),
        map_queues: Some(Self::map_queues),
        ..pin_init::zeroed()
    };

    /// # Safety
    ///
    /// `first` must start a chain for [`Arrivals::new`], of a queue of a `TagSet<T>`. The caller must
    /// be the block layer's dispatch, which removing a disk waits for.
    #[inline(always)]
    unsafe fn queue(first: *mut bindings::request, is_last: bool) {
        // SAFETY: By the caller's guarantee.
        unsafe {
            let driver = TagSet::<T>::driver_of((*first).q);
            // The rest of a dispatch may be others' requests, which are not to wait.
            match is_last && reclaim::is_reclaiming() {
                true => Self::queue_in_reclaim(driver, first),
                false => driver.queue(Arrivals::new(first)),
            }
        }
    }

    /// # Safety
    ///
    /// As for [`Self::queue`].
    #[cold]
    #[inline(never)]
    unsafe fn queue_in_reclaim(driver: &T, first: *mut bindings::request) {
        // SAFETY: By the caller's guarantee. The wait ends before the dispatch does.
        let (swap_out, arrivals) = unsafe { (SwapOut::last_of(first), Arrivals::new(first)) };
        driver.queue(arrivals);
        if let Some(swap_out) = swap_out {
            swap_out.wait();
        }
    }

    unsafe extern "C" fn queue_rq(
        _: *mut bindings::blk_mq_hw_ctx,
        data: *const bindings::blk_mq_queue_data,
    ) -> bindings::blk_status_t {
        // SAFETY: `data` carries a request for the driver, whose link is its owner's to use.
        unsafe {
            let request = (*data).rq;
            (*request).__bindgen_anon_1.rq_next = ptr::null_mut();
            Self::queue(request, (*data).last);
        }
        0
    }

    unsafe extern "C" fn queue_rqs(list: *mut bindings::rq_list) {
        // SAFETY: The list is ours to empty, and all requests on it are for one queue.
        unsafe {
            let first = list.replace(pin_init::zeroed()).head;
            if !first.is_null() {
                Self::queue(first, true);
            }
        }
    }

    unsafe extern "C" fn poll(
        context: *mut bindings::blk_mq_hw_ctx,
        batch: *mut bindings::io_comp_batch,
    ) -> c_int {
        // SAFETY: The poller holds the queue. `Batch` is a transparent wrapper, and a batch that
        // is passed is the callee's alone during the call.
        let (driver, index, batch) = unsafe {
            let driver = TagSet::<T>::driver_of((*context).queue);
            (driver, (*context).queue_num, batch.cast::<Batch>().as_mut())
        };
        let found = match batch {
            Some(batch) => driver.poll(index as usize, batch),
            None => Self::poll_without_batch(driver, index as usize),
        };
        found.try_into().unwrap_or(c_int::MAX)
    }

    #[inline(never)]
    fn poll_without_batch(driver: &T, hardware_queue: usize) -> u32 {
        Batch::scope(|batch| driver.poll(hardware_queue, batch))
    }

    unsafe extern "C" fn complete(request: *mut bindings::request) {
        // SAFETY: Only `Request::succeed` sends a request here, and leaves it to be ended.
        unsafe { bindings::blk_mq_end_request(request, 0) };
    }

    /// Having this callback gives each disk its `queue/io_timeout` file.
    extern "C" fn timeout(_: *mut bindings::request) -> bindings::blk_eh_timer_return {
        bindings::blk_eh_timer_return_BLK_EH_RESET_TIMER
    }

    unsafe extern "C" fn init_request(
        _: *mut bindings::blk_mq_tag_set,
        request: *mut bindings::request,
        _: c_uint,
        _: c_int,
    ) -> c_int {
        // SAFETY: `cmd_size` made room for a payload behind the request.
        unsafe { Payload::<T::Driver>::of(request).write(Payload::new()) };
        0
    }

    unsafe extern "C" fn exit_request(
        _: *mut bindings::blk_mq_tag_set,
        request: *mut bindings::request,
        _: c_uint,
    ) {
        // SAFETY: `init_request` initialised the payload, and the request is not used again.
        unsafe { Payload::<T::Driver>::of(request).drop_in_place() };
    }

    unsafe extern "C" fn map_queues(raw: *mut bindings::blk_mq_tag_set) {
        // SAFETY: These fields are initialised before the tag set is allocated. The block layer
        // leaves the maps to this callback, and has allocated the first `nr_maps` of them.
        unsafe {
            let set = TagSet::<T>::containing(raw);
            let (shape, device) = (&(*set).shape, raw_device(&(*set).device));
            let [default, read, poll] = &mut (*raw).map;

            default.nr_queues = shape.interrupt_queues;
            match shape.first_vector {
                Some(first) => bindings::blk_mq_map_hw_queues(default, device, first),
                None => bindings::blk_mq_map_queues(default),
            }
            read.nr_queues = 0;
            poll.nr_queues = shape.poll_queues;
            poll.queue_offset = shape.interrupt_queues;
            bindings::blk_mq_map_queues(poll);
        }
    }
}
