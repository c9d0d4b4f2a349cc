// SPDX-License-Identifier: GPL-2.0

//! Weights down the tree of cgroups, and their floors, caps and latency targets.

use super::*;
use qos_core::qos::{CgroupId, Rule};
use qos_sim::{
    drives::{Drive, SLOW_MOTION},
    judge::Row,
    rows::unloaded_latency,
    JobId, Knob, Program, Report, Sim, MILLISECOND, SECOND,
};

const ROOT: CgroupId = CgroupId::ROOT;
const SCAN: Job = MEDIUM.kib(128).depth(16).sequential();
const WRITER: Job = Job::writer(Class::Medium);

/// 8 dies that read 4 KiB in 80 µs: 100,000 reads a second.
fn device() -> Device {
    Device::dies(8, 80_000)
}

fn sim() -> Sim {
    Sim::new(device(), Host::default(), 1)
}

fn cgroup(sim: &mut Sim, parent: CgroupId, weight: u32) -> CgroupId {
    ruled(sim, parent, |rule| rule.weight = weight)
}

fn ruled(sim: &mut Sim, parent: CgroupId, change: impl FnOnce(&mut Rule)) -> CgroupId {
    let cgroup = sim.add_cgroup(parent);
    sim.set_rule(cgroup, change);
    cgroup
}

fn measure(sim: &mut Sim, programs: &[Program]) -> (Vec<JobId>, Report) {
    let start = |&program| {
        sim.run(MILLISECOND);
        sim.start_program(program)
    };
    let ids = programs.iter().map(start).collect();
    sim.run(400 * MILLISECOND);
    (ids, sim.run(SECOND))
}

#[track_caller]
fn assert_shares(sim: &mut Sim, programs: &[(Program, f64)]) {
    let (programs, dues): (Vec<_>, Vec<_>) = programs.iter().copied().unzip();
    let (ids, report) = measure(sim, &programs);
    let shares: Vec<f64> = ids.iter().map(|&id| report.share(id) * 100.0).collect();
    println!("{shares:.1?} at {:.2}", report.busy);
    for (share, due) in shares.into_iter().zip(dues) {
        assert_near(share, due, 2.0);
    }
    assert_at_least(report.busy, 0.9);
}

fn alone(job: Job) -> f64 {
    let mut sim = sim();
    sim.set(Knob::Policy, "none");
    let (ids, report) = measure(&mut sim, &[job.into()]);
    report.bps(ids[0])
}

fn thinker() -> Job {
    Job {
        think_ns: 600_000,
        ..MEDIUM.depth(1)
    }
}

#[test]
fn weights_multiply_down_the_tree() {
    let mut sim = sim();
    let (a, b) = (sim.add_cgroup(ROOT), sim.add_cgroup(ROOT));
    let (x, y) = (sim.add_cgroup(a), cgroup(&mut sim, a, 300));
    let programs = [(x, 12.5), (y, 37.5), (b, 50.0)];
    assert_shares(
        &mut sim,
        &programs.map(|(it, due)| (MEDIUM.within(it), due)),
    );
}

#[test]
fn a_new_weight_holds_at_once() {
    let mut sim = sim();
    let (a, b) = (sim.add_cgroup(ROOT), sim.add_cgroup(ROOT));
    let (ids, _) = measure(&mut sim, &[MEDIUM.within(a), MEDIUM.within(b)]);
    sim.set_rule(a, |rule| rule.weight = 400);
    sim.run(20 * MILLISECOND);
    assert_near(sim.run(100 * MILLISECOND).share(ids[0]), 0.8, 2.0);
}

#[test]
fn the_widest_weights_starve_nobody() {
    let mut sim = sim();
    let (a, b) = (cgroup(&mut sim, ROOT, 10_000), cgroup(&mut sim, ROOT, 1));
    let (ids, report) = measure(&mut sim, &[MEDIUM.within(a), MEDIUM.within(b)]);
    assert!(
        (5.0..100.0).contains(&report.iops(ids[1])),
        "{}",
        report.iops(ids[1])
    );
}

#[test]
fn a_cgroup_gains_nothing_by_more_processes() {
    for crowd in [MEDIUM.depth(32).times(8), MEDIUM.depth(8).times(400)] {
        let mut sim = sim();
        let (a, b) = (sim.add_cgroup(ROOT), sim.add_cgroup(ROOT));
        assert_shares(
            &mut sim,
            &[(crowd.within(b), 50.0), (MEDIUM.within(a), 50.0)],
        );
    }
}

#[test]
fn a_cgroup_gains_nothing_by_a_new_process_for_each_request() {
    let forks = Job {
        forks: true,
        ..MEDIUM.depth(16)
    };
    let mut sim = sim();
    let (a, b) = (cgroup(&mut sim, ROOT, 400), sim.add_cgroup(ROOT));
    let (ids, report) = measure(&mut sim, &[forks.within(b), MEDIUM.within(a)]);
    assert_at_most(report.share(ids[0]), 0.21);
    assert_at_least(report.share(ids[0]), PROMISE * 0.2);
}

#[test]
fn a_cgroup_gains_little_by_a_new_child_for_each_job() {
    let mut sim = sim();
    let (a, b) = (cgroup(&mut sim, ROOT, 1000), cgroup(&mut sim, ROOT, 10));
    let (ids, _) = measure(&mut sim, &[MEDIUM.within(a)]);
    let mut share = 0.0;
    for _ in 0..200 {
        let child = sim.add_cgroup(b);
        let job = sim.start_program(MEDIUM.depth(4).within(child));
        share += sim.run(4 * MILLISECOND).share(ids[0]) / 200.0;
        sim.stop(job);
    }
    assert_at_least(share, 0.96);
}

#[test]
fn the_root_is_a_cgroup_like_any_other() {
    let mut sim = sim();
    let a = sim.add_cgroup(ROOT);
    let crowd = MEDIUM.depth(32).times(8);
    assert_shares(&mut sim, &[(crowd.into(), 50.0), (MEDIUM.within(a), 50.0)]);
}

#[test]
fn a_cgroup_gains_nothing_by_a_lower_class() {
    for is_nested in [false, true] {
        let mut sim = sim();
        let (a, b) = (sim.add_cgroup(ROOT), sim.add_cgroup(ROOT));
        let [x, y] = [(); 2].map(|()| if is_nested { sim.add_cgroup(b) } else { b });
        let programs = [
            (MEDIUM.within(a), 50.0),
            (MEDIUM.within(x), 33.33),
            (LOW.within(y), 16.67),
        ];
        assert_shares(&mut sim, &programs);
    }
}

#[test]
fn classes_hold_across_cgroups() {
    let mut sim = sim();
    let (a, b) = (cgroup(&mut sim, ROOT, 1), cgroup(&mut sim, ROOT, 10_000));
    assert_shares(&mut sim, &[(HIGH.within(a), 80.0), (LOW.within(b), 20.0)]);
}

#[test]
fn a_light_process_changes_neither_its_cgroups_share_nor_its_class() {
    let seldom = |job: Job| Job {
        think_ns: 5 * MILLISECOND,
        ..job.depth(1)
    };
    for (light, heavy, weight, due) in [
        (MEDIUM, MEDIUM, 400, 0.8),
        (HIGH, MEDIUM, 100, 0.5),
        (HIGH, LOW, 100, 0.333),
    ] {
        let mut sim = sim();
        let (a, b) = (cgroup(&mut sim, ROOT, weight), sim.add_cgroup(ROOT));
        let programs = [heavy.within(a), MEDIUM.within(b), seldom(light).within(a)];
        let (ids, report) = measure(&mut sim, &programs);
        println!("{:.3} at {:.2}", report.share(ids[0]), report.busy);
        assert_near(report.share(ids[0]), due, 3.0);
    }
}

#[test]
fn a_shallow_tenant_keeps_its_cgroups_share_of_its_speed() {
    let copy = WRITER.kib(1024).depth(8).sequential();
    for (shallow, other) in [
        (MEDIUM.depth(1), SCAN),
        (MEDIUM.depth(1), MEDIUM),
        (MEDIUM.depth(1), copy),
        (MEDIUM.kib(8).depth(1).times(8), SCAN.depth(2)),
    ] {
        let mut sim = sim();
        let (a, b) = (cgroup(&mut sim, ROOT, 400), sim.add_cgroup(ROOT));
        let (ids, report) = measure(&mut sim, &[other.within(b), shallow.within(a)]);
        assert_at_least(report.bps(ids[1]) / alone(shallow), PROMISE * 0.8);
        assert_at_least(report.bps(ids[0]) / alone(other), PROMISE * 0.2);
    }
}

#[test]
fn a_shallow_writer_of_little_weight_costs_a_reader_little() {
    let mut sim = sim();
    let (a, b) = (cgroup(&mut sim, ROOT, 1000), cgroup(&mut sim, ROOT, 50));
    let (reader, writer) = (MEDIUM.depth(1), WRITER.kib(128).depth(2));
    let (ids, report) = measure(&mut sim, &[writer.within(b), reader.within(a)]);
    assert_at_least(report.bps(ids[1]) / alone(reader), 0.9);
}

#[test]
fn a_higher_weight_gives_a_short_tail() {
    let mut sim = sim();
    let (a, b) = (cgroup(&mut sim, ROOT, 1000), cgroup(&mut sim, ROOT, 10));
    let (ids, report) = measure(&mut sim, &[SCAN.within(b), thinker().within(a)]);
    assert_at_most(
        report.percentile(ids[1], 99.0),
        4 * unloaded_latency(&device()),
    );
    assert_at_least(report.busy, 0.85);
}

#[test]
fn a_burst_has_its_share_within_10_ms() {
    for wait in 0..8 {
        let mut sim = sim();
        let (a, b) = (cgroup(&mut sim, ROOT, 400), sim.add_cgroup(ROOT));
        measure(&mut sim, &[MEDIUM.depth(32).times(4).within(b)]);
        sim.run(wait * MILLISECOND);
        let burst = sim.start_program(MEDIUM.within(a));
        sim.run(5 * MILLISECOND);
        assert_at_least(sim.run(5 * MILLISECOND).share(burst), 0.75);
    }
}

#[test]
fn a_floor_overrides_weights() {
    let floors: [fn(&mut Rule); 3] = [
        |rule| rule.min_share = 600_000,
        |rule| rule.min_iops = 58_000,
        |rule| rule.min_bps = 58_000 * 4096,
    ];
    for floor in floors {
        let mut sim = sim();
        let (slice, b) = (cgroup(&mut sim, ROOT, 10), cgroup(&mut sim, ROOT, 1000));
        let a = ruled(&mut sim, slice, floor);
        let (ids, report) = measure(&mut sim, &[MEDIUM.within(a), HIGH.within(b)]);
        assert!(
            (58_000.0..62_000.0).contains(&report.iops(ids[0])),
            "{}",
            report.iops(ids[0])
        );
        assert_eq!(sim.tree_stats().floors_percent, 100);
    }
}

#[test]
fn a_floor_adds_nothing_to_a_larger_share() {
    let mut sim = sim();
    let a = ruled(&mut sim, ROOT, |rule| rule.min_share = 300_000);
    let b = sim.add_cgroup(ROOT);
    assert_shares(
        &mut sim,
        &[(MEDIUM.within(a), 50.0), (MEDIUM.within(b), 50.0)],
    );
}

#[test]
fn floors_that_cannot_be_met_shrink_in_proportion() {
    let mut sim = sim();
    let a = ruled(&mut sim, ROOT, |rule| rule.min_share = 1_000_000);
    let b = ruled(&mut sim, ROOT, |rule| rule.min_share = 500_000);
    let c = sim.add_cgroup(ROOT);
    let programs = [(a, 62.5), (b, 31.25), (c, 6.25)];
    assert_shares(
        &mut sim,
        &programs.map(|(it, due)| (MEDIUM.within(it), due)),
    );
    assert_eq!(sim.tree_stats().floors_percent, 62);
}

#[test]
fn a_floor_starves_nobody_of_its_class() {
    let mut sim = sim();
    let a = ruled(&mut sim, ROOT, |rule| rule.min_share = 450_000);
    let (b, c) = (sim.add_cgroup(ROOT), sim.add_cgroup(ROOT));
    let (ids, report) = measure(&mut sim, &[LOW.within(a), LOW.within(b), HIGH.within(c)]);
    assert_near(report.share(ids[0]), 0.45, 2.0);
    assert_near(report.share(ids[1]), 0.015, 10.0);
}

#[test]
fn reads_and_writes_have_caps_of_their_own() {
    let mut sim = sim();
    let a = ruled(&mut sim, ROOT, |rule| rule.max_iops = [5000, 500]);
    let (ids, report) = measure(&mut sim, &[MEDIUM.within(a), WRITER.within(a)]);
    assert_near(report.iops(ids[0]), 5000.0, 1.0);
    assert_near(report.iops(ids[1]), 500.0, 1.0);
}

#[test]
fn a_cap_covers_all_below_it_in_every_class() {
    let forks = Job {
        forks: true,
        ..HIGH.depth(4)
    };
    let mut sim = sim();
    let slice = ruled(&mut sim, ROOT, |rule| rule.max_bps = [40 << 20, 0]);
    let tight = ruled(&mut sim, slice, |rule| rule.max_iops = [1000, 0]);
    let free = sim.add_cgroup(slice);
    let programs = [LOW.within(tight), MEDIUM.within(free), forks.within(free)];
    let (ids, report) = measure(&mut sim, &programs);
    let total: f64 = ids.iter().map(|&id| report.bps(id)).sum();
    assert_near(total, f64::from(40 << 20), 1.0);
    assert_at_most(report.iops(ids[0]), 1010.0);
}

#[test]
fn a_lone_tenant_loses_its_bypass_to_a_cap_and_gets_it_back() {
    let mut sim = sim();
    let a = sim.add_cgroup(ROOT);
    let (ids, free) = measure(&mut sim, &[MEDIUM.within(a)]);
    for (cap, due) in [(2000, 2000.0), (0, free.iops(ids[0]))] {
        sim.set_rule(a, |rule| rule.max_iops = [cap, 0]);
        sim.run(100 * MILLISECOND);
        assert_near(sim.run(500 * MILLISECOND).iops(ids[0]), due, 2.0);
    }
}

#[test]
fn siblings_share_a_cap_by_weight() {
    let mut sim = sim();
    let slice = ruled(&mut sim, ROOT, |rule| rule.max_iops = [10_000, 0]);
    let (x, y) = (cgroup(&mut sim, slice, 300), sim.add_cgroup(slice));
    let other = sim.add_cgroup(ROOT);
    let (ids, report) = measure(&mut sim, &[x, y, other].map(|it| MEDIUM.within(it)));
    assert_near(report.iops(ids[0]), 7500.0, 10.0);
    assert_near(report.iops(ids[1]), 2500.0, 10.0);
    assert_at_least(report.busy, 0.9);
}

#[test]
fn a_cgroups_latency_target_holds() {
    let unloaded = unloaded_latency(&device());
    let tail = |target: u64| {
        let mut sim = sim();
        let slice = ruled(&mut sim, ROOT, |rule| {
            rule.latency_target_us = (target / 1000) as u32
        });
        let (a, b) = (sim.add_cgroup(slice), sim.add_cgroup(ROOT));
        let (ids, report) = measure(&mut sim, &[MEDIUM.within(b), thinker().within(a)]);
        report.percentile(ids[1], 99.0)
    };
    assert_at_least(tail(0), 8 * unloaded);
    assert_at_most(tail(5 * unloaded), 11 * unloaded / 2);
}

#[test]
fn the_wait_for_its_own_cap_misses_no_target() {
    let mut sim = sim();
    let a = ruled(&mut sim, ROOT, |rule| {
        (rule.max_iops, rule.latency_target_us) = ([200, 0], 4000);
    });
    let b = sim.add_cgroup(ROOT);
    let (_, report) = measure(&mut sim, &[MEDIUM.within(b), MEDIUM.depth(1).within(a)]);
    assert_eq!(sim.tree_stats().targets_unmet, 0);
    assert_at_most(sim.stats(Class::Medium).over_target, 2);
    assert_at_least(report.busy, 0.7);
}

#[test]
fn sixteen_cgroups_of_mixed_sizes_are_equal() {
    let mut sim = sim();
    let program = |n: usize| {
        let job = MEDIUM.kib([4, 64][n % 2]).depth(32);
        (job.within(sim.add_cgroup(ROOT)), 6.25)
    };
    let programs: Vec<_> = (0..16).map(program).collect();
    assert_shares(&mut sim, &programs);
}

#[test]
fn past_the_limits_nobody_starves_and_room_comes_back() {
    let mut sim = sim();
    let programs: Vec<_> = (0..700)
        .map(|_| MEDIUM.depth(1).within(sim.add_cgroup(ROOT)))
        .collect();
    let (ids, report) = measure(&mut sim, &programs);
    let least = ids.iter().map(|&id| report.share(id)).fold(1.0, f64::min);
    assert_at_least(least * 700.0, 0.5);
    assert_at_least(sim.tree_stats().crowded, 1);

    ids.iter().for_each(|&id| sim.stop(id));
    sim.run(3 * SECOND);
    let (a, b) = (cgroup(&mut sim, ROOT, 400), sim.add_cgroup(ROOT));
    assert_shares(
        &mut sim,
        &[(MEDIUM.within(a), 80.0), (MEDIUM.within(b), 20.0)],
    );
    assert_eq!(sim.tree_stats().branches, 2);
}

#[test]
fn deep_cgroups_keep_their_weights_while_others_come_and_go() {
    let mut sim = sim();
    let mut deep = |top| (1..16).fold(top, |parent, _| sim.add_cgroup(parent));
    let [a, b] = [(); 2].map(|()| deep(ROOT));
    let parent = sim.add_cgroup(a);
    let (x, y) = (cgroup(&mut sim, parent, 300), sim.add_cgroup(parent));
    let (ids, _) = measure(&mut sim, &[x, y, b].map(|it| MEDIUM.within(it)));
    let mut bytes = [0.0; 3];
    for _ in 0..300 {
        let brief = sim.add_cgroup(b);
        let job = sim.start_program(thinker().within(brief));
        let report = sim.run(10 * MILLISECOND);
        sim.stop(job);
        (0..3).for_each(|n| bytes[n] += report.bps(ids[n]));
    }
    assert_near(bytes[0] / bytes[1], 3.0, 2.0);
    assert_near((bytes[0] + bytes[1]) / bytes[2], 1.0, 4.0);
    assert_eq!(sim.tree_stats().crowded, 0);
    assert_at_most(sim.tree_stats().branches, 240);
}

#[test]
fn the_counts_name_each_cgroups_part() {
    let mut sim = sim();
    let (a, b) = (cgroup(&mut sim, ROOT, 400), sim.add_cgroup(ROOT));
    measure(&mut sim, &[MEDIUM.within(a), MEDIUM.within(b)]);
    let of = |cgroup| {
        let all = sim.group_stats().into_iter();
        let own = all.filter(|it| it.tenant.cgroup() == cgroup);
        own.max_by_key(|it| it.charged).unwrap()
    };
    assert_near(of(a).charged as f64 / of(b).charged as f64, 4.0, 5.0);
    assert_near(of(a).due.into(), 800_000.0, 0.1);
}

#[test]
fn the_rows_of_the_benchmark_hold() {
    let drive = Drive {
        base_ns: 80_000,
        ..SLOW_MOTION
    };
    let bench = on(device());
    for name in [
        "weights", "crowd", "nested", "rogue", "tail", "shallow", "buffered",
    ] {
        let row = Row::named(&format!("cgroup/{name}")).unwrap();
        let alone = row.simulate_baseline(&bench, &drive);
        let outcome = row.judge(&row.simulate(&bench, &drive), &alone);
        println!("{name}: {outcome:?}");
        assert!(outcome.holds(), "{name}: {outcome:?}");
    }
}
