// SPDX-License-Identifier: GPL-2.0

//! A driver's own requests, made and completed through io_uring commands on a character device.
//!
//! C header: `include/linux/io_uring/cmd.h`

use super::{
    own_request::{Draft, RequestData},
    Batch, DiskRef, Operations, TagSet,
};
use crate::abstractions::{
    bindings, chardev,
    uring::{device_of, Command, QUEUED},
    user_buffer::UserBuffer,
};
use core::{marker::PhantomData, mem::MaybeUninit, ops::Deref, ptr};
use kernel::{
    error::{from_result, to_result},
    prelude::*,
    sync::Arc,
};

/// A character device that takes commands for a disk.
pub(crate) trait Commands: chardev::Operations {
    type Operations: Operations;
    /// Where the driver leaves a command's outcome.
    type Answer: Send + Sync;

    /// Always the same one.
    fn disk(&self) -> &DiskRef<Self::Operations>;

    /// Fails, or returns what [`Call::submit`] gives.
    fn command<'a>(&self, call: Call<'a, Self>) -> Result<Submitted<'a>>;

    /// The status and the result for the completion entry of a request that has succeeded.
    fn outcome(answer: &Self::Answer) -> (i32, u64);
}

/// Proof that a command has been submitted.
pub(crate) struct Submitted<'a>(PhantomData<fn(&'a ()) -> &'a ()>);

/// Why a command has not been submitted, and the command again.
pub(crate) type Refused<'a, C> = (Error, Call<'a, C>);

/// A command for a disk.
///
/// # Invariants
///
/// `command` is being issued to `device`.
pub(crate) struct Call<'a, C> {
    command: Command<'a>,
    device: &'a C,
}

impl<'a, C> Deref for Call<'a, C> {
    type Target = Command<'a>;

    fn deref(&self) -> &Command<'a> {
        &self.command
    }
}

/// What a submitted command keeps in its `pdu`.
struct Pending<A> {
    /// From `Arc::into_raw`.
    answer: *const A,
    bio: *mut bindings::bio,
    /// The hardware queue, if it is a polled one.
    polled: Option<u32>,
    status: bindings::blk_status_t,
}

impl<A> Pending<A> {
    /// # Safety
    ///
    /// `command` must be valid.
    unsafe fn of(command: *mut bindings::io_uring_cmd) -> *mut Self {
        const { assert!(size_of::<Self>() <= 32) };
        const { assert!(core::mem::offset_of!(bindings::io_uring_cmd, pdu) % align_of::<Self>() == 0) };
        // SAFETY: By the caller's guarantee.
        unsafe { (&raw mut (*command).pdu).cast() }
    }
}

impl<'a, C: Commands> Call<'a, C> {
    fn draft(&self, buffer: &UserBuffer) -> Result<Draft<C::Operations>> {
        let mut flags = if self.may_sleep() {
            0
        } else {
            bindings::REQ_NOWAIT
        };
        if self.flags & bindings::IO_URING_F_IOPOLL != 0 {
            flags |= bindings::REQ_POLLED;
        }
        let mut draft = Draft::new(self.device.disk(), buffer.to_device, flags)?;
        if buffer.length == 0 || !buffer.vectored && !self.is_registered() {
            return draft.attach(buffer).map(|()| draft);
        }
        let memory = self.import(buffer)?;
        // SAFETY: The request is ours. It takes a user's pages for itself, and the command keeps
        // registered ones until it is done.
        to_result(unsafe {
            bindings::blk_rq_map_user_iov(
                self.device.disk().queue(),
                draft.as_raw(),
                ptr::null_mut(),
                &memory.iter,
                bindings::GFP_KERNEL,
            )
        })?;
        Ok(draft)
    }

    /// As [`execute`](super::execute), but the request's end completes the command, and `describe`
    /// also gets its hardware queue.
    pub(crate) fn submit(
        self,
        buffer: &UserBuffer,
        timeout_jiffies: u32,
        answer: &Arc<C::Answer>,
        describe: impl FnOnce(&C::Operations, u32, usize) -> Result<RequestData<C::Operations>>,
    ) -> Result<Submitted<'a>, Refused<'a, C>> {
        let draft = self.draft(buffer);
        let request = match draft.and_then(|draft| draft.finish(timeout_jiffies, describe)) {
            Ok(request) => request,
            Err(error) => return Err((error, self)),
        };
        // SAFETY: The request and the command are ours until the request is sent. From then on
        // `ended` has both.
        unsafe {
            Pending::of(self.raw).write(Pending {
                answer: Arc::into_raw(answer.clone()),
                bio: (*request).bio,
                polled: bindings::blk_rq_is_poll(request).then(|| (*(*request).mq_hctx).queue_num),
                status: 0,
            });
            (*request).end_io_data = self.raw.cast();
            (*request).end_io = Some(Callbacks::<C>::ended);
            // Without a plug, a worker would dispatch it, as the tag set is one that may block.
            let mut plug = MaybeUninit::uninit();
            bindings::blk_start_plug(plug.as_mut_ptr());
            bindings::blk_execute_rq_nowait(request, false);
            bindings::blk_finish_plug(plug.as_mut_ptr());
        }
        Ok(Submitted(PhantomData))
    }
}

/// For [`chardev::Operations::COMMANDS`].
pub(crate) const fn hooks<C: Commands>() -> Option<chardev::CommandHooks<C>> {
    Some(chardev::CommandHooks {
        issue: Callbacks::<C>::issue,
        poll: Some(Callbacks::<C>::poll),
        _device: PhantomData,
    })
}

/// Each gets a command on an open file of a `C`; all but `issue` get one that was submitted.
struct Callbacks<C>(PhantomData<C>);

#[allow(clippy::missing_safety_doc)]
impl<C: Commands> Callbacks<C> {
    unsafe extern "C" fn issue(raw: *mut kernel::bindings::io_uring_cmd, flags: c_uint) -> c_int {
        from_result(|| {
            // SAFETY: See the `impl`.
            let (command, device) =
                unsafe { (Command::new(raw, flags)?, device_of::<C>(raw.cast())) };
            let Submitted(_) = device.command(Call { command, device })?;
            Ok(QUEUED)
        })
    }

    /// The request may have ended on another CPU, so this goes by its hardware queue alone.
    unsafe extern "C" fn poll(
        raw: *mut kernel::bindings::io_uring_cmd,
        batch: *mut bindings::io_comp_batch,
        _: c_uint,
    ) -> c_int {
        // SAFETY: `polled` does not change, and the command stays valid during this call. A user
        // of the queue keeps the disk from being removed, and so the tag set alive. A batch that is
        // passed is the callee's alone.
        unsafe {
            let Some(index) = (*Pending::<C::Answer>::of(raw.cast())).polled else {
                return 0;
            };
            let queue = device_of::<C>(raw.cast()).disk().queue();
            let users = &raw mut (*queue).q_usage_counter;
            if !bindings::percpu_ref_tryget(users) {
                return 0;
            }
            let driver = TagSet::<C::Operations>::driver_of(queue);
            let found = match batch.cast::<Batch>().as_mut() {
                Some(batch) => driver.poll(index as usize, batch),
                None => Batch::scope(|batch| driver.poll(index as usize, batch)),
            };
            bindings::percpu_ref_put(users);
            found.try_into().unwrap_or(c_int::MAX)
        }
    }

    unsafe extern "C" fn ended(
        request: *mut bindings::request,
        status: bindings::blk_status_t,
        _: *const bindings::io_comp_batch,
    ) -> bindings::rq_end_io_ret {
        // SAFETY: `submit` left the command with the request, and nobody else uses `status` yet.
        unsafe {
            let command = (*request).end_io_data.cast();
            (*Pending::<C::Answer>::of(command)).status = status;
            bindings::io_uring_cmd_do_in_task_lazy(command, Some(Self::complete));
        }
        bindings::rq_end_io_ret_RQ_END_IO_FREE
    }

    /// Runs in the submitter, since unmapping may sleep or copy.
    unsafe extern "C" fn complete(work: bindings::io_tw_req, _: bindings::io_tw_token_t) {
        // SAFETY: This runs once for a command whose request has ended, and takes what it kept.
        unsafe {
            let command = bindings::io_uring_cmd_from_tw(work);
            let pending = Pending::<C::Answer>::of(command).read();
            let answer = Arc::from_raw(pending.answer);
            let unmapped = bindings::blk_rq_unmap_user(pending.bio);
            let (status, result) = match (bindings::blk_status_to_errno(pending.status), unmapped) {
                (0, 0) => C::outcome(&answer),
                (0, error) | (error, _) => (error, 0),
            };
            bindings::io_uring_cmd_done_in_task(command, status, result);
        }
    }
}
