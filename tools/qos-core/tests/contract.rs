// SPDX-License-Identifier: GPL-2.0

//! The scheduler's promises to the driver, under any sequence of calls with any arguments.

mod driver;
mod queue;

use driver::{Driver, Step, DESKS};
use proptest::{prelude::*, test_runner::RngSeed};
use qos_core::*;
use queue::{Queue, TestScheduler};

/// Numbers of every magnitude below `1 << bits`.
fn magnitude(bits: u32) -> impl Strategy<Value = u64> {
    (any::<u64>(), 64 - bits..64).prop_map(|(value, shift)| value >> shift)
}

fn class() -> impl Strategy<Value = Class> {
    prop::sample::select(&Class::ALL[..])
}

fn io(size_bits: u32) -> impl Strategy<Value = Io> {
    let tenant = (class(), 0..8u8, 0..2u32)
        .prop_map(|(class, level, id)| Tenant::new(class, level, Owner::Process(id)));
    let dataless = prop::sample::select(vec![Op::Flush, Op::Discard, Op::WriteZeroes]);
    let op = prop_oneof![4 => Just(Op::Read), 3 => Just(Op::Write), 1 => dataless];
    let granule = prop::sample::select(vec![0, 512, 4096, 1 << 16, 1 << 31]);
    (
        tenant,
        op,
        magnitude(size_bits),
        prop::bool::weighted(0.2),
        granule,
    )
        .prop_map(|(tenant, op, bytes, prompt, granule)| Io {
            tenant,
            op,
            bytes: bytes as u32,
            prompt,
            granule,
            arrived: 0,
        })
}

fn setting() -> impl Strategy<Value = Step> {
    fn word(knob: Knob, words: &'static [&'static str]) -> impl Strategy<Value = Step> {
        prop::sample::select(words).prop_map(move |word| Step::Set(knob, word.into()))
    }
    fn number(
        knob: fn(Class) -> Knob,
        values: impl Strategy<Value = u64>,
    ) -> impl Strategy<Value = Step> {
        (class(), values).prop_map(move |(class, value)| Step::Set(knob(class), value.to_string()))
    }
    prop_oneof![
        3 => word(Knob::Policy, &["drr", "wrr", "time", "time", "none"]),
        1 => word(Knob::Enforcement, &["software", "software", "hardware"]),
        1 => word(Knob::Window, &["auto", "auto", "1", "64", "4294967295"]),
        1 => word(Knob::WriteCost, &["auto", "1", "100000"]),
        1 => number(Knob::Weight, prop_oneof![Just(1), Just(256), 1..=256u64]),
        3 => number(Knob::LatencyTarget, magnitude(32)),
        1 => number(Knob::MaxBps, magnitude(64)),
        1 => number(Knob::MaxIops, magnitude(64)),
    ]
}

fn steps(size_bits: u32, time_bits: u32) -> impl Strategy<Value = Vec<Step>> {
    let tags = prop::sample::select(vec![Tags::Plenty, Tags::Scarce, Tags::Pinned]);
    let step = prop_oneof![
        24 => (io(size_bits), tags, magnitude(9), prop::bool::weighted(0.2))
            .prop_map(|(io, tags, count, crowd)| Step::Submit(io, tags, count as u32, crowd)),
        24 => (0..200u32, 0..3usize, magnitude(time_bits - 6), prop::bool::weighted(0.9))
            .prop_map(|(count, place, gap, measured)| Step::Complete(count, place, gap, measured)),
        2 => (0..600usize, magnitude(size_bits), magnitude(time_bits - 12))
            .prop_map(|(count, bytes, gap)| Step::Repeat(count, bytes as u32, gap)),
        4 => magnitude(time_bits).prop_map(Step::Wait),
        8 => setting(),
        2 => prop::bool::weighted(0.2).prop_map(Step::Drain),
        8 => Just(Step::Refill),
        1 => Just(Step::Bypassed),
        1 => Just(Step::Idle),
        2 => Just(Step::Audit),
    ];
    prop::collection::vec(step, 0..160)
}

const WINDOW: u64 = 128 << 10;

fn request(process: u32, op: Op) -> Io {
    Io {
        tenant: Tenant::new(Class::Low, 4, Owner::Process(process)),
        op,
        bytes: 4096,
        ..Io::default()
    }
}

/// Two tenants with 48 reads each, which they repeat under leases.
fn under_leases() -> Driver {
    let mut driver = Driver::new(0, 1);
    driver.step(Step::Set(Knob::Window, (WINDOW >> 10).to_string()));
    for process in [0, 1] {
        driver.step(Step::Submit(
            request(process, Op::Read),
            Tags::Plenty,
            48,
            false,
        ));
    }
    driver.step(Step::Repeat(1500, 4096, 20_000));
    assert!(driver.leased > 500 && driver.scheduler.leases() != 0);
    driver
}

#[test]
fn a_command_that_hangs_keeps_only_its_own_room() {
    let mut driver = under_leases();
    while driver.drive.len() > 1 {
        let hung = driver
            .drive
            .iter()
            .position(|(ticket, ..)| ticket.is_leased());
        driver.complete(usize::from(hung == Some(0)), true);
    }
    assert_eq!(driver.scheduler.leases(), 1);
    (0..4).for_each(|_| driver.step(Step::Audit));
    let (bytes, commands) = driver.scheduler.window_use();
    assert!(bytes <= 2 * 4096 && commands == 1, "{bytes} {commands}");
}

#[test]
fn a_discard_that_has_to_pause_is_not_forgotten_beside_leases() {
    let mut driver = under_leases();
    let discard = |process| Step::Submit(request(process, Op::Discard), Tags::Plenty, 1, false);
    let first = driver.requests.len();
    driver.step(discard(2));
    while driver.drive.front().unwrap().2 != first {
        driver.step(Step::Repeat(1, 4096, 20_000));
    }
    driver.step(Step::Repeat(1, 4096, 3_000_000_000));
    let second = driver.requests.len();
    driver.step(discard(3));
    driver.step(Step::Repeat(4000, 4096, 500_000));
    assert!(driver.scheduler.leases() != 0 && driver.requests[second].1.is_some());
    driver.step(Step::Repeat(8000, 4096, 500_000));
    assert_eq!(driver.requests[second].1, None);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_request_is_issued_exactly_once(steps in steps(18, 32)) {
        let mut driver = Driver::new(0, 0);
        steps.into_iter().for_each(|step| driver.step(step));
        driver.finish();
    }

    #[test]
    fn the_same_holds_under_leases(steps in steps(18, 32)) {
        let mut driver = under_leases();
        // Most settings end the leases, so few are let through.
        let mut settings = 0..;
        let is_kept = |step: &Step| !matches!(step, Step::Set(..)) || settings.next().unwrap() % 8 == 7;
        steps.into_iter().filter(is_kept).for_each(|step| driver.step(step));
        driver.finish();
    }

    #[test]
    fn nothing_overflows_and_draining_needs_no_completion(start in magnitude(63), steps in steps(32, 54)) {
        let mut driver = Driver::new(start, 1);
        steps.into_iter().for_each(|step| driver.step(step));
        driver.step(Step::Drain(true));
        driver.refill();
        // A desk hands its requests back at its next completion.
        (0..DESKS).for_each(|desk| driver.visit(desk));
        driver.refill();
        driver.assert_all_issued();
    }
}

#[test]
fn the_state_suits_a_kernel() {
    /// Two pointers, like the driver's list.
    const DRIVER_QUEUE: usize = 16;
    let seat = size_of::<Seat<Queue>>() - size_of::<Queue>() + DRIVER_QUEUE;
    assert!(seat * SEATS <= 256 << 10, "{seat}");
    assert!(size_of::<Ticket>() <= 24);
    let scheduler = size_of::<TestScheduler>();
    assert!(
        scheduler <= 2048,
        "{scheduler} bytes are built on the stack"
    );
}
