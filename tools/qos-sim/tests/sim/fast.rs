// SPDX-License-Identifier: GPL-2.0

//! On a fast drive, shares hold though the queues spend budgets and seldom meet.

use crate::*;
use qos_sim::{promise::Kept, rows::SHARE_ROWS, Knob, MICROSECOND, MILLISECOND};

/// 200,000 reads a second, with a window of about 100 of them.
fn fast() -> Bench {
    Bench {
        duration: 300 * MILLISECOND,
        ..on(Device::dies(8, 40 * MICROSECOND))
    }
}

#[test]
fn deep_tenants_get_their_shares_without_the_lock() {
    for row in SHARE_ROWS {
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
fn floods_and_crowds_get_their_shares() {
    for crowd in [LOW.depth(1024).times(4), LOW.depth(1).times(100)] {
        assert_at_most(fast().shares("drr", &[(HIGH, 4), (crowd, 1)]).error, 0.02);
    }
}

#[test]
fn a_tenant_of_modest_depth_keeps_its_due() {
    let kept = Kept::measure(&fast(), &[(HIGH.depth(32), 4), (LOW, 1)]);
    assert!(kept.holds(), "{kept:?}");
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
