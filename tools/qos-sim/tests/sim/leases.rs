// SPDX-License-Identifier: GPL-2.0

//! Leases spare the scheduler's lock, and change nothing that a tenant sees.

use crate::*;
use qos_sim::{rows::SHARE_ROWS, Knob, Op, MICROSECOND, MILLISECOND};

/// 200,000 reads a second, with a window of about 100 of them.
fn fast() -> Bench {
    Bench {
        duration: 300 * MILLISECOND,
        lease_iops: 1,
        ..on(Device::dies(8, 40 * MICROSECOND))
    }
}

#[test]
fn deep_tenants_get_their_shares_without_the_lock() {
    let unleased = ["hard/flood", "hard/large"];
    for row in SHARE_ROWS
        .iter()
        .filter(|row| !unleased.contains(&row.name))
    {
        let result = fast().shares(row.policy, row.jobs);
        let is_good = result.error <= 0.02 && result.busy >= 0.93 && result.holds <= 0.02;
        assert!(is_good, "{}: {result:?}", row.name);
    }
}

#[test]
fn a_tenant_on_several_cpus_has_one_share() {
    let threads = Job {
        threads: true,
        ..HIGH.times(2)
    };
    let result = fast().shares("drr", &[(threads, 1), (HIGH, 1)]);
    assert!(result.error <= 0.02 && result.holds <= 0.02, "{result:?}");
}

#[test]
fn tenants_without_a_lease_keep_their_shares_beside_them() {
    for crowd in [LOW.depth(1024).times(4), LOW.depth(1).times(100)] {
        assert_at_most(fast().shares("drr", &[(HIGH, 4), (crowd, 1)]).error, 0.02);
    }
}

#[test]
fn a_tenant_too_shallow_for_its_share_stops_them() {
    let result = fast().shares("drr", &[(HIGH.depth(32), 4), (LOW, 1)]);
    assert_at_most(result.error, 0.03);
}

#[test]
fn a_light_tenant_waits_no_longer() {
    let tail = |lease_iops| {
        Bench {
            lease_iops,
            ..fast()
        }
        .tail("drr", LOW, 0.0)
    };
    let (with, without) = (tail(1), tail(0));
    assert_at_most(with.p99, without.p99 * 1.1);
    assert_at_least(with.busy, without.busy - 0.03);
}

#[test]
fn new_weights_and_caps_take_effect() {
    let mut sim = fast().sim();
    let (ids, report) = fast().measure(&mut sim, &[HIGH, LOW]);
    assert_at_most(report.holds(), 0.02);
    sim.set(Knob::Weight(Class::Low), 32);
    sim.run(100 * MILLISECOND);
    assert_near(sim.run(300 * MILLISECOND).share(ids[1]), 0.5, 2.0);
    sim.set(Knob::MaxIops(Class::Low), 20_000);
    sim.run(5 * MILLISECOND);
    assert_near(sim.run(300 * MILLISECOND).iops(ids[1]), 20_000.0, 2.0);
}

#[test]
fn they_are_not_used_when_off_or_beside_discards() {
    let discarder = Job {
        op: Op::Discard,
        think_ns: 100 * MILLISECOND,
        ..MEDIUM.depth(1)
    };
    let off = Bench {
        lease_iops: 0,
        ..fast()
    };
    for (bench, jobs) in [(off, &[HIGH, LOW][..]), (fast(), &[HIGH, LOW, discarder])] {
        assert_at_least(bench.measure(&mut bench.sim(), jobs).1.holds(), 0.2);
    }
}
