// SPDX-License-Identifier: GPL-2.0

//! Requests on their way from the block layer.

use super::{Driver, Request, RequestRef};
use crate::abstractions::bindings;
use core::ptr::NonNull;

/// New requests for one disk. Each is started as it is taken. Dropping the rest fails them.
///
/// # Invariants
///
/// The view is of the first in a null-terminated chain, through `rq_next`, of requests that the
/// block layer has handed to the driver and that are not started yet.
pub(crate) struct Arrivals<T: Driver>(Option<RequestRef<T>>);

impl<T: Driver> Arrivals<T> {
    /// # Safety
    ///
    /// `first` must be null or start a chain as in the invariants, which nothing else uses.
    #[inline(always)]
    pub(super) unsafe fn new(first: *mut bindings::request) -> Self {
        // SAFETY: The request is the driver's, and its payload lasts as long as the tag set.
        Self(NonNull::new(first).map(|raw| unsafe { RequestRef::new(raw) }))
    }

    #[inline(always)]
    pub(crate) fn peek(&self) -> Option<&RequestRef<T>> {
        self.0.as_ref()
    }
}

impl<T: Driver> Iterator for Arrivals<T> {
    type Item = Request<T>;

    #[inline(always)]
    fn next(&mut self) -> Option<Request<T>> {
        let raw = NonNull::new(self.0.as_ref()?.as_raw())?;
        // SAFETY: By the type invariants the link leads to the rest of the chain, and the request
        // is ours to start. Its last use left its counters at zero.
        unsafe {
            let next = (*raw.as_ptr()).__bindgen_anon_1.rq_next;
            self.0 = NonNull::new(next).map(|raw| RequestRef::new(raw));
            bindings::blk_mq_start_request(raw.as_ptr());
            Some(Request::from_raw(raw))
        }
    }
}

impl<T: Driver> Drop for Arrivals<T> {
    #[inline(always)]
    fn drop(&mut self) {
        self.for_each(drop);
    }
}
