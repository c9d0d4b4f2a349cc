// SPDX-License-Identifier: GPL-2.0

//! A queue of requests that needs no memory of its own.

use super::{view::field, Batch, Driver, Part, Request, RequestRef};
use crate::abstractions::bindings;
use core::ptr::{self, NonNull};

/// A first-in, first-out list, linked through the requests.
///
/// # Invariants
///
/// `head` starts a null-terminated chain through `rq_next` that ends at `tail`.
/// The list holds one [`Part`] of each request on it, and only the first
/// request can have other parts, in which case `front_is_shared` is set.
pub(crate) struct RequestList<T: Driver> {
    head: Option<RequestRef<T>>,
    tail: *mut bindings::request,
    front_is_shared: bool,
}

// SAFETY: The list owns its requests, which are `Send`.
unsafe impl<T: Driver> Send for RequestList<T> {}

// The requests do not point back at the list.
impl<T: Driver> Unpin for RequestList<T> {}

impl<T: Driver> Default for RequestList<T> {
    #[inline]
    fn default() -> Self {
        Self {
            head: None,
            tail: ptr::null_mut(),
            front_is_shared: false,
        }
    }
}

impl<T: Driver> RequestList<T> {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.head.is_none()
    }

    #[inline]
    pub(crate) fn front(&self) -> Option<&RequestRef<T>> {
        self.head.as_ref()
    }

    #[inline]
    pub(crate) fn push(&mut self, request: Request<T>) {
        let raw = request.into_raw();
        // SAFETY: The link of a request is its owner's to use, and a list that is not empty has a
        // valid `tail`. The list now owns the request, which upholds the view's invariants.
        unsafe {
            (*raw.as_ptr()).__bindgen_anon_1.rq_next = ptr::null_mut();
            match self.head {
                None => self.head = Some(RequestRef::new(raw)),
                Some(_) => (*self.tail).__bindgen_anon_1.rq_next = raw.as_ptr(),
            }
        }
        self.tail = raw.as_ptr();
    }

    /// Takes a further part of the first request, which stays on the list.
    pub(crate) fn share_front(&mut self) -> Option<Part<T>> {
        let front = self.head.as_ref()?;
        self.front_is_shared = true;
        // SAFETY: The list holds a part of the request.
        Some(unsafe { front.add_part() })
    }

    /// Removes the first request and returns the list's part of it.
    #[inline]
    pub(crate) fn pop_part(&mut self) -> Option<Part<T>> {
        let front = self.head.take()?;
        // SAFETY: The request is on the list, so its link is null or another request on it.
        self.head = unsafe {
            NonNull::new((*front.as_raw()).__bindgen_anon_1.rq_next).map(|raw| RequestRef::new(raw))
        };
        self.front_is_shared = false;
        Some(Part(front))
    }

    /// Removes the first request, unless a part of it has been handed out.
    #[inline]
    pub(crate) fn pop(&mut self) -> Option<Request<T>> {
        if self.front_is_shared {
            return None;
        }
        let raw = NonNull::new(core::mem::ManuallyDrop::new(self.pop_part()?).as_raw())?;
        // SAFETY: The request was not shared since it was pushed as a `Request`.
        Some(unsafe { Request::from_raw(raw) })
    }

    /// Empties the list. Requests that `have_succeeded` end so, and the `rest` gets the others.
    #[inline(always)]
    pub(crate) fn end_all(
        &mut self,
        batch: &mut Batch,
        have_succeeded: impl Fn(&RequestRef<T>) -> bool,
        mut rest: impl FnMut(Request<T>, &mut Batch),
    ) {
        let mut next = self.pop();
        let without_unmap = next.as_ref().and_then(Request::queue_without_unmap);
        let without_unmap = without_unmap.unwrap_or(ptr::null_mut());
        while let Some(request) = next {
            if have_succeeded(&request) {
                let may_need_unmap = field!(request, q) != without_unmap;
                // SAFETY: The requests of one queue have one mapper, and all on the list were mapped
                // before that was asked. They keep their queue's address from being used again.
                unsafe { request.succeed_with(may_need_unmap, batch) };
            } else {
                rest(request, batch);
            }
            next = self.pop();
        }
    }
}

impl<T: Driver> Drop for RequestList<T> {
    #[inline]
    fn drop(&mut self) {
        while self.pop_part().is_some() {}
    }
}
