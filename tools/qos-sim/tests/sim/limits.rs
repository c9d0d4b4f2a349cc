// SPDX-License-Identifier: GPL-2.0

//! Caps, the urgent class, and requests that others wait on.

use crate::*;
use qos_sim::{Knob, MICROSECOND, MILLISECOND, SECOND};

#[test]
fn caps_hold_alone_and_in_company() {
    let caps = [
        (Knob::MaxIops(Class::High), 300),
        (Knob::MaxBps(Class::High), 300 * 8192),
    ];
    let capped = HIGH.kib(8);
    for bench in on_both_hosts(Device::preset("slow-motion"), 1) {
        for (knob, value) in caps {
            for jobs in [
                &[capped][..],
                &[capped.depth(1024).times(3)],
                &[capped, LOW],
            ] {
                let mut sim = bench.sim();
                sim.set(knob, value);
                let (ids, report) = bench.measure(&mut sim, jobs);
                assert_near(report.iops(ids[0]), 300.0, 2.0);
                assert!(jobs.len() == 1 || report.busy > 0.9, "{}", report.busy);
            }
        }
    }
}

#[test]
fn a_cap_holds_at_millions_a_second() {
    let bench = Bench {
        duration: 30 * MILLISECOND,
        ..on(Device::dies(256, 10 * MICROSECOND))
    };
    let mut sim = bench.sim();
    sim.set(Knob::MaxIops(Class::Low), 7_000_000);
    let (ids, report) = bench.measure(&mut sim, &[LOW.depth(512)]);
    assert_near(report.iops(ids[0]), 7e6, 0.2);
}

#[test]
fn lifting_a_cap_forgives_its_debt() {
    let mut sim = slow_motion().sim();
    sim.set(Knob::MaxBps(Class::Low), 1);
    let id = sim.start(LOW);
    assert_at_most(sim.run(SECOND).requests(), 1);
    sim.set(Knob::MaxBps(Class::Low), 409_600);
    assert_near(sim.run(2 * SECOND).iops(id), 100.0, 2.0);
}

#[test]
fn urgent_goes_first_but_starves_nobody() {
    let jobs = [(URGENT, 45), (MEDIUM, 2), (LOW, 1)];
    assert_at_most(throttled().shares("drr", &jobs).error, 0.03);
}

#[test]
fn a_prompt_request_passes_the_cap_and_is_charged() {
    let bench = slow_motion();
    let mut sim = bench.sim();
    sim.set(Knob::MaxBps(Class::Low), 256 << 10);
    let writer = Job::writer(Class::Low).kib(32);
    let journal = Job {
        prompt: true,
        think_ns: 100 * MILLISECOND,
        ..writer.kib(4).depth(1)
    };
    sim.start(HIGH.depth(1));
    let ids = [writer, journal].map(|job| sim.start(job));
    sim.run(2 * SECOND);
    let report = sim.run(20 * SECOND);
    assert_at_most(report.percentile(ids[1], 100.0), 40 * MILLISECOND);
    assert_near(
        report.bps(ids[0]) + report.bps(ids[1]),
        f64::from(256 << 10),
        2.0,
    );
}

#[test]
fn prompt_requests_wait_for_no_cap_and_leave_it_a_short_debt() {
    let bench = slow_motion();
    let mut sim = bench.sim();
    sim.set(Knob::MaxIops(Class::Low), 200);
    let (ids, report) = bench.measure(
        &mut sim,
        &[Job {
            prompt: true,
            ..LOW
        }],
    );
    assert_at_least(report.busy, 0.9);
    sim.stop(ids[0]);
    let ordinary = sim.start(LOW.depth(1));
    assert_eq!(sim.run(SECOND).iops(ordinary), 0.0);
    sim.run(SECOND / 2);
    assert_near(sim.run(6 * SECOND).iops(ordinary), 200.0, 2.0);
}

#[test]
fn hardware_enforcement_keeps_caps_and_drops_weights() {
    let bench = throttled();
    let mut sim = bench.sim();
    sim.set(Knob::Enforcement, "hardware");
    sim.set(Knob::MaxIops(Class::Medium), 200);
    let (ids, report) = bench.measure(&mut sim, &[HIGH, MEDIUM, LOW]);
    assert_near(report.iops(ids[1]), 200.0, 2.0);
    assert_near(report.iops(ids[0]), report.iops(ids[2]), 2.0);
}

#[test]
fn cpus_use_a_cap_in_batches() {
    let scale = qos_sim::Scale::of(qos_sim::Load::Cap, 16, 16, 1);
    assert!(scale.shared_writes <= 0.1, "{scale:?}");
}

#[test]
fn no_cpu_of_a_process_is_left_out_of_its_cap() {
    for bench in on_both_hosts(Device::dies(8, 80 * qos_sim::MICROSECOND), 2) {
        let mut sim = bench.sim();
        sim.set(Knob::MaxIops(Class::Low), 64);
        let id = sim.start(Job {
            threads: true,
            ..LOW.depth(4).times(2)
        });
        sim.run(SECOND);
        let report = sim.run(4 * SECOND);
        // Eight requests take an eighth of a second. If one thread had all, its four would take half that.
        assert_near(report.mean(id), (SECOND / 8) as f64, 10.0);
        assert_at_most(report.percentile(id, 100.0), SECOND / 2);
    }
}
