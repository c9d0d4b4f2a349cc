// SPDX-License-Identifier: GPL-2.0

//! The scheduler's promises to the driver, under any sequence of calls with any arguments.

mod driver;
mod queue;

use driver::{Driver, Step, WHOLE_WRITE};
use proptest::{prelude::*, test_runner::RngSeed};
use qos_core::*;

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
    ];
    prop::collection::vec(step, 0..160)
}

const SECOND: u64 = 1_000_000_000;
const WINDOW: u64 = 128 << 10;

fn request(process: u32, op: Op) -> Io {
    Io {
        tenant: Tenant::new(Class::Low, 4, Owner::Process(process)),
        op,
        bytes: 4096,
        ..Io::default()
    }
}

/// Two tenants with 48 reads each, which they have repeated until the drive is known.
fn under_load() -> Driver {
    let mut driver = Driver::new(0);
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
    assert!(driver.scheduler.has_waiting());
    driver
}

#[test]
fn a_command_that_hangs_keeps_only_its_own_room() {
    let mut driver = under_load();
    while driver.drive.len() > 1 || driver.scheduler.has_waiting() {
        assert!(driver.now < SECOND, "it holds up the others");
        match driver.drive.len() {
            1 => driver.pass(100_000),
            _ => driver.step(Step::Complete(1, 1, 20_000, true)),
        }
    }
    assert_eq!(driver.scheduler.window_use(), (4096, 1));
    let first = driver.requests.len();
    driver.pass(3 * SECOND);
    driver.step(Step::Submit(request(2, Op::Read), Tags::Plenty, 1, false));
    driver.pass(SECOND / 10);
    assert_eq!(driver.requests[first].1, None);
}

#[test]
fn a_discard_after_a_slow_one_is_not_forgotten_beside_reads() {
    let mut driver = under_load();
    let discard = |process| Step::Submit(request(process, Op::Discard), Tags::Plenty, 1, false);
    let first = driver.requests.len();
    driver.step(discard(2));
    while driver.drive.front().unwrap().2 != first {
        assert!(driver.now < SECOND);
        driver.step(Step::Repeat(1, 4096, 20_000));
    }
    driver.pass(3 * SECOND);
    driver.step(Step::Repeat(1, 4096, 0));
    let second = driver.requests.len();
    driver.step(discard(3));
    driver.step(Step::Repeat(12_000, 4096, 500_000));
    assert_eq!(driver.requests[second].1, None);
}

/// Writes pause now and then to be measured, and the bypass may open in such a pause.
#[test]
fn held_writes_go_whenever_their_tenant_comes_to_be_alone() {
    let submit =
        |process, op, count| Step::Submit(request(process, op), Tags::Plenty, count, false);
    for leaves in (0..2 * SECOND).step_by(25_000_000) {
        let mut driver = Driver::new(0);
        driver.step(Step::Set(Knob::Window, "32".into()));
        driver.step(submit(0, Op::Read, 48));
        driver.step(submit(0, Op::Write, 48));
        while driver.now < leaves + 3 * SECOND {
            // A flush is not repeated.
            if driver.now < leaves && driver.now % 25_000_000 == 0 {
                driver.step(submit(1, Op::Flush, 1));
            }
            driver.pass(500_000);
            driver.step(Step::Repeat(1, 4096, 0));
        }
        driver.finish();
    }
}

#[test]
fn caps_hold() {
    const REQUESTS: u32 = 2000;
    for (knob, rate) in [
        (Knob::MaxIops(Class::Low), 1000),
        (Knob::MaxBps(Class::Low), 1000 * 4096),
    ] {
        let mut driver = Driver::new(0);
        driver.step(Step::Set(knob, rate.to_string()));
        for (process, op) in [(0, Op::Read), (1, Op::Write)] {
            driver.step(Step::Submit(
                request(process, op),
                Tags::Plenty,
                REQUESTS / 2,
                false,
            ));
        }
        driver.finish();
        let percent = driver.now / (2 * SECOND / 100);
        assert!((97..=102).contains(&percent), "{knob:?}: {} ns", driver.now);
    }
}

#[test]
fn a_flood_is_parked_once_tags_are_scarce() {
    let mut driver = under_load();
    let mut is_parked = |op, tags| {
        let verdict = driver
            .scheduler
            .submit(driver.now, (0, request(0, op)), tags);
        matches!(verdict, Verdict::Park(..))
    };
    assert!((0..1000).all(|_| !is_parked(Op::Read, Tags::Plenty)));
    assert!(is_parked(Op::Read, Tags::Scarce));
    assert!(!is_parked(Op::Read, Tags::Pinned) && !is_parked(Op::Flush, Tags::Scarce));
}

#[test]
fn only_writes_longer_than_a_page_are_cut() {
    let commands = |op, bytes| {
        let mut driver = Driver::new(0);
        driver.step(Step::Set(Knob::Window, "4".into()));
        let io = Io {
            bytes,
            granule: 512,
            ..request(0, op)
        };
        driver.step(Step::Submit(io, Tags::Plenty, 1, false));
        driver.finish();
        driver.scheduler.stats(Class::Low).scheduled
    };
    assert_eq!(commands(Op::Read, WHOLE_WRITE), 4);
    for bytes in (512..=5 * WHOLE_WRITE).step_by(512) {
        assert_eq!(
            commands(Op::Write, bytes),
            bytes.div_ceil(WHOLE_WRITE).into()
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_request_is_issued_exactly_once(steps in steps(18, 32)) {
        let mut driver = Driver::new(0);
        steps.into_iter().for_each(|step| driver.step(step));
        driver.finish();
    }

    #[test]
    fn the_same_holds_under_load(steps in steps(18, 32)) {
        let mut driver = under_load();
        steps.into_iter().for_each(|step| driver.step(step));
        driver.finish();
    }

    #[test]
    fn nothing_overflows_and_draining_needs_no_completion(start in magnitude(63), steps in steps(32, 54)) {
        let mut driver = Driver::new(start);
        steps.into_iter().for_each(|step| driver.step(step));
        driver.step(Step::Drain(true));
        driver.refill();
        driver.assert_all_issued();
    }
}

/// Programs keep it behind a read-write lock.
const _: fn() = || {
    fn is_shared<T: Send + Sync>() {}
    is_shared::<queue::TestScheduler>();
};
