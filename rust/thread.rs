// SPDX-License-Identifier: GPL-2.0

//! Kernel threads, and what they sleep on.
//!
//! C headers: `include/linux/kthread.h`, `include/linux/completion.h`

use super::bindings;
use kernel::{
    error::from_err_ptr,
    fmt,
    prelude::*,
    str::CString,
    sync::{
        atomic::{Acquire, Atomic, Full, Release},
        Arc,
    },
    time::msecs_to_jiffies,
    types::Opaque,
};

/// A flag that one waiter sleeps on. Signals that nobody has waited for yet count as one.
#[pin_data]
pub(crate) struct Wakeup {
    pending: Atomic<u32>,
    #[pin]
    completion: Opaque<bindings::completion>,
}

// SAFETY: A completion has a lock of its own, and belongs to no thread.
unsafe impl Send for Wakeup {}
// SAFETY: As above.
unsafe impl Sync for Wakeup {}

impl Wakeup {
    pub(crate) fn new() -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            pending: Atomic::new(0),
            // SAFETY: `slot` is pinned and valid for writes.
            completion <- Opaque::ffi_init(|slot| unsafe { bindings::init_completion(slot) }),
        })
    }

    /// Allocates `count` of them.
    pub(crate) fn several(count: usize) -> Result<Pin<KBox<[Self]>>> {
        KBox::pin_slice(|_| Self::new(), count, GFP_KERNEL)
    }

    /// Wakes the waiter, who then sees all that was written before. Works in any context.
    pub(crate) fn signal(&self) {
        if self.pending.xchg(1, Full) == 0 {
            // SAFETY: The completion is initialised.
            unsafe { bindings::complete(self.completion.get()) };
        }
    }

    fn consume_if(&self, signalled: bool) {
        if signalled {
            self.pending.xchg(0, Full);
        }
    }

    /// Sleeps until signalled or for `timeout_ms`. A signal to the task does not end the wait.
    pub(crate) fn wait(&self, timeout_ms: u32) {
        let timeout = msecs_to_jiffies(timeout_ms);
        // SAFETY: The completion is initialised.
        let left = unsafe { bindings::wait_for_completion_timeout(self.completion.get(), timeout) };
        self.consume_if(left != 0);
    }

    /// As [`Self::wait`], for a kernel thread that has nothing to do: it adds nothing to the load
    /// and may sleep for ever.
    pub(crate) fn idle(&self, timeout_ms: Option<u32>) {
        let timeout = timeout_ms.map_or(isize::MAX as usize, msecs_to_jiffies);
        // SAFETY: The completion is initialised.
        let left = unsafe {
            bindings::wait_for_completion_interruptible_timeout(self.completion.get(), timeout)
        };
        self.consume_if(left > 0);
    }
}

/// What a [`Thread`] does.
pub(crate) trait Job: Send + Sync + 'static {
    /// Runs until `stop` is requested.
    fn run(&self, stop: &Stop);

    /// Makes `run` look at `stop`.
    fn wake(&self);
}

/// Tells a [`Job`] to return.
pub(crate) struct Stop(Atomic<bool>);

impl Stop {
    pub(crate) fn requested(&self) -> bool {
        self.0.load(Acquire)
    }
}

struct Shared<J> {
    job: J,
    stop: Stop,
}

/// A kernel thread. Dropping it stops the job and waits for it.
///
/// # Invariants
///
/// `task` is a kernel thread on which we hold a reference, and whose argument is `shared`.
pub(crate) struct Thread<J: Job> {
    task: *mut bindings::task_struct,
    shared: Arc<Shared<J>>,
}

// SAFETY: Any thread may stop a kernel thread, and the job is `Send` and `Sync`.
unsafe impl<J: Job> Send for Thread<J> {}
// SAFETY: A shared `Thread` offers nothing.
unsafe impl<J: Job> Sync for Thread<J> {}

impl<J: Job> Thread<J> {
    pub(crate) fn spawn(name: fmt::Arguments<'_>, job: J) -> Result<Self> {
        let name = CString::try_from_fmt(name)?;
        let stop = Stop(Atomic::new(false));
        let shared = Arc::new(Shared { job, stop }, GFP_KERNEL)?;
        // SAFETY: The format takes one string. `shared` outlives the thread, as `drop` waits.
        let task = from_err_ptr(unsafe {
            bindings::kthread_create_on_node(
                Some(Self::main),
                Arc::as_ptr(&shared).cast_mut().cast(),
                bindings::NUMA_NO_NODE,
                c"%s".as_char_ptr(),
                name.as_char_ptr(),
            )
        })?;
        // SAFETY: The new thread cannot exit before it is woken.
        unsafe {
            bindings::get_task_struct(task);
            bindings::wake_up_process(task);
        }
        Ok(Self { task, shared })
    }

    /// # Safety
    ///
    /// `shared` must point to a `Shared<J>` that outlives the call.
    unsafe extern "C" fn main(shared: *mut c_void) -> c_int {
        // SAFETY: By the caller's guarantee.
        let shared = unsafe { &*shared.cast::<Shared<J>>() };
        shared.job.run(&shared.stop);
        0
    }
}

impl<J: Job> Drop for Thread<J> {
    fn drop(&mut self) {
        self.shared.stop.0.store(true, Release);
        self.shared.job.wake();
        // SAFETY: By the type invariants. This waits for the thread and drops our reference.
        unsafe { bindings::kthread_stop_put(self.task) };
    }
}
