// SPDX-License-Identifier: GPL-2.0

//! A tenant that has the drive to itself, and the first who joins it.

mod bare;

use bare::Bare;
use qos_core::qos::*;

const MS: u64 = 1_000_000;

fn tenant(owner: Owner) -> Tenant {
    Tenant::new(Class::Low, DEFAULT_LEVEL, owner)
}

fn write(tenant: Tenant) -> Io {
    Io {
        tenant,
        op: Op::Write,
        bytes: 128 << 10,
        ..Io::default()
    }
}

fn bytes_in_drive(host: &Bare) -> u32 {
    host.in_drive.borrow().iter().map(|grant| grant.bytes).sum()
}

#[test]
fn a_newcomer_ends_the_bypass_and_meets_the_window_whenever_it_comes() {
    let [first, second] = [1, 2].map(|id| tenant(Owner::Process(id)));
    for delay in 0..200 {
        let host = Bare::new(Settings::default());
        host.submit(4, write(first));
        while !host.scheduler.bypass().admits(first) {
            host.tick(MS);
        }
        (0..delay).for_each(|_| _ = host.tick(MS));
        host.submit(1, write(second));
        assert_eq!(host.scheduler.bypass(), Bypass::NOBODY, "{delay}");
        (0..256).for_each(|_| host.submit(1, write(second)));
        assert!(bytes_in_drive(&host) <= 1 << 20, "{delay}");
    }
}

#[test]
fn lone_writeback_keeps_to_the_window_and_is_not_paced() {
    let host = Bare::new(Settings::default());
    let writeback = tenant(Owner::Cgroup(1));
    let dirtier = Debtor {
        process: tenant(Owner::Process(1)),
        writeback: Some(writeback),
    };
    host.submit(256, write(writeback));
    for _ in 0..5000 {
        host.submit(host.tick(MS).into(), write(writeback));
        assert_eq!(host.scheduler.bypass(), Bypass::NOBODY);
        assert!(bytes_in_drive(&host) <= 4 << 20);
        let debts = host.scheduler.debts();
        let debt = debts.charge(host.now(), dirtier, 1 << 20, 1);
        assert!(debt.is_none_or(|debt| debts.pay(host.now(), debt) == 0));
    }
    let journal = Tenant::new(Class::Medium, DEFAULT_LEVEL, Owner::Cgroup(2));
    assert_eq!(host.scheduler.tenant_of_commit(journal), writeback);
}

#[test]
fn commits_are_not_a_past_tenants_while_everybody_bypasses() {
    let host = Bare::new(Settings::default());
    let first = tenant(Owner::Process(1));
    host.submit(4, write(first));
    while !host.scheduler.bypass().admits(first) {
        host.tick(MS);
    }
    let settings = Settings {
        policy: Policy::None,
        ..Settings::default()
    };
    host.scheduler.configure(&host, settings);
    let journal = Tenant::new(Class::Medium, DEFAULT_LEVEL, Owner::Cgroup(2));
    assert_eq!(host.scheduler.tenant_of_commit(journal), journal);
}

/// The read makes the first probe one of reads, which waits in vain for another.
#[test]
fn a_single_read_does_not_stall_the_writeback_that_follows() {
    let read = Io {
        op: Op::Read,
        bytes: 4096,
        ..write(tenant(Owner::Process(1)))
    };
    // The first commands may have to wake the drive.
    for (delay, first_ms) in (0..80).map(|delay| (delay, 0)).chain([(0, 200)]) {
        let host = Bare::new(Settings::default());
        host.submit(1, read);
        host.submit(1, write(tenant(Owner::Cgroup(1))));
        (0..first_ms).for_each(|_| host.ring_after(MS));
        while !host.in_drive.borrow().is_empty() {
            host.end_all(MS / 4);
        }
        (0..delay).for_each(|_| _ = host.tick(MS));
        host.submit(1000, write(tenant(Owner::Cgroup(1))));
        // The period ends before any of them does.
        host.ring_after(MS);
        host.submit(1, read);
        // The drive does a command in a millisecond.
        let mut idle = 0;
        for _ in 0..500 {
            idle = if host.tick(MS) { 0 } else { idle + 1 };
            assert!(idle <= 100, "{delay}");
        }
    }
}
