// SPDX-License-Identifier: GPL-2.0

//! Physical region pages: how a command names its data.
//!
//! The first entry may point anywhere in a page; all others are whole pages. With more
//! than two, the second points to a list, whose pages are chained through their last entries.

use super::PAGE_SIZE;

const PAGE: u64 = PAGE_SIZE as u64;
const ENTRIES_PER_PAGE: usize = PAGE_SIZE as usize / 8;

/// The data cannot be described: it is too short, or has a gap inside a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gap;

/// Yields the entries for a stretch of scattered data.
pub struct Entries<I> {
    segments: I,
    /// What is left of the current segment.
    address: u64,
    available: u64,
    wanted: u64,
}

impl<I: Iterator<Item = (u64, u32)>> Entries<I> {
    /// For `bytes` from `offset` into `segments`, which are addresses with lengths. Returns the
    /// first entry, and an iterator over the others.
    #[inline]
    pub fn new(mut segments: I, offset: u32, bytes: u32) -> Result<(u64, Self), Gap> {
        let mut skip = offset;
        let (address, available) = loop {
            let (address, length) = segments.next().ok_or(Gap)?;
            match skip.checked_sub(length) {
                Some(rest) => skip = rest,
                None => break (address.wrapping_add(skip.into()), length - skip),
            }
        };
        let mut entries = Self {
            segments,
            address,
            available: available.into(),
            wanted: bytes.into(),
        };
        entries.advance(PAGE - address % PAGE)?;
        Ok((address, entries))
    }

    /// How many entries are still to come.
    #[inline]
    pub fn remaining(&self) -> usize {
        self.wanted.div_ceil(PAGE) as usize
    }

    #[inline(always)]
    fn advance(&mut self, page_rest: u64) -> Result<(), Gap> {
        let step = page_rest.min(self.wanted);
        // Mapping may leave segments apart that do adjoin.
        while self.available < step {
            let (address, length) = self.segments.next().ok_or(Gap)?;
            if address != self.address.wrapping_add(self.available) {
                return Err(Gap);
            }
            self.available = self.available.wrapping_add(length.into());
        }
        self.available -= step;
        self.address = self.address.wrapping_add(step);
        self.wanted -= step;
        Ok(())
    }

    /// The next entry. Call it [`Self::remaining`] times.
    #[inline(always)]
    pub fn next_page(&mut self) -> Result<u64, Gap> {
        if self.available == 0 {
            let (address, length) = self.segments.next().ok_or(Gap)?;
            if address % PAGE != 0 {
                return Err(Gap);
            }
            (self.address, self.available) = (address, length.into());
        }
        let page = self.address;
        self.advance(PAGE).map(|()| page)
    }

    /// Writes all remaining entries into a list of [`list_bytes`] at `list`, through
    /// `store(index, entry)`. A list of more than a page must be contiguous and start on one.
    #[inline]
    pub fn fill_list(
        mut self,
        list: u64,
        mut store: impl FnMut(usize, u64) -> Result<(), Gap>,
    ) -> Result<(), Gap> {
        let mut index: usize = 0;
        for left in (0..self.remaining()).rev() {
            if index % ENTRIES_PER_PAGE == ENTRIES_PER_PAGE - 1 && left != 0 {
                store(index, list.wrapping_add(8 * (index as u64 + 1)))?;
                index = index.wrapping_add(1);
            }
            store(index, self.next_page()?)?;
            index = index.wrapping_add(1);
        }
        Ok(())
    }
}

/// The size of a list of `entries`, with its links.
#[inline]
pub const fn list_bytes(entries: usize) -> usize {
    let links = entries.saturating_sub(2) / (ENTRIES_PER_PAGE - 1);
    entries.saturating_add(links).saturating_mul(8)
}
