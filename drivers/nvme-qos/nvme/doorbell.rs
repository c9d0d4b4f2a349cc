// SPDX-License-Identifier: GPL-2.0

//! Doorbells.
//!
//! A write to a register of an emulated controller is costly. Such a controller can watch a
//! *shadow* of each doorbell in memory, and say through an event index when it needs the write.

use super::{
    hardware::Hardware,
    regs,
    spec::{command::Command, PAGE_SIZE},
};
use kernel::{
    device::{Bound, Device},
    dma::Coherent,
    io::{io_read, io_write, Io},
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        barrier::{dma_mb, mb, Full, Write},
    },
};

const SHADOW_WORDS: usize = PAGE_SIZE as usize / size_of::<u32>();

/// Which of a queue id's two doorbells.
#[derive(Clone, Copy)]
pub(super) enum Doorbell {
    SubmissionTail,
    CompletionHead,
}

/// The shadow doorbells and their event indices, laid out like the registers.
pub(super) struct Shadow {
    doorbells: Coherent<[u32]>,
    events: Coherent<[u32]>,
    in_use: Atomic<bool>,
}

impl Shadow {
    /// Stores `value` and returns whether the register must be written too.
    #[inline]
    fn update(&self, word: usize, value: u16) -> Result<bool> {
        let old = u32::from_le(io_read!(self.doorbells, [try: word])) as u16;
        // The queue entries must be visible before the doorbell is.
        dma_mb(Write);
        io_write!(self.doorbells, [try: word], u32::from(value).to_le());
        // The controller sets its event index and then reads the doorbell; this is the mirror.
        mb(Full);
        let event = u32::from_le(io_read!(self.events, [try: word])) as u16;
        Ok(value.wrapping_sub(event).wrapping_sub(1) < value.wrapping_sub(old))
    }
}

impl Hardware {
    /// Allocates shadows for queue ids up to `last_queue`, if they fit their page.
    pub(crate) fn allocate_shadow_doorbells(
        &self,
        device: &Device<Bound>,
        last_queue: u16,
    ) -> Result {
        if (usize::from(last_queue) + 1) * 2 * self.doorbell_stride <= PAGE_SIZE as usize {
            self.shadow.populate(Shadow {
                doorbells: Coherent::zeroed_slice(device, SHADOW_WORDS, GFP_KERNEL)?,
                events: Coherent::zeroed_slice(device, SHADOW_WORDS, GFP_KERNEL)?,
                in_use: Atomic::new(false),
            });
        }
        Ok(())
    }

    /// Clears the shadows and returns the command that announces them, if there are any.
    pub(super) fn prepare_shadow_doorbells(&self) -> Result<Option<Command>> {
        let Some(shadow) = self.shadow.as_ref() else {
            return Ok(None);
        };
        for word in 0..SHADOW_WORDS {
            io_write!(shadow.doorbells, [try: word], 0);
            io_write!(shadow.events, [try: word], 0);
        }
        let (doorbells, events) = (shadow.doorbells.dma_address(), shadow.events.dma_address());
        Ok(Some(Command::shadow_doorbells(doorbells, events)))
    }

    /// May be called only while no I/O queue runs.
    pub(super) fn use_shadow_doorbells(&self, in_use: bool) {
        if let Some(shadow) = self.shadow.as_ref() {
            shadow.in_use.store(in_use, Relaxed);
        }
    }

    #[inline]
    pub(super) fn ring(&self, queue: u16, doorbell: Doorbell, value: u16) {
        let offset = (2 * usize::from(queue) + doorbell as usize) * self.doorbell_stride;
        // Controllers expect the admin queue to go without shadows.
        let shadow = self.shadow.as_ref().filter(|_| queue != 0);
        if let Some(shadow) = shadow.filter(|shadow| shadow.in_use.load(Relaxed)) {
            if let Ok(false) = shadow.update(offset / size_of::<u32>(), value) {
                return;
            }
        }
        // This fails only for a device that is gone, which the watchdog finds out.
        self.bar
            .try_access_with(|bar| bar.try_write32(value.into(), regs::DOORBELLS + offset));
    }
}
