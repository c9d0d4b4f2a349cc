// SPDX-License-Identifier: GPL-2.0

//! The write buffer: takes pages at once while it has room, and programs them in order.
//!
//! A page is only handed to its plane when that plane falls idle, so reads overtake buffered
//! writes until the buffer is full and a writer has to wait for room.

use crate::flash::Flash;
use crate::ftl::Ftl;
use rustc_hash::FxHashSet;
use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::ops::Range;

#[derive(Default)]
pub(crate) struct WriteBuffer {
    slots: usize,
    /// Pages not handed to the flash yet, with the time they came in.
    waiting: VecDeque<(u64, u64)>,
    waiting_pages: FxHashSet<u64>,
    /// When each page that is being programmed gives its slot back.
    programming: BinaryHeap<Reverse<u64>>,
    /// No page starts before the one ahead of it, nor in a time already caught up with.
    not_before: u64,
    last_accepted: u64,
    all_programmed: u64,
}

impl WriteBuffer {
    pub(crate) fn new(slots: usize) -> Self {
        Self {
            slots,
            ..Self::default()
        }
    }

    pub(crate) fn exists(&self) -> bool {
        self.slots > 0
    }

    pub(crate) fn holds(&self, page: u64) -> bool {
        self.waiting_pages.contains(&page)
    }

    /// Starts the oldest page if its plane lets it start by `deadline`.
    fn start_next(&mut self, deadline: u64, ftl: &mut dyn Ftl, flash: &mut Flash) -> bool {
        let Some(&(page, arrived)) = self.waiting.front() else {
            return false;
        };
        let earliest = arrived.max(self.not_before);
        let start = earliest.max(flash.free_at(ftl.next_plane(page)));
        if start > deadline {
            return false;
        }
        self.waiting.pop_front();
        self.waiting_pages.remove(&page);
        self.not_before = start;
        let done = ftl.write(flash, start, page);
        self.programming.push(Reverse(done));
        self.all_programmed = self.all_programmed.max(done);
        true
    }

    /// Does what the drive did by itself up to `now`.
    pub(crate) fn catch_up(&mut self, now: u64, ftl: &mut dyn Ftl, flash: &mut Flash) {
        while self.start_next(now, ftl, flash) {}
        self.not_before = self.not_before.max(now);
        while self.programming.peek().is_some_and(|done| done.0 <= now) {
            self.programming.pop();
        }
    }

    /// Returns when the buffer has taken `page`.
    pub(crate) fn accept(
        &mut self,
        now: u64,
        page: u64,
        ftl: &mut dyn Ftl,
        flash: &mut Flash,
    ) -> u64 {
        self.last_accepted = self.last_accepted.max(now);
        if self.holds(page) {
            return self.last_accepted;
        }
        while self.waiting.len() + self.programming.len() >= self.slots {
            let next_free_slot = self.programming.peek().map_or(u64::MAX, |done| done.0);
            if !self.start_next(next_free_slot, ftl, flash) {
                self.programming.pop();
                self.last_accepted = self.last_accepted.max(next_free_slot);
            }
        }
        self.waiting.push_back((page, self.last_accepted));
        self.waiting_pages.insert(page);
        self.last_accepted
    }

    /// Returns when everything taken so far is in flash.
    pub(crate) fn flush(&mut self, ftl: &mut dyn Ftl, flash: &mut Flash) -> u64 {
        while self.start_next(u64::MAX, ftl, flash) {}
        self.all_programmed
    }

    pub(crate) fn discard(&mut self, pages: &Range<u64>) {
        self.waiting
            .retain(|(page, _)| !(pages.contains(page) && self.waiting_pages.remove(page)));
    }
}
