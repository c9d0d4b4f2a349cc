// SPDX-License-Identifier: GPL-2.0

//! Mapping a request's data for DMA.
//!
//! C header: `include/linux/blk-mq-dma.h`

use crate::abstractions::{bindings, raw_device};
use core::mem::{self, MaybeUninit};
use kernel::{
    device::{Bound, Device},
    new_spinlock_irq,
    prelude::*,
    sync::{aref::ARef, SpinLockIrq},
};

/// Requests with no more segments than this need no allocation.
const INLINE_SEGMENTS: usize = 2;

/// A stretch of data that is contiguous for the device.
#[derive(Clone, Copy, Default)]
pub(crate) struct Segment {
    pub(crate) address: u64,
    pub(crate) bytes: u32,
}

/// Why a request could not be mapped.
pub(crate) enum MapError {
    /// Memory or address space is short for now.
    Busy,
    /// The device cannot reach the data.
    Unreachable,
}

/// The device that the requests of a tag set are mapped for.
#[pin_data]
pub(crate) struct Mapper {
    device: ARef<Device>,
    max_segments: u16,
    /// A list for the largest request, so that I/O goes on when no allocation succeeds.
    #[pin]
    reserve: SpinLockIrq<Option<KVec<Segment>>>,
}

impl Mapper {
    pub(super) fn new(device: &Device<Bound>, max_segments: u16) -> impl PinInit<Self, Error> + '_ {
        try_pin_init!(Self {
            device: device.into(),
            reserve <- new_spinlock_irq!(Some(KVec::with_capacity(max_segments.into(), GFP_KERNEL)?)),
            max_segments,
        })
    }

    pub(super) fn max_segments(&self) -> u16 {
        self.max_segments
    }
}

#[inline(always)]
fn direction(flags: bindings::blk_opf_t) -> bindings::dma_data_direction {
    // The operations that write to the device are the odd ones.
    match flags & 1 {
        0 => bindings::dma_data_direction::DMA_FROM_DEVICE,
        _ => bindings::dma_data_direction::DMA_TO_DEVICE,
    }
}

/// The DMA mapping of one request.
///
/// # Invariants
///
/// [`Self::segments`] lists exactly what is mapped.
#[derive(Default)]
pub(super) struct Mapping {
    inline: [Segment; INLINE_SEGMENTS],
    inline_count: u8,
    spilled_is_reserve: bool,
    /// Takes the place of `inline` while it has capacity.
    spilled: KVec<Segment>,
    iova: bindings::dma_iova_state,
}

impl Mapping {
    #[inline]
    pub(super) fn segments(&self) -> &[Segment] {
        match self.inline.get(..self.inline_count.into()) {
            Some(inline) if !inline.is_empty() => inline,
            _ => &self.spilled,
        }
    }

    /// # Safety
    ///
    /// `request` must be the request of this mapping, owned by the caller, with pages behind any
    /// bios that it has. `mapper` must be that of its tag set.
    #[inline]
    pub(super) unsafe fn map(
        &mut self,
        request: *mut bindings::request,
        mapper: &Mapper,
    ) -> Result<(), MapError> {
        // SAFETY: The request is valid.
        let most = usize::from(unsafe { (*request).nr_phys_segments });
        if most == 0 || !self.segments().is_empty() {
            return Ok(());
        }
        if most == 1 {
            // SAFETY: The request is ours and has data.
            let (first, bytes) = unsafe { (bindings::req_bvec(request), (*request).__data_len) };
            if first.bv_len == bytes {
                // SAFETY: By the caller's guarantee, and `first` is all of the data.
                return unsafe { self.map_single(request, &first, mapper) };
            }
        }
        // SAFETY: By the caller's guarantee.
        unsafe { self.map_each(request, most, mapper) }
    }

    /// Spares the commonest request the iterator. No tag set takes peer-to-peer memory.
    ///
    /// # Safety
    ///
    /// As for [`Self::map`]. Nothing may be mapped, and `data` must be all of the request's.
    #[inline(always)]
    unsafe fn map_single(
        &mut self,
        request: *mut bindings::request,
        data: &bindings::bio_vec,
        mapper: &Mapper,
    ) -> Result<(), MapError> {
        let (device, bytes) = (raw_device(&mapper.device), data.bv_len);
        // SAFETY: The request keeps its pages until it ends, and it is unmapped before that.
        let address = unsafe {
            let direction = direction((*request).cmd_flags);
            let address = bindings::dma_map_phys(
                device,
                bindings::bvec_phys(data),
                bytes as usize,
                direction,
                0,
            );
            if bindings::dma_mapping_error(device, address) != 0 {
                return Err(MapError::Busy);
            }
            address
        };
        let [first, _] = &mut self.inline;
        (*first, self.inline_count, self.iova) =
            (Segment { address, bytes }, 1, pin_init::zeroed());
        Ok(())
    }

    /// # Safety
    ///
    /// As for [`Self::map`]. Nothing may be mapped, and the request must have `most` segments.
    #[inline(never)]
    unsafe fn map_each(
        &mut self,
        request: *mut bindings::request,
        most: usize,
        mapper: &Mapper,
    ) -> Result<(), MapError> {
        if most > INLINE_SEGMENTS {
            self.spill(most, mapper)?;
        }

        let device = raw_device(&mapper.device);
        let mut iter = MaybeUninit::<bindings::blk_dma_iter>::uninit();
        let iter = iter.as_mut_ptr();
        // SAFETY: The request is ours and has data. The first call initialises `status`, and each
        // call that returns true sets `addr` and `len`.
        let status = unsafe {
            let mut more =
                bindings::blk_rq_dma_map_iter_start(request, device, &mut self.iova, iter);
            let mut left = (*request).__data_len;
            while more {
                self.record(Segment {
                    address: (*iter).addr,
                    bytes: (*iter).len,
                });
                left = left.saturating_sub((*iter).len);
                more = left != 0 && bindings::blk_rq_dma_map_iter_next(request, device, iter);
            }
            (*iter).status
        };
        if status == 0 {
            return Ok(());
        }
        // SAFETY: By the caller's guarantee.
        unsafe { self.unmap(request, mapper) };
        Err(match status {
            bindings::BLK_STS_RESOURCE => MapError::Busy,
            _ => MapError::Unreachable,
        })
    }

    fn spill(&mut self, segments: usize, mapper: &Mapper) -> Result<(), MapError> {
        self.spilled = match KVec::with_capacity(segments, GFP_NOWAIT | __GFP_NOWARN) {
            Ok(list) => list,
            Err(_) => {
                let reserve = mapper.reserve.lock().take().ok_or(MapError::Busy)?;
                self.spilled_is_reserve = true;
                reserve
            }
        };
        Ok(())
    }

    /// There is always room: the iterator yields no more than `nr_phys_segments` segments.
    #[inline]
    fn record(&mut self, segment: Segment) {
        if self.spilled.capacity() != 0 {
            let _ = self.spilled.push_within_capacity(segment);
        } else if let Some(free) = self.inline.get_mut(usize::from(self.inline_count)) {
            *free = segment;
            self.inline_count += 1;
        }
    }

    /// # Safety
    ///
    /// `request` must be the request of this mapping and owned by the caller, and `mapper` that of
    /// its tag set.
    #[inline(always)]
    pub(super) unsafe fn unmap(&mut self, request: *mut bindings::request, mapper: &Mapper) {
        if !self.segments().is_empty() {
            let device = raw_device(&mapper.device);
            // SAFETY: The request is valid and mapped for this device. A mapping through `iova`
            // covers all of its data; any other consists of exactly the listed segments.
            unsafe {
                let bytes = (*request).__data_len as usize;
                if !bindings::blk_rq_dma_unmap(request, device, &mut self.iova, bytes) {
                    self.unmap_segments(device, (*request).cmd_flags);
                }
            }
        }
        self.inline_count = 0;
        if self.spilled.capacity() != 0 {
            let mut list = mem::take(&mut self.spilled);
            if mem::take(&mut self.spilled_is_reserve) {
                list.clear();
                *mapper.reserve.lock() = Some(list);
            }
        }
    }

    /// # Safety
    ///
    /// Each segment must have been mapped on its own for `device`, for a request with `flags`.
    #[inline(never)]
    unsafe fn unmap_segments(&self, device: *mut bindings::device, flags: bindings::blk_opf_t) {
        let direction = direction(flags);
        for segment in self.segments() {
            let bytes = segment.bytes as usize;
            // SAFETY: By the caller's guarantee.
            unsafe { bindings::dma_unmap_phys(device, segment.address, bytes, direction, 0) };
        }
    }
}
