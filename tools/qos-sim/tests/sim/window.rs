// SPDX-License-Identifier: GPL-2.0

//! The window is found without tuning, and costs no throughput.

use crate::*;
use qos_sim::{Knob, MICROSECOND, MILLISECOND, SECOND};

#[test]
fn it_is_found_on_any_drive() {
    for dies in [1, 4, 32, 256] {
        for read_ns in [10 * MICROSECOND, 300 * MICROSECOND, 10 * MILLISECOND] {
            let host = Host {
                cpus: 64,
                ..Host::default()
            };
            let mut sim = Bench::new(Device::dies(dies, read_ns), host, 1).sim();
            for job in [HIGH, LOW] {
                sim.start(job.depth(dies + 4).times(32));
            }
            let ramp = (1000 * read_ns).min(2 * SECOND);
            sim.run(ramp);
            println!("{dies} dies of {read_ns} ns");
            assert_at_least(sim.run(ramp).busy, 0.92);
            assert_at_most(sim.window_bytes() / 4096, 2 + 24 * u64::from(dies - 1));
        }
    }
}

#[test]
fn it_follows_a_drive_that_changes() {
    let mut sim = on(Device::dies(8, MILLISECOND)).sim();
    sim.start(HIGH.depth(256).times(2));
    sim.start(LOW.depth(256).times(2));
    sim.run(2 * SECOND);
    for (dies, read_us) in [(8, 4000), (24, 4000), (24, 500), (2, 500), (16, 2000)] {
        sim.change_device(&Device::dies(dies, read_us * MICROSECOND));
        sim.run(2 * SECOND);
        println!("{dies} dies of {read_us} us");
        assert_at_least(sim.run(2 * SECOND).busy, 0.88);
        assert_at_most(sim.window_bytes() / 4096, 30 * u64::from(dies));
    }
}

/// A probe that is timed for the old speed ends before it has its samples.
#[test]
fn the_promise_holds_soon_after_a_drive_has_become_much_slower() {
    for factor in [10, 30, 60, 100] {
        let slow = on(Device::dies(8, factor * 40 * MICROSECOND));
        let jobs = [LOW.kib(128).depth(2).sequential(), MEDIUM.depth(1)];
        let mut sim = on(Device::dies(8, 40 * MICROSECOND)).sim();
        let ids = jobs.map(|job| sim.start(job));
        sim.run(SECOND / 4);
        sim.change_device(&slow.device);
        sim.run(2 * SECOND);
        let report = sim.run(6 * SECOND);
        for ((job, id), due) in jobs.into_iter().zip(ids).zip([1.0 / 3.0, 2.0 / 3.0]) {
            println!("{factor} times slower");
            assert_at_least(report.iops(id) / solo_iops(&slow, job), PROMISE * due);
        }
    }
}

/// Bytes a second under the default policy, as a fraction of those with no scheduling.
fn throughput_kept(bench: &Bench, jobs: &[Job]) -> f64 {
    let [ours, none] = ["drr", "none"].map(|policy| {
        let mut sim = bench.sim();
        sim.set(Knob::Policy, policy);
        let (ids, report) = bench.measure(&mut sim, jobs);
        ids.iter().map(|&id| report.bps(id)).sum::<f64>()
    });
    ours / none
}

#[test]
fn it_costs_nothing_where_the_host_is_the_bottleneck() {
    for (cpus, read_us) in [(1, 1), (2, 1), (1, 80), (2, 80), (2, 500)] {
        let host = Host {
            cpus,
            ..Host::noisy()
        };
        let bench = Bench {
            host,
            duration: SECOND,
            ..on(Device::dies(64, read_us * MICROSECOND))
        };
        println!("{cpus} CPUs, {read_us} us");
        let jobs = [HIGH.depth(32), LOW.depth(32)];
        assert_at_least(throughput_kept(&bench, &jobs), 0.9);
        let mut sim = bench.sim();
        let (_, report) = bench.measure(&mut sim, &jobs);
        let waited = sim.stats(Class::High).waited + sim.stats(Class::Low).waited;
        assert_at_most(waited, report.requests() / 20);
    }
}

#[test]
fn it_keeps_a_drive_busy_that_collects_garbage_or_has_a_full_cache() {
    for (preset, aged) in [
        ("datacenter", true),
        ("datacenter", false),
        ("consumer", false),
        ("femu", true),
    ] {
        let mut profile = ssd_model::Profile::preset(preset).unwrap();
        profile.ftl.aged = aged;
        profile.namespaces[0].size = 1 << 30;
        let bench = Bench {
            duration: if aged { 3 * SECOND } else { SECOND / 4 },
            ..on(profile.into())
        };
        println!("{preset}, aged: {aged}");
        let writers = [Class::High, Class::Low].map(Job::writer);
        assert_at_least(throughput_kept(&bench, &writers), 0.85);
    }
}

#[test]
fn a_set_window_is_kept() {
    let bench = slow_motion();
    let mut sim = bench.sim();
    sim.set(Knob::Window, 4);
    let (_, report) = bench.measure(&mut sim, &[HIGH, LOW]);
    assert_near(report.busy, 1.0 / 8.0, 2.0);
}

#[test]
fn a_tenant_that_is_left_alone_stops_meeting_the_scheduler() {
    let bench = slow_motion();
    let mut sim = bench.sim();
    let (ids, _) = bench.measure(&mut sim, &[HIGH, LOW.depth(1024).times(1)]);
    sim.stop(ids[0]);
    sim.run(3 * SECOND);
    let before = sim.stats(Class::Low);
    assert_at_least(sim.run(SECOND).busy, 0.97);
    assert_eq!(sim.stats(Class::Low), before);
}
