// SPDX-License-Identifier: GPL-2.0

//! A driver that uses the scheduler as the module does, and checks what it is told.

use crate::queue::{scheduler, Queue, TestScheduler};
use qos_core::*;
use std::collections::{BTreeMap, VecDeque};

#[derive(Clone, Debug)]
pub enum Step {
    /// This many requests, from one process or from as many.
    Submit(Io, Tags, u32, bool),
    /// This many commands, from this place in the drive on, each after this long.
    Complete(u32, usize, u64, bool),
    /// This many of the oldest commands, each followed by a like request of this size, this far apart.
    Repeat(usize, u32, u64),
    Wait(u64),
    Set(Knob, String),
    Drain(bool),
    Refill,
    Bypassed,
    Idle,
}

/// A database's largest page, which must reach the drive in one command.
pub const WHOLE_WRITE: u32 = 16 << 10;

const HOUR: u64 = 3_600_000_000_000;

pub struct Driver {
    pub scheduler: TestScheduler,
    pub now: u64,
    /// Each request, and how much of it has been issued; `None` once all of it has.
    pub requests: Vec<(Io, Option<u32>)>,
    /// Each command, whether it is a slice other than the last, and its request.
    pub drive: VecDeque<(Ticket, bool, usize)>,
    parked: BTreeMap<usize, VecDeque<usize>>,
    held: u32,
    slices: usize,
    /// The commands of each class that have completed and were measured.
    measured: PerClass<u64>,
}

impl Driver {
    pub fn new(now: u64) -> Self {
        Self {
            scheduler: scheduler(),
            now,
            requests: Vec::new(),
            drive: VecDeque::new(),
            parked: BTreeMap::new(),
            held: 0,
            slices: 0,
            measured: PerClass::default(),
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
                assert!(Queue::can_park(&(id, io)));
                self.parked.entry(seat).or_default().push_back(id);
            }
        }
    }

    fn arrive(&mut self, io: Io, tags: Tags) {
        self.requests.push((io, Some(0)));
        self.submit(self.requests.len() - 1, tags);
    }

    fn issue(&mut self, (id, last): (usize, bool), offset: u32, bytes: u32, ticket: Ticket) {
        let (io, issued) = &mut self.requests[id];
        assert_eq!(*issued, Some(offset), "a byte was skipped or issued twice");
        assert_eq!(last, offset + bytes == io.bytes);
        assert!(last || bytes != 0 && bytes % io.granule == 0);
        assert!(
            last || io.op != Op::Write || bytes % WHOLE_WRITE == 0,
            "a page was cut"
        );
        *issued = (!last).then_some(offset + bytes);
        self.drive.push_back((ticket, !last, id));
        self.slices += usize::from(!last);
        assert!(self.slices <= MAX_SLICES);
    }

    fn release(&mut self) {
        while let Some(grant) = self.scheduler.release(self.now) {
            self.held -= u32::from(grant.part.1);
            self.issue(grant.part, grant.offset, grant.bytes, grant.ticket);
        }
        assert_eq!(self.scheduler.held(), self.held);
        let counted = Class::ALL.map(|class| self.scheduler.stats(class));
        assert_eq!(
            counted.iter().map(|stats| stats.held).sum::<u64>(),
            self.held.into()
        );
        assert_eq!(counted.map(|stats| stats.scheduled), self.measured.0);
        assert_eq!(self.scheduler.window_use().1 as usize, self.drive.len());
        let deadline = self.scheduler.deadline();
        assert!(deadline.is_none_or(|deadline| deadline > self.now));
        let moving = !self.drive.is_empty() || deadline.is_some();
        assert!(self.held == 0 || moving, "held requests are stalled");
        assert_eq!(self.scheduler.has_waiting(), self.held != 0);
        let refilling = self.scheduler.has_waiting() || self.scheduler.wants_refill();
        assert!(
            self.parked.is_empty() || refilling,
            "parked requests are stalled"
        );
    }

    pub fn complete(&mut self, place: usize, measured: bool) {
        let (ticket, slice, id) = self.drive.remove(place % self.drive.len()).unwrap();
        self.slices -= usize::from(slice);
        self.measured[self.requests[id].0.tenant.class()] += u64::from(measured);
        self.scheduler.complete(self.now, ticket, measured);
        self.release();
    }

    fn repeat(&mut self, bytes: u32, gap: u64) {
        let Some(&(_, is_slice, id)) = self.drive.front() else {
            return;
        };
        self.now += gap;
        self.complete(0, true);
        let io = self.requests[id].0;
        if !is_slice && matches!(io.op, Op::Read | Op::Write) {
            self.arrive(Io { bytes, ..io }, Tags::Plenty);
            self.release();
        }
    }

    pub fn refill(&mut self) {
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

    pub fn step(&mut self, step: Step) {
        match step {
            Step::Submit(mut io, tags, count, crowd) => {
                for _ in 0..count {
                    let id = self.requests.len();
                    if crowd {
                        io.tenant = Tenant::new(io.tenant.class(), 4, Owner::Process(id as u32));
                    }
                    self.arrive(io, tags);
                }
            }
            Step::Repeat(count, bytes, gap) => (0..count).for_each(|_| self.repeat(bytes, gap)),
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

    /// Lets `time` pass with a punctual timer.
    pub fn pass(&mut self, time: u64) {
        let end = self.now + time;
        while let Some(deadline) = self.scheduler.deadline().filter(|&when| when <= end) {
            self.now = deadline;
            self.release();
        }
        self.now = end;
    }

    /// Completes commands and lets time pass until nothing is left.
    pub fn finish(&mut self) {
        let (mut rings, mut late) = (0, 0);
        while !self.drive.is_empty() || self.scheduler.has_waiting() || !self.parked.is_empty() {
            self.refill();
            if !self.drive.is_empty() {
                rings = 0;
                self.now += 50_000;
                self.complete(0, true);
            } else if let Some(deadline) = self.scheduler.deadline() {
                // A tiny cap holds a request for an hour, which is too many periods to go through.
                rings += 1;
                if rings > 8 {
                    late = HOUR.min(2 * late + 1_000_000);
                }
                assert!(rings < 100, "the timer rings for ever");
                self.now = deadline + late;
                self.release();
            }
        }
        self.assert_all_issued();
        assert_eq!(self.scheduler.window_use(), (0, 0), "room was lost");
    }

    pub fn assert_all_issued(&self) {
        assert!(self.requests.iter().all(|(_, issued)| issued.is_none()));
    }
}
