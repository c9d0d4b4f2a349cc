// SPDX-License-Identifier: GPL-2.0

//! What the threads behind `completion=poll` share.
//!
//! While they are enabled all commands go to the polled queues, which raise no interrupt. Any
//! thread reaps any queue, so that they are one pool however the load is spread. They sleep while
//! no queue needs them.

use super::thread_pool::{ThreadPool, Waker};
use crate::{abstractions::thread::Wakeup, nvme::spec::layout::Layout, qos::PollLoad};
use kernel::{
    new_spinlock,
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        SpinLock,
    },
};

#[derive(Default)]
struct Sizing {
    is_fixed: bool,
    period: PollLoad,
}

impl Waker for Wakeup {
    fn wake(&self) {
        self.signal();
    }
}

#[pin_data]
pub(crate) struct Pollers {
    enabled: Atomic<bool>,
    /// Of the polled queues, or on a drive with none of the others. Resized under `sizing`.
    pool: ThreadPool,
    /// One for each thread, and so for each queue.
    wakers: Pin<KBox<[Wakeup]>>,
    #[pin]
    sizing: SpinLock<Sizing>,
}

impl Pollers {
    pub(super) fn new(layout: &Layout) -> impl PinInit<Self, Error> {
        let interrupting = usize::from(layout.interrupt.count);
        let queues = match layout.poll.count {
            0 => 0..interrupting,
            polled => interrupting..interrupting + usize::from(polled),
        };
        try_pin_init!(Self {
            enabled: Atomic::new(false),
            wakers: Wakeup::several(queues.len())?,
            pool: ThreadPool::new(queues),
            sizing <- new_spinlock!(Sizing::default()),
        })
    }

    #[inline]
    pub(crate) fn are_enabled(&self) -> bool {
        self.enabled.load(Relaxed)
    }

    /// How many threads there can be work for.
    pub(crate) fn most(&self) -> usize {
        self.wakers.len()
    }

    pub(crate) fn active(&self) -> usize {
        self.pool.active()
    }

    /// The queue for a request of `hardware_queue` while the threads are enabled.
    pub(super) fn queue_for(&self, hardware_queue: usize) -> usize {
        let queues = &self.pool.queues;
        if queues.contains(&hardware_queue) {
            return hardware_queue;
        }
        queues.start + hardware_queue.checked_rem(queues.len()).unwrap_or(0)
    }

    /// Call this after unlocking a queue that has come to need its thread.
    pub(super) fn wake_for(&self, queue: usize) {
        self.pool.wake_for(queue, &self.wakers);
    }

    pub(super) fn wake_all(&self) {
        self.wakers.iter().for_each(Wakeup::signal);
    }

    fn resize(&self, _sizing: &mut Sizing, threads: u32) {
        self.pool.resize(threads as usize, &self.wakers);
    }

    /// Applies the settings. The threads must exist before they are enabled.
    pub(super) fn configure(&self, enabled: bool, threads: Option<u32>) {
        let mut sizing = self.sizing.lock();
        sizing.is_fixed = threads.is_some();
        if let Some(threads) = threads {
            self.resize(&mut sizing, threads);
        }
        self.enabled.store(enabled, Relaxed);
    }

    pub(super) fn report(&self, now: u64, load: &PollLoad) {
        let mut sizing = self.sizing.lock();
        let most = self.most().try_into().unwrap_or(u32::MAX);
        let needed = sizing.period.gather(now, load, most);
        if let Some(threads) = needed.filter(|_| !sizing.is_fixed) {
            self.resize(&mut sizing, threads);
        }
    }

    /// The queues that `thread` polls.
    pub(super) fn queues_of(&self, thread: usize) -> impl Iterator<Item = usize> {
        self.pool.queues_of(thread)
    }

    /// Has `thread`, which has found work, wake the others.
    pub(super) fn wake_others(&self, thread: usize) {
        self.pool.wake_others(thread, &self.wakers);
    }

    pub(super) fn wake(&self, thread: usize) {
        self.wakers.get(thread).inspect(|waker| waker.signal());
    }

    /// Has `thread` sleep until it is woken.
    pub(super) fn sleep(&self, thread: usize) {
        self.pool.note_sleeper(thread);
        self.wakers.get(thread).inspect(|waker| waker.idle(None));
    }
}
