// SPDX-License-Identifier: GPL-2.0

//! Classes share by weight, and tenants by level.

use crate::*;
use qos_sim::{promise::Kept, rows::SHARE_ROWS, Knob, MILLISECOND, SECOND};

fn assert_rows_hold(bench: &Bench, depth_factor: u32) {
    for row in SHARE_ROWS {
        let deeper = |&(job, parts): &(Job, u32)| (job.depth(job.depth * depth_factor), parts);
        let jobs: Vec<_> = row.jobs.iter().map(deeper).collect();
        let result = bench.shares(row.policy, &jobs);
        assert!(
            result.error <= 0.05 && result.busy >= 0.88,
            "{}: {result:?} on {:?}",
            row.name,
            bench.device
        );
    }
}

#[test]
fn every_row_holds_in_slow_motion() {
    on_both_hosts(Device::preset("slow-motion"), 5).for_each(|bench| assert_rows_hold(&bench, 1));
}

#[test]
fn every_row_holds_on_throttles_and_pools() {
    let pool = Device::Pool {
        servers: 8,
        page_ns: 4 * MILLISECOND,
    };
    for device in [
        Device::IopsThrottle(2000),
        Device::BpsThrottle(8 << 20),
        pool,
    ] {
        on_both_hosts(device, 1).for_each(|bench| assert_rows_hold(&bench, 1));
    }
}

#[test]
fn every_row_holds_on_flash_of_today() {
    for (preset, depth_factor) in [("consumer", 2), ("femu", 4)] {
        let bench = Bench {
            duration: 300 * MILLISECOND,
            ..on(Device::preset(preset))
        };
        assert_rows_hold(&bench, depth_factor);
    }
}

#[test]
fn random_weights_and_sizes_converge_on_random_drives() {
    for seed in 0..24 {
        let mut random = fastrand::Rng::with_seed(seed);
        let device = Device::random(seed);
        let unloaded = qos_sim::rows::unloaded_latency(&device);
        let host = Host {
            cpus: 128,
            ..Host::default()
        };
        let bench = Bench {
            duration: 3000 * unloaded,
            ..Bench::new(device, host, seed)
        };
        let mut sim = bench.sim();
        let jobs =
            [HIGH, MEDIUM, LOW].map(|job| job.kib(4 << random.u32(0..3)).depth(256).times(4));
        let weights = jobs.map(|job| {
            let weight = random.u32(32..=256);
            sim.set(Knob::Weight(job.class), weight);
            f64::from(weight)
        });
        let (ids, report) = bench.measure(&mut sim, &jobs);
        println!("seed {seed}");
        for (&id, weight) in ids.iter().zip(weights) {
            assert_near(report.share(id), weight / weights.iter().sum::<f64>(), 5.0);
        }
        assert_at_least(report.busy, 0.85);
    }
}

#[test]
fn tenants_of_modest_depth_keep_their_due() {
    let jobs = |depth| [(HIGH.depth(depth), 4), (LOW.kib(8), 1)];
    for bench in on_both_hosts(Device::IopsThrottle(2000), 2) {
        let result = bench.shares("drr", &jobs(8));
        assert!(result.error <= 0.05 && result.busy >= 0.72, "{result:?}");
    }
    for depth in [16, 32] {
        for bench in on_both_hosts(Device::preset("slow-motion"), 2) {
            let kept = Kept::measure(&bench, &jobs(depth));
            assert!(kept.holds(), "depth {depth}: {kept:?}");
        }
    }
}

#[test]
fn levels_share_a_class() {
    let jobs = [0, 4, 7].map(|level| (Job { level, ..MEDIUM }, 8 - u32::from(level)));
    assert_at_most(slow_motion().shares("drr", &jobs).error, 0.02);
}

#[test]
fn size_and_depth_win_nothing_within_a_class() {
    let jobs = [
        (MEDIUM.depth(64), 1),
        (MEDIUM.kib(128), 1),
        (MEDIUM.depth(1024), 1),
    ];
    assert_at_most(
        on(Device::BpsThrottle(32 << 20)).shares("drr", &jobs).error,
        0.02,
    );
}

#[test]
fn an_unused_share_goes_to_the_others() {
    // About 300 and 1,000 reads a second, of the 1,600 that are its due.
    for depth in [32, 128] {
        let paced = Job {
            think_ns: 100 * MILLISECOND,
            ..HIGH.depth(depth)
        };
        let bench = slow_motion();
        let (_, report) = bench.measure(&mut bench.sim(), &[paced, LOW]);
        // As beside any light tenant of higher rank.
        assert_at_least(report.busy, 0.70);
    }
}

#[test]
fn settings_take_effect_under_load() {
    let bench = slow_motion();
    let mut sim = bench.sim();
    let (ids, _) = bench.measure(&mut sim, &[HIGH, LOW.kib(8)]);
    let changes = [
        (Knob::Weight(Class::Low), "128", 0.2),
        (Knob::Weight(Class::High), "128", 0.5),
        (Knob::Policy, "wrr", 1.0 / 3.0),
        (Knob::Window, "16", 1.0 / 3.0),
        (Knob::Policy, "time", 0.5),
    ];
    for (knob, text, due) in changes {
        sim.set(knob, text);
        sim.run(SECOND / 2);
        assert_near(sim.run(2 * SECOND).share(ids[0]), due, 5.0);
    }
}

#[test]
fn the_lightest_class_is_not_starved() {
    let bench = throttled();
    let mut sim = bench.sim();
    sim.set(Knob::Weight(Class::High), 256);
    sim.set(Knob::Weight(Class::Low), 1);
    let (ids, report) = bench.measure(&mut sim, &[HIGH, LOW.depth(1)]);
    assert_near(report.share(ids[1]), 1.0 / 257.0, 10.0);
}

#[test]
fn on_many_cpus_shares_hold_and_little_is_shared() {
    for cpus in [1, 4, 16, 128] {
        let scale = qos_sim::Scale::measure(cpus, 1);
        assert_at_least(scale.iops, 70_000.0 * f64::from(cpus));
        assert_at_most(scale.error, 0.02);
        assert_eq!(scale.lone_holds, 0.0);
        assert!(scale.shared_writes > scale.holds && scale.holds > 0.0);
        assert!(cpus < 4 || scale.shared_writes <= 0.1, "{scale:?}");
    }
}

#[test]
fn cpus_that_share_a_queue_saturate_at_its_locks() {
    use qos_sim::{Load, Scale};
    let [shared, own] = [1, 16].map(|queues| Scale::of(Load::Shallow, 16, queues, 1));
    assert!(shared.moves > own.moves && shared.waited_ns > own.waited_ns);
    // A request that comes alone holds the one lock for 500 ns, most of it to fetch its lines.
    assert_at_most(shared.saturation, 2e6);
    assert_at_least(own.saturation, 2e6);
}

/// A discard needs half of the window, so most room is none for the queue that has it waiting.
#[test]
fn a_queue_is_not_run_for_room_that_is_too_little_for_it() {
    let scale = qos_sim::Scale::of(qos_sim::Load::Discards, 16, 16, 1);
    assert!(scale.shared_writes <= 0.1, "{scale:?}");
}

/// Each gets the drive in long bursts, and seems light between two.
#[test]
fn shares_hold_where_eight_cpus_share_the_tags_of_a_queue() {
    let scale = qos_sim::Scale::of(qos_sim::Load::Classes, 128, 16, 1);
    assert_at_most(scale.error, 0.02);
}
