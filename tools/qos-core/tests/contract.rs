// SPDX-License-Identifier: GPL-2.0

//! The scheduler's promises to the driver, under any sequence of calls with any arguments.

mod queue;

use proptest::{prelude::*, test_runner::RngSeed};
use qos_core::*;
use queue::{scheduler, Queue, TestScheduler};
use std::collections::{BTreeMap, VecDeque};

#[derive(Clone, Debug)]
enum Step {
    /// This many requests, from one process or from as many.
    Submit(Io, Tags, u32, bool),
    /// This many commands, from this place in the drive on, each after this long.
    Complete(u32, usize, u64, bool),
    Wait(u64),
    Set(Knob, String),
    Drain(bool),
    Refill,
    Bypassed,
    Idle,
}

/// A driver that checks what it is told.
struct Driver {
    scheduler: TestScheduler,
    now: u64,
    /// Each request, and how much of it has been issued; `None` once all of it has.
    requests: Vec<(Io, Option<u32>)>,
    /// Each command, and whether it is a slice other than the last.
    drive: VecDeque<(Ticket, bool)>,
    parked: BTreeMap<usize, VecDeque<usize>>,
    held: u32,
    slices: usize,
}

impl Driver {
    fn new(now: u64) -> Self {
        Self {
            scheduler: scheduler(),
            now,
            requests: Vec::new(),
            drive: VecDeque::new(),
            parked: BTreeMap::new(),
            held: 0,
            slices: 0,
        }
    }

    fn submit(&mut self, id: usize, tags: Tags) {
        let io = Io {
            arrived: self.now,
            ..self.requests[id].0
        };
        match self.scheduler.submit(self.now, (id, io), tags) {
            Verdict::Issue((id, _), ticket) => self.issue((id, true), 0, io.bytes, ticket),
            Verdict::Held => self.held += 1,
            Verdict::Park((id, _), seat) => {
                assert!(matches!(tags, Tags::Plenty | Tags::Scarce) && seat < SEATS);
                self.parked.entry(seat).or_default().push_back(id);
            }
        }
    }

    fn issue(&mut self, (id, last): (usize, bool), offset: u32, bytes: u32, ticket: Ticket) {
        let (io, issued) = &mut self.requests[id];
        assert_eq!(*issued, Some(offset), "a byte was skipped or issued twice");
        assert_eq!(last, offset + bytes == io.bytes);
        assert!(last || bytes != 0 && bytes % io.granule == 0);
        *issued = (!last).then_some(offset + bytes);
        self.drive.push_back((ticket, !last));
        self.slices += usize::from(!last);
        assert!(self.slices <= MAX_SLICES);
    }

    fn release(&mut self) {
        while let Some(grant) = self.scheduler.release(self.now) {
            self.held -= u32::from(grant.part.1);
            self.issue(grant.part, grant.offset, grant.bytes, grant.ticket);
        }
        assert_eq!(self.scheduler.held(), self.held);
        let deadline = self.scheduler.deadline();
        assert!(deadline.is_none_or(|deadline| deadline > self.now));
        let moving = !self.drive.is_empty() || deadline.is_some();
        assert!(self.held == 0 || moving, "held requests are stalled");
        let refilling = self.held != 0 || self.scheduler.wants_refill();
        assert!(
            self.parked.is_empty() || refilling,
            "parked requests are stalled"
        );
    }

    fn complete(&mut self, place: usize, measured: bool) {
        let (ticket, slice) = self.drive.remove(place % self.drive.len()).unwrap();
        self.slices -= usize::from(slice);
        self.scheduler.complete(self.now, ticket, measured);
        self.release();
    }

    fn refill(&mut self) {
        while let Some((seat, tenant)) = self.scheduler.refill() {
            let list = self.parked.get_mut(&seat).expect("parked work");
            let id = list.pop_front().unwrap();
            if list.is_empty() {
                self.parked.remove(&seat);
                self.scheduler.parking_emptied(seat);
            }
            assert_eq!(tenant.class(), self.requests[id].0.tenant.class());
            // One in sixteen comes back as a stranger.
            let stranger = Tenant::new(Class::Medium, 0, Owner::Cgroup(id as u64));
            self.requests[id].0.tenant = if id % 16 == 0 { stranger } else { tenant };
            self.submit(id, Tags::Returning);
            self.release();
        }
        assert!(!self.scheduler.wants_refill());
    }

    fn set(&mut self, knob: Knob, text: &str) {
        let mut settings = *self.scheduler.settings();
        settings.store(knob, text).unwrap();
        self.scheduler.configure(self.now, settings);
    }

    fn step(&mut self, step: Step) {
        match step {
            Step::Submit(mut io, tags, count, crowd) => {
                for _ in 0..count {
                    let id = self.requests.len();
                    if crowd {
                        io.tenant = Tenant::new(io.tenant.class(), 4, Owner::Process(id as u32));
                    }
                    self.requests.push((io, Some(0)));
                    self.submit(id, tags);
                }
            }
            Step::Complete(count, place, gap, measured) => {
                for _ in 0..count {
                    if !self.drive.is_empty() {
                        self.now += gap;
                        self.complete(place, measured);
                    }
                }
            }
            Step::Wait(time) => self.now += time,
            Step::Set(knob, text) => self.set(knob, &text),
            Step::Drain(draining) => self.scheduler.set_draining(draining),
            Step::Refill => self.refill(),
            Step::Idle => self.scheduler.idle(self.now),
            Step::Bypassed => self.scheduler.complete_bypassed(self.now, 1),
        }
        self.release();
    }

    fn assert_all_issued(&self) {
        assert!(self.requests.iter().all(|(_, issued)| issued.is_none()));
    }
}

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
        4 => magnitude(time_bits).prop_map(Step::Wait),
        8 => setting(),
        2 => prop::bool::weighted(0.2).prop_map(Step::Drain),
        8 => Just(Step::Refill),
        1 => Just(Step::Bypassed),
        1 => Just(Step::Idle),
    ];
    prop::collection::vec(step, 0..160)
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
        while !driver.drive.is_empty() || driver.held != 0 || !driver.parked.is_empty() {
            driver.refill();
            if !driver.drive.is_empty() {
                driver.now += 50_000;
                driver.complete(0, true);
            } else if let Some(deadline) = driver.scheduler.deadline() {
                driver.now = deadline;
                driver.release();
            }
        }
        driver.assert_all_issued();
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
