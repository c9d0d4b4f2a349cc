// SPDX-License-Identifier: GPL-2.0

//! No way of asking wins more than a share, or all of the tags.

use crate::*;
use qos_sim::{rows::DATABASE, Sim, MICROSECOND, MILLISECOND, SECOND};

/// All on one CPU, so that all draw on the same 1,024 tags.
fn one_cpu() -> Bench {
    Bench {
        host: Host {
            cpus: 1,
            ..Host::noisy()
        },
        ..slow_motion()
    }
}

const FLOODS: [Job; 5] = [
    LOW.depth(1024).times(4),
    LOW.depth(1).times(2000),
    LOW.depth(1).times(10_000),
    Job {
        prompt: true,
        ..LOW.depth(1024).times(2)
    },
    Job {
        forks: true,
        ..LOW.depth(1).times(200)
    },
];

#[test]
fn a_flood_takes_only_its_class_share() {
    for flood in FLOODS {
        let result = one_cpu().shares("drr", &[(flood, 1), (HIGH, 4)]);
        assert!(
            result.error <= 0.03 && result.busy >= 0.85,
            "{flood:?}: {result:?}"
        );
    }
}

/// Everybody waits for these, which go one at a time.
const PROBE_COMMANDS: u64 = 14;

#[test]
fn a_database_never_waits_behind_a_flood() {
    for flood in FLOODS {
        let bench = one_cpu();
        let mut sim = bench.sim();
        let (ids, _) = bench.measure(&mut sim, &[flood, DATABASE]);
        let waited = sim.stats(Class::High).waited;
        let report = sim.run(6 * SECOND);
        println!("{flood:?}");
        assert_at_most(sim.stats(Class::High).waited - waited, PROBE_COMMANDS);
        assert_at_most(report.percentile(ids[1], 99.0), 17 * 4 * MILLISECOND);
    }
}

#[test]
fn three_flooding_classes_share_by_weight() {
    let jobs =
        [(HIGH, 4), (MEDIUM, 2), (LOW, 1)].map(|(job, parts)| (job.depth(1024).times(3), parts));
    assert_at_most(one_cpu().shares("drr", &jobs).error, 0.03);
}

#[test]
fn a_modest_tenant_gets_its_part_of_a_flooded_class() {
    for flood in [FLOODS[0], FLOODS[3]] {
        let result = one_cpu().shares("drr", &[(flood, flood.processes), (LOW.depth(32), 1)]);
        assert!(result.error <= 0.03, "{flood:?}: {result:?}");
    }
}

#[test]
fn nobody_starves_in_a_crowd() {
    for crowd in [2000, 10_000] {
        let bench = one_cpu();
        let mut sim = bench.sim();
        let jobs = [
            LOW.depth(1).times(crowd),
            LOW.depth(1).times(50),
            LOW.depth(8),
        ];
        let (ids, _) = bench.measure(&mut sim, &jobs);
        let report = sim.run(60 * SECOND);
        let each = (report.requests() / 60) as f64 / f64::from(crowd + 51);
        let round = (SECOND as f64 / each) as u64;
        assert_at_most(report.percentile(ids[0], 100.0), 8 * round);
        assert_near(report.iops(ids[1]) / 50.0, each, 30.0);
        assert_at_least(report.iops(ids[2]), each / 2.0);
    }
}

#[test]
fn forking_earns_no_credit() {
    let forker = Job {
        forks: true,
        ..MEDIUM.depth(1).times(4)
    };
    let bench = throttled();
    let (ids, report) = bench.measure(&mut bench.sim(), &[forker, MEDIUM]);
    assert_at_least(report.share(ids[1]), 0.19);
}

#[test]
fn a_shallow_tenant_passes_a_flood_of_its_own_class() {
    let bench = slow_motion();
    let (ids, report) = bench.measure(&mut bench.sim(), &[HIGH, MEDIUM, MEDIUM.depth(1)]);
    assert_at_most(report.percentile(ids[2], 99.0), 17 * 4 * MILLISECOND);
    assert_near(report.share(ids[0]), 2.0 / 3.0, 2.0);
}

#[test]
fn a_light_neighbour_does_not_stop_a_flood_of_dear_commands() {
    let eraser = Job {
        op: qos_sim::Op::Discard,
        ..LOW.kib(2048).depth(1024).times(2)
    };
    let bench = Bench {
        device: Device::Pool {
            servers: 8,
            page_ns: MILLISECOND,
        },
        duration: 60 * SECOND,
        ..one_cpu()
    };
    let (ids, report) = bench.measure(&mut bench.sim(), &[HIGH.depth(1), eraser]);
    let alone = solo_iops(&bench, eraser);
    // The reader needs only one of the eight.
    assert_at_least(report.iops(ids[1]) / alone, 0.8);
}

/// The groups of processes that have ended stay for two seconds.
#[test]
fn a_newcomer_gets_a_group_while_those_who_have_gone_fill_the_table() {
    let mut sim = Sim::new(Device::dies(8, 80 * MICROSECOND), Host::default(), 1);
    let reader = sim.start(HIGH.depth(1));
    let alone = sim.run(100 * MILLISECOND).iops(reader);
    sim.stop(reader);
    for _ in 0..40 {
        let brief = sim.start(LOW.depth(1).times(100));
        sim.run(20 * MILLISECOND);
        sim.stop(brief);
    }
    sim.start(LOW.depth(1).times(200));
    let reader = sim.start(HIGH.depth(1));
    sim.run(200 * MILLISECOND);
    let kept = sim.run(500 * MILLISECOND).iops(reader) / alone;
    assert_at_least(kept, 0.85 * 0.8);
}

#[test]
fn a_storm_of_forks_does_not_take_the_group_of_a_higher_class() {
    let mut sim = Sim::new(Device::dies(8, 80 * MICROSECOND), Host::default(), 1);
    sim.start(LOW.depth(4));
    sim.start(Job {
        think_ns: 900 * MILLISECOND,
        ..HIGH.depth(1)
    });
    sim.run(SECOND);
    for _ in 0..40 {
        let brief = sim.start(LOW.depth(1).times(100));
        sim.run(20 * MILLISECOND);
        sim.stop(brief);
        let tenants = sim.group_stats().into_iter().map(|it| it.tenant);
        let is_own = |it: &qos_core::Tenant| it.owner() != qos_core::qos::Owner::Process(0);
        assert_eq!(
            tenants
                .filter(is_own)
                .filter(|it| it.class() == Class::High)
                .count(),
            1
        );
    }
}
