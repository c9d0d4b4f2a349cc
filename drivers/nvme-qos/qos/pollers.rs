// SPDX-License-Identifier: GPL-2.0

//! How many threads should poll for completions.
//!
//! The threads are the servers of an M/M/c queue. With an offered load of `a` threads' worth of
//! work, a completion has to wait with the probability `C(c, a)` of Erlang's C formula, and waits
//! `C / (c - a)` service times on average.

use super::math::scale;

/// 1.0 in fixed point.
const ONE: u64 = 1 << 16;

/// The tolerated wait in service times. No number of threads could then cut latency by a tenth.
const TOLERATED_WAIT: u64 = ONE / 12;

/// Returns the fewest threads, from 1 to `most`, with which completions hardly wait.
///
/// In an epoch of `epoch_ns`, all threads together spent `busy_ns` serving `completions`.
pub fn pollers_needed(completions: u64, busy_ns: u64, epoch_ns: u64, most: u32) -> u32 {
    if completions == 0 {
        return 1;
    }
    // Arrival rate over service rate, in which the number of completions cancels out.
    let load = scale(busy_ns, ONE, epoch_ns);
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
