// SPDX-License-Identifier: GPL-2.0

//! What processes wait for in place of their page cache's requests.

mod bare;

use bare::{Bare, Counted};
use qos_core::qos::*;

const MS: u64 = 1_000_000;
const MIB: u32 = 1 << 20;

fn process(id: u32) -> Tenant {
    Tenant::new(Class::Low, DEFAULT_LEVEL, Owner::Process(id))
}

fn writeback() -> Tenant {
    Tenant::new(Class::Low, DEFAULT_LEVEL, Owner::Cgroup(1))
}

fn dirtier(id: u32) -> Debtor {
    Debtor {
        process: process(id),
        writeback: Some(writeback()),
    }
}

fn capped(bytes_a_second: u32) -> Settings {
    let mut settings = Settings::default();
    settings.max_bps[Class::Low] = bytes_a_second.into();
    settings
}

fn request(tenant: Tenant, op: Op, urgency: Urgency) -> Io {
    Io {
        tenant,
        op,
        urgency,
        bytes: 16 << 10,
        ..Io::default()
    }
}

/// Runs for `ms`, with a drive that does a command a millisecond. Each of `dirtiers` dirties 16 KiB
/// whenever it need not wait. Returns how many commands were done, and how often each dirtied.
fn run(host: &Bare, ms: u64, dirtiers: &[u32]) -> (u64, Vec<u64>) {
    let (mut commands, mut dirtied) = (0, vec![0; dirtiers.len()]);
    for _ in 0..ms {
        commands += u64::from(host.tick(MS));
        for (&id, count) in dirtiers.iter().zip(&mut dirtied) {
            let debts = host.scheduler.debts();
            if *count == 0 || debts.wait(host.now(), dirtier(id)) == 0 {
                debts.charge(host.now(), dirtier(id), 16 << 10, 1);
                *count += 1;
            }
        }
    }
    (commands, dirtied)
}

#[test]
fn processes_that_prepay_share_the_cap() {
    let (_, dirtied) = run(&Bare::new(capped(MIB)), 10_000, &[1, 2]);
    assert!(
        dirtied.iter().all(|count| (318..=324).contains(count)),
        "{dirtied:?}"
    );
}

#[test]
fn held_requests_get_half_of_it_beside_them() {
    let host = Bare::new(capped(MIB));
    host.submit(1000, request(process(3), Op::Read, Urgency::Normal));
    let (commands, dirtied) = run(&host, 10_000, &[1, 2]);
    assert!((300..=340).contains(&commands), "{commands}");
    let all = commands + dirtied.iter().sum::<u64>();
    assert!((630..=655).contains(&all), "{all}");
}

#[test]
fn prepaid_requests_pass_those_that_the_cap_holds() {
    let host = Bare::new(capped(1));
    run(&host, 100, &[]);
    host.submit(10, request(process(1), Op::Read, Urgency::Normal));
    let (before, _) = run(&host, 100, &[]);
    assert!(before < 10);
    host.submit(20, request(process(1), Op::Read, Urgency::Prepaid));
    assert_eq!(run(&host, 100, &[]).0, 20);
}

#[test]
fn a_dying_process_waits_for_no_cap() {
    let host = Bare::new(capped(1));
    run(&host, 100, &[]);
    host.submit(10, request(process(1), Op::Read, Urgency::Normal));
    let (before, _) = run(&host, 200, &[]);
    host.dying.set(Some(process(2)));
    assert_eq!(run(&host, 200, &[]).0, 0);
    host.dying.set(Some(process(1)));
    assert_eq!(run(&host, 200, &[]).0, 10 - before);
}

#[test]
fn one_system_call_has_only_so_much_credit() {
    let host = Bare::new(capped(MIB));
    let prepays = |_: &u32| host.scheduler.debts().charge(MS, dirtier(1), MIB, 1);
    assert_eq!((0..1000).filter(prepays).count(), 16);
}

#[test]
fn a_wait_ends_with_the_cap_or_the_drive_but_not_in_a_freeze() {
    let waits_after = |change: &dyn Fn(&Bare)| {
        let host = Bare::new(capped(MIB));
        host.scheduler.debts().charge(0, dirtier(1), 8 * MIB, 1);
        change(&host);
        host.scheduler.debts().wait(0, dirtier(1)) != 0
    };
    assert!(waits_after(&|host| host.scheduler.drain(
        host,
        Drain::Awaited,
        true
    )));
    assert!(!waits_after(&|host| host.scheduler.drain(
        host,
        Drain::Removal,
        true
    )));
    assert!(!waits_after(&|host| host
        .scheduler
        .configure(host, capped(0))));
    let none = Settings {
        policy: Policy::None,
        ..capped(MIB)
    };
    assert!(!waits_after(&|host| host.scheduler.configure(host, none)));
}

#[test]
fn dirtiers_add_less_than_the_drive_takes_off_a_lasting_backlog() {
    let host = Bare::new(Settings::default());
    // Alone, writeback would bypass the scheduler.
    host.submit(20_000, request(process(9), Op::Write, Urgency::Normal));
    host.submit(4000, request(writeback(), Op::Write, Urgency::Normal));
    run(&host, 2000, &[1, 2, 3]);
    let (commands, dirtied) = run(&host, 4000, &[1, 2, 3]);
    let percent = 100 * dirtied.iter().sum::<u64>() / (commands / 2);
    assert!(
        (40..=75).contains(&percent),
        "{percent} {commands} {dirtied:?}"
    );

    run(&host, 3000, &[]);
    assert_eq!(run(&host, 100, &[1]).1, [100]);
}

#[test]
fn a_file_has_its_last_dirtiers_priority_and_no_other_files() {
    let dirtiers = Dirtiers::<Counted>::new().unwrap();
    let file = |number: usize| 0xffff_8880_0000_0000 + number * 1120;
    let priority = |number| {
        dirtiers
            .get(file(number))
            .map(|it| (it.class(), it.level()))
    };
    (0..1000).for_each(|number| dirtiers.note(file(number), process(1)));
    let known = (0..1000).filter_map(priority).count();
    assert!(known > 950, "{known}");
    assert_eq!((1000..100_000).filter_map(priority).count(), 0);

    dirtiers.note(file(0), Tenant::new(Class::Urgent, 0, Owner::Process(2)));
    (1..100_000).for_each(|number| dirtiers.forget(file(number)));
    assert_eq!(priority(0), Some((Class::Urgent, 0)));
    assert_eq!((1..1000).filter_map(priority).count(), 0);
}
