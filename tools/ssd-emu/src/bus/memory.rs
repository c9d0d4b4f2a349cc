// SPDX-License-Identifier: GPL-2.0

//! The host's memory, as far as it is mapped for DMA.

use crate::constants::status::{Failure, Status};
use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::{fmt, io};
use vm_memory::{Bytes, FileOffset, MmapRegion, VolatileMemory, VolatileSlice};

/// What the device may do with a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Only read it.
    Read,
    /// Read and write it.
    Write,
}

#[derive(Clone)]
struct Window {
    file: Arc<MmapRegion>,
    offset: u64,
    size: u64,
    access: Access,
}

/// A DMA that missed.
#[derive(Debug)]
pub(crate) struct BadAddress(u64, Access);

impl fmt::Display for BadAddress {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let purpose = match self.1 {
            Access::Read => "reading",
            Access::Write => "writing",
        };
        write!(out, "address {:#x} is not mapped for {purpose}", self.0)
    }
}

impl From<BadAddress> for Failure {
    fn from(error: BadAddress) -> Self {
        Status::DATA_TRANSFER_ERROR.violation(error.to_string())
    }
}

/// Bus addresses, and the shared files behind them.
#[derive(Default)]
pub struct HostMemory {
    windows: BTreeMap<u64, Window>,
    /// Behind an IOMMU thousands of short-lived windows look into one file, which is mapped once.
    files: HashMap<(u64, u64), Weak<MmapRegion>>,
}

impl HostMemory {
    /// Shows `size` bytes of `file` from `offset` on at `address`.
    pub fn map(
        &mut self,
        address: u64,
        size: u64,
        file: File,
        offset: u64,
        access: Access,
    ) -> io::Result<()> {
        let metadata = file.metadata()?;
        let end = offset.saturating_add(size);
        if size == 0 || end > metadata.len() || address.checked_add(size).is_none() {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let known = self.files.entry((metadata.dev(), metadata.ino()));
        let known = known.or_default();
        let file = match known.upgrade().filter(|file| file.size() as u64 >= end) {
            Some(file) => file,
            None => MmapRegion::from_file(FileOffset::new(file, 0), metadata.len() as usize)
                .map(Arc::new)
                .map_err(io::Error::other)?,
        };
        *known = Arc::downgrade(&file);
        self.unmap(address, size);
        let window = Window {
            file,
            offset,
            size,
            access,
        };
        self.windows.insert(address, window);
        Ok(())
    }

    /// Removes whatever is mapped in the range.
    pub fn unmap(&mut self, address: u64, size: u64) {
        let end = address.saturating_add(size);
        self.split_at(address);
        self.split_at(end);
        while let Some((&start, _)) = self.windows.range(address..end).next() {
            self.windows.remove(&start);
        }
    }

    fn split_at(&mut self, address: u64) {
        let Some((&start, window)) = self.windows.range_mut(..address).next_back() else {
            return;
        };
        let kept = address - start;
        if kept < window.size {
            let rest = Window {
                offset: window.offset + kept,
                size: window.size - kept,
                ..window.clone()
            };
            window.size = kept;
            self.windows.insert(address, rest);
        }
    }

    /// The first contiguous part of a range.
    fn slice(&self, address: u64, len: usize, access: Access) -> Option<VolatileSlice<'_>> {
        let (start, window) = self.windows.range(..=address).next_back()?;
        let skipped = address - start;
        let left = window.size.checked_sub(skipped).filter(|&left| left > 0)?;
        if (access, window.access) == (Access::Write, Access::Read) {
            return None;
        }
        let offset = (window.offset + skipped) as usize;
        window.file.get_slice(offset, len.min(left as usize)).ok()
    }

    /// Calls `visit` with each contiguous part and its offset in the range.
    fn walk(
        &self,
        address: u64,
        len: usize,
        access: Access,
        mut visit: impl FnMut(usize, VolatileSlice<'_>),
    ) -> Result<(), BadAddress> {
        let mut done = 0;
        while done < len {
            let at = address + done as u64;
            let part = self.slice(at, len - done, access);
            let part = part.ok_or(BadAddress(at, access))?;
            visit(done, part);
            done += part.len();
        }
        Ok(())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.windows.is_empty()
    }

    pub(crate) fn check(&self, address: u64, len: u64, access: Access) -> Result<(), BadAddress> {
        self.walk(address, len as usize, access, |_, _| {})
    }

    pub(crate) fn read(&self, address: u64, data: &mut [u8]) -> Result<(), BadAddress> {
        self.walk(address, data.len(), Access::Read, |done, part| {
            part.copy_to(&mut data[done..]);
        })
    }

    pub(crate) fn write(&self, address: u64, data: &[u8]) -> Result<(), BadAddress> {
        self.walk(address, data.len(), Access::Write, |done, part| {
            part.copy_from(&data[done..])
        })
    }

    pub(crate) fn read_array<const N: usize>(&self, address: u64) -> Result<[u8; N], BadAddress> {
        let mut data = [0; N];
        self.read(address, &mut data).map(|()| data)
    }

    /// Reads a word that the host changes at any time, in order with every other such access.
    pub(crate) fn load(&self, address: u64) -> Result<u32, BadAddress> {
        self.slice(address, 4, Access::Read)
            .and_then(|word| word.load(0, Ordering::SeqCst).ok())
            .map(u32::from_le)
            .ok_or(BadAddress(address, Access::Read))
    }

    /// Writes a word that the host polls, after everything written before it.
    pub(crate) fn store(&self, address: u64, value: u32) -> Result<(), BadAddress> {
        self.slice(address, 4, Access::Write)
            .and_then(|word| word.store(value.to_le(), 0, Ordering::SeqCst).ok())
            .ok_or(BadAddress(address, Access::Write))
    }
}
