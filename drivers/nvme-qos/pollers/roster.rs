// SPDX-License-Identifier: GPL-2.0

//! Which polling thread has which queue. Submitters read it without a lock.
//!
//! `tools/qos-core/tests/interleavings.rs` checks this file with `loom`.

#[cfg(not(test))]
use core::sync::atomic::AtomicUsize;
use core::{ops::Range, sync::atomic::Ordering::Relaxed};
#[cfg(test)]
use loom::sync::atomic::AtomicUsize;

/// Wakes a thread, which then sees all that was written before.
pub(super) trait Waker {
    fn wake(&self);
}

/// The `n`th queue belongs to thread `n % active`.
pub(super) struct Roster {
    pub(super) queues: Range<usize>,
    active: AtomicUsize,
}

impl Roster {
    pub(super) fn new(queues: Range<usize>) -> Self {
        let active = AtomicUsize::new(1);
        Self { queues, active }
    }

    /// How many threads have queues.
    pub(super) fn active(&self) -> usize {
        self.active.load(Relaxed)
    }

    fn owner(&self, queue: usize) -> Option<usize> {
        queue
            .checked_sub(self.queues.start)?
            .checked_rem(self.active())
    }

    pub(super) fn queues_of(&self, thread: usize) -> impl Iterator<Item = usize> + '_ {
        let queues = self.queues.clone();
        queues.filter(move |&queue| self.owner(queue) == Some(thread))
    }

    /// Call this after unlocking a queue that has come to need its thread.
    ///
    /// If the queue is changing hands, its new thread is about to lock it, or has locked it
    /// before, in which case this sees the change.
    pub(super) fn wake_for(&self, queue: usize, threads: &[impl Waker]) {
        if let Some(thread) = self.owner(queue).and_then(|owner| threads.get(owner)) {
            thread.wake();
        }
    }

    /// Shares the queues among the first `count` of `threads`.
    pub(super) fn resize(&self, count: usize, threads: &[impl Waker]) {
        let count = count.min(threads.len()).max(1);
        if self.active.swap(count, Relaxed) != count {
            threads.iter().for_each(Waker::wake);
        }
    }
}
