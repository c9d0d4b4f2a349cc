// SPDX-License-Identifier: GPL-2.0

//! Which threads poll, and who wakes them. Submitters read it without a lock.
//!
//! `tools/qos-core/tests/interleavings.rs` checks this file with `loom`.

#[cfg(not(test))]
use core::sync::atomic::{AtomicBool, AtomicUsize};
use core::{ops::Range, sync::atomic::Ordering::Relaxed};
#[cfg(test)]
use loom::sync::atomic::{AtomicBool, AtomicUsize};

/// Wakes a thread, which then sees all that was written before.
pub(super) trait Waker {
    fn wake(&self);
}

/// The first `active` threads poll all the queues. A submitter wakes one, and that one the others.
pub(super) struct ThreadPool {
    pub(super) queues: Range<usize>,
    active: AtomicUsize,
    /// One of the active threads may be asleep. A race over this costs only latency.
    has_sleeper: AtomicBool,
}

impl ThreadPool {
    pub(super) fn new(queues: Range<usize>) -> Self {
        Self {
            queues,
            active: AtomicUsize::new(1),
            has_sleeper: AtomicBool::new(false),
        }
    }

    /// How many threads poll.
    pub(super) fn active(&self) -> usize {
        self.active.load(Relaxed)
    }

    /// All or none. Each thread starts at another queue, so that none is always served last.
    pub(super) fn queues_of(&self, thread: usize) -> impl Iterator<Item = usize> {
        let Range { start, end } = match thread < self.active() {
            true => self.queues.clone(),
            false => 0..0,
        };
        let first = start.saturating_add(thread).min(end);
        (first..end).chain(start..first)
    }

    /// Call this after unlocking a queue that has come to need a thread.
    ///
    /// If the thread that it picks is retiring, those that stay are about to lock the queue, or
    /// have locked it before, in which case this sees the change.
    pub(super) fn wake_for(&self, queue: usize, threads: &[impl Waker]) {
        if let Some(thread) = queue
            .checked_rem(self.active())
            .and_then(|n| threads.get(n))
        {
            thread.wake();
        }
    }

    /// Call this before `thread` sleeps.
    pub(super) fn note_sleeper(&self, thread: usize) {
        if thread < self.active() {
            self.has_sleeper.store(true, Relaxed);
        }
    }

    /// Has `thread`, which found work, wake the other active ones if any sleeps.
    pub(super) fn wake_others(&self, thread: usize, threads: &[impl Waker]) {
        if self.has_sleeper.load(Relaxed) && self.has_sleeper.swap(false, Relaxed) {
            let active = threads.iter().take(self.active()).enumerate();
            active
                .filter(|(other, _)| *other != thread)
                .for_each(|(_, other)| other.wake());
        }
    }

    /// Has the first `count` of `threads` poll.
    pub(super) fn resize(&self, count: usize, threads: &[impl Waker]) {
        let count = count.min(threads.len()).max(1);
        if self.active.swap(count, Relaxed) != count {
            threads.iter().for_each(Waker::wake);
        }
    }
}
