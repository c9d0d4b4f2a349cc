// SPDX-License-Identifier: GPL-2.0

//! Everybody keeps its due part of its own speed, with nothing set.

use crate::*;
use qos_sim::{
    promise::{Kept, KEEP_ROWS, UNTUNED_ROWS},
    rows::{unloaded_latency, SHARE_ROWS},
    scenario::Scenario,
    Knob, Op, Program, MICROSECOND, MILLISECOND, SECOND,
};

/// 8 dies that read 4 KiB in 80 µs.
fn real_speed(seed: u64) -> Bench {
    Bench {
        duration: 600 * MILLISECOND,
        ..Bench::new(Device::dies(8, 80 * MICROSECOND), Host::default(), seed)
    }
}

#[test]
fn every_program_keeps_its_due() {
    for bench in (0..3).map(real_speed) {
        for row in KEEP_ROWS {
            let kept = Kept::measure(&bench, row.jobs);
            assert!(kept.holds(), "{}, seed {}: {kept:?}", row.name, bench.seed);
        }
    }
}

/// Most of the crowd are dormant at any time, and its plans are far apart.
#[test]
fn a_reader_keeps_its_due_beside_a_crowd_that_mostly_thinks() {
    for (processes, kib) in [(900, 4), (300, 32), (900, 32)] {
        let job = Job {
            think_ns: 20 * MILLISECOND,
            ..LOW.kib(kib).depth(1).times(processes)
        };
        let crowd = Program {
            is_irregular: true,
            ..job.into()
        };
        let programs = [HIGH.depth(1).into(), crowd];
        let outcomes = Scenario::new(Device::dies(8, 80 * MICROSECOND), &programs, 1).run();
        assert_at_least(outcomes[0].of_due(), 0.96);
        assert_at_least(outcomes[1].of_due(), 0.85);
    }
}

#[test]
fn the_rows_tell_a_scheduler_that_does_not_keep_the_promise() {
    let bench = real_speed(0);
    let [(reader, _), (scan, _)] = KEEP_ROWS[0].jobs else {
        panic!()
    };
    let alone = bench.measure(&mut bench.sim(), &[*reader]);
    let mut sim = bench.sim();
    sim.set(Knob::Policy, "none");
    let (ids, report) = bench.measure(&mut sim, &[*scan, *reader]);
    assert_at_most(report.iops(ids[1]) / alone.1.iops(alone.0[0]), 0.05);
}

#[test]
fn tails_are_short_with_nothing_set() {
    for bench in (0..3).map(real_speed) {
        for row in UNTUNED_ROWS {
            let tail = row.measure(&bench);
            assert!(
                row.holds(&tail),
                "{}, seed {}: {tail:?}",
                row.name,
                bench.seed
            );
        }
    }
}

#[test]
fn deep_tenants_get_their_shares() {
    for row in SHARE_ROWS {
        let result = real_speed(1).shares(row.policy, row.jobs);
        assert!(
            result.error <= 0.05 && result.busy >= 0.88,
            "{}: {result:?}",
            row.name
        );
    }
}

#[test]
fn a_reader_keeps_its_due_beside_writes_that_a_cache_hides() {
    for preset in ["consumer", "datacenter"] {
        let bench = Bench {
            duration: 900 * MILLISECOND,
            ..on(Device::preset(preset))
        };
        let row = KEEP_ROWS
            .iter()
            .find(|row| row.name == "keeps/copy")
            .unwrap();
        let kept = Kept::measure(&bench, row.jobs);
        assert!(kept.holds(), "{preset}: {kept:?}");
    }
}

#[test]
fn a_capped_class_holds_nobody_else_back() {
    let bench = real_speed(1);
    let mut sim = bench.sim();
    sim.set(Knob::MaxIops(Class::High), 5000);
    let (ids, report) = bench.measure(&mut sim, &[HIGH, LOW]);
    assert_near(report.iops(ids[0]), 5000.0, 2.0);
    assert_at_least(report.busy, 0.88);
}

/// Whatever the jobs and the settings, every request ends.
#[test]
fn nothing_stays_held_on_random_drives() {
    for seed in 0..48 {
        let mut random = fastrand::Rng::with_seed(seed);
        let device = Device::random(seed);
        let unloaded = unloaded_latency(&device);
        let host = Host {
            cpus: random.usize(1..=6),
            ..Host::default()
        };
        let mut sim = qos_sim::Sim::new(device, host, seed);
        let ids: Vec<_> = (0..random.usize(1..=5))
            .map(|_| {
                let op = [Op::Read, Op::Read, Op::Write, Op::Flush, Op::Discard][random.usize(..5)];
                let job = Job {
                    op,
                    prompt: random.u8(..8) == 0,
                    // A command that takes no time needs a pause after it.
                    think_ns: if matches!(op, Op::Flush | Op::Discard) || random.bool() {
                        8 * unloaded
                    } else {
                        0
                    },
                    ..Job::reader(Class::ALL[random.usize(..4)])
                        .kib(4 << random.u32(..6))
                        .depth(1 << random.u32(..9))
                        .times(random.u32(1..=4))
                };
                sim.run(random.u64(..20 * unloaded));
                sim.start(job)
            })
            .collect();
        for _ in 0..4 {
            sim.run(100 * unloaded);
            let class = Class::ALL[random.usize(1..4)];
            match random.u8(..4) {
                0 => sim.set(Knob::Weight(class), random.u32(1..=256)),
                1 => sim.set(
                    Knob::Policy,
                    ["drr", "wrr", "time", "none"][random.usize(..4)],
                ),
                2 => sim.set(Knob::MaxIops(class), SECOND / unloaded),
                _ => sim.set(
                    Knob::LatencyTarget(class),
                    unloaded * random.u64(1..20) / MICROSECOND,
                ),
            }
        }
        ids.into_iter().for_each(|id| sim.stop(id));
        sim.run(2_000_000 * unloaded);
        for class in Class::ALL {
            assert_eq!(sim.stats(class).held, 0, "seed {seed}, {class:?}");
        }
    }
}

/// A copy that is taken for slower than it is seems short of its own due, and is not paused.
#[test]
fn a_reader_keeps_more_than_its_bound_beside_a_copy() {
    let bench = on(Device::dies(8, 80 * MICROSECOND));
    let (reader, copy) = (MEDIUM.depth(1), Job::writer(Class::Low).kib(1024).depth(8));
    let (ids, report) = bench.measure(&mut bench.sim(), &[reader, copy.sequential()]);
    assert_at_least(
        report.iops(ids[0]) / solo_iops(&bench, reader),
        0.95 * 2.0 / 3.0,
    );
}

#[test]
fn one_that_reads_once_is_not_shown_as_starved() {
    let mut sim = real_speed(1).sim();
    sim.start(HIGH.depth(1));
    sim.start(LOW.depth(4));
    sim.run(500 * MILLISECOND);
    for _ in 0..20 {
        sim.start(Job {
            think_ns: 10 * SECOND,
            ..MEDIUM.depth(1)
        });
        sim.run(10 * MILLISECOND);
    }
    for (tenant, it) in sim.progress() {
        assert!(it.alone_ns >= it.active_ns / 4, "{tenant:?}: {it:?}");
    }
}

#[test]
fn a_target_under_the_base_latency_is_impossible_though_nothing_is_held() {
    let mut sim = real_speed(1).sim();
    let flood = sim.start(LOW);
    sim.start(HIGH.depth(1));
    sim.run(200 * MILLISECOND);
    sim.stop(flood);
    sim.start(Job {
        think_ns: MILLISECOND,
        ..LOW.depth(1)
    });
    sim.run(200 * MILLISECOND);
    sim.set(Knob::LatencyTarget(Class::High), 20);
    sim.run(200 * MILLISECOND);
    assert_eq!(sim.stats(Class::High).target_unmet, 1);
}

/// A cache takes a whole period's writes at once, and reads then queue behind them.
#[test]
fn paced_writes_come_in_short_bursts() {
    let consumer = qos_sim::drives::Drive::all().find(|drive| drive.name == "consumer");
    let (drive, row) = (
        consumer.unwrap(),
        qos_sim::judge::Row::named("untuned/writer").unwrap(),
    );
    for seed in [1, 4, 8] {
        let bench = Bench::new(drive.profile().into(), Host::default(), seed);
        let sample = row.simulate(&bench.bounded().unwrap(), &drive);
        assert_at_most(sample.p99.unwrap(), 10.0);
        assert_at_least(sample.busy, 0.8);
    }
}
