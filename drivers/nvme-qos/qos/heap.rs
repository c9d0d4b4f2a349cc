// SPDX-License-Identifier: GPL-2.0

//! A binary heap of flows by virtual time, earliest first.

use super::{io::Platform, math::ahead};

#[derive(Clone, Copy, Default)]
struct Entry {
    vtime: u64,
    flow: u8,
}

pub(super) struct Heap<P: Platform> {
    entries: P::Table<Entry>,
    length: usize,
}

impl<P: Platform> Heap<P> {
    pub(super) fn new(capacity: usize) -> Option<Self> {
        Some(Self {
            entries: P::table(capacity)?,
            length: 0,
        })
    }

    #[inline(always)]
    fn get(&self, index: usize) -> Option<Entry> {
        self.entries
            .get(index)
            .filter(|_| index < self.length)
            .copied()
    }

    #[inline(always)]
    fn put(&mut self, index: usize, entry: Entry) {
        if let Some(place) = self.entries.get_mut(index) {
            *place = entry;
        }
    }

    /// The first flow, and the time that it is listed under.
    #[inline(always)]
    pub(super) fn first(&self) -> Option<(u8, u64)> {
        self.get(0).map(|entry| (entry.flow, entry.vtime))
    }

    /// There must be room for it.
    pub(super) fn push(&mut self, flow: u8, vtime: u64) {
        let mut index = self.length;
        self.length = self.entries.len().min(index + 1);
        while let Some(above) = index.checked_sub(1).map(|before| before / 2) {
            match self
                .get(above)
                .filter(|parent| ahead(parent.vtime, vtime) > 0)
            {
                Some(parent) => self.put(index, parent),
                None => break,
            }
            index = above;
        }
        self.put(index, Entry { vtime, flow });
    }

    /// Puts `flow` in the place of the first one, under `vtime`.
    pub(super) fn replace_first(&mut self, flow: u8, vtime: u64) {
        let mut index = 0;
        while let Some(left) = self.get(2 * index + 1) {
            let (below, child) = match self.get(2 * index + 2) {
                Some(right) if ahead(left.vtime, right.vtime) > 0 => (2 * index + 2, right),
                _ => (2 * index + 1, left),
            };
            if ahead(child.vtime, vtime) > 0 {
                break;
            }
            self.put(index, child);
            index = below;
        }
        self.put(index, Entry { vtime, flow });
    }

    pub(super) fn remove_first(&mut self) {
        if let Some(last) = self.length.checked_sub(1).and_then(|last| self.get(last)) {
            self.length -= 1;
            self.replace_first(last.flow, last.vtime);
        }
    }
}
