// SPDX-License-Identifier: GPL-2.0

//! Classes, tenants and the bypass.

mod queue;

use qos_core::{classify, Bypass, Class, Io, Knob, Owner, Tags, Tenant, Verdict};
use queue::{scheduler, TestScheduler};
use std::collections::HashSet;

const SECOND: u64 = 1_000_000_000;

fn process(id: u32) -> Tenant {
    Tenant::new(Class::Medium, 4, Owner::Process(id))
}

/// Lets `tenant` do one read at `now`, and returns the bypass once the planner has seen it.
fn read(scheduler: &mut TestScheduler, now: u64, tenant: Tenant) -> Bypass {
    let io = Io {
        tenant,
        bytes: 4096,
        arrived: now,
        ..Io::default()
    };
    let Verdict::Issue(_, ticket) = scheduler.submit(now, (0, io), Tags::Plenty) else {
        panic!("the drive is idle");
    };
    scheduler.complete(now, ticket, true);
    while let Some(deadline) = scheduler.deadline() {
        assert!(
            deadline < now + SECOND / 10,
            "the planner does not go to sleep"
        );
        assert!(scheduler.release(deadline).is_none());
    }
    Bypass::from_bits(scheduler.bypass().to_bits())
}

fn set(scheduler: &mut TestScheduler, knob: Knob, text: &str) -> Bypass {
    let mut settings = *scheduler.settings();
    settings.store(knob, text).unwrap();
    scheduler.configure(0, settings);
    scheduler.bypass()
}

#[test]
fn priorities_map_to_classes() {
    let priority = |class: u16, level: u16| (class << 13) | level;
    let hint = 5 << 3;
    assert_eq!(classify(priority(0, 0), 8), (Class::Medium, 4));
    assert_eq!(classify(priority(1, 0), 0), (Class::High, 0));
    assert_eq!(classify(priority(1, 1) | hint, 2), (Class::Urgent, 1));
    assert_eq!(classify(priority(1, 2), 2), (Class::High, 2));
    assert_eq!(classify(priority(2, 7) | hint, 8), (Class::Medium, 7));
    assert_eq!(classify(priority(3, 7), 8), classify(priority(3, 0), 8));
    assert_eq!(classify(priority(3, 0), 8).0, Class::Low);
    assert_eq!(classify(u16::MAX, 8), (Class::Medium, 4));
}

#[test]
fn tenants_differ_in_class_level_and_owner() {
    let owners = [
        Owner::Process(0),
        Owner::Process(u32::MAX),
        Owner::Cgroup(0),
        Owner::Cgroup(1 << 50),
        Owner::Cgroup(1 << 32),
        Owner::Volume(0),
        Owner::Volume(u32::MAX),
    ];
    let (mut seen, mut bypasses) = (HashSet::new(), HashSet::new());
    for class in Class::ALL {
        for (level, owner) in (0..8).flat_map(|level| owners.map(|owner| (level, owner))) {
            let tenant = Tenant::new(class, level, owner);
            assert_eq!((tenant.class(), tenant.owner()), (class, owner));
            assert!(!Bypass::NOBODY.admits(tenant));
            assert!(seen.insert(tenant.bits()));
            let bypass = read(&mut scheduler(), 0, tenant);
            assert_eq!(bypass.admits(tenant), !matches!(owner, Owner::Cgroup(_)));
            assert!(bypass == Bypass::NOBODY || bypasses.insert(bypass.to_bits()));
        }
    }
}

#[test]
fn the_bypass_is_for_a_tenant_that_has_been_alone_for_two_seconds() {
    let (first, second) = (process(1), process(2));
    let scheduler = &mut scheduler();
    let bypass = read(scheduler, 0, first);
    assert!(bypass.admits(first) && !bypass.admits(second));
    // The first may have been busy all this time, unseen.
    assert_eq!(read(scheduler, 60 * SECOND, second), Bypass::NOBODY);
    assert_eq!(read(scheduler, 61 * SECOND, second), Bypass::NOBODY);
    assert!(read(scheduler, 62 * SECOND, second).admits(second));
}

#[test]
fn after_an_idle_time_a_new_tenant_need_not_wait_for_the_last() {
    for (start, admitted) in [(3 * SECOND / 2, false), (3 * SECOND, true)] {
        let scheduler = &mut scheduler();
        read(scheduler, 0, process(1));
        scheduler.idle(SECOND);
        assert_eq!(scheduler.bypass(), Bypass::NOBODY);
        assert_eq!(
            read(scheduler, start, process(2)).admits(process(2)),
            admitted
        );
    }
}

#[test]
fn settings_open_and_shut_the_bypass() {
    let (lone, other) = (process(1), process(2));
    let scheduler = &mut scheduler();
    read(scheduler, 0, lone);
    assert!(set(scheduler, Knob::Enforcement, "hardware").admits(other));
    let bypass = set(scheduler, Knob::MaxIops(Class::Low), "10");
    assert!(bypass.admits(lone) && !bypass.admits(other));
    assert_eq!(
        set(scheduler, Knob::MaxIops(Class::Medium), "10"),
        Bypass::NOBODY
    );
    assert!(set(scheduler, Knob::Policy, "none").admits(other));
}
