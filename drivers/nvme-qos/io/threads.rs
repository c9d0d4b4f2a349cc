// SPDX-License-Identifier: GPL-2.0

//! The threads of the I/O path.

use super::{path::IoPath, pollers::Pollers, queue::Queue};
use crate::{
    abstractions::{
        clock, task,
        thread::{Job, Stop},
    },
    qos::PollLoad,
};
use kernel::sync::Arc;

/// After so many sweeps in vain, a few microseconds, a thread checks whether it is still needed.
const SWEEPS: u32 = 64;

/// One thread of `completion=poll`.
pub(crate) struct Poller {
    io: Arc<IoPath>,
    number: usize,
}

impl Poller {
    /// `number` is below [`Pollers::most`].
    pub(crate) fn new(io: Arc<IoPath>, number: usize) -> Self {
        Self { io, number }
    }

    fn pollers(&self) -> &Pollers {
        self.io.queues().pollers()
    }

    fn queues(&self) -> impl Iterator<Item = (usize, &Queue)> {
        let own = self.pollers().queues_of(self.number);
        own.filter_map(|index| Some((index, self.io.queues().get(index)?)))
    }

    /// Reaps `queue` unless another thread is at it, or only submitters poll it.
    fn serve(&self, index: usize, queue: &Queue, load: &mut PollLoad) -> bool {
        let reap = || match (clock::now_ns(), queue.needs_poller()) {
            (start, true) => (start, self.io.reap_now(index)),
            (start, false) => (start, 0),
        };
        let Some((start, completions @ 1..)) = queue.as_sole_poller(reap) else {
            return false;
        };
        let now = clock::now_ns();
        if let Some(report) = load.record(index, completions, start, now) {
            self.pollers().report(now, &report);
        }
        true
    }

    /// Looks at each queue once, without its lock, and returns whether it reaped any.
    fn sweep(&self, load: &mut PollLoad) -> bool {
        let mut has_reaped = false;
        for (index, queue) in self.queues() {
            has_reaped |= queue.has_completion() && self.serve(index, queue, load);
        }
        kernel::processor::cpu_relax();
        has_reaped
    }
}

impl Job for Poller {
    fn run(&self, stop: &Stop) {
        let mut load = PollLoad::default();
        let mut has_reaped = false;
        while !stop.requested() {
            if has_reaped || self.queues().any(|(_, queue)| queue.needs_poller()) {
                self.pollers().wake_others(self.number);
                has_reaped = (0..SWEEPS).any(|_| self.sweep(&mut load));
                task::yield_if_due();
            } else {
                self.pollers().sleep(self.number);
            }
        }
    }

    fn wake(&self) {
        self.pollers().wake(self.number);
    }
}

/// The thread that submits parked bios again, which may sleep.
pub(crate) struct Unparker(pub(crate) Arc<IoPath>);

impl Job for Unparker {
    fn run(&self, stop: &Stop) {
        let scheduler = self.0.scheduler();
        scheduler.become_unparker();
        let _no_io = task::NoIo::enter();
        loop {
            // A removal drains the scheduler before it stops this thread, so no bio stays behind.
            let is_last_round = stop.requested();
            while scheduler.unpark() {}
            if is_last_round {
                return;
            }
            scheduler.unparker().idle(None);
        }
    }

    fn wake(&self) {
        self.0.scheduler().unparker().signal();
    }
}
