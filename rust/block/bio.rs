// SPDX-License-Identifier: GPL-2.0

//! Bios that wait without a request, and so without a tag.

use super::SECTOR_SHIFT;
use crate::abstractions::{bindings, clock};
use core::{
    mem::{self, MaybeUninit},
    ptr::{self, NonNull},
};
use kernel::{error::from_err_ptr, task::Task};

/// Has `io.cost` credit a bio, when it ends, with what it was charged. The other flag that does so
/// would also reach an `io.latency` that was switched on meanwhile, and has not counted the bio.
const OWES_CREDIT: u16 = 1 << bindings::BIO_QOS_MERGED;

/// A bio that was taken from its request. Dropping it fails it.
///
/// # Invariants
///
/// The bio is valid, unlinked, and ours to issue or end. It has been in a request of its block
/// device, which its submitter keeps open until it ends.
pub(crate) struct Bio(NonNull<bindings::bio>);

impl Bio {
    /// Gives the bio a new request, and sends that to the driver. May sleep until a tag is free and
    /// the disk is not frozen.
    ///
    /// `submit_bio` would have `io.max`, `io.cost` and `io.stat` count it a second time.
    pub(crate) fn reissue(self) {
        let bio = self.0.as_ptr();
        // SAFETY: The bio is valid and keeps its queue alive, which refuses the allocation once the
        // disk is removed.
        let request = from_err_ptr(unsafe {
            bindings::blk_mq_alloc_request((*(*bio).bi_bdev).bd_queue, request_flags(bio), 0)
        });
        mem::forget(self);
        let Ok(request) = request else {
            // SAFETY: The bio is ours to end, and this may sleep.
            return unsafe { bindings::fail_bio_without_request(bio) };
        };
        // SAFETY: The request is new, ours and of the bio's queue and operation. The bio is ours,
        // and is either passed on with the request or ended while that pins the queue's policies.
        unsafe {
            if attach(request, bio) {
                start_statistics(request);
                send(request);
            } else {
                (*bio).bi_status = bindings::BLK_STS_IOERR;
                bindings::bio_endio(bio);
                bindings::blk_mq_free_request(request);
            }
        }
    }
}

impl Drop for Bio {
    fn drop(&mut self) {
        let bio = self.0.as_ptr();
        // SAFETY: The bio is ours to end, by the type invariants.
        unsafe {
            // Without a request, nothing keeps a removal from freeing the policies.
            (*bio).bi_flags &= !OWES_CREDIT;
            (*bio).bi_status = bindings::BLK_STS_IOERR;
            bindings::bio_endio(bio);
        }
    }
}

/// The flags that the block layer gives the request of `bio` outside a flush sequence.
///
/// # Safety
///
/// `bio` must be valid.
unsafe fn request_flags(bio: *mut bindings::bio) -> bindings::blk_opf_t {
    // SAFETY: By the caller's guarantee.
    let flags = unsafe { (*bio).bi_opf } & !bindings::REQ_PREFLUSH;
    match flags & bindings::REQ_RAHEAD {
        0 => flags,
        _ => flags | bindings::REQ_FAILFAST_MASK,
    }
}

/// Makes `bio` the content of `request`, unless a format has since made it too large for the
/// device. A limit that only the user has lowered does not concern I/O that was under way.
///
/// # Safety
///
/// Both must be the caller's. `request` must be new, and of the queue and the operation of `bio`.
unsafe fn attach(request: *mut bindings::request, bio: *mut bindings::bio) -> bool {
    // SAFETY: By the caller's guarantee. The limits do not change while a request exists, and only
    // a bio that has pages is walked.
    unsafe {
        let limits = &raw const (*(*request).q).limits;
        (*request).__sector = (*bio).bi_iter.bi_sector;
        let (most_sectors, segments) = match (*bio).bi_opf & bindings::REQ_OP_MASK {
            bindings::req_op_REQ_OP_READ | bindings::req_op_REQ_OP_WRITE => {
                return bindings::blk_rq_append_bio(request, bio) == 0;
            }
            bindings::req_op_REQ_OP_DISCARD => ((*limits).max_hw_discard_sectors, 1),
            bindings::req_op_REQ_OP_WRITE_ZEROES => ((*limits).max_write_zeroes_sectors, 0),
            _ => return false,
        };
        let bytes = (*bio).bi_iter.bi_size;
        if bytes >> SECTOR_SHIFT > most_sectors {
            return false;
        }
        ((*request).bio, (*request).biotail) = (bio, bio);
        ((*request).__data_len, (*request).nr_phys_segments) = (bytes, segments);
    }
    true
}

/// Has `iostat` count `request`, as the block layer's private `blk_account_io_start` does.
///
/// # Safety
///
/// `request` must be the caller's, have a bio, and be sent next.
unsafe fn start_statistics(request: *mut bindings::request) {
    // SAFETY: By the caller's guarantee. Ending the request takes it off the count of `part`.
    unsafe {
        // `io.cost` reads this even if there are no statistics.
        (*request).start_time_ns = clock::now_ns();
        if (*(*request).q).limits.features & bindings::BLK_FEAT_IO_STAT != 0 {
            (*request).rq_flags |= bindings::RQF_IO_STAT;
            (*request).part = (*(*request).bio).bi_bdev;
            let op = (*request).cmd_flags & bindings::REQ_OP_MASK;
            let now = (&raw const bindings::jiffies).read_volatile();
            bindings::bdev_start_io_acct((*request).part, op, now);
        }
    }
}

/// Sends `request` through a plug, which minds an elevator that may have come meanwhile.
///
/// # Safety
///
/// `request` must be the caller's and complete, and is not afterwards.
unsafe fn send(request: *mut bindings::request) {
    let mut plug = MaybeUninit::<bindings::blk_plug>::uninit();
    // SAFETY: After the first call the task has a plug, which only it uses: ours, which stays in
    // place until it is finished, or one further up its stack.
    unsafe {
        bindings::blk_start_plug(plug.as_mut_ptr());
        let plugged = (*Task::current_raw()).plug;
        (*plugged).multiple_queues |= (*plugged).rq_count != 0;
        (*plugged).has_elevator |= (*request).rq_flags & bindings::RQF_SCHED_TAGS != 0;
        (*plugged).rq_count = (*plugged).rq_count.saturating_add(1);
        bindings::rq_list_add_tail(&raw mut (*plugged).mq_list, request);
        bindings::blk_finish_plug(plug.as_mut_ptr());
    }
}

/// A first-in, first-out list of bios.
///
/// # Invariants
///
/// The list is well formed and owns its bios, each of which is a valid [`Bio`] once unlinked.
#[derive(Default)]
pub(crate) struct BioList(bindings::bio_list);

// SAFETY: Any CPU may submit or end a bio.
unsafe impl Send for BioList {}

impl BioList {
    /// Takes the bios of `request`, which can then end without ending them.
    ///
    /// # Safety
    ///
    /// `request` must be the caller's, with no part of it completed and no owner but its bios.
    pub(super) unsafe fn take_from(&mut self, request: *mut bindings::request) {
        // SAFETY: By the caller's guarantee. The bios are then the last of this list, and so ours.
        unsafe {
            let mut bio = (*request).bio;
            bindings::blk_steal_bios(&mut self.0, request);
            while !bio.is_null() {
                (*bio).bi_flags |= OWES_CREDIT;
                bio = (*bio).bi_next;
            }
            // Else `io.cost` would take the empty request for a very fast one.
            #[cfg(CONFIG_BLK_RQ_ALLOC_TIME)]
            {
                (*request).alloc_time_ns = 0;
            }
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.head.is_null()
    }

    pub(crate) fn pop(&mut self) -> Option<Bio> {
        let bio = NonNull::new(self.0.head)?;
        // SAFETY: The list owns the bio.
        self.0.head = unsafe { ptr::replace(&raw mut (*bio.as_ptr()).bi_next, ptr::null_mut()) };
        if self.0.head.is_null() {
            self.0.tail = ptr::null_mut();
        }
        Some(Bio(bio))
    }
}

impl Drop for BioList {
    fn drop(&mut self) {
        while self.pop().is_some() {}
    }
}
