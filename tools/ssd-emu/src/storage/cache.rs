// SPDX-License-Identifier: GPL-2.0

//! The volatile write cache, kept inside out: the store has the newest data, and this has what
//! each unflushed block would fall back to in a power loss.

use std::collections::BTreeMap;
use std::ops::Range;

#[derive(Default)]
pub(super) struct UndoLog {
    by_block: BTreeMap<u64, (u64, Vec<u8>)>,
    by_age: BTreeMap<u64, u64>,
    next_age: u64,
}

impl UndoLog {
    pub(super) fn len(&self) -> usize {
        self.by_block.len()
    }

    pub(super) fn has(&self, block: u64) -> bool {
        self.by_block.contains_key(&block)
    }

    /// Beyond `limit` blocks the oldest reaches the flash by itself.
    pub(super) fn remember(&mut self, block: u64, durable: Vec<u8>, limit: usize) {
        self.by_block.insert(block, (self.next_age, durable));
        self.by_age.insert(self.next_age, block);
        self.next_age += 1;
        if self.by_block.len() > limit {
            if let Some((_, oldest)) = self.by_age.pop_first() {
                self.by_block.remove(&oldest);
            }
        }
    }

    /// Makes what the store has for `blocks` durable.
    pub(super) fn forget(&mut self, blocks: Range<u64>) {
        while let Some((&block, &(age, _))) = self.by_block.range(blocks.clone()).next() {
            self.by_block.remove(&block);
            self.by_age.remove(&age);
        }
    }

    pub(super) fn into_blocks(self) -> impl Iterator<Item = (u64, Vec<u8>)> {
        let blocks = self.by_block.into_iter();
        blocks.map(|(block, (_, durable))| (block, durable))
    }
}
