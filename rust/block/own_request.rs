// SPDX-License-Identifier: GPL-2.0

//! Requests that a driver makes itself, with a user's data.

use super::{request::Payload, DiskRef, Driver, Operations, TagSet};
use crate::abstractions::{bindings, user_buffer::UserBuffer};
use core::{marker::PhantomData, mem::ManuallyDrop, ptr};
use kernel::{
    error::{from_err_ptr, to_result},
    prelude::*,
};

pub(super) type RequestData<T> = <<T as Operations>::Driver as Driver>::RequestData;

/// A request that has not been sent. While it exists its disk's limits cannot change.
///
/// # Invariants
///
/// `raw` is ours, and was allocated from a disk of `T`.
pub(super) struct Draft<T: Operations> {
    raw: *mut bindings::request,
    _driver: PhantomData<T>,
}

impl<T: Operations> Draft<T> {
    /// `flags` are `REQ_NOWAIT` and `REQ_POLLED`.
    pub(super) fn new(
        disk: &DiskRef<T>,
        to_device: bool,
        flags: bindings::blk_opf_t,
    ) -> Result<Self> {
        let op = match to_device {
            true => bindings::req_op_REQ_OP_DRV_OUT,
            false => bindings::req_op_REQ_OP_DRV_IN,
        };
        let patience = match flags & bindings::REQ_NOWAIT {
            0 => 0,
            _ => bindings::BLK_MQ_REQ_NOWAIT,
        };
        // SAFETY: The queue is valid, and refuses the allocation once the disk is removed.
        let raw = unsafe { bindings::blk_mq_alloc_request(disk.queue(), op | flags, patience) };
        Ok(Self {
            raw: from_err_ptr(raw)?,
            _driver: PhantomData,
        })
    }

    pub(super) fn as_raw(&self) -> *mut bindings::request {
        self.raw
    }

    pub(super) fn attach(&mut self, buffer: &UserBuffer) -> Result {
        if buffer.length == 0 {
            return Ok(());
        }
        // SAFETY: The request is ours, and the user's addresses are checked by the callee.
        to_result(unsafe {
            bindings::blk_rq_map_user_io(
                self.raw,
                ptr::null_mut(),
                buffer.address.as_mut_ptr(),
                buffer.length,
                bindings::GFP_KERNEL,
                buffer.vectored,
                0,
                false,
                buffer.to_device.into(),
            )
        })
    }

    /// Gives up the request, with what `describe` makes of the driver, the size of the data and the
    /// hardware queue. The caller is to send it, and to unmap its bio once it has ended.
    pub(super) fn finish(
        self,
        timeout_jiffies: u32,
        describe: impl FnOnce(&T, u32, usize) -> Result<RequestData<T>>,
    ) -> Result<*mut bindings::request> {
        // SAFETY: The request is ours, its payload is initialised, and it keeps the tag set and its
        // hardware queue alive.
        unsafe {
            let driver = TagSet::<T>::driver_of((*self.raw).q);
            let queue = (*(*self.raw).mq_hctx).queue_num as usize;
            *(*Payload::<T::Driver>::of(self.raw)).data_mut() =
                describe(driver, (*self.raw).__data_len, queue)?;
            (*self.raw).timeout = timeout_jiffies;
        }
        Ok(ManuallyDrop::new(self).raw)
    }
}

impl<T: Operations> Drop for Draft<T> {
    fn drop(&mut self) {
        // SAFETY: The request is ours, and any bio that it has is a user's mapping.
        unsafe {
            bindings::blk_rq_unmap_user((*self.raw).bio);
            bindings::blk_mq_free_request(self.raw);
        }
    }
}

/// Sends a request through the driver's queues and waits for it.
///
/// It reaches [`Operations::queue`] with the data from `describe`, which gets the size of the
/// buffer in bytes. A `timeout_jiffies` of zero means the disk's.
pub(crate) fn execute<T: Operations>(
    disk: &DiskRef<T>,
    buffer: &UserBuffer,
    timeout_jiffies: u32,
    describe: impl FnOnce(&T, u32) -> Result<RequestData<T>>,
) -> Result {
    let mut draft = Draft::new(disk, buffer.to_device, 0)?;
    draft.attach(buffer)?;
    let request = draft.finish(timeout_jiffies, |driver, bytes, _| describe(driver, bytes))?;
    // SAFETY: The request is ours again once it is executed, and leaves its bio to be unmapped.
    unsafe {
        let bio = (*request).bio;
        let status = bindings::blk_execute_rq(request, false);
        let unmapped = to_result(bindings::blk_rq_unmap_user(bio));
        bindings::blk_mq_free_request(request);
        to_result(bindings::blk_status_to_errno(status)).and(unmapped)
    }
}
