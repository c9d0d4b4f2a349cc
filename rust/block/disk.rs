// SPDX-License-Identifier: GPL-2.0

//! Disks.
//!
//! C header: `include/linux/blkdev.h`

use super::{Driver, Operations, TagSet, SECTOR_SHIFT};
use crate::abstractions::{
    bindings, chardev::Ioctl, raw_device, sysfs::DeviceFiles, task::NoIo, this_module,
};
use core::{fmt::Write, marker::PhantomData, ops::Deref};
use kernel::{
    device::Device,
    error::{from_err_ptr, from_result, to_result},
    fmt,
    page::PAGE_SIZE,
    prelude::*,
    static_lock_class,
    str::NullTerminatedFormatter,
    sync::Arc,
    time::{delay::fsleep, Delta},
};

/// What a disk is and what it can do. Sizes are in bytes; zero turns a feature off.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Limits {
    pub(crate) sectors: u64,
    pub(crate) read_only: bool,
    pub(crate) block_size: u32,
    pub(crate) physical_block_size: u32,
    pub(crate) optimal_io: u32,
    pub(crate) max_transfer: u32,
    /// No request crosses a multiple of this.
    pub(crate) chunk: u32,
    /// Segments meet only at multiples of this.
    pub(crate) segment_boundary: u32,
    pub(crate) memory_alignment: u32,
    pub(crate) max_discard: u32,
    pub(crate) max_write_zeroes: u32,
    /// There is a volatile cache, and both flush and FUA.
    pub(crate) write_cache: bool,
}

impl Limits {
    /// The block layer takes no disk that cannot transfer a block, and a page, at once.
    pub(crate) fn has_room_for_a_request(&self) -> bool {
        self.max_transfer >= self.block_size && self.max_transfer as usize >= PAGE_SIZE
    }

    fn apply(&self, raw: &mut bindings::queue_limits, max_segments: u16) {
        let cache = bindings::BLK_FEAT_WRITE_CACHE | bindings::BLK_FEAT_FUA;
        raw.features = raw.features & !cache | if self.write_cache { cache } else { 0 };
        raw.logical_block_size = self.block_size;
        raw.physical_block_size = self.physical_block_size;
        raw.io_min = self.physical_block_size;
        raw.io_opt = self.optimal_io;
        raw.max_hw_sectors = self.max_transfer >> SECTOR_SHIFT;
        raw.chunk_sectors = self.chunk >> SECTOR_SHIFT;
        raw.max_segments = max_segments;
        raw.max_segment_size = u32::MAX;
        raw.virt_boundary_mask = self.segment_boundary.saturating_sub(1) as usize;
        raw.dma_alignment = self.memory_alignment.saturating_sub(1);
        raw.max_hw_discard_sectors = self.max_discard >> SECTOR_SHIFT;
        raw.discard_granularity = self.block_size;
        raw.max_discard_segments = 1;
        raw.max_write_zeroes_sectors = self.max_write_zeroes >> SECTOR_SHIFT;
    }
}

type Data<T> = <<T as Operations>::Driver as Driver>::Disk;

/// Handles the ioctls on a disk that the block layer does not know.
pub(crate) trait Ioctls<T: Operations>: Send + Sync {
    fn ioctl(&self, disk: &DiskRef<T>, ioctl: Ioctl) -> Result<i32>;
}

/// A disk's private data, which is freed with it.
struct Private<T: Operations> {
    data: Arc<Data<T>>,
    ioctls: Arc<dyn Ioctls<T>>,
}

/// A disk that may have been removed.
///
/// # Invariants
///
/// `raw` is a valid disk made by [`Disk::new`], so its private data is a `Private<T>`, and its
/// queue's data is the `data` of that.
pub(crate) struct DiskRef<T: Operations> {
    raw: *mut bindings::gendisk,
    _driver: PhantomData<T>,
}

// SAFETY: The block layer serialises access to a disk itself, from any thread.
unsafe impl<T: Operations> Send for DiskRef<T> {}
// SAFETY: As above.
unsafe impl<T: Operations> Sync for DiskRef<T> {}

impl<T: Operations> DiskRef<T> {
    pub(super) fn queue(&self) -> *mut bindings::request_queue {
        // SAFETY: The disk is valid.
        unsafe { (*self.raw).queue }
    }

    pub(crate) fn data(&self) -> &Data<T> {
        // SAFETY: By the type invariants; the data is freed with the disk.
        unsafe { &*(*self.queue()).queuedata.cast() }
    }

    /// A reference of its own, which may outlast the disk's removal.
    pub(crate) fn keep(&self) -> KeptDisk<T> {
        // SAFETY: The disk is valid.
        unsafe { bindings::get_device(bindings::disk_to_dev(self.raw)) };
        KeptDisk(Self {
            raw: self.raw,
            _driver: PhantomData,
        })
    }
}

/// # Invariants
///
/// It holds a reference on the disk.
pub(crate) struct KeptDisk<T: Operations>(DiskRef<T>);

impl<T: Operations> Deref for KeptDisk<T> {
    type Target = DiskRef<T>;

    fn deref(&self) -> &DiskRef<T> {
        &self.0
    }
}

impl<T: Operations> Drop for KeptDisk<T> {
    fn drop(&mut self) {
        // SAFETY: By the type invariants.
        unsafe { bindings::put_disk(self.0.raw) };
    }
}

/// A disk that is visible to the system until this is dropped.
///
/// Dropping it writes back file systems, which waits for any [`Frozen`], and waits for all
/// requests.
pub(crate) struct Disk<T: Operations> {
    disk: DiskRef<T>,
    tag_set: Arc<TagSet<T>>,
    _files: DeviceFiles,
}

impl<T: Operations> Deref for Disk<T> {
    type Target = DiskRef<T>;

    fn deref(&self) -> &DiskRef<T> {
        &self.disk
    }
}

impl<T: Operations> Disk<T> {
    const OPERATIONS: bindings::block_device_operations = bindings::block_device_operations {
        owner: this_module(),
        open: Some(Self::open),
        ioctl: Some(Self::ioctl),
        #[cfg(CONFIG_COMPAT)]
        compat_ioctl: Some(bindings::blkdev_compat_ptr_ioctl),
        getgeo: Some(Self::geometry),
        free_disk: Some(Self::free),
        ..pin_init::zeroed()
    };

    /// Adds a disk, and reads its partition table.
    ///
    /// It has no writeback throttling unless the user asks for it. That would make all writers wait
    /// for the writes that a driver holds back, and costs each request a twentieth of its time.
    pub(crate) fn new(
        tag_set: Arc<TagSet<T>>,
        parent: &Device,
        name: fmt::Arguments<'_>,
        limits: &Limits,
        data: Arc<Data<T>>,
        ioctls: Arc<dyn Ioctls<T>>,
        files: DeviceFiles,
    ) -> Result<Self> {
        let mut disk_name = [0; bindings::DISK_NAME_LEN as usize];
        NullTerminatedFormatter::new(&mut disk_name)
            .ok_or(EINVAL)?
            .write_fmt(name)?;
        let private = Arc::new(Private { data, ioctls }, GFP_KERNEL)?;
        let mut raw_limits = bindings::queue_limits::default();
        limits.apply(&mut raw_limits, tag_set.max_segments());

        // SAFETY: The tag set is valid and outlives the queue's use of it, which ends when the
        // disk is deleted or, if it was never added, put.
        let raw = from_err_ptr(unsafe {
            bindings::__blk_mq_alloc_disk(
                tag_set.as_raw(),
                &mut raw_limits,
                Arc::as_ptr(&private.data).cast_mut().cast(),
                static_lock_class!().as_ptr(),
            )
        })?;
        // SAFETY: The disk is ours alone until it is added. `files` outlives its deletion.
        unsafe {
            (*raw).fops = &Self::OPERATIONS;
            (*raw).private_data = Arc::as_ptr(&private).cast_mut().cast();
            (*raw).disk_name = disk_name;
            bindings::blk_queue_flag_set(bindings::QUEUE_FLAG_DISABLE_WBT_DEF, (*raw).queue);
            bindings::set_capacity(raw, limits.sectors);
            bindings::set_disk_ro(raw, limits.read_only);
            to_result(bindings::device_add_disk(
                raw_device(parent),
                raw,
                files.as_raw(),
            ))
            .inspect_err(|_| bindings::put_disk(raw))?;
        }
        // The disk was added, so `free` will be called and drop this reference.
        let _ = Arc::into_raw(private);
        Ok(Self {
            disk: DiskRef {
                raw,
                _driver: PhantomData,
            },
            tag_set,
            _files: files,
        })
    }

    /// Stops new requests and waits for those that exist. If that takes longer than `patience`
    /// allows, it lets them in again and returns `None`.
    pub(crate) fn try_freeze(&self, patience: &Patience) -> Option<Frozen<T>> {
        let timeout = kernel::time::msecs_to_jiffies(patience.0);
        // SAFETY: The queue is valid, and `Frozen` undoes the freeze.
        unsafe {
            bindings::blk_freeze_queue_start_non_owner(self.queue());
            let frozen = Frozen(self.keep());
            (bindings::blk_mq_freeze_queue_wait_timeout(self.queue(), timeout) != 0)
                .then_some(frozen)
        }
    }

    /// Changes the limits. `switch` runs once they are in force, while no request exists.
    pub(crate) fn update(&self, limits: &Limits, switch: impl FnOnce()) -> Result {
        // SAFETY: The queue is valid. The commit below releases the lock that this takes.
        let mut raw_limits = unsafe { bindings::queue_limits_start_update(self.queue()) };
        limits.apply(&mut raw_limits, self.tag_set.max_segments());
        {
            let _no_io = NoIo::enter();
            let mut patience = Patience::new();
            let _frozen = loop {
                match self.try_freeze(&patience) {
                    Some(frozen) => break frozen,
                    None => patience.back_off(),
                }
            };
            // SAFETY: The update was started above, and the queue is frozen.
            to_result(unsafe {
                bindings::queue_limits_commit_update(self.queue(), &mut raw_limits)
            })?;
            switch();
        }
        // SAFETY: The disk is valid.
        unsafe {
            bindings::set_capacity_and_notify(self.raw, limits.sectors);
            bindings::set_disk_ro(self.raw, limits.read_only);
        }
        Ok(())
    }

    /// Empties the device's write cache.
    pub(crate) fn flush(&self) -> Result {
        // SAFETY: The disk is valid and added.
        to_result(unsafe { bindings::blkdev_issue_flush((*self.raw).part0) })
    }

    /// Tells file systems that the device is gone, so that nothing is written back to it.
    pub(crate) fn mark_dead(&self) {
        // SAFETY: The disk is valid and added.
        unsafe { bindings::blk_mark_disk_dead(self.raw) };
    }

    /// Keeps elevators off the disk: one would choose among the requests before the driver sees them.
    ///
    /// Adding the disk clears this flag, then opens it for its partition table, and only then tells
    /// udev. Once that has returned, a rule may have been quicker.
    ///
    /// # Safety
    ///
    /// `disk` must be valid.
    unsafe extern "C" fn open(disk: *mut bindings::gendisk, _: bindings::blk_mode_t) -> c_int {
        // SAFETY: A disk's queue lives as long as the disk.
        unsafe { bindings::blk_queue_flag_set(bindings::QUEUE_FLAG_NO_ELV_SWITCH, (*disk).queue) };
        0
    }

    /// # Safety
    ///
    /// `device` must be an open block device of one of our disks.
    unsafe extern "C" fn ioctl(
        device: *mut bindings::block_device,
        mode: bindings::blk_mode_t,
        number: c_uint,
        argument: c_ulong,
    ) -> c_int {
        // SAFETY: An open block device keeps its disk valid.
        let (raw, on_partition) =
            unsafe { ((*device).bd_disk, bindings::bdev_is_partition(device)) };
        let disk = DiskRef {
            raw,
            _driver: PhantomData,
        };
        let ioctl = Ioctl {
            number,
            argument: UserPtr::from_addr(argument),
            open_for_write: mode & bindings::BLK_OPEN_WRITE != 0,
            on_partition,
        };
        // SAFETY: The disk is valid, and so is its private data.
        let private = unsafe { &*(*raw).private_data.cast::<Private<T>>() };
        from_result(|| private.ioctls.ioctl(&disk, ioctl))
    }

    /// Makes up the geometry that partitioning tools ask for, with cylinders of 1 MiB.
    ///
    /// # Safety
    ///
    /// `disk` must be valid, and `geometry` valid for writes.
    unsafe extern "C" fn geometry(
        disk: *mut bindings::gendisk,
        geometry: *mut kernel::bindings::hd_geometry,
    ) -> c_int {
        // The `kernel` crate knows the structure only by name.
        let geometry = geometry.cast::<bindings::hd_geometry>();
        // SAFETY: By the caller's guarantee.
        unsafe {
            (*geometry).heads = 64;
            (*geometry).sectors = 32;
            (*geometry).cylinders = (bindings::get_capacity(disk) >> 11) as u16;
        }
        0
    }

    /// # Safety
    ///
    /// `disk` must be one of ours that was added and is being freed.
    unsafe extern "C" fn free(disk: *mut bindings::gendisk) {
        // SAFETY: `new` left this reference to the disk.
        drop(unsafe { Arc::<Private<T>>::from_raw((*disk).private_data.cast()) });
    }
}

impl<T: Operations> Drop for Disk<T> {
    fn drop(&mut self) {
        // SAFETY: The disk was added, and we hold its first reference and its tag set.
        unsafe {
            bindings::del_gendisk(self.disk.raw);
            // A dispatch may still run after its requests have ended.
            bindings::blk_mq_wait_quiesce_done(self.tag_set.as_raw());
            bindings::put_disk(self.disk.raw);
        }
    }
}

/// How long a freeze is waited for, in milliseconds.
///
/// A freeze may wait for itself: a request of `execute` exists while its buffer is faulted in,
/// maybe from a frozen disk. So one that takes long is given up, and tried again.
pub(crate) struct Patience(u32);

impl Patience {
    /// Beyond this, a freeze waits for a drive that is being recovered.
    const MOST_MS: u32 = 64_000;

    pub(crate) fn new() -> Self {
        Self(1000)
    }

    /// Lets I/O flow for a while, and allows the next try longer. No disk may be frozen meanwhile.
    pub(crate) fn back_off(&mut self) {
        fsleep(Delta::from_millis((self.0 / 2).into()));
        self.0 = Self::MOST_MS.min(2 * self.0);
    }
}

/// Keeps a disk free of requests. Memory reclaim must not wait for the disk
/// meanwhile: see [`NoIo`].
///
/// # Invariants
///
/// It holds one freeze of the disk's queue, which no task owns.
pub(crate) struct Frozen<T: Operations>(KeptDisk<T>);

impl<T: Operations> Drop for Frozen<T> {
    fn drop(&mut self) {
        // SAFETY: By the type invariants. A disk that was removed meanwhile stays frozen, as its
        // removal has started a freeze too.
        unsafe { bindings::blk_mq_unfreeze_queue_non_owner(self.0.queue()) };
    }
}
