// SPDX-License-Identifier: GPL-2.0

//! Mapping a request's data for DMA.
//!
//! C header: `include/linux/blk-mq-dma.h`

use crate::abstractions::{
    bindings,
    compat::{self, new_spinlock_irq, SpinLockIrq},
    raw_device,
};
use core::{
    mem::{self, MaybeUninit},
    slice,
};
use kernel::{
    device::{Bound, Device},
    prelude::*,
    sync::aref::ARef,
};

const DMA_MAPPING_ERROR: bindings::dma_addr_t = !0;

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
    has_iommu: bool,
    max_segments: u16,
    /// A list for the largest request, so that I/O goes on when no allocation succeeds.
    #[pin]
    reserve: SpinLockIrq<Option<KVec<Segment>>>,
}

impl Mapper {
    pub(super) fn new(device: &Device<Bound>, max_segments: u16) -> impl PinInit<Self, Error> + '_ {
        try_pin_init!(Self {
            device: device.into(),
            // SAFETY: The device is valid.
            has_iommu: unsafe { bindings::use_dma_iommu(raw_device(device)) },
            reserve <- new_spinlock_irq!(Some(KVec::with_capacity(max_segments.max(3).into(), GFP_KERNEL)?)),
            max_segments,
        })
    }

    pub(super) fn max_segments(&self) -> u16 {
        self.max_segments
    }

    /// # Safety
    ///
    /// The range must be memory of `request`, and be unmapped before that ends.
    #[inline(always)]
    unsafe fn map(
        &self,
        request: *mut bindings::request,
        start: u64,
        bytes: u32,
    ) -> Result<Segment, MapError> {
        let device = raw_device(&self.device);
        // SAFETY: By the caller's guarantee. No tag set takes peer-to-peer memory.
        let address =
            unsafe { bindings::dma_map_phys(device, start, bytes as usize, direction(request), 0) };
        // The debugging code has to see the check.
        #[cfg(CONFIG_DMA_API_DEBUG)]
        // SAFETY: The address is the result of a mapping for this device.
        let _ = unsafe { bindings::dma_mapping_error(device, address) };
        match address {
            DMA_MAPPING_ERROR => Err(MapError::Busy),
            _ => Ok(Segment { address, bytes }),
        }
    }

    /// Whether anything that has been mapped so far has to be unmapped.
    #[inline(always)]
    pub(super) fn needs_unmap(&self) -> bool {
        #[cfg(CONFIG_DMA_NEED_SYNC)]
        // SAFETY: The device is valid.
        return unsafe { bindings::dma_need_unmap(raw_device(&self.device)) };
        #[cfg(not(CONFIG_DMA_NEED_SYNC))]
        true
    }
}

/// # Safety
///
/// `request` must be valid.
#[inline(always)]
unsafe fn direction(request: *mut bindings::request) -> bindings::dma_data_direction {
    // SAFETY: By the caller's guarantee.
    let flags = unsafe { (*request).cmd_flags };
    // The operations that write to the device are the odd ones.
    match flags & 1 {
        0 => compat::DMA_FROM_DEVICE,
        _ => compat::DMA_TO_DEVICE,
    }
}

/// Where the data of a bio begins: the vector, and the offset into that.
///
/// # Safety
///
/// `bio` must be valid.
#[inline(always)]
unsafe fn first_vector(bio: *const bindings::bio) -> (*mut bindings::bio_vec, u32) {
    // SAFETY: By the caller's guarantee.
    let (vectors, iter) = unsafe { ((*bio).bi_io_vec, &(*bio).bi_iter) };
    (
        vectors.wrapping_add(iter.bi_idx as usize),
        compat::bvec_offset(iter),
    )
}

/// The physical address and the length of each piece of a bio's data.
///
/// # Safety
///
/// `bio` must have pages, and stay as it is while the iterator is used.
#[inline(always)]
unsafe fn pieces(bio: *const bindings::bio) -> impl Iterator<Item = (u64, u32)> {
    // SAFETY: By the caller's guarantee.
    let ((mut vector, mut skip), mut left) = unsafe { (first_vector(bio), (*bio).bi_iter.bi_size) };
    core::iter::from_fn(move || {
        if left == 0 {
            return None;
        }
        // SAFETY: The bio's vectors cover its size, so there is another while bytes are left.
        let (start, length) = unsafe { (bindings::bvec_phys(vector), (*vector).bv_len) };
        let piece = (
            start.wrapping_add(skip.into()),
            length.wrapping_sub(skip).min(left),
        );
        (vector, skip, left) = (vector.wrapping_add(1), 0, left - piece.1);
        Some(piece)
    })
}

/// The DMA mapping of one request. Up to two segments need no allocation.
///
/// # Invariants
///
/// [`Self::segments`] lists exactly what is mapped.
#[derive(Default)]
pub(super) enum Mapping {
    #[default]
    None,
    One(Segment),
    /// All pages, which an IOMMU has joined.
    Linked(Segment, bindings::dma_iova_state),
    Two([Segment; 2]),
    Many {
        list: KVec<Segment>,
        is_reserve: bool,
    },
}

impl Mapping {
    #[inline]
    pub(super) fn segments(&self) -> &[Segment] {
        match self {
            Self::None => &[],
            Self::One(segment) | Self::Linked(segment, _) => slice::from_ref(segment),
            Self::Two(segments) => segments,
            Self::Many { list, .. } => list,
        }
    }

    #[inline(always)]
    pub(super) fn only_segment(&self) -> Option<Segment> {
        match self {
            Self::One(segment) | Self::Linked(segment, _) => Some(*segment),
            _ => None,
        }
    }

    /// Replaces a mapping that owns no list, without the code to drop one.
    #[inline(always)]
    fn set(&mut self, mapping: Self) {
        mem::forget(mem::replace(self, mapping));
    }

    /// # Safety
    ///
    /// `request` must be the request of this mapping, owned by the caller, with pages behind any
    /// bios that it has. `mapper` must be that of its tag set.
    #[inline(always)]
    pub(super) unsafe fn map(
        &mut self,
        request: *mut bindings::request,
        mapper: &Mapper,
    ) -> Result<(), MapError> {
        // SAFETY: The request is valid.
        let (bio, bytes) = unsafe { ((*request).bio, (*request).__data_len) };
        if bio.is_null() || !matches!(self, Self::None) {
            return Ok(());
        }
        // SAFETY: The request is ours, and its bio has pages.
        unsafe {
            let (vector, skip) = first_vector(bio);
            // A bio without data may have no vector.
            if bytes == 0
                || (*bio).bi_iter.bi_size != bytes
                || (*vector).bv_len.wrapping_sub(skip) < bytes
            {
                return self.map_scattered(request, mapper);
            }
            let start = bindings::bvec_phys(vector).wrapping_add(skip.into());
            self.set(Self::One(mapper.map(request, start, bytes)?));
        }
        Ok(())
    }

    /// # Safety
    ///
    /// As for [`Self::map`]. Nothing may be mapped.
    #[inline(never)]
    unsafe fn map_scattered(
        &mut self,
        request: *mut bindings::request,
        mapper: &Mapper,
    ) -> Result<(), MapError> {
        // SAFETY: By the caller's guarantee.
        unsafe {
            match mapper.has_iommu {
                _ if (*request).__data_len == 0 => Ok(()),
                true => self.map_through_iommu(request, mapper),
                false => self.map_each_run(request, mapper),
            }
            .inspect_err(|_| self.unmap(request, mapper))
        }
    }

    /// Without an IOMMU there is nothing to join, and the block layer's iterator would cost more
    /// for each page than its mapping does.
    ///
    /// # Safety
    ///
    /// As for [`Self::map_scattered`]. The request must have data.
    #[inline(always)]
    unsafe fn map_each_run(
        &mut self,
        request: *mut bindings::request,
        mapper: &Mapper,
    ) -> Result<(), MapError> {
        // SAFETY: The request and its bios are ours, and each run is a stretch of their memory.
        unsafe {
            let (mut start, mut end) = (0u64, 0u64);
            let mut bio = (*request).bio;
            while !bio.is_null() {
                for (address, length) in pieces(bio) {
                    // Pieces that adjoin may meet inside a page, so they must not be bounced apart.
                    if address != end {
                        if start != end {
                            self.add_run(request, mapper, start, end)?;
                        }
                        start = address;
                    }
                    end = address.wrapping_add(length.into());
                }
                bio = (*bio).bi_next;
            }
            self.add_run(request, mapper, start, end)
        }
    }

    /// # Safety
    ///
    /// As for [`Mapper::map`]. `request` must be that of this mapping.
    #[inline(always)]
    unsafe fn add_run(
        &mut self,
        request: *mut bindings::request,
        mapper: &Mapper,
        start: u64,
        end: u64,
    ) -> Result<(), MapError> {
        // SAFETY: By the caller's guarantee, and the segment is recorded to be unmapped.
        unsafe {
            self.make_room((*request).nr_phys_segments, mapper)?;
            self.record(mapper.map(request, start, end.wrapping_sub(start) as u32)?);
        }
        Ok(())
    }

    /// # Safety
    ///
    /// As for [`Self::map_each_run`].
    unsafe fn map_through_iommu(
        &mut self,
        request: *mut bindings::request,
        mapper: &Mapper,
    ) -> Result<(), MapError> {
        let device = raw_device(&mapper.device);
        let mut iova = pin_init::zeroed();
        let mut iter = MaybeUninit::<bindings::blk_dma_iter>::uninit();
        let iter = iter.as_mut_ptr();
        // SAFETY: The request is ours and has data. The first call initialises `status`, and each
        // call that returns true sets `addr` and `len`.
        let status = unsafe {
            let mut more = bindings::blk_rq_dma_map_iter_start(request, device, &mut iova, iter);
            let mut left = (*request).__data_len;
            while more {
                let (address, bytes) = ((*iter).addr, (*iter).len);
                if bindings::dma_use_iova(&mut iova) {
                    self.set(Self::Linked(Segment { address, bytes }, iova));
                    return Ok(());
                }
                self.record(Segment { address, bytes });
                left = left.saturating_sub(bytes);
                if left == 0 {
                    return Ok(());
                }
                self.make_room((*request).nr_phys_segments, mapper)?;
                more = bindings::blk_rq_dma_map_iter_next(request, device, iter);
            }
            (*iter).status
        };
        Err(match status {
            bindings::BLK_STS_RESOURCE => MapError::Busy,
            _ => MapError::Unreachable,
        })
    }

    /// Makes sure that another segment can be recorded, of `most` in all.
    #[inline(always)]
    fn make_room(&mut self, most: u16, mapper: &Mapper) -> Result<(), MapError> {
        match self {
            Self::Many { list, .. } if list.len() < list.capacity() => Ok(()),
            Self::None | Self::One(_) => Ok(()),
            _ => self.spill(most, mapper),
        }
    }

    #[inline(never)]
    fn spill(&mut self, most: u16, mapper: &Mapper) -> Result<(), MapError> {
        // More segments than the block layer has counted cannot be.
        let Self::Two(segments) = *self else {
            return Err(MapError::Unreachable);
        };
        let capacity = usize::from(most).max(segments.len() + 1);
        let (mut list, is_reserve) = match KVec::with_capacity(capacity, GFP_NOWAIT | __GFP_NOWARN)
        {
            Ok(list) => (list, false),
            Err(_) => (mapper.reserve.lock().take().ok_or(MapError::Busy)?, true),
        };
        for segment in segments {
            let _ = list.push_within_capacity(segment);
        }
        self.set(Self::Many { list, is_reserve });
        Ok(())
    }

    /// Follows [`Self::make_room`].
    #[inline(always)]
    fn record(&mut self, segment: Segment) {
        match *self {
            Self::Many { ref mut list, .. } => drop(list.push_within_capacity(segment)),
            Self::One(first) => self.set(Self::Two([first, segment])),
            _ => self.set(Self::One(segment)),
        }
    }

    /// # Safety
    ///
    /// `request` must be the request of this mapping and owned by the caller, and `mapper` that of
    /// its tag set.
    #[inline(always)]
    pub(super) unsafe fn unmap(&mut self, request: *mut bindings::request, mapper: &Mapper) {
        if mapper.needs_unmap() || !self.forget() {
            // SAFETY: By the caller's guarantee.
            unsafe { self.unmap_all(request, mapper) };
        }
    }

    /// Does for [`Self::unmap`] if it returns true, provided that the mapper does not
    /// [need](Mapper::needs_unmap) that.
    #[inline(always)]
    pub(super) fn forget(&mut self) -> bool {
        let is_simple = matches!(self, Self::One(_));
        if is_simple {
            self.set(Self::None);
        }
        is_simple
    }

    /// # Safety
    ///
    /// As for [`Self::unmap`].
    #[inline(never)]
    unsafe fn unmap_all(&mut self, request: *mut bindings::request, mapper: &Mapper) {
        let device = raw_device(&mapper.device);
        // SAFETY: The request is valid, and by the type invariants this is what is mapped for it.
        unsafe {
            if let Self::Linked(segment, iova) = self {
                bindings::blk_rq_dma_unmap(request, device, iova, segment.bytes as usize);
            } else if mapper.needs_unmap() {
                for segment in self.segments() {
                    let bytes = segment.bytes as usize;
                    bindings::dma_unmap_phys(device, segment.address, bytes, direction(request), 0);
                }
            }
        }
        if let Self::Many {
            mut list,
            is_reserve: true,
        } = mem::take(self)
        {
            list.clear();
            *mapper.reserve.lock() = Some(list);
        }
    }
}
