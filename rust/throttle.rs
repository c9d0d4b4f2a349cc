// SPDX-License-Identifier: GPL-2.0

//! Makes tasks sleep on their return to user space, where they hold no lock.
//!
//! C header: `include/linux/task_work.h`

use super::{bindings, clock, this_module};
use core::cell::UnsafeCell;
use kernel::{
    prelude::*,
    sync::{
        atomic::{Acquire, Atomic, Relaxed, Release},
        Arc, ArcBorrow,
    },
    task::Task,
    types::Opaque,
};

/// A task looks for a free slot among this many, and is not delayed if there is none. It needs one
/// only until it has returned.
const WAYS: usize = 8;
const SET_BITS: u32 = 4;

/// A shorter delay is not worth a tick's sleep. It is left to add up.
const LEAST_NS: u64 = 1_000_000;

/// A sleeper asks again so often.
const STEP_MS: u32 = 20;

/// Only a fatal signal ends a sleep this soon, so that a timer is no way round it.
const UNINTERRUPTED_NS: u64 = 1_000_000_000;

/// Some task has had a callback.
static IS_USED: Atomic<bool> = Atomic::new(false);

/// Whether this is a task that can be made to sleep on its return to user space.
pub(crate) fn can_delay() -> bool {
    // SAFETY: This only reads the current task.
    unsafe { bindings::can_delay_current() }
}

/// Has the current task return soon, if it is in `copy_file_range`. It should have copied something.
pub(crate) fn cut_copy_short() {
    if can_delay() {
        // SAFETY: The task is a process, and so has a system call's registers.
        unsafe { bindings::cut_copy_short() };
    }
}

/// What decides how long tasks sleep.
pub(crate) trait Delays: Send + Sync + 'static {
    /// Why a task sleeps.
    type Cause: Copy + Send;

    /// How much longer it has to, at least.
    fn remaining_ns(&self, cause: Self::Cause) -> u64;
}

type Pending<T> = (Arc<Throttle<T>>, <T as Delays>::Cause);

/// # Invariants
///
/// The task whose address is in `task` owns `work` and `pending`. While `work` is queued on it,
/// `pending` keeps the slot alive, and there is a reference on the module.
#[repr(C)]
struct Slot<T: Delays> {
    work: Opaque<bindings::callback_head>,
    task: Atomic<usize>,
    pending: UnsafeCell<Option<Pending<T>>>,
}

/// Delays tasks without an allocation.
pub(crate) struct Throttle<T: Delays> {
    delays: Arc<T>,
    slots: KVec<Slot<T>>,
}

// SAFETY: A slot has one owner at a time, and what it holds is `Send`.
unsafe impl<T: Delays> Send for Throttle<T> {}
// SAFETY: As above.
unsafe impl<T: Delays> Sync for Throttle<T> {}

impl<T: Delays> Throttle<T> {
    pub(crate) fn new(delays: Arc<T>) -> Result<Arc<Self>> {
        let mut slots = KVec::with_capacity(WAYS << SET_BITS, GFP_KERNEL)?;
        for _ in 0..WAYS << SET_BITS {
            let slot = Slot {
                work: Opaque::zeroed(),
                task: Atomic::new(0),
                pending: UnsafeCell::new(None),
            };
            slots.push(slot, GFP_KERNEL)?;
        }
        Ok(Arc::new(Self { delays, slots }, GFP_KERNEL)?)
    }

    /// Has the current process sleep for `cause` when it returns, in place of any earlier cause.
    /// Returns whether it will. Does not sleep itself.
    pub(crate) fn delay(self: ArcBorrow<'_, Self>, cause: T::Cause) -> bool {
        if !can_delay() || self.delays.remaining_ns(cause) < LEAST_NS {
            return false;
        }
        let task = Task::current_raw() as usize;
        let set = (task as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - SET_BITS);
        let ways = || self.slots.iter().skip(set as usize * WAYS).take(WAYS);
        let claim = |slot: &&Slot<T>| slot.task.cmpxchg(0, task, Acquire).is_ok();

        let queued = ways().find(|slot| slot.task.load(Relaxed) == task);
        let Some(slot) = queued.or_else(|| ways().find(claim)) else {
            return false;
        };
        // SAFETY: The current task owns the slot, and no interrupt gets here.
        unsafe { *slot.pending.get() = Some((self.into(), cause)) };
        if queued.is_some() {
            return true;
        }
        IS_USED.store(true, Relaxed);
        // SAFETY: The work is ours and not queued, and `pending` keeps it alive. The helper takes
        // a reference on the module if it succeeds.
        let is_queued = unsafe { bindings::run_on_return(slot.work.get(), Some(Self::run)) };
        if !is_queued {
            // SAFETY: The current task still owns the slot, and `self` keeps it alive.
            drop(unsafe { Self::vacate(slot) });
        }
        is_queued
    }

    /// # Safety
    ///
    /// The current task must own `slot`, whose work must not be queued.
    unsafe fn vacate(slot: *const Slot<T>) -> Option<Pending<T>> {
        // SAFETY: By the caller's guarantee. What is taken keeps the slot alive.
        unsafe {
            let pending = (*(*slot).pending.get()).take();
            (*slot).task.store(0, Release);
            pending
        }
    }

    /// # Safety
    ///
    /// `work` must have been queued by [`Self::delay`], and be run by its task.
    unsafe extern "C" fn run(work: *mut bindings::callback_head) {
        // SAFETY: The work is the first field of a slot that this task owns, and has been dequeued.
        if let Some((this, cause)) = unsafe { Self::vacate(work.cast()) } {
            this.sleep(cause);
        }
        // SAFETY: The work had this reference. `Unloading` waits for the return from here.
        unsafe { bindings::module_put(this_module()) };
    }

    fn sleep(&self, cause: T::Cause) {
        let start = clock::now_ns();
        loop {
            let slept = clock::now_ns().wrapping_sub(start);
            let left = self.delays.remaining_ns(cause);
            let ms = left.div_ceil(1_000_000).min(STEP_MS.into()) as u32;
            // SAFETY: Task work may sleep.
            if ms == 0 || !unsafe { bindings::sleep_for_io(ms, slept > UNINTERRUPTED_NS) } {
                return;
            }
        }
    }
}

/// The module must own one of these. Dropping it waits for tasks that have given up their
/// reference on the module and have yet to leave its code.
pub(crate) struct Unloading;

impl Drop for Unloading {
    fn drop(&mut self) {
        if IS_USED.load(Relaxed) {
            // SAFETY: This has no requirement but that the caller may sleep.
            unsafe { bindings::synchronize_rcu_tasks() };
        }
    }
}
