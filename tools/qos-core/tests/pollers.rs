// SPDX-License-Identifier: GPL-2.0

//! The number of polling threads, against the M/M/c model in floating point.

use qos_core::PollLoad;

const EPOCH: u64 = 100_000_000;

/// The decision after an epoch in which so many `queues` took `busy_ns` in all.
fn pollers_needed(queues: usize, busy_ns: u64, most: u32) -> u32 {
    let mut all = PollLoad::default();
    let mut decision = None;
    for queue in 0..queues {
        let is_last = queue + 1 == queues;
        let (busy_ns, now) = if is_last { (busy_ns, EPOCH) } else { (0, 0) };
        let end = busy_ns.max(EPOCH);
        let report = PollLoad::default().record(queue, 1, end - busy_ns, end);
        decision = all.gather(now, &report.unwrap(), most);
        assert_eq!(decision.is_some(), is_last);
    }
    decision.unwrap()
}

/// The mean time from arrival to the end of service, in service times.
fn latency(threads: u32, load: f64) -> f64 {
    let c = f64::from(threads);
    if load >= c {
        return f64::INFINITY;
    }
    let term = |k: u32| (1..=k).map(|i| load / f64::from(i)).product::<f64>();
    let all_busy = term(threads) * c / (c - load);
    let waiting = all_busy / ((0..threads).map(term).sum::<f64>() + all_busy);
    1.0 + waiting / (c - load)
}

#[test]
fn latency_is_within_a_tenth_of_the_best_with_no_thread_to_spare() {
    for percent in (1..5000).step_by(7) {
        let threads = pollers_needed(64, EPOCH / 100 * percent, 64);
        let load = percent as f64 / 100.0;
        assert!(
            latency(threads, load) <= 1.1 * latency(64, load),
            "{threads} for {load}"
        );
        assert!(latency(threads - 1, load) > 1.08, "{threads} for {load}");
    }
}

#[test]
fn the_count_stays_in_range() {
    assert_eq!(pollers_needed(8, 0, 8), 1);
    assert_eq!(pollers_needed(8, EPOCH, 0), 1);
    assert_eq!(pollers_needed(8, 20 * EPOCH, 8), 8);
    assert_eq!(pollers_needed(100, u64::MAX, 4096), 4096);
}

#[test]
fn there_are_no_more_threads_than_busy_queues() {
    assert_eq!(pollers_needed(1, EPOCH, 8), 1);
    assert_eq!(pollers_needed(3, 3 * EPOCH, 8), 3);
}
