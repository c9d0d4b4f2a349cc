// SPDX-License-Identifier: GPL-2.0

//! What writes and commands without data are charged.

use crate::*;
use qos_sim::{JobId, Knob, Op, Report, Sim, MILLISECOND, SECOND};
use ssd_model::Profile;

fn sharing_time(bench: &Bench) -> Sim {
    let mut sim = bench.sim();
    sim.set(Knob::Policy, "time");
    sim
}

#[test]
fn the_cost_of_writes_is_learned() {
    for bench in on_both_hosts(Device::preset("slow-motion"), 2) {
        for (reader, writer, due) in [(MEDIUM, Class::Medium, 0.5), (HIGH, Class::Low, 0.8)] {
            let mut sim = sharing_time(&bench);
            let (ids, report) = bench.measure(&mut sim, &[Job::writer(writer), reader]);
            let (writing, reading) = (4.0 * report.iops(ids[0]), report.iops(ids[1]));
            assert_near(reading / (reading + writing), due, 5.0);
            assert_at_least(report.busy, 0.88);
        }
    }
}

/// Starts a reader, and a writer that is due a third of the time.
fn reader_and_writer(host: Host, seed: u64) -> (Sim, [JobId; 2]) {
    let mut sim = sharing_time(&Bench::new(Device::dies(8, 4 * MILLISECOND), host, seed));
    let ids = [HIGH, Job::writer(Class::Medium)].map(|job| sim.start(job));
    sim.run(2 * SECOND);
    (sim, ids)
}

fn writers_time(report: &Report, [reader, writer]: [JobId; 2]) -> f64 {
    let writing = 4.0 * report.iops(writer);
    writing / (report.iops(reader) + writing)
}

/// One pause decides for many seconds, so its luck must not count.
#[test]
fn the_learned_cost_is_right_whatever_the_seed() {
    for seed in 0..16 {
        let (mut sim, ids) = reader_and_writer(Host::default(), seed);
        assert_near(writers_time(&sim.run(4 * SECOND), ids), 1.0 / 3.0, 8.0);
    }
}

#[test]
fn the_burst_after_a_stall_does_not_make_writes_dear() {
    let host = Host {
        cpus: 1,
        ..Host::overloaded()
    };
    for seed in 0..32 {
        let (mut sim, ids) = reader_and_writer(host, seed);
        assert_near(writers_time(&sim.run(30 * SECOND), ids), 1.0 / 3.0, 12.0);
    }
}

#[test]
fn the_cost_is_learned_anew_on_a_drive_that_has_slowed() {
    for seed in 0..16 {
        let (mut sim, ids) = reader_and_writer(Host::default(), seed);
        sim.change_device(&Device::dies(8, 10 * MILLISECOND));
        sim.run(20 * SECOND);
        assert_near(writers_time(&sim.run(40 * SECOND), ids), 1.0 / 3.0, 12.0);
    }
}

#[test]
fn a_set_cost_is_used() {
    let bench = throttled();
    let mut sim = sharing_time(&bench);
    sim.set(Knob::WriteCost, 700);
    let (ids, report) = bench.measure(&mut sim, &[MEDIUM, Job::writer(Class::Medium)]);
    assert_near(report.iops(ids[0]), 7.0 * report.iops(ids[1]), 2.0);
    assert_eq!(sim.write_cost_percent(), 700);
}

#[test]
fn a_random_writer_cannot_push_a_reader_below_its_share_on_an_aged_drive() {
    for write_buffer in [0, 256 << 10] {
        let mut profile = Profile::simple(8, MILLISECOND, 4 * MILLISECOND);
        profile.ftl.aged = true;
        profile.flash.pages_per_block = 32;
        profile.flash.write_buffer = write_buffer;
        profile.namespaces[0].size = 256 << 20;
        let bench = Bench {
            // Seconds pass between two pauses.
            duration: 90 * SECOND,
            ..on(profile.into())
        };
        for (reader, writer, due) in [
            (MEDIUM, Class::Medium, 0.5),
            (MEDIUM.depth(32), Class::Medium, 0.5),
            (HIGH, Class::Low, 0.8),
        ] {
            let jobs = [Job::writer(writer), reader];
            let solo = solo_iops(&bench, reader);
            let mut sim = bench.sim();
            sim.set(Knob::Policy, "drr");
            let (ids, by_bytes) = bench.measure(&mut sim, &jobs);
            assert_at_most(by_bytes.iops(ids[1]) / solo, due / 2.0);
            let (ids, by_time) = bench.measure(&mut sharing_time(&bench), &jobs);
            assert_at_least(by_time.iops(ids[1]) / solo, PROMISE * due);
            let writer_due = (1.0 - due) * solo_iops(&bench, jobs[0]);
            // This falls short of the promise, as the manual says.
            assert_at_least(by_time.iops(ids[0]), writer_due / 2.0);
        }
    }
}

#[test]
fn a_writer_gets_what_a_reader_stops_using() {
    let bench = slow_motion();
    let mut sim = sharing_time(&bench);
    let seldom = Job {
        think_ns: 20 * MILLISECOND,
        ..MEDIUM.depth(1)
    };
    let (ids, _) = bench.measure(&mut sim, &[Job::writer(Class::Medium), MEDIUM, seldom]);
    sim.stop(ids[1]);
    sim.run(2 * SECOND);
    assert_at_least(sim.run(40 * SECOND).busy, 0.7);
}

#[test]
fn zeroing_and_discarding_pay_for_the_time_they_take() {
    let pool = Device::Pool {
        servers: 1,
        page_ns: MILLISECOND / 4,
    };
    for (device, op) in [
        (Device::preset("slow-motion"), Op::WriteZeroes),
        (pool, Op::Discard),
    ] {
        let bench = Bench {
            duration: 30 * SECOND,
            ..on(device)
        };
        let eraser = Job {
            op,
            ..LOW.kib(512).depth(16)
        };
        let (ids, report) = bench.measure(&mut bench.sim(), &[HIGH, eraser]);
        assert_near(report.iops(ids[0]) / solo_iops(&bench, HIGH), 0.8, 8.0);
    }
}

#[test]
fn huge_discards_that_cost_nothing_are_not_held_back() {
    let bench = slow_motion();
    let discarder = Job {
        op: Op::Discard,
        think_ns: 20 * MILLISECOND,
        ..LOW.kib(1 << 14).depth(1)
    };
    let (ids, report) = bench.measure(&mut bench.sim(), &[HIGH, discarder]);
    assert_at_least(report.iops(ids[1]), 45.0);
    assert_at_least(report.busy, 0.8);
}
