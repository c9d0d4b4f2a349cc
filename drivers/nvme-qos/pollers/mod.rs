// SPDX-License-Identifier: GPL-2.0

//! The threads behind `completion=poll`.
//!
//! While they are enabled all commands go to the polled queues, which raise no interrupt. A thread
//! sleeps while none of its queues needs it.

mod roster;

use crate::{
    abstractions::{
        clock, task,
        thread::{Event, Job, Stop},
    },
    controller::Controller,
    nvme::spec::layout::Layout,
    qos::pollers_needed,
    queue::Queue,
};
use core::{
    mem,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};
use kernel::{
    new_spinlock,
    prelude::*,
    sync::{Arc, SpinLock},
};
use roster::{Roster, Waker};

/// How often `pollers=auto` decides. Long enough to average over bursts.
const EPOCH_NS: u64 = 100_000_000;

/// How often a busy thread reports its work, which takes a shared lock.
const REPORT_NS: u64 = EPOCH_NS / 10;

/// A few microseconds, after which a thread checks whether it is still needed.
const SPINS: u32 = 64;

/// Work done since some time.
#[derive(Default)]
struct Load {
    since: u64,
    completions: u64,
    busy_ns: u64,
}

impl Load {
    fn add(&mut self, completions: u64, busy_ns: u64) {
        self.completions = self.completions.saturating_add(completions);
        self.busy_ns = self.busy_ns.saturating_add(busy_ns);
    }

    /// Starts anew, and returns the old load and its length, once `period` has passed.
    fn roll_over(&mut self, now: u64, period: u64) -> Option<(Self, u64)> {
        let length = now.saturating_sub(self.since);
        let fresh = Self {
            since: now,
            ..Self::default()
        };
        (length >= period).then(|| (mem::replace(self, fresh), length))
    }
}

#[derive(Default)]
struct Sizing {
    is_fixed: bool,
    epoch: Load,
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

    fn report(&self, now: u64, load: &Load) {
        let mut sizing = self.sizing.lock();
        sizing.epoch.add(load.completions, load.busy_ns);
        let ended = sizing.epoch.roll_over(now, EPOCH_NS);
        if let Some((epoch, length)) = ended.filter(|_| !sizing.is_fixed) {
            let most = self.most().try_into().unwrap_or(u32::MAX);
            self.resize(
                &mut sizing,
                pollers_needed(epoch.completions, epoch.busy_ns, length, most),
            );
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

    /// Spins for a while without the locks that submitters take.
    fn await_completion(&self) {
        for _ in 0..SPINS {
            kernel::processor::cpu_relax();
            if self
                .queues()
                .any(|(_, queue)| queue.lookout.sees_completion())
            {
                return;
            }
        }
    }

    /// Reaps each of the thread's queues once, and returns whether any still needs it.
    fn sweep(&self, load: &mut Load) -> bool {
        let (controller, pollers) = (&self.controller, &self.controller.pollers);
        let mut is_needed = false;
        for (index, queue) in self.queues() {
            let books = queue.books.lock();
            let (needs_poller, has_completion) = (books.needs_poller(), books.set.has_completion());
            drop(books);

            is_needed |= needs_poller;
            if needs_poller && has_completion {
                let start = clock::now_ns();
                let completions = controller.reap_now(index);
                let now = clock::now_ns();
                load.add(completions.into(), now.saturating_sub(start));
                if let Some((load, _)) = load.roll_over(now, REPORT_NS) {
                    pollers.report(now, &load);
                }
            }
        }
        is_needed
    }

    fn waker(&self) -> Option<&Event> {
        self.controller.pollers.wakers.get(self.number)
    }
}

impl Job for Poller {
    fn run(&self, stop: &Stop) {
        let mut load = Load::default();
        while let Some(waker) = self.waker().filter(|_| !stop.requested()) {
            if self.sweep(&mut load) {
                self.await_completion();
                task::yield_if_due();
            } else {
                waker.idle(None);
            }
        }
    }

    fn wake(&self) {
        self.waker().inspect(|waker| waker.signal());
    }
}
