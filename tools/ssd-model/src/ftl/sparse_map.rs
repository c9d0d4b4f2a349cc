// SPDX-License-Identifier: GPL-2.0

//! A table indexed by page number that takes memory only around the pages in use.

use rustc_hash::FxHashMap;
use std::ops::Range;

const CHUNK: u64 = 32;

pub(super) struct SparseMap<T> {
    chunks: FxHashMap<u64, Box<[Option<T>; CHUNK as usize]>>,
}

impl<T: Copy> SparseMap<T> {
    pub(super) fn new() -> Self {
        Self {
            chunks: FxHashMap::default(),
        }
    }

    pub(super) fn get(&self, page: u64) -> Option<T> {
        self.chunks.get(&(page / CHUNK))?[(page % CHUNK) as usize]
    }

    pub(super) fn insert(&mut self, page: u64, value: T) {
        let chunk = self.chunks.entry(page / CHUNK);
        chunk.or_insert_with(|| Box::new([None; CHUNK as usize]))[(page % CHUNK) as usize] =
            Some(value);
    }

    /// Takes time in proportion to the smaller of the range and the table.
    pub(super) fn remove_range(&mut self, pages: Range<u64>, mut removed: impl FnMut(T)) {
        let range = pages.start / CHUNK..pages.end.div_ceil(CHUNK);
        let keys: Vec<u64> = if range.end - range.start < self.chunks.len() as u64 {
            range.collect()
        } else {
            let keys = self.chunks.keys().copied();
            keys.filter(|key| range.contains(key)).collect()
        };
        for key in keys {
            let Some(chunk) = self.chunks.get_mut(&key) else {
                continue;
            };
            (key * CHUNK..)
                .zip(chunk.iter_mut())
                .filter(|(page, _)| pages.contains(page))
                .filter_map(|(_, entry)| entry.take())
                .for_each(&mut removed);
            if chunk.iter().all(Option::is_none) {
                self.chunks.remove(&key);
            }
        }
    }
}
