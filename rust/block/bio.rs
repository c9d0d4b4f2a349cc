// SPDX-License-Identifier: GPL-2.0

//! Bios that wait without a request, and so without a tag.

use crate::abstractions::bindings;
use core::{
    mem::ManuallyDrop,
    ptr::{self, NonNull},
};

/// A bio that was taken from its request. Dropping it fails it.
///
/// # Invariants
///
/// The bio is valid, unlinked, and ours to submit or end. Its submitter keeps
/// its block device open until it ends.
pub(crate) struct Bio(NonNull<bindings::bio>);

impl Bio {
    /// Submits the bio again. May sleep until a tag is free.
    pub(crate) fn resubmit(self) {
        // SAFETY: The bio is ours to submit, by the type invariants.
        unsafe { bindings::submit_bio_noacct(ManuallyDrop::new(self).0.as_ptr()) };
    }
}

impl Drop for Bio {
    fn drop(&mut self) {
        // SAFETY: The bio is ours to end, by the type invariants.
        unsafe {
            (*self.0.as_ptr()).bi_status = bindings::BLK_STS_IOERR;
            bindings::bio_endio(self.0.as_ptr());
        }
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
    pub(super) fn as_raw(&mut self) -> *mut bindings::bio_list {
        &mut self.0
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
