// SPDX-License-Identifier: GPL-2.0

//! A namespace that has a disk.

use super::volumes::Volumes;
use crate::nvme::spec::namespace::Description;
use kernel::{
    new_mutex,
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        Arc, Mutex,
    },
};

/// A namespace. What the I/O path reads changes only while the disk is frozen.
#[pin_data]
pub(crate) struct Namespace {
    id: u32,
    block_shift: Atomic<u32>,
    physical_block_size: Atomic<u32>,
    /// In blocks. It may change at any time.
    write_unit: Atomic<u32>,
    zeroes_may_unmap: Atomic<bool>,
    /// The drive no longer has what the disk stands for, so no command may be sent.
    stale: Atomic<bool>,
    failed_flushes: Atomic<u32>,
    volumes: Volumes,
    #[pin]
    description: Mutex<Description>,
}

impl Namespace {
    pub(crate) fn new(id: u32, description: Description) -> Result<Arc<Self>> {
        let init = try_pin_init!(Self {
            id,
            block_shift: Atomic::new(0),
            physical_block_size: Atomic::new(0),
            write_unit: Atomic::new(1),
            zeroes_may_unmap: Atomic::new(false),
            stale: Atomic::new(true),
            failed_flushes: Atomic::new(0),
            volumes: Volumes::new(),
            description <- new_mutex!(description),
        });
        let namespace = Arc::pin_init(init, GFP_KERNEL)?;
        namespace.adopt(description);
        Ok(namespace)
    }

    #[inline(always)]
    pub(crate) fn id(&self) -> u32 {
        self.id
    }

    #[inline(always)]
    pub(crate) fn volumes(&self) -> &Volumes {
        &self.volumes
    }

    /// Switches to a description. The disk must have no requests.
    pub(crate) fn adopt(&self, description: Description) {
        *self.description.lock() = description;
        self.block_shift
            .store(description.block_shift.into(), Relaxed);
        self.physical_block_size
            .store(physical_block_size(&description), Relaxed);
        self.zeroes_may_unmap
            .store(description.zeroes_may_unmap, Relaxed);
        self.stale.store(false, Relaxed);
    }

    pub(crate) fn description(&self) -> Description {
        *self.description.lock()
    }

    #[inline]
    pub(crate) fn block_shift(&self) -> u32 {
        self.block_shift.load(Relaxed)
    }

    #[inline]
    pub(crate) fn physical_block_size(&self) -> u32 {
        self.physical_block_size.load(Relaxed)
    }

    pub(crate) fn set_write_unit(&self, blocks: u32) {
        self.write_unit.store(blocks, Relaxed);
    }

    /// The power of two of bytes below which no write may be cut.
    #[inline]
    pub(super) fn write_unit(&self) -> u32 {
        let bytes = u64::from(self.write_unit.load(Relaxed)).wrapping_shl(self.block_shift());
        bytes.min(1 << 31) as u32
    }

    pub(crate) fn zeroes_may_unmap(&self) -> bool {
        self.zeroes_may_unmap.load(Relaxed)
    }

    #[inline]
    pub(crate) fn is_stale(&self) -> bool {
        self.stale.load(Relaxed)
    }

    pub(crate) fn failed_flushes(&self) -> u32 {
        self.failed_flushes.load(Relaxed)
    }

    pub(super) fn count_failed_flush(&self) {
        self.failed_flushes.add(1, Relaxed);
    }

    pub(crate) fn mark_stale(&self) {
        self.stale.store(true, Relaxed);
    }
}

pub(crate) fn bytes_of(blocks: u32, description: &Description) -> u32 {
    blocks.saturating_mul(1u32.wrapping_shl(description.block_shift.into()))
}

pub(crate) fn physical_block_size(description: &Description) -> u32 {
    bytes_of(description.physical_blocks, description).min(1 << 16)
}
