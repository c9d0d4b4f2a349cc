// SPDX-License-Identifier: GPL-2.0

//! Tail latency, with and without a target.

use crate::*;
use qos_sim::{
    drives,
    promise::Kept,
    rows::{unloaded_latency, DATABASE, TAIL_ROWS},
    Knob, Op, MICROSECOND, MILLISECOND, SECOND,
};

const TARGET: Knob = Knob::LatencyTarget(Class::High);

/// For each tail row, the most unloaded latencies and the least busy time.
const BARS: [(f64, f64); 3] = [(4.0, 0.85), (8.0, 0.70), (10.0, 0.80)];

#[test]
fn every_row_holds_its_target_in_slow_motion() {
    for bench in on_both_hosts(Device::preset("slow-motion"), 5) {
        for (row, (p99, busy)) in TAIL_ROWS.iter().zip(BARS) {
            let tail = bench.tail("drr", row.background, row.target);
            assert!(
                tail.p99 <= p99 && tail.busy >= busy,
                "{}: {tail:?}",
                row.name
            );
        }
    }
}

/// The drives of `make bench`, with their read times.
fn benchmark_drives() -> impl Iterator<Item = (&'static str, Device, u64)> {
    let drives = std::iter::once(drives::SLOW_MOTION).chain(drives::VARIANTS);
    drives.map(|drive| (drive.name, drive.profile().into(), drive.base_ns))
}

#[test]
fn every_row_holds_its_target_on_the_benchmarks_drives() {
    for (name, device, read) in benchmark_drives() {
        let scale = read as f64 / unloaded_latency(&device) as f64;
        for bench in on_both_hosts(device, 2) {
            let bench = Bench {
                duration: 1500 * read.max(4 * MILLISECOND),
                ..bench
            };
            for (row, (p99, busy)) in TAIL_ROWS.iter().zip(BARS) {
                let tail = bench.tail("drr", row.background, row.target * scale);
                assert!(
                    tail.p99 <= p99 * scale && tail.busy >= busy,
                    "{name} {}: {tail:?}",
                    row.name
                );
            }
        }
    }
}

#[test]
fn slices_that_do_not_divide_a_request_leave_no_dies_idle() {
    let bench = Bench {
        duration: 12 * SECOND,
        ..on(Device::dies(24, 4 * MILLISECOND))
    };
    for (row, busy) in [(0, 0.8), (2, 0.9)] {
        let tail = bench.tail("drr", TAIL_ROWS[row].background, TAIL_ROWS[row].target);
        assert_at_most(tail.p99, BARS[row].0);
        assert_at_least(tail.busy, busy);
    }
}

#[test]
fn without_a_target_the_tail_is_a_third() {
    for row in TAIL_ROWS {
        // Unscheduled, the database gets so few reads done that it takes longer to see its tail.
        let long = Bench {
            duration: 60 * SECOND,
            ..slow_motion()
        };
        let none = long.tail("none", row.background, 0.0);
        for bench in on_both_hosts(Device::preset("slow-motion"), 5) {
            let ours = bench.tail("drr", row.background, 0.0);
            assert!(ours.p99 <= none.p99 / 3.0, "{}: {ours:?}", row.name);
            let kept = Kept::measure(&bench, &[(DATABASE, 4), (row.background, 1)]);
            assert!(kept.holds(), "{}: {kept:?}", row.name);
        }
    }
}

/// The unloaded latencies for which the smallest slice of a write keeps a die, and then a read.
fn behind_one_write(device: &Device) -> f64 {
    let Device::Flash(profile) = device else {
        return 0.0;
    };
    let rounds = 4u32.div_ceil(profile.flash.planes());
    let writing = u64::from(rounds) * profile.flash.program_ns;
    1.0 + writing as f64 / unloaded_latency(device) as f64
}

#[test]
fn targets_hold_on_other_drives() {
    let presets = ["femu", "datacenter", "consumer"].map(Device::preset);
    for device in presets.into_iter().chain((0..12).map(Device::random)) {
        let duration = 6000 * unloaded_latency(&device);
        let bench = Bench {
            duration,
            ..on(device)
        };
        for (row, (p99, _)) in TAIL_ROWS.iter().zip(BARS) {
            let least = match row.background.op {
                Op::Write => behind_one_write(&bench.device) * 1.25,
                _ => 0.0,
            };
            let tail = bench.tail("drr", row.background, row.target.max(least));
            let p99 = p99.max(least);
            assert!(
                tail.p99 <= p99 && tail.busy >= 0.5,
                "{}: {tail:?} on {:?}",
                row.name,
                bench.device
            );
        }
    }
}

#[test]
fn a_target_holds_against_writes_that_a_cache_hides() {
    let mut profile = ssd_model::Profile::preset("datacenter").unwrap();
    profile.flash.write_buffer = 64 << 20;
    let bench = Bench {
        duration: 600 * MILLISECOND,
        ..on(profile.into())
    };
    let writer = TAIL_ROWS[2].background;
    let (ids, report) = bench.measure(&mut bench.sim(), &[DATABASE, writer]);
    assert_at_least(report.percentile(ids[0], 99.0), 401 * MICROSECOND);
    let mut sim = bench.sim();
    sim.set(TARGET, 400);
    let (ids, report) = bench.measure(&mut sim, &[DATABASE, writer]);
    assert_at_most(report.percentile(ids[0], 99.0), 400 * MICROSECOND);
    assert_at_least(report.bps(ids[1]), 20e6);
}

#[test]
fn a_database_that_seldom_reads_is_protected() {
    let seldom = Job {
        think_ns: 300 * MILLISECOND,
        ..DATABASE
    };
    for (target_us, bound_ms) in [(0, 68), (30_000, 32)] {
        let bench = Bench {
            duration: 120 * SECOND,
            ..slow_motion()
        };
        let mut sim = bench.sim();
        sim.set(TARGET, target_us);
        sim.start(LOW.depth(1024));
        let id = sim.start(seldom);
        sim.run(2 * SECOND);
        let report = sim.run(bench.duration);
        assert_at_most(report.percentile(id, 99.0), bound_ms * MILLISECOND);
        assert_at_least(report.busy, 0.65);
    }
}

#[test]
fn the_background_recovers_once_the_protected_class_is_idle() {
    let bench = slow_motion();
    let mut sim = bench.sim();
    sim.set(TARGET, 10_000);
    let (ids, report) = bench.measure(&mut sim, &[LOW, MEDIUM, DATABASE]);
    assert_at_most(report.busy, 0.6);
    sim.stop(ids[2]);
    sim.run(2 * SECOND);
    assert_at_least(sim.run(2 * SECOND).busy, 0.9);
}

#[test]
fn an_impossible_target_shows_and_starves_nobody() {
    let bench = slow_motion();
    let mut sim = bench.sim();
    sim.set(TARGET, 1000);
    let (ids, report) = bench.measure(&mut sim, &[LOW, DATABASE]);
    assert_at_most(report.percentile(ids[1], 99.0), 16 * MILLISECOND);
    assert_at_least(report.iops(ids[0]), 400.0);
    let stats = sim.stats(Class::High);
    assert_eq!(
        (stats.target_unmet, stats.over_target),
        (1, stats.scheduled)
    );

    sim.change_device(&Device::dies(8, 100 * MICROSECOND));
    sim.run(2 * SECOND);
    assert_eq!(sim.stats(Class::High).target_unmet, 0);
    assert_at_most(sim.run(SECOND).percentile(ids[1], 99.0), MILLISECOND);
}

#[test]
fn targets_of_two_classes_hold_together() {
    let bench = Bench {
        duration: 12 * SECOND,
        ..slow_motion()
    };
    let mut sim = bench.sim();
    sim.set(Knob::LatencyTarget(Class::Urgent), 40_000);
    sim.set(Knob::LatencyTarget(Class::Medium), 25_000);
    let (ids, report) = bench.measure(&mut sim, &[URGENT.depth(1), MEDIUM.depth(1), LOW.kib(128)]);
    assert_at_most(report.percentile(ids[0], 99.0), 40 * MILLISECOND);
    assert_at_most(report.percentile(ids[1], 99.0), 25 * MILLISECOND);
    assert_at_least(report.busy, 0.8);
}

#[test]
fn a_target_that_is_met_by_far_takes_few_plans() {
    let bench = on(Device::dies(8, 80 * qos_sim::MICROSECOND));
    let mut sim = bench.sim();
    sim.set(Knob::LatencyTarget(Class::High), 100_000);
    let (_, report) = bench.measure(&mut sim, &[HIGH, LOW]);
    assert_at_most(report.holds(), 0.004);
}

/// A lone tenant has no window, and the planner hears of a newcomer only after its first batch.
#[test]
fn a_newcomer_does_not_flood_the_drive_ahead_of_a_lone_reader() {
    let mut sim = on(Device::dies(8, 80 * MICROSECOND)).sim();
    let reader = sim.start(DATABASE);
    sim.run(100 * MILLISECOND);
    // The drive takes 80 ms for this batch.
    sim.start(LOW.kib(1024).depth(32).sequential());
    let worst = sim.run(200 * MILLISECOND).percentile(reader, 100.0);
    assert_at_most(worst as f64, (16 * MILLISECOND) as f64);
}
