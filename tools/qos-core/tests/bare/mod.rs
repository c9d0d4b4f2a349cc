// SPDX-License-Identifier: GPL-2.0

//! The scheduler as the driver uses it, with one queue and a clock that is moved by hand.

#![allow(dead_code, reason = "each test uses a part")]

use qos_core::qos::*;
use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
};

thread_local! {
    pub static ALLOCATED: Cell<usize> = const { Cell::new(0) };
}

#[derive(Default)]
pub struct List(VecDeque<Io>);

impl Fifo for List {
    type Request = Io;
    type Part = ();

    fn io(request: &Io) -> Io {
        *request
    }
    fn push(&mut self, request: Io) {
        self.0.push_back(request);
    }
    fn front(&self) -> Option<Io> {
        self.0.front().copied()
    }
    fn share_front(&mut self) -> Option<()> {
        self.0.front().map(|_| ())
    }
    fn pop(&mut self) -> Option<()> {
        self.0.pop_front().map(|_| ())
    }
}

pub struct Counted;

impl Platform for Counted {
    type Fifo = List;
    type Table<T> = Box<[T]>;
    type Boxed<T> = Box<T>;

    fn boxed<T: Default>() -> Option<Box<T>> {
        ALLOCATED.set(ALLOCATED.get() + size_of::<T>());
        Some(Box::default())
    }
    fn table<T: Default>(length: usize) -> Option<Box<[T]>> {
        ALLOCATED.set(ALLOCATED.get() + length * size_of::<T>());
        Some((0..length).map(|_| T::default()).collect())
    }
}

pub struct Bare {
    pub scheduler: Scheduler<Counted>,
    pub dying: Cell<Option<Tenant>>,
    pub in_drive: RefCell<VecDeque<Grant<()>>>,
    /// Whether it takes like requests together, and how many have gone by `Scheduler::pass`.
    pub passes: Cell<bool>,
    pub passed: Cell<usize>,
    planner: RefCell<Planner<Counted>>,
    queue: RefCell<Queue<Counted>>,
    now: Cell<u64>,
    alarm: Cell<u64>,
}

impl Bare {
    pub fn new(settings: Settings) -> Self {
        let scheduler = Scheduler::new(1).unwrap();
        let this = Self {
            planner: scheduler.new_planner().unwrap().into(),
            scheduler,
            dying: Cell::new(None),
            in_drive: RefCell::default(),
            passes: Cell::new(true),
            passed: Cell::new(0),
            queue: Queue::new(0).unwrap().into(),
            now: Cell::new(0),
            alarm: Cell::new(u64::MAX),
        };
        this.scheduler.configure(&this, settings);
        this
    }

    pub fn submit(&self, count: usize, io: Io) {
        let (arrived, left) = (self.now(), Cell::new(count));
        let io = Io { arrived, ..io };
        self.with_queue(0, |queue| {
            while left.get() != 0 {
                let flow = self.scheduler.flow_for(queue, io.tenant, false);
                let send = |ticket| self.send(io, ticket, &left);
                if !self.passes.get() || !self.scheduler.pass(queue, arrived, flow, &io, send) {
                    self.scheduler.submit(queue, arrived, flow, io);
                    left.set(left.get() - 1);
                }
            }
        });
        self.scheduler.follow_up(self, self.run_queue(0));
    }

    /// As the driver does with a batch of one kind. Returns whether it has passed as a whole.
    pub fn submit_whole(&self, count: usize, io: Io) -> bool {
        let left = Cell::new(count);
        self.with_queue(0, |queue| {
            let flow = self.scheduler.flow_for(queue, io.tenant, false);
            let ticket = self
                .scheduler
                .pass_all(queue, self.now(), flow, &io, count as u32);
            while ticket.is_some_and(|ticket| self.send(io, ticket, &left)) {}
        });
        self.submit(left.get(), io);
        left.get() == 0
    }

    fn send(&self, io: Io, ticket: Ticket, left: &Cell<usize>) -> bool {
        let grant = Grant {
            part: (),
            offset: 0,
            bytes: io.bytes,
            ticket,
        };
        self.in_drive.borrow_mut().push_back(grant);
        self.passed.set(self.passed.get() + 1);
        left.replace(left.get() - 1) > 1
    }

    pub fn set_rules(&self, rules: &[Rule]) {
        let mut rules = Rules::new(rules.into(), 0).unwrap();
        self.scheduler.swap_rules(self, &mut rules);
    }

    /// Cgroup N is below cgroup N / 2.
    pub fn introduce(&self, tenant: Tenant) {
        let parent = |id: &CgroupId| Some(CgroupId::new((id.get() / 2).into()));
        let lineage = std::iter::successors(Some(tenant.cgroup()), parent);
        if !self.scheduler.knows(tenant) {
            let planner = &mut self.planner.borrow_mut();
            self.scheduler
                .introduce(planner, self.now(), tenant, lineage);
        }
    }

    pub fn holds_anything(&self) -> bool {
        self.queue.borrow().holds_anything()
    }

    pub fn stats(&self) -> [ClassStats; 4] {
        Class::ALL.map(|class| self.queue.borrow().stats(class))
    }

    /// Lets `ns` pass and ends the oldest command, if there is one.
    pub fn tick(&self, ns: u64) -> bool {
        self.now.set(self.now() + ns);
        let ended = self.in_drive.borrow_mut().pop_front();
        if let Some(Grant { ticket, .. }) = &ended {
            self.with_queue(0, |queue| {
                self.scheduler.complete(queue, self.now(), ticket, true)
            });
            self.scheduler.follow_up(self, self.run_queue(0));
        }
        self.ring_after(0);
        ended.is_some()
    }

    /// Lets `ns` pass, in which no command ends.
    pub fn ring_after(&self, ns: u64) {
        self.now.set(self.now() + ns);
        if self.alarm.get() <= self.now() {
            self.alarm.set(u64::MAX);
            self.scheduler.ring(self);
        }
    }

    /// Lets `ns` pass and ends all commands at once. Returns how many the same batch releases.
    pub fn end_all(&self, ns: u64) -> usize {
        self.now.set(self.now() + ns);
        let ended = Vec::from(self.in_drive.take());
        for batch in
            ended.chunk_by(|one, next| self.passes.get() && one.ticket.is_like(&next.ticket))
        {
            let (ticket, count) = (&batch[0].ticket, batch.len() as u32);
            self.with_queue(0, |queue| {
                self.scheduler
                    .complete_batch(queue, self.now(), ticket, true, count)
            });
        }
        let sequel = self.run_queue(0);
        let released = self.in_drive.borrow().len();
        self.scheduler.follow_up(self, sequel);
        released
    }
}

impl Host<Counted> for Bare {
    fn now(&self) -> u64 {
        self.now.get()
    }
    fn with_planner<R>(&self, action: impl FnOnce(&mut Planner<Counted>) -> R) -> R {
        action(&mut self.planner.borrow_mut())
    }
    fn with_queue(&self, _index: usize, action: impl FnOnce(&mut Queue<Counted>)) {
        action(&mut self.queue.borrow_mut());
    }
    fn run_queue(&self, _index: usize) -> Sequel {
        let queue = &mut self.queue.borrow_mut();
        let send = |grant| {
            self.in_drive.borrow_mut().push_back(grant);
            true
        };
        while self.scheduler.release_alike(queue, self.now(), send) {}
        self.scheduler.finish(queue)
    }
    fn set_timer(&self, when: u64) {
        self.alarm.set(when);
    }
    fn is_dying(&self, tenant: Tenant) -> bool {
        self.dying.get() == Some(tenant)
    }
}
