// SPDX-License-Identifier: GPL-2.0

//! The number of polling threads, against the M/M/c model in floating point.

use qos_core::pollers_needed;

const EPOCH: u64 = 100_000_000;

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
        let threads = pollers_needed(1000, EPOCH / 100 * percent, EPOCH, 64);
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
    assert_eq!(pollers_needed(0, EPOCH, EPOCH, 8), 1);
    assert_eq!(pollers_needed(1, 0, EPOCH, 8), 1);
    assert_eq!(pollers_needed(1, EPOCH, EPOCH, 0), 1);
    assert_eq!(pollers_needed(1, 20 * EPOCH, EPOCH, 8), 8);
    assert_eq!(pollers_needed(u64::MAX, u64::MAX, 0, 4096), 4096);
}
