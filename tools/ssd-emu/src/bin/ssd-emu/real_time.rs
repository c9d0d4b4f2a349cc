// SPDX-License-Identifier: GPL-2.0

//! The device on the wall clock, shared between threads.
//!
//! Whichever thread brings a register access does the work that follows from it. One more thread
//! sleeps until the next completion is due, so an idle drive costs no CPU.

use ssd_emu::Device;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

struct State {
    device: Device,
    /// When the timer thread will wake by itself.
    alarm: u64,
}

pub struct RealTime {
    state: Mutex<State>,
    earlier_deadline: Condvar,
    start: Instant,
}

impl RealTime {
    pub fn new(device: Device) -> Self {
        Self {
            state: Mutex::new(State { device, alarm: 0 }),
            earlier_deadline: Condvar::new(),
            start: Instant::now(),
        }
    }

    fn now(&self) -> u64 {
        self.start.elapsed().as_nanos() as u64
    }

    /// After a panic the emulator is on its way out, and only wants the counters.
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Gives `work` the device and the time.
    pub fn with<T>(&self, work: impl FnOnce(&mut Device, u64) -> T) -> T {
        let mut state = self.lock();
        let result = work(&mut state.device, self.now());
        let deadline = state.device.next_deadline().unwrap_or(u64::MAX);
        if deadline < state.alarm {
            state.alarm = deadline;
            drop(state);
            self.earlier_deadline.notify_one();
        }
        result
    }

    /// Completes commands on time, for ever.
    pub fn keep_time(&self) -> ! {
        wake_punctually();
        let mut state = self.lock();
        loop {
            state.device.run(self.now());
            state.alarm = state.device.next_deadline().unwrap_or(u64::MAX);
            let sleep = Duration::from_nanos(state.alarm.saturating_sub(self.now()));
            let woken = self.earlier_deadline.wait_timeout(state, sleep);
            state = woken.unwrap_or_else(PoisonError::into_inner).0;
        }
    }
}

/// Asks Linux not to round this thread's timers up, nor to queue it behind the guest's CPUs.
/// Without the privilege for the second, completions are late when the host is busy.
pub fn wake_punctually() {
    // SAFETY: this option takes one integer, and changes only the calling thread's timer slack.
    unsafe { libc::prctl(libc::PR_SET_TIMERSLACK, 1 as libc::c_ulong) };
    let lowest = libc::sched_param { sched_priority: 1 };
    // SAFETY: the call only reads `lowest`, which outlives it.
    unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &lowest) };
}

/// Asks Linux not to let this thread's wake-ups interrupt the guest, so that its work piles up.
pub fn wake_lazily() {
    let none = libc::sched_param { sched_priority: 0 };
    // SAFETY: the call only reads `none`, which outlives it.
    unsafe { libc::sched_setscheduler(0, libc::SCHED_BATCH, &none) };
}
