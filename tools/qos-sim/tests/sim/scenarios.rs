// SPDX-License-Identifier: GPL-2.0

//! The promise and the bound on latency, on other drives and for other programs than the rows'.

use crate::*;
use qos_sim::{
    promise::UNTUNED_ROWS,
    random::{self, Summary},
    scenario::{Outcome, Scenario},
    Knob, Program, MICROSECOND, MILLISECOND, SECOND,
};
use ssd_model::{profile::Placement, Profile};

/// Read-ahead, and writeback.
const TAR: Job = LOW.kib(256).depth(2).sequential();
const COPY: Job = Job::writer(Class::Low).kib(1024).depth(8).sequential();

fn dies(dies: u32) -> Device {
    Device::dies(dies, 80 * MICROSECOND)
}

fn backends(count: u32, think_us: u64) -> Program {
    let job = Job {
        think_ns: think_us * MICROSECOND,
        ..MEDIUM.kib(8).depth(1).times(count)
    };
    Program {
        is_irregular: true,
        ..job.into()
    }
}

#[track_caller]
fn assert_keeps(device: &Device, programs: &[Program], least: f64) {
    let outcomes = Scenario::new(device.clone(), programs, 1).run();
    let holds = |it: &Outcome| it.of_due() >= least && it.keeps_bound();
    assert!(outcomes.iter().all(holds), "{device}: {outcomes:?}");
}

#[track_caller]
fn assert_random_keep(seeds: &[u64]) {
    for &seed in seeds {
        let outcomes = random::scenario(seed).run();
        let holds = outcomes.iter().all(Outcome::keeps_promise);
        assert!(holds, "{seed}: {outcomes:?}");
    }
}

/// Excluded from the promise are the limits of [`Scenario::limit`], which have a lower bar here. Longer
/// sweeps find throttled drives that miss that too.
/// Outside them, one scenario in twenty may miss it, as the manual says.
#[test]
fn random_programs_keep_the_promise_on_random_drives() {
    let (mut plain, mut limited) = (Summary::default(), Summary::default());
    for scenario in (0..48).map(random::scenario) {
        match scenario.limit() {
            None => plain.add(&scenario.run()),
            Some(_) => limited.add(&scenario.run()),
        }
    }
    assert!(
        plain.count >= 20 && plain.missed <= plain.count / 20,
        "{plain:?}"
    );
    assert!(plain.least >= 0.5 && plain.late == 0, "{plain:?}");
    assert!(
        limited.least >= 0.25 && limited.longest <= 2.0,
        "{limited:?}"
    );
}

/// A window that was always narrow has hidden some of the drive's speed. What the tenant has done
/// in a pause tells.
#[test]
fn a_rate_that_was_shown_corrects_a_model_that_is_too_kind() {
    assert_random_keep(&[261, 277]);
}

/// Taken for garbage collection, the wait behind a flush would make turns a hundred times as long.
#[test]
fn a_database_commits_beside_a_writer_that_fills_the_cache() {
    assert_random_keep(&[179]);
}

#[test]
fn a_database_and_a_backup_keep_their_due() {
    let short_lived = Program {
        lifetime_ns: 200 * MILLISECOND,
        ..backends(16, 300)
    };
    let committing = Program {
        commits_after: 6,
        ..backends(8, 100)
    };
    for device in [dies(2), dies(8), Device::preset("consumer")] {
        for database in [backends(4, 50), backends(16, 100), short_lived, committing] {
            assert_keeps(&device, &[TAR.into(), database], PROMISE);
        }
        for database in [backends(4, 50), short_lived] {
            assert_keeps(&device, &[TAR.into(), COPY.into(), database], PROMISE);
        }
    }
}

#[test]
fn a_deep_writer_and_a_deep_reader_share_a_drive_with_a_cache() {
    let programs = [Job::writer(Class::Medium), MEDIUM].map(Program::from);
    assert_keeps(&Device::preset("consumer"), &programs, PROMISE);
}

/// A full cache makes room in bursts, which take a shallow writer's next few writes at once.
#[test]
fn the_cost_of_writes_is_learned_from_a_shallow_writer() {
    let writer = Job::writer(Class::Medium).kib(16).depth(4);
    let mut sim = qos_sim::Sim::new(Device::preset("datacenter"), Host::default(), 1);
    sim.start(writer);
    sim.start(HIGH.kib(256).depth(4).sequential());
    sim.run(300 * MILLISECOND);
    assert_at_least(sim.write_cost_percent().into(), 200.0);
}

#[test]
fn the_cost_of_writes_is_learned_from_a_cache_that_fills_late() {
    let programs = [
        Job::writer(Class::Low).kib(16).depth(1).times(3),
        LOW.kib(128).depth(16).sequential(),
        MEDIUM.kib(32).depth(8).sequential(),
    ];
    assert_keeps(
        &Device::preset("datacenter"),
        &programs.map(Program::from),
        PROMISE,
    );
}

#[test]
fn the_cost_of_writes_is_learned_where_garbage_collection_empties_a_cache() {
    let mut profile = Profile::simple(4, 500 * MICROSECOND, 1500 * MICROSECOND);
    (profile.flash.pages_per_block, profile.flash.write_buffer) = (32, 1 << 20);
    profile.ftl.placement = Placement::RoundRobin;
    profile.namespaces[0].size = 256 << 20;
    let programs = [
        HIGH.kib(8).depth(32),
        Job::writer(Class::Medium).depth(1).times(3),
    ];
    assert_keeps(
        &Device::from(profile).aged(),
        &programs.map(Program::from),
        PROMISE,
    );
}

/// Each takes one server for many turns, so this falls short of the promise.
#[test]
fn large_reads_keep_the_servers_of_a_pool_busy_in_their_turn() {
    let pool = Device::Pool {
        servers: 7,
        page_ns: 580 * MICROSECOND,
    };
    let programs = [HIGH.kib(256).depth(8), MEDIUM.kib(1024).depth(16)];
    let outcomes = Scenario::new(pool, &programs.map(Program::from), 1).run();
    assert_at_least(outcomes.iter().map(|it| it.kept).sum::<f64>(), 0.75);
}

#[test]
fn those_who_lag_pause_for_one_who_keeps_up() {
    let (scanner, readers) = (HIGH.kib(128).depth(32), LOW.depth(4).times(4));
    assert_keeps(&dies(32), &[readers.into(), scanner.into()], PROMISE);
    let (dd, log) = (MEDIUM.kib(512).depth(1), Job::writer(Class::Low).depth(4));
    assert_keeps(&dies(27), &[log.into(), dd.into()], PROMISE);
}

#[test]
fn commands_are_shared_where_commands_are_throttled() {
    for programs in [
        [LOW.kib(128).depth(2).into(), backends(4, 50)],
        [MEDIUM.into(), LOW.kib(256).depth(8).into()],
        [MEDIUM.depth(1).into(), COPY.kib(256).into()],
    ] {
        assert_keeps(&Device::IopsThrottle(3000), &programs, PROMISE);
    }
}

#[test]
fn a_burst_does_not_pass_for_the_speed_of_a_throttled_drive() {
    // Both have large reads under a throttle of bytes.
    for seed in [883, 1079] {
        let device = random::scenario(seed).device;
        assert!(matches!(device, Device::BpsThrottle(_)));
        assert_random_keep(&[seed]);
    }
}

#[test]
fn the_smallest_writes_do_not_pass_for_garbage_collection_on_two_dies() {
    let bench = Bench {
        duration: 600 * MILLISECOND,
        ..on(dies(2))
    };
    let row = UNTUNED_ROWS.iter().find(|row| row.name == "untuned/writer");
    // Two writes of 16 KiB, and the read itself.
    assert_at_most(row.unwrap().measure(&bench).p99, 17.0);
}

#[test]
fn an_impossible_target_for_two_reads_a_second_starves_nobody() {
    let seldom = Job {
        think_ns: SECOND / 2,
        ..HIGH.depth(1)
    };
    for (device, seconds) in [(dies(8), 3), (Device::preset("slow-motion"), 60)] {
        for background in [LOW, LOW.kib(128).depth(16), COPY] {
            let bench = Bench {
                duration: seconds * SECOND,
                ..on(device.clone())
            };
            let mut sim = bench.sim();
            sim.set(Knob::LatencyTarget(Class::High), 10);
            let reader = sim.start(seldom);
            sim.run(SECOND / 4);
            let (ids, report) = bench.measure(&mut sim, &[background]);
            let (alone_ids, alone) = bench.measure(&mut bench.sim(), &[background]);
            let kept = report.bps(ids[0]) / alone.bps(alone_ids[0]);
            assert!(kept >= 0.2, "{device}, {background:?}: {kept}");
            assert_at_least(report.iops(reader), 1.5);
        }
    }
}

/// Its burst makes a throttle of bytes seem to be one of commands, and a large read as cheap as a small one.
#[test]
fn a_limit_on_bytes_is_found_after_a_burst_far_above_it() {
    assert_random_keep(&[1518]);
}

#[test]
fn a_probe_for_large_reads_does_not_hold_everybody() {
    assert_random_keep(&[3396]);
}

#[test]
fn a_limit_on_commands_is_found_where_nobody_reads() {
    assert_random_keep(&[4514, 4676, 5330]);
}

#[test]
fn small_reads_beside_one_who_is_served_take_from_a_limit_on_commands() {
    assert_random_keep(&[2795]);
}

#[test]
fn a_sample_that_has_waited_for_tokens_is_no_base_latency() {
    assert_random_keep(&[2517]);
}

#[test]
fn a_reader_is_not_alone_while_slow_writes_are_in_the_drive() {
    assert_random_keep(&[6107, 7376, 9477]);
}

/// A long pause would pass for a full cache that drains slowly, and writes be paced by that.
#[test]
fn a_pause_that_only_shows_a_rate_lasts_a_turn() {
    assert_random_keep(&[12290]);
}

#[test]
fn readers_are_helped_beside_a_writer_that_never_fills_the_cache() {
    assert_random_keep(&[11059]);
}
