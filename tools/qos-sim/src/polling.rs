// SPDX-License-Identifier: GPL-2.0

//! The threads of `completion=poll`, sized by the driver's own source.
//!
//! Completions are posted at random times. As in the driver, a free thread takes the next queue
//! that has some and no other thread, and ends them all as one batch.

use crate::{MICROSECOND, SECOND};
use qos_core::PollLoad;
use std::{cmp::Reverse, collections::BinaryHeap};

/// Polled queues, and so the most threads.
pub const POLL_QUEUES: usize = 16;

/// A queue's tags. Nobody can submit to it while it holds this many completions.
const QUEUE_DEPTH: usize = 1024;

/// What any batch takes, and on average each completion in it. The figures are those of a slow CPU,
/// which keeps the run short: only their ratio to the load matters.
const BATCH_NS: u64 = 10 * MICROSECOND;
const COMPLETION_NS: u64 = 30 * MICROSECOND;

#[derive(Default)]
struct Queue {
    /// When each waiting completion was posted.
    posted: Vec<u64>,
    has_poller: bool,
}

#[derive(Default)]
struct Thread {
    /// The queue that it reaps, or reaped last.
    queue: usize,
    /// When it began that, and when each completion of the batch was posted.
    start: u64,
    batch: Vec<u64>,
    load: PollLoad,
}

/// A pool of polling threads and its queues.
pub struct Pollers {
    is_fixed: bool,
    active: usize,
    epoch: PollLoad,
    queues: [Queue; POLL_QUEUES],
    threads: [Thread; POLL_QUEUES],
    /// When each busy thread is done.
    ends: BinaryHeap<Reverse<(u64, usize)>>,
    now: u64,
    random: fastrand::Rng,
}

/// The figures of one [`Pollers::run`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Polled {
    /// The mean time from the posting of a completion to the end of its batch. The drive's own
    /// time, which would flatter any ratio, is not in it.
    pub latency_ns: f64,
    /// The mean number of threads that polled.
    pub threads: f64,
}

impl Pollers {
    /// Idle threads, as many as `pollers` says or with `None` as under `auto`.
    pub fn new(pollers: Option<usize>, seed: u64) -> Self {
        Self {
            is_fixed: pollers.is_some(),
            active: pollers.unwrap_or(1).clamp(1, POLL_QUEUES),
            epoch: PollLoad::default(),
            queues: Default::default(),
            threads: Default::default(),
            ends: BinaryHeap::new(),
            now: 0,
            random: fastrand::Rng::with_seed(seed),
        }
    }

    /// Runs for `duration` with completions spread over the first `queues` queues. Reaped one at a
    /// time, they would keep `load` threads busy.
    pub fn run(&mut self, load: f64, queues: usize, duration: u64) -> Polled {
        let gap = (BATCH_NS + COMPLETION_NS) as f64 / load;
        let end = self.now + duration;
        let (mut sum, mut completions) = (Polled::default(), 0.0);
        let mut next_post = self.now + self.exponential(gap);
        while self.now < end {
            match self.ends.peek() {
                Some(&Reverse((at, thread))) if at <= next_post => {
                    self.ends.pop();
                    self.now = at;
                    for posted in self.end_batch(thread) {
                        sum.latency_ns += (at - posted) as f64;
                        sum.threads += self.active as f64;
                        completions += 1.0;
                    }
                }
                _ => {
                    self.now = next_post;
                    next_post += self.exponential(gap);
                    let queue = &mut self.queues[self.random.usize(..queues)];
                    if queue.posted.len() < QUEUE_DEPTH {
                        queue.posted.push(self.now);
                    }
                }
            }
            self.start_batches();
        }
        Polled {
            latency_ns: sum.latency_ns / completions,
            threads: sum.threads / completions,
        }
    }

    /// The fixed number of threads with the least latency under a load as for [`Self::run`].
    pub fn best_fixed(load: f64, queues: usize, seed: u64) -> Polled {
        let runs = (1..=queues).map(|threads| {
            Self::new(Some(threads), seed).run(load, queues, Self::time_to_measure(load))
        });
        runs.min_by(|one, other| one.latency_ns.total_cmp(&other.latency_ns))
            .unwrap_or_default()
    }

    /// Lets `auto` find its number for a load as for [`Self::run`], and then measures.
    pub fn follow(&mut self, load: f64, queues: usize) -> Polled {
        self.run(load, queues, SECOND);
        self.run(load, queues, Self::time_to_measure(load))
    }

    /// Enough completions for a mean that is good to about a percent.
    fn time_to_measure(load: f64) -> u64 {
        (40_000.0 * (BATCH_NS + COMPLETION_NS) as f64 / load) as u64
    }

    fn exponential(&mut self, mean: f64) -> u64 {
        (-mean * (1.0 - self.random.f64()).ln()) as u64
    }

    fn start_batches(&mut self) {
        for number in 0..self.active {
            if !self.threads[number].batch.is_empty() {
                continue;
            }
            let last = self.threads[number].queue;
            let mut sweep = (1..=POLL_QUEUES).map(|step| (last + step) % POLL_QUEUES);
            let is_ready = |queue: &Queue| !queue.has_poller && !queue.posted.is_empty();
            let Some(index) = sweep.find(|&index| is_ready(&self.queues[index])) else {
                return;
            };
            self.queues[index].has_poller = true;
            let batch = std::mem::take(&mut self.queues[index].posted);
            let times = batch.iter().map(|_| self.exponential(COMPLETION_NS as f64));
            let time = BATCH_NS + times.sum::<u64>();
            self.ends.push(Reverse((self.now + time, number)));
            let thread = &mut self.threads[number];
            (thread.queue, thread.start, thread.batch) = (index, self.now, batch);
        }
    }

    /// Returns when each of its completions was posted.
    fn end_batch(&mut self, number: usize) -> Vec<u64> {
        let Thread {
            queue,
            start,
            batch,
            load,
        } = &mut self.threads[number];
        self.queues[*queue].has_poller = false;
        let needed = load
            .record(*queue, batch.len() as u32, *start, self.now)
            .and_then(|report| self.epoch.gather(self.now, &report, POLL_QUEUES as u32));
        if let Some(threads) = needed.filter(|_| !self.is_fixed) {
            self.active = threads as usize;
        }
        std::mem::take(batch)
    }
}
