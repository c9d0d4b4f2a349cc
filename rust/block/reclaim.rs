// SPDX-License-Identifier: GPL-2.0

//! Keeps a process's reclaim in step with the disk that it swaps to.
//!
//! Reclaim counts no page that it has only begun to write, and scans ever further while nothing is
//! free. Unless submission makes it wait, it swaps out all of a cgroup to free 32 pages, and kills a
//! process if the disk has yet to finish any of them.

use crate::abstractions::{bindings, clock};
use kernel::task::Task;

/// As long as reclaim itself waits for writeback. The disk may be waiting for this very task.
const LONGEST_WAIT_NS: u64 = 100_000_000;
const SHORTEST_WAIT_NS: u64 = 20_000;

/// Whether the current task is reclaiming memory.
#[inline(always)]
pub(super) fn is_reclaiming() -> bool {
    // SAFETY: The current task is valid, and only itself changes this flag.
    unsafe { (*Task::current_raw()).flags & bindings::PF_MEMALLOC != 0 }
}

/// A request by which the current process swaps out memory of its own cgroup.
///
/// # Invariants
///
/// The memory of `request` is valid, though it may have ended and be another's.
pub(super) struct SwapOut {
    request: *mut bindings::request,
    /// Only compared. The request gives it up as it ends.
    bio: *mut bindings::bio,
}

impl SwapOut {
    /// The last in the chain that starts at `first`.
    ///
    /// # Safety
    ///
    /// The requests must be valid, and not have been issued. The result must not outlive their
    /// dispatch, which keeps the tag set's requests allocated.
    pub(super) unsafe fn last_of(first: *mut bindings::request) -> Option<Self> {
        let (mut request, mut last) = (first, None);
        while !request.is_null() {
            // SAFETY: By the caller's guarantee.
            unsafe {
                if bindings::is_own_swap(request) {
                    let bio = (*request).bio;
                    last = Some(Self { request, bio });
                }
                request = (*request).__bindgen_anon_1.rq_next;
            }
        }
        last
    }

    /// Sleeps until it has ended, or the process is killed.
    ///
    /// It polls, so that no completion has to look for a sleeper, and is late by a quarter at most.
    /// A folio would not do to wait for: the task may have yet to submit the rest of that.
    pub(super) fn wait(self) {
        let (start, mut waited) = (clock::now_ns(), 0);
        // SAFETY: By the type invariants.
        let is_pending = || unsafe { bindings::request_has_bio(self.request, self.bio) };
        while waited < LONGEST_WAIT_NS && is_pending() {
            // SAFETY: The tag set is one whose dispatch may sleep, and the request is no clone, so no
            // other tag set's is under way.
            if !unsafe { bindings::sleep_killable(SHORTEST_WAIT_NS.max(waited / 8)) } {
                return;
            }
            waited = clock::now_ns().wrapping_sub(start);
        }
    }
}
