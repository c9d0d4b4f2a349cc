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

fn charge(host: &Bare, debtor: Debtor, bytes: u32) -> Option<Debt> {
    host.scheduler.debts().charge(host.now(), debtor, bytes, 1)
}

fn waits(host: &Bare, debt: Debt) -> bool {
    host.scheduler.debts().pay(host.now(), debt) != 0
}

/// Runs for `ms`, with a drive that does a command a millisecond. Each of `dirtiers` dirties 16 KiB
/// whenever it need not wait. Returns how many commands were done, and how often each dirtied.
fn run(host: &Bare, ms: u64, dirtiers: &[u32]) -> (u64, Vec<u64>) {
    let (mut commands, mut states) = (0, vec![(None, 0); dirtiers.len()]);
    for _ in 0..ms {
        commands += u64::from(host.tick(MS));
        for (&id, (debt, count)) in dirtiers.iter().zip(&mut states) {
            if !debt.is_some_and(|debt| waits(host, debt)) {
                *debt = charge(host, dirtier(id), 16 << 10).filter(|&debt| waits(host, debt));
                *count += 1;
            }
        }
    }
    (commands, states.iter().map(|&(_, count)| count).collect())
}

/// For how many milliseconds `debt` makes its process wait.
fn time_to_pay(host: &Bare, debt: Debt) -> usize {
    let waiting = std::iter::repeat_with(|| waits(host, debt)).take_while(|&waits| waits);
    waiting.inspect(|_| _ = host.tick(MS)).count()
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
fn reads_have_only_so_much_credit() {
    let host = Bare::new(capped(MIB));
    let reader = Debtor {
        writeback: None,
        ..dirtier(1)
    };
    assert_eq!(
        (0..1000).filter_map(|_| charge(&host, reader, MIB)).count(),
        17
    );
}

#[test]
fn a_large_write_is_paid_in_full_and_by_its_own_process_alone() {
    let host = Bare::new(capped(MIB));
    run(&host, 100, &[]);
    let large = (0..64)
        .filter_map(|_| charge(&host, dirtier(1), MIB))
        .last()
        .unwrap();
    assert!(waits(&host, large));
    let small = charge(&host, dirtier(2), 4096).unwrap();
    assert!(time_to_pay(&host, small) <= 100);
    let time = time_to_pay(&host, large);
    assert!((63_800..=64_000).contains(&time), "{time}");
}

#[test]
fn a_crowd_and_its_threads_share_the_cap() {
    let crowd: Vec<_> = (1..=100).chain([1; 4]).collect();
    let (_, dirtied) = run(&Bare::new(capped(16 * MIB)), 10_000, &crowd);
    let all = dirtied.iter().sum::<u64>();
    assert!((10_100..=10_500).contains(&all), "{all}");
    assert!(dirtied.iter().all(|&count| count >= 15), "{dirtied:?}");
}

#[test]
fn a_cap_that_was_unused_for_a_year_holds_nobody() {
    let host = Bare::new(capped(MIB));
    host.tick(500 * 24 * 3_600_000 * MS);
    host.submit(3, request(process(1), Op::Read, Urgency::Normal));
    assert_eq!(run(&host, 200, &[]).0, 3);
}

#[test]
fn a_wait_ends_with_the_cap_or_the_drive_but_not_in_a_freeze() {
    let waits_after = |change: &dyn Fn(&Bare)| {
        let host = Bare::new(capped(MIB));
        let debt = charge(&host, dirtier(1), 8 * MIB).unwrap();
        change(&host);
        waits(&host, debt)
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
    // Alone, writeback would not be paced.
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
fn a_dirty_page_costs_no_whole_command_where_commands_are_the_limit() {
    let host = Bare::new(Settings::default());
    let large = |tenant, op| Io {
        bytes: 256 << 10,
        ..request(tenant, op, Urgency::Normal)
    };
    host.submit(1000, large(process(7), Op::Read));
    host.submit(4000, request(process(8), Op::Read, Urgency::Normal));
    run(&host, 5000, &[]);
    host.submit(20_000, request(process(9), Op::Write, Urgency::Normal));
    host.submit(4000, large(writeback(), Op::Write));
    run(&host, 2000, &[1]);
    let (commands, dirtied) = run(&host, 3000, &[1]);
    assert!(dirtied[0] >= commands * 3 / 4, "{commands} {dirtied:?}");
}

#[test]
fn a_file_has_its_last_dirtiers_priority_and_no_other_files() {
    let dirtiers = Dirtiers::<Counted>::new().unwrap();
    let file = |number: usize| 0xffff_8880_0000_0000 + number * 1120;
    let priority = |number| Some(dirtiers.get(file(number))?.priority);
    let paid = |priority| Dirtier {
        priority,
        is_unpaid: false,
    };
    (0..1000).for_each(|number| dirtiers.note(file(number), paid(process(1))));
    let known = (0..1000).filter_map(priority).count();
    assert!(known > 950, "{known}");
    assert_eq!((1000..100_000).filter_map(priority).count(), 0);

    dirtiers.note(
        file(0),
        paid(Tenant::new(Class::Urgent, 0, Owner::Process(2))),
    );
    (1..100_000).for_each(|number| dirtiers.forget(file(number)));
    assert_eq!(
        priority(0).map(|it| (it.class(), it.level())),
        Some((Class::Urgent, 0))
    );
    assert_eq!((1..1000).filter_map(priority).count(), 0);
}

/// A host on which each of `cgroups` may write a MiB a second, and a dirtier in cgroup 4.
fn under_caps(cgroups: &[u64]) -> (Bare, Debtor) {
    let host = Bare::new(Settings::default());
    let rule = |&id: &u64| Rule {
        max_bps: [0, MIB.into()],
        ..Rule::new(BranchId::Cgroup(CgroupId::new(id)))
    };
    host.set_rules(&cgroups.iter().map(rule).collect::<Vec<_>>());
    let debtor = Debtor {
        process: process(1).within(CgroupId::new(4)),
        ..dirtier(1)
    };
    host.introduce(debtor.process);
    (host, debtor)
}

#[test]
fn a_dirtier_pays_its_slices_cap_though_it_makes_no_request() {
    let (host, debtor) = under_caps(&[2]);
    assert!(!host.scheduler.debts().is_capped(debtor.process, Op::Read));
    let debt = charge(&host, debtor, 8 * MIB).unwrap();
    let mut ms = 0;
    while waits(&host, debt) {
        // Another tenant keeps the planner at work, which removes those who have gone.
        host.submit(1, request(process(2), Op::Read, Urgency::Normal));
        host.tick(MS);
        ms += 1;
    }
    assert!((7900..=8000).contains(&ms), "{ms}");
}

#[test]
fn lifting_a_cgroups_cap_ends_the_wait() {
    let (host, debtor) = under_caps(&[4]);
    let debt = charge(&host, debtor, 8 * MIB).unwrap();
    assert!(waits(&host, debt));
    host.set_rules(&[]);
    assert!(!waits(&host, debt));
}

#[test]
fn under_two_caps_the_requests_have_to_be_held() {
    let (host, debtor) = under_caps(&[2, 4]);
    assert!(host.scheduler.debts().is_capped(debtor.process, Op::Write));
    assert!(charge(&host, debtor, MIB).is_none());
}

fn swapper_beside_a_reader() -> (Bare, Debtor, Tenant) {
    let host = Bare::new(Settings::default());
    let (hog, other) = (process(1), Tenant::new(Class::High, 0, Owner::Process(2)));
    let debtor = Debtor {
        process: hog,
        writeback: Some(hog),
    };
    host.submit(400, request(other, Op::Read, Urgency::Normal));
    (host, debtor, other)
}

#[test]
fn swap_is_never_held_but_its_process_is_paced() {
    let (host, debtor, other) = swapper_beside_a_reader();
    let hog = debtor.process;
    for _ in 0..1000 {
        let before = host.in_drive.borrow().len();
        host.submit(1, request(hog, Op::Write, Urgency::Swap));
        assert!(host.in_drive.borrow().len() > before);
        host.end_all(MS);
        host.ring_after(0);
        host.submit(16, request(other, Op::Read, Urgency::Normal));
    }
    assert!(waits(&host, charge(&host, debtor, 64 * MIB).unwrap()));
}

#[test]
fn no_reader_waits_for_a_probe_of_swap() {
    let host = Bare::new(Settings::default());
    let reader = Tenant::new(Class::High, 0, Owner::Process(2));
    for round in 0..2000 {
        host.submit(1, request(reader, Op::Read, Urgency::Normal));
        assert!(!host.holds_anything(), "round {round}");
        if round % 100 == 50 {
            host.submit(1, request(process(1), Op::Write, Urgency::Swap));
        }
        host.end_all(MS / 10);
        host.ring_after(0);
    }
}

#[test]
fn a_process_that_sleeps_in_a_crowd_is_not_paced_once_the_drive_is_free() {
    let (host, debtor, other) = swapper_beside_a_reader();
    let hog = debtor.process;
    for round in 0..1400 {
        if round < 1000 {
            host.submit(1, request(hog, Op::Write, Urgency::Swap));
        }
        if (600..1000).contains(&round) {
            host.submit(2, request(process(round), Op::Read, Urgency::Normal));
        }
        host.end_all(MS);
        host.ring_after(0);
        host.submit(16, request(other, Op::Read, Urgency::Normal));
    }
    let debt = charge(&host, debtor, 64 * MIB).unwrap();
    assert!(waits(&host, debt));
    while !host.in_drive.borrow().is_empty() || host.holds_anything() {
        host.end_all(MS / 10);
        host.ring_after(0);
    }
    (0..3).for_each(|_| host.ring_after(64 * MS));
    assert!(!waits(&host, debt));
}
