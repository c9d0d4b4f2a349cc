// SPDX-License-Identifier: GPL-2.0

//! The threads behind `completion=poll`.
//!
//! While they are enabled all commands go to the polled queues, which raise no interrupt. Any thread
//! reaps any queue, so that they are one pool however the load is spread. They sleep while no queue
//! needs them.

mod roster;

use crate::{
    abstractions::{
        clock, task,
        thread::{Event, Job, Stop},
    },
    controller::Controller,
    nvme::spec::layout::Layout,
    qos::PollLoad,
    queue::Queue,
};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use kernel::{
    new_spinlock,
    prelude::*,
    sync::{Arc, SpinLock},
};
use roster::{Roster, Waker};

/// After so many sweeps in vain, a few microseconds, a thread checks whether it is still needed.
const SWEEPS: u32 = 64;

#[derive(Default)]
struct Sizing {
    is_fixed: bool,
    epoch: PollLoad,
}

impl Waker for Event {
    fn wake(&self) {
        self.signal();
    }
}

/// What a controller's polling threads share.
#[pin_data]
pub(crate) struct Pollers {
    enabled: AtomicBool,
    /// Of the polled queues, or on a drive with none of the others. Resized under `sizing`.
    roster: Roster,
    /// One for each thread, and so for each queue.
    wakers: Pin<KBox<[Event]>>,
    #[pin]
    sizing: SpinLock<Sizing>,
}

impl Pollers {
    pub(crate) fn new(layout: &Layout) -> impl PinInit<Self, Error> {
        let interrupting = usize::from(layout.interrupt.count);
        let queues = match layout.poll.count {
            0 => 0..interrupting,
            polled => interrupting..interrupting + usize::from(polled),
        };
        try_pin_init!(Self {
            enabled: AtomicBool::new(false),
            wakers: Event::several(queues.len())?,
            roster: Roster::new(queues),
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
        self.roster.active()
    }

    /// The queue for a request of `hardware_queue` while the threads are enabled.
    pub(crate) fn queue_for(&self, hardware_queue: usize) -> usize {
        let queues = &self.roster.queues;
        if queues.contains(&hardware_queue) {
            return hardware_queue;
        }
        queues.start + hardware_queue.checked_rem(queues.len()).unwrap_or(0)
    }

    /// Call this after unlocking a queue that has come to need its thread.
    pub(crate) fn wake_for(&self, queue: usize) {
        self.roster.wake_for(queue, &self.wakers);
    }

    pub(crate) fn wake_all(&self) {
        self.wakers.iter().for_each(Event::signal);
    }

    fn resize(&self, _sizing: &mut Sizing, threads: u32) {
        self.roster.resize(threads as usize, &self.wakers);
    }

    /// Applies the settings. The threads must exist before they are enabled.
    pub(crate) fn configure(&self, enabled: bool, threads: Option<u32>) {
        let mut sizing = self.sizing.lock();
        sizing.is_fixed = threads.is_some();
        if let Some(threads) = threads {
            self.resize(&mut sizing, threads);
        }
        self.enabled.store(enabled, Relaxed);
    }

    fn report(&self, now: u64, load: &PollLoad) {
        let mut sizing = self.sizing.lock();
        let most = self.most().try_into().unwrap_or(u32::MAX);
        let needed = sizing.epoch.gather(now, load, most);
        if let Some(threads) = needed.filter(|_| !sizing.is_fixed) {
            self.resize(&mut sizing, threads);
        }
    }
}

/// One polling thread.
pub(crate) struct Poller {
    pub(crate) controller: Arc<Controller>,
    pub(crate) number: usize,
}

impl Poller {
    fn queues(&self) -> impl Iterator<Item = (usize, &Queue)> {
        let (queues, pollers) = (&self.controller.queues, &self.controller.pollers);
        let own = pollers.roster.queues_of(self.number);
        own.filter_map(|index| Some((index, &**queues.get(index)?)))
    }

    fn is_needed(&self) -> bool {
        self.queues()
            .any(|(_, queue)| queue.books.lock().needs_poller())
    }

    /// Reaps `queue` unless another thread is at it, or only submitters poll it.
    fn serve(&self, index: usize, queue: &Queue, load: &mut PollLoad) -> bool {
        // The flag guards no data. It only keeps the threads from lining up at the queue's lock.
        if queue.has_poller.load(Relaxed) || queue.has_poller.swap(true, Relaxed) {
            return false;
        }
        let start = clock::now_ns();
        let needs_poller = queue.books.lock().needs_poller();
        let completions = match needs_poller {
            true => self.controller.reap_now(index),
            false => 0,
        };
        queue.has_poller.store(false, Relaxed);
        if completions == 0 {
            return false;
        }
        let now = clock::now_ns();
        if let Some(report) = load.record(index, completions, start, now) {
            self.controller.pollers.report(now, &report);
        }
        true
    }

    /// Looks at each queue once, without its lock, and returns whether it reaped any.
    fn sweep(&self, load: &mut PollLoad) -> bool {
        let mut has_reaped = false;
        for (index, queue) in self.queues() {
            has_reaped |= queue.lookout.sees_completion() && self.serve(index, queue, load);
        }
        kernel::processor::cpu_relax();
        has_reaped
    }

    fn waker(&self) -> Option<&Event> {
        self.controller.pollers.wakers.get(self.number)
    }
}

impl Job for Poller {
    fn run(&self, stop: &Stop) {
        let Pollers { roster, wakers, .. } = &self.controller.pollers;
        let mut load = PollLoad::default();
        let mut has_reaped = false;
        while let Some(waker) = self.waker().filter(|_| !stop.requested()) {
            if has_reaped || self.is_needed() {
                roster.rally(self.number, wakers);
                has_reaped = (0..SWEEPS).any(|_| self.sweep(&mut load));
                task::yield_if_due();
            } else {
                roster.note_sleeper(self.number);
                waker.idle(None);
            }
        }
    }

    fn wake(&self) {
        self.waker().inspect(|waker| waker.signal());
    }
}
