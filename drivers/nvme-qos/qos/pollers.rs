// SPDX-License-Identifier: GPL-2.0

//! How many threads should poll for completions.
//!
//! The threads are the servers of an M/M/c queue. With an offered load of `a` threads' worth of
//! work, a completion has to wait with the probability `C(c, a)` of Erlang's C formula, and waits
//! `C / (c - a)` service times on average.

use super::math::{scale, MILLISECOND};

/// 1.0 in fixed point.
const ONE: u64 = 1 << 16;

/// The tolerated wait in service times. No number of threads could then cut latency by a tenth.
const TOLERATED_WAIT: u64 = ONE / 12;

/// How often the number is decided. Long enough to average over bursts.
const PERIOD: u64 = 100 * MILLISECOND;

/// How often a busy thread reports its work, which takes a shared lock.
const REPORT_INTERVAL: u64 = PERIOD / 10;

/// What one polling thread, or all of them, did since some time.
#[derive(Default)]
pub struct PollLoad {
    since: u64,
    completions: u64,
    busy_ns: u64,
    /// A bit for each queue that had completions, modulo 64.
    queues: u64,
}

impl PollLoad {
    fn add(&mut self, other: &Self) {
        self.completions = self.completions.saturating_add(other.completions);
        self.busy_ns = self.busy_ns.saturating_add(other.busy_ns);
        self.queues |= other.queues;
    }

    /// Starts anew, and returns the old load, once `period` has passed.
    fn roll_over(&mut self, now: u64, period: u64) -> Option<Self> {
        let fresh = Self {
            since: now,
            ..Self::default()
        };
        (now.saturating_sub(self.since) >= period).then(|| core::mem::replace(self, fresh))
    }

    /// Notes that a thread reaped `queue` from `start` to `now`. Returns a report if one is due.
    pub fn record(&mut self, queue: usize, completions: u32, start: u64, now: u64) -> Option<Self> {
        self.add(&Self {
            since: start,
            completions: completions.into(),
            busy_ns: now.saturating_sub(start),
            queues: 1 << (queue % 64),
        });
        self.roll_over(now, REPORT_INTERVAL)
    }

    /// Adds a thread's `report` to the load of all. At the end of a period, returns how many of the
    /// `most` threads should poll.
    pub fn gather(&mut self, now: u64, report: &Self, most: u32) -> Option<u32> {
        self.add(report);
        let period = self.roll_over(now, PERIOD)?;
        // One thread at a time reaps a queue.
        let most = match period.queues {
            u64::MAX => most,
            queues => most.min(queues.count_ones()),
        };
        let length = now.saturating_sub(period.since);
        Some(pollers_needed(
            period.completions,
            period.busy_ns,
            length,
            most,
        ))
    }
}

/// Returns the fewest threads, from 1 to `most`, with which completions hardly wait.
///
/// In a period of `period_ns`, all threads together spent `busy_ns` serving `completions`.
fn pollers_needed(completions: u64, busy_ns: u64, period_ns: u64, most: u32) -> u32 {
    if completions == 0 {
        return 1;
    }
    // Arrival rate over service rate, in which the number of completions cancels out.
    let load = scale(busy_ns, ONE, period_ns);
    // Erlang's B formula, by its recurrence.
    let mut blocking = ONE;
    for threads in 1..most {
        let capacity = u64::from(threads) * ONE;
        let lost = scale(load, blocking, ONE);
        blocking = scale(lost, ONE, capacity.saturating_add(lost));
        let Some(spare @ 1..) = capacity.checked_sub(load) else {
            continue;
        };
        let queueing = scale(capacity, blocking, spare + scale(load, blocking, ONE));
        if scale(queueing, ONE, spare) <= TOLERATED_WAIT {
            return threads;
        }
    }
    most.max(1)
}
