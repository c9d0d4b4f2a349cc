// SPDX-License-Identifier: GPL-2.0

//! A namespace: its format, blocks, metadata and zones.

use super::cache::UndoLog;
use super::store::Store;
use super::traffic::Traffic;
use super::zones::Zones;
use ssd_model::profile::{self, Profile};
use std::fs::File;
use std::io;
use std::ops::Range;

/// The counters split a namespace into this many equal parts.
const SLICES: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Format {
    pub(crate) block_size: u64,
    pub(crate) metadata: u64,
}

pub(crate) struct Namespace {
    pub(crate) size: u64,
    pub(crate) format: Format,
    /// What Format NVM may choose from.
    pub(crate) formats: Vec<Format>,
    /// Where it starts in the timing model.
    pub(crate) flash_offset: u64,
    /// Tells it from an earlier namespace with the same id.
    pub(crate) generation: u64,
    pub(crate) zones: Option<Zones>,
    pub(crate) slices: [Traffic; SLICES],
    zone_size: Option<u64>,
    cache_size: u64,
    data: Store,
    metadata: Store,
    unflushed: UndoLog,
}

impl Namespace {
    pub(crate) fn new(profile: &Profile, shape: &profile::Namespace, image: Option<File>) -> Self {
        let format = |(block_size, metadata)| Format {
            block_size,
            metadata,
        };
        let current = format((shape.block_size, shape.metadata));
        let mut namespace = Self {
            size: shape.size,
            format: current,
            formats: [(512, 0), (4096, 0), (512, 8), (4096, 8)]
                .map(format)
                .into(),
            flash_offset: 0,
            generation: 0,
            zones: None,
            slices: Default::default(),
            zone_size: profile.zone_size(),
            cache_size: profile.controller.volatile_cache,
            data: Store::new(image),
            metadata: Store::new(None),
            unflushed: UndoLog::default(),
        };
        namespace.reinterpret(current);
        namespace
    }

    pub(crate) fn blocks(&self) -> u64 {
        self.size / self.format.block_size
    }

    pub(crate) fn format_index(&self) -> usize {
        let index = self.formats.iter().position(|known| *known == self.format);
        index.unwrap_or_default()
    }

    pub(crate) fn slice_of(&mut self, block: u64) -> Option<&mut Traffic> {
        let index = (block * SLICES as u64).checked_div(self.blocks())?;
        self.slices.get_mut(index as usize)
    }

    pub(crate) fn memory_used(&self) -> u64 {
        self.data.memory_used() + self.metadata.memory_used()
    }

    pub(crate) fn unflushed_bytes(&self) -> u64 {
        self.unflushed.len() as u64 * self.format.block_size
    }

    pub(crate) fn read(&self, block: u64, data: &mut [u8], metadata: &mut [u8]) -> io::Result<()> {
        self.data.read(block * self.format.block_size, data)?;
        self.metadata.read(block * self.format.metadata, metadata)
    }

    fn store(&mut self, block: u64, data: &[u8], metadata: &[u8]) -> io::Result<()> {
        self.data.write(block * self.format.block_size, data)?;
        self.metadata.write(block * self.format.metadata, metadata)
    }

    pub(crate) fn write(
        &mut self,
        block: u64,
        data: &[u8],
        metadata: &[u8],
        durable: bool,
    ) -> io::Result<()> {
        let size = self.format.block_size;
        let blocks = block..block + data.len() as u64 / size;
        if durable {
            self.unflushed.forget(blocks);
            return self.store(block, data, metadata);
        }
        for block in blocks {
            if !self.unflushed.has(block) {
                let mut old = vec![0; (size + self.format.metadata) as usize];
                let (old_data, old_metadata) = old.split_at_mut(size as usize);
                self.read(block, old_data, old_metadata)?;
                let limit = (self.cache_size / size) as usize;
                self.unflushed.remember(block, old, limit);
            }
        }
        self.store(block, data, metadata)
    }

    /// Durable at once.
    pub(crate) fn zero(&mut self, blocks: Range<u64>) -> io::Result<()> {
        let scaled = |by| blocks.start * by..blocks.end * by;
        self.data.zero(scaled(self.format.block_size))?;
        self.metadata.zero(scaled(self.format.metadata))?;
        self.unflushed.forget(blocks);
        Ok(())
    }

    pub(crate) fn flush(&mut self) {
        self.unflushed = UndoLog::default();
    }

    pub(crate) fn lose_power(&mut self) -> io::Result<()> {
        for (block, durable) in std::mem::take(&mut self.unflushed).into_blocks() {
            let (data, metadata) = durable.split_at(self.format.block_size as usize);
            self.store(block, data, metadata)?;
        }
        Ok(())
    }

    /// Changes the format, and leaves the bytes of the data as they are.
    pub(crate) fn reinterpret(&mut self, format: Format) {
        if !self.formats.contains(&format) {
            self.formats.push(format);
        }
        self.flush();
        self.format = format;
        self.metadata = Store::new(None);
        let zone_blocks = self.zone_size.map(|size| size / format.block_size);
        self.zones = zone_blocks.map(Zones::new);
    }

    pub(crate) fn erase_and_format(&mut self, format: Format) -> io::Result<()> {
        self.data.zero(0..self.size)?;
        self.reinterpret(format);
        Ok(())
    }

    /// What a smaller size cuts off is still there when the namespace grows again.
    pub(crate) fn resize(&mut self, size: u64) -> io::Result<()> {
        self.data.grow_to(size)?;
        self.size = size;
        Ok(())
    }
}
