// SPDX-License-Identifier: GPL-2.0

//! `pollers=auto`.

use crate::*;
use qos_sim::{Pollers, POLL_QUEUES};

#[test]
fn latency_stays_within_a_tenth_of_the_best_fixed_number_as_the_load_changes() {
    let mut auto = Pollers::new(None, 1);
    let even = [0.07, 8.0, 0.5, 4.0, 0.1, 1.2, 2.0].map(|load| (load, POLL_QUEUES));
    for (load, queues) in even
        .into_iter()
        .chain([(0.5, 1), (0.3, 2), (1.5, 3), (0.7, 6)])
    {
        let polled = auto.follow(load, queues);
        let best = Pollers::best_fixed(load, queues, 1);
        println!("{load} on {queues}: {polled:?}, at best {best:?}");
        assert_at_most(polled.latency_ns, 1.1 * best.latency_ns);
        // Every thread would meet that too, and burn a CPU each.
        assert_at_most(polled.threads, (queues as f64).min(2.5 + 1.25 * load));
    }
}

#[test]
fn too_few_threads_show_in_the_latency() {
    let few = Pollers::new(Some(3), 1).follow(2.0, POLL_QUEUES);
    let auto = Pollers::new(None, 1).follow(2.0, POLL_QUEUES);
    assert_at_least(few.latency_ns, 1.1 * auto.latency_ns);
}
