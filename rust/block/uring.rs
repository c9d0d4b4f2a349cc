// SPDX-License-Identifier: GPL-2.0

//! A driver's own requests, made and completed through io_uring commands on a character device.
//!
//! C header: `include/linux/io_uring/cmd.h`

use super::{own_request::Draft, Batch, DiskRef, Operations, TagSet, UserBuffer};
use crate::abstractions::{bindings, chardev};
use core::{marker::PhantomData, mem::MaybeUninit, ptr};
use kernel::{
    error::{from_result, to_result},
    prelude::*,
    sync::Arc,
};

/// What a submission entry of 128 bytes has for its command.
const PAYLOAD_BYTES: usize = 80;

/// A character device that takes commands for a disk.
pub(crate) trait Commands: chardev::Operations {
    type Driver: Operations;
    /// Where the driver leaves a command's outcome.
    type Answer: Send + Sync;

    /// Always the same one.
    fn disk(&self) -> &DiskRef<Self::Driver>;

    /// Fails, or returns what [`Call::submit`] gives.
    fn command<'a>(&self, call: Call<'a, Self>) -> Result<Submitted<'a>>;

    /// The status and the result for the completion entry of a request that has succeeded.
    fn outcome(answer: &Self::Answer) -> (i32, u64);
}

/// Proof that a command has been submitted.
pub(crate) struct Submitted<'a>(PhantomData<fn(&'a ()) -> &'a ()>);

/// Why a command has not been submitted, and the command again.
pub(crate) type Refused<'a, C> = (Error, Call<'a, C>);

/// A command that io_uring is issuing.
///
/// # Invariants
///
/// `raw` is being issued with `flags` to `device`, from a ring with large entries.
pub(crate) struct Call<'a, C> {
    raw: *mut bindings::io_uring_cmd,
    flags: c_uint,
    device: &'a C,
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
    /// As an ioctl of this number would be.
    pub(crate) fn as_ioctl(&self) -> chardev::Ioctl {
        // SAFETY: The command is valid, and keeps its file open.
        let (number, mode) = unsafe { ((*self.raw).cmd_op, (*(*self.raw).file).f_mode) };
        chardev::Ioctl {
            number,
            argument: UserPtr::from_addr(0),
            open_for_write: mode & bindings::FMODE_WRITE != 0,
            on_partition: false,
        }
    }

    /// A copy, as the process may change the entry at any time.
    pub(crate) fn payload(&self) -> [u8; PAYLOAD_BYTES] {
        // SAFETY: A large entry has so many bytes, aligned for words, while it is being issued.
        let words: [u64; PAYLOAD_BYTES / 8] =
            unsafe { ptr::read_volatile(bindings::io_uring_cmd_payload(self.raw).cast()) };
        // SAFETY: The sizes are equal, and all bytes are valid.
        unsafe { core::mem::transmute(words) }
    }

    /// The pointer in a 64-bit field. A worker thread is in no system call, and its saved registers
    /// can pass for those of a 32-bit one, so the ring has to tell.
    pub(crate) fn pointer(&self, address: u64) -> UserPtr {
        UserPtr::from_addr(match self.flags & bindings::IO_URING_F_COMPAT {
            0 => address as usize,
            _ => address as u32 as usize,
        })
    }

    /// If not, `EAGAIN` has io_uring try again from a thread that may.
    pub(crate) fn may_sleep(&self) -> bool {
        self.flags & bindings::IO_URING_F_NONBLOCK == 0
    }

    fn draft(&self, buffer: &UserBuffer) -> Result<Draft<C::Driver>> {
        let mut flags = if self.may_sleep() {
            0
        } else {
            bindings::REQ_NOWAIT
        };
        if self.flags & bindings::IO_URING_F_IOPOLL != 0 {
            flags |= bindings::REQ_POLLED;
        }
        let mut draft = Draft::new(self.device.disk(), buffer.to_device, flags)?;
        // SAFETY: The command is valid.
        let is_registered = unsafe { (*self.raw).flags } & bindings::IORING_URING_CMD_FIXED != 0;
        if !is_registered || buffer.length == 0 {
            return draft.attach(buffer).map(|()| draft);
        }
        let mut iter = MaybeUninit::<bindings::iov_iter>::uninit();
        // SAFETY: The import checks the range and initialises `iter`, whose pages the command keeps
        // until it is done. The request is ours.
        unsafe {
            to_result(bindings::io_uring_cmd_import(
                self.raw,
                buffer.address.as_mut_ptr(),
                buffer.length,
                buffer.vectored,
                buffer.to_device.into(),
                iter.as_mut_ptr(),
                self.flags,
            ))?;
            to_result(bindings::blk_rq_map_user_iov(
                self.device.disk().queue(),
                draft.as_raw(),
                ptr::null_mut(),
                iter.as_ptr(),
                bindings::GFP_KERNEL,
            ))?;
        }
        Ok(draft)
    }

    /// As [`DiskRef::execute`], but the request's end completes the command.
    pub(crate) fn submit(
        self,
        buffer: &UserBuffer,
        timeout_jiffies: u32,
        answer: &Arc<C::Answer>,
        describe: impl FnOnce(&C::Driver, u32) -> Result<<C::Driver as Operations>::RequestData>,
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
            bindings::blk_execute_rq_nowait(request, false);
        }
        Ok(Submitted(PhantomData))
    }
}

/// For [`chardev::Operations::COMMANDS`].
pub(crate) const fn hooks<C: Commands>() -> Option<chardev::CommandHooks<C>> {
    Some(chardev::CommandHooks {
        issue: Callbacks::<C>::issue,
        poll: Callbacks::<C>::poll,
        _device: PhantomData,
    })
}

/// Each gets a command on an open file of a `C`; all but `issue` get one that was submitted.
struct Callbacks<C>(PhantomData<C>);

#[allow(clippy::missing_safety_doc)]
impl<C: Commands> Callbacks<C> {
    unsafe fn device<'a>(command: *mut bindings::io_uring_cmd) -> &'a C {
        // SAFETY: The command keeps its file open, which holds a reference on its private data.
        unsafe { &*(*(*command).file).private_data.cast() }
    }

    unsafe extern "C" fn issue(raw: *mut kernel::bindings::io_uring_cmd, flags: c_uint) -> c_int {
        const LARGE: c_uint = bindings::IO_URING_F_SQE128 | bindings::IO_URING_F_CQE32;
        // The `kernel` crate knows the structure only by name.
        let raw = raw.cast();
        from_result(|| {
            if flags & LARGE != LARGE {
                return Err(EOPNOTSUPP);
            }
            // SAFETY: See the `impl`.
            let device = unsafe { Self::device(raw) };
            let Submitted(_) = device.command(Call { raw, flags, device })?;
            Ok(-(bindings::EIOCBQUEUED as c_int))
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
            let queue = Self::device(raw.cast()).disk().queue();
            let users = &raw mut (*queue).q_usage_counter;
            if !bindings::percpu_ref_tryget(users) {
                return 0;
            }
            let driver = TagSet::<C::Driver>::driver_of(queue);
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
