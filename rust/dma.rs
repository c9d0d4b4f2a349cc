// SPDX-License-Identifier: GPL-2.0

//! Pools of small DMA-coherent blocks.
//!
//! C header: `include/linux/dmapool.h`

use super::{bindings, coherent::Word, raw_device};
use core::{ptr::NonNull, slice};
use kernel::{
    device::{Bound, Device},
    prelude::*,
    sync::{aref::ARef, Arc},
};

/// The largest request that is mapped efficiently for `device`, in bytes.
pub(crate) fn best_mapping_size(device: &Device<Bound>) -> usize {
    // SAFETY: The device is valid.
    unsafe { bindings::dma_opt_mapping_size(raw_device(device)) }
}

/// Whether an allocation may sleep.
#[derive(Clone, Copy)]
pub(crate) enum Wait {
    Never,
    /// It may sleep, but starts no I/O.
    ForMemory,
}

/// Blocks of one size. A pool keeps the memory of freed blocks, so it can always
/// give again as many as it once gave.
///
/// # Invariants
///
/// `raw` is a pool of blocks of `size` bytes that are aligned to at least 8.
pub(crate) struct Pool {
    raw: NonNull<bindings::dma_pool>,
    size: usize,
    _device: ARef<Device>,
}

// SAFETY: A pool has a lock of its own and belongs to no thread.
unsafe impl Send for Pool {}
// SAFETY: As above.
unsafe impl Sync for Pool {}

impl Pool {
    /// Creates a pool with memory for at least one block.
    pub(crate) fn new(
        device: &Device<Bound>,
        name: &'static CStr,
        size: usize,
        align: usize,
    ) -> Result<Arc<Self>> {
        // SAFETY: The device and the name are valid, and the callee checks the sizes.
        let raw = unsafe {
            bindings::dma_pool_create_node(
                name.as_char_ptr(),
                raw_device(device),
                size,
                align.max(align_of::<u64>()),
                0,
                bindings::NUMA_NO_NODE,
            )
        };
        let pool = Self {
            raw: NonNull::new(raw).ok_or(ENOMEM)?,
            size,
            _device: device.into(),
        };
        let pool = Arc::new(pool, GFP_KERNEL)?;
        drop(Block::new(&pool, Wait::ForMemory)?);
        Ok(pool)
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        // SAFETY: No block is out, as each holds a reference.
        unsafe { bindings::dma_pool_destroy(self.raw.as_ptr()) };
    }
}

/// Memory that the device and the CPU share. It may be dropped in any context.
///
/// # Invariants
///
/// `memory` and `address` are a block that `pool` gave out.
pub(crate) struct Block {
    pool: Arc<Pool>,
    memory: NonNull<u8>,
    address: u64,
}

// SAFETY: The block owns its memory.
unsafe impl Send for Block {}
// SAFETY: Shared access only reads.
unsafe impl Sync for Block {}

impl Block {
    /// Allocates a block, whose contents are left over from its last use.
    pub(crate) fn new(pool: &Arc<Pool>, wait: Wait) -> Result<Self> {
        let flags = match wait {
            Wait::Never => bindings::GFP_ATOMIC | bindings::__GFP_NOWARN,
            Wait::ForMemory => bindings::GFP_NOIO,
        };
        let mut address = 0;
        // SAFETY: The pool is valid.
        let memory = unsafe { bindings::dma_pool_alloc(pool.raw.as_ptr(), flags, &mut address) };
        Ok(Self {
            memory: NonNull::new(memory.cast()).ok_or(ENOMEM)?,
            pool: pool.clone(),
            address,
        })
    }

    /// Where the device finds the block.
    #[inline]
    pub(crate) fn address(&self) -> u64 {
        self.address
    }

    pub(crate) fn zero(&mut self) {
        // SAFETY: The block has this size.
        unsafe { self.memory.write_bytes(0, self.pool.size) };
    }

    #[inline]
    pub(crate) fn words(&mut self) -> &[Word<u64>] {
        let count = self.pool.size / size_of::<u64>();
        // SAFETY: The block has this size, is aligned for words and is initialised, as coherent
        // memory starts out zeroed. A `Word` may change while it is borrowed.
        unsafe { slice::from_raw_parts(self.memory.as_ptr().cast(), count) }
    }

    /// Copies `bytes`, or as many as fit, to the start of the block.
    pub(crate) fn write(&mut self, bytes: &[u8]) {
        let count = bytes.len().min(self.pool.size);
        // SAFETY: Both sides have `count` bytes. C's `memcpy` tolerates a racing device.
        unsafe { bindings::memcpy(self.memory.as_ptr().cast(), bytes.as_ptr().cast(), count) };
    }

    /// Fills `bytes`, or as many as the block has, from the start of the block.
    pub(crate) fn read(&self, bytes: &mut [u8]) {
        let count = bytes.len().min(self.pool.size);
        // SAFETY: As in `write`. Coherent memory starts out zeroed, so it is initialised.
        unsafe {
            bindings::memcpy(
                bytes.as_mut_ptr().cast(),
                self.memory.as_ptr().cast(),
                count,
            )
        };
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        let memory = self.memory.as_ptr().cast();
        // SAFETY: By the type invariants.
        unsafe { bindings::dma_pool_free(self.pool.raw.as_ptr(), memory, self.address) };
    }
}
