// SPDX-License-Identifier: GPL-2.0

//! The rings in memory through which commands and completions pass.

use super::{
    doorbell::Doorbell,
    hardware::Hardware,
    spec::{
        command::Command,
        status::{Completion, Status},
    },
};
use kernel::{
    device::{Bound, Device},
    dma::{Coherent, CoherentView},
    io::{io_project, io_read, io_write, Io},
    prelude::*,
    sync::barrier::{dma_mb, Read},
};

/// A position in a ring, and the last one that the controller was told of.
#[derive(Default)]
struct Cursor {
    position: u16,
    announced: u16,
}

impl Cursor {
    /// Moves on, and returns whether that wrapped around.
    #[inline]
    fn advance(&mut self, entries: u16) -> bool {
        let next = self.position.wrapping_add(1);
        self.position = if next == entries { 0 } else { next };
        next == entries
    }

    #[inline]
    fn announce(&mut self, hardware: &Hardware, queue: u16, doorbell: Doorbell) {
        if self.position != self.announced {
            self.announced = self.position;
            hardware.ring(queue, doorbell, self.position);
        }
    }
}

/// A submission queue.
///
/// Its user keeps fewer than `entries` commands outstanding, so it is never overrun, whatever
/// head the drive reports.
pub(super) struct SubmissionRing {
    pub(super) id: u16,
    pub(super) entries: u16,
    memory: Coherent<[[u64; 8]]>,
    tail: Cursor,
}

impl SubmissionRing {
    pub(super) fn new(device: &Device<Bound>, id: u16, entries: u16) -> Result<Self> {
        Ok(Self {
            id,
            entries,
            memory: Coherent::zeroed_slice(device, entries.into(), GFP_KERNEL)?,
            tail: Cursor::default(),
        })
    }

    pub(super) fn address(&self) -> u64 {
        self.memory.dma_address()
    }

    #[inline(always)]
    fn store(&self, words: [u64; 8]) -> Result {
        io_project!(self.memory, [try: usize::from(self.tail.position)]).copy_write(words);
        Ok(())
    }

    #[inline(always)]
    pub(super) fn push(&mut self, command: &Command, id: u16) {
        // The tail is always within the ring.
        let _ = self.store(command.encode(id));
        self.tail.advance(self.entries);
    }

    /// Tells the controller of the commands pushed since the last call.
    #[inline]
    pub(super) fn announce(&mut self, hardware: &Hardware) {
        self.tail
            .announce(hardware, self.id, Doorbell::SubmissionTail);
    }

    /// Returns to the state of a new queue.
    pub(super) fn rewind(&mut self) {
        self.tail = Cursor::default();
    }
}

/// A completion queue. Its user announces the head before it consumes a whole lap.
pub(super) struct CompletionRing {
    pub(super) id: u16,
    pub(super) entries: u16,
    memory: Coherent<[[u32; 4]]>,
    head: Cursor,
    /// The phase tag of the entries of this lap.
    phase: bool,
}

impl CompletionRing {
    const PHASE: u32 = 1 << 16;

    pub(super) fn new(device: &Device<Bound>, id: u16, entries: u16) -> Result<Self> {
        Ok(Self {
            id,
            entries,
            memory: Coherent::zeroed_slice(device, entries.into(), GFP_KERNEL)?,
            head: Cursor::default(),
            phase: true,
        })
    }

    pub(super) fn address(&self) -> u64 {
        self.memory.dma_address()
    }

    #[inline(always)]
    fn entry(&self) -> Result<CoherentView<'_, [u32; 4]>> {
        Ok(io_project!(self.memory, [try: usize::from(self.head.position)]))
    }

    #[inline(always)]
    fn is_new(&self, last_dword: u32) -> bool {
        (last_dword & Self::PHASE != 0) == self.phase
    }

    #[inline(always)]
    pub(super) fn is_pending(&self) -> bool {
        self.entry()
            .is_ok_and(|entry| self.is_new(u32::from_le(io_read!(entry, [build: 3]))))
    }

    #[inline(always)]
    pub(super) fn pop(&mut self) -> Option<Completion> {
        let entry = self.entry().ok()?;
        let last = u32::from_le(io_read!(entry, [build: 3]));
        if !self.is_new(last) {
            return None;
        }
        // The entry, and the data of its command, are valid only once the phase tag has been seen.
        dma_mb(Read);
        let low = u32::from_le(io_read!(entry, [build: 0]));
        let high = u32::from_le(io_read!(entry, [build: 1]));
        let source = u32::from_le(io_read!(entry, [build: 2]));
        self.phase ^= self.head.advance(self.entries);
        Some(Completion {
            result: u64::from(low) | (u64::from(high) << 32),
            queue: (source >> 16) as u16,
            id: last as u16,
            status: Status((last >> 17) as u16),
        })
    }

    /// Tells the controller of the entries consumed since the last call.
    #[inline]
    pub(super) fn announce(&mut self, hardware: &Hardware) {
        self.head
            .announce(hardware, self.id, Doorbell::CompletionHead);
    }

    fn clear(&self) -> Result {
        for index in 0..usize::from(self.entries) {
            io_write!(self.memory, [try: index][try: 3], 0);
        }
        Ok(())
    }

    /// Returns to the state of a new queue. The controller must be disabled.
    pub(super) fn rewind(&mut self) {
        // Every index is within the ring.
        let _ = self.clear();
        self.head = Cursor::default();
        self.phase = true;
    }
}
