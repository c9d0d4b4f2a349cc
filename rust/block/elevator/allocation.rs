// SPDX-License-Identifier: GPL-2.0

//! A request that is about to get a tag.

use crate::abstractions::{bindings, block::reclaim};
use kernel::task::Task;

/// # Invariants
///
/// The current task is allocating a request with this data, whose hardware context is set.
pub(crate) struct Allocation<'a>(pub(super) &'a mut bindings::blk_mq_alloc_data);

impl Allocation<'_> {
    /// The least `shallow_depth` that is ever set.
    pub(super) const LEAST_DEPTH: u32 = 1;

    fn has_flag(&self, flags: bindings::blk_opf_t) -> bool {
        self.0.cmd_flags & flags != 0
    }

    #[inline]
    pub(crate) fn hardware_queue(&self) -> usize {
        // SAFETY: By the type invariants.
        unsafe { (*self.0.hctx).queue_num as usize }
    }

    /// Whether the current task may sleep.
    #[inline]
    pub(crate) fn may_wait(&self) -> bool {
        self.0.flags & bindings::BLK_MQ_REQ_NOWAIT == 0
    }

    /// Whether it may be for a stacking driver's clone, which is never split. A few other requests
    /// look the same, such as a zone append that must not sleep.
    #[inline]
    pub(super) fn may_be_clone(&self) -> bool {
        self.has_flag(bindings::REQ_NOMERGE) && !self.may_wait()
    }

    pub(crate) fn is_metadata(&self) -> bool {
        self.has_flag(bindings::REQ_META | bindings::REQ_PRIO)
    }

    /// Whether everybody may be waiting for it: it is part of a commit, or frees memory.
    pub(crate) fn is_vital(&self) -> bool {
        reclaim::is_reclaiming()
            || self.has_flag(bindings::REQ_PREFLUSH | bindings::REQ_SWAP)
            || self.has_flag(bindings::REQ_META) && self.has_flag(bindings::REQ_SYNC)
    }

    /// How many requests, for any disk, the current task has yet to insert.
    pub(crate) fn plugged(&self) -> u32 {
        // SAFETY: Only the current task uses its plug.
        unsafe { (*Task::current_raw()).plug.as_ref() }.map_or(0, |plug| plug.rq_count.into())
    }

    /// Has the current task insert those. It may be preempted, but waits for nothing.
    pub(crate) fn unplug(&mut self) {
        if self.plugged() != 0 {
            // SAFETY: The block layer flushes the plug in the same way when it finds no tag. A task
            // that submits a bio may be scheduled out, even with `REQ_NOWAIT`.
            unsafe { bindings::io_schedule() };
        }
    }

    /// How many of the hardware queue's tags are taken, by anybody who draws on them.
    pub(crate) fn tags_taken(&self) -> u32 {
        // SAFETY: By the type invariants the task has entered the queue, which keeps its elevator
        // and so these tags.
        unsafe { bindings::sbitmap_weight(&raw const (*(*self.0.hctx).sched_tags).bitmap_tags.sb) }
    }

    /// How many tags it takes at most.
    #[inline]
    pub(crate) fn tags_wanted(&self) -> u32 {
        self.0.nr_tags
    }

    /// Has it take no tags for later requests.
    pub(crate) fn take_one(&mut self) {
        self.0.nr_tags = 1;
    }

    /// Has it make do with one certain tag, or fail, if it may not wait.
    pub(crate) fn refuse(&mut self) {
        self.0.shallow_depth = Self::LEAST_DEPTH;
    }
}
