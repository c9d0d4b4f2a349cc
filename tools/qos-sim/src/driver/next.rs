// SPDX-License-Identifier: GPL-2.0

//! The core that is to replace the module's.

use super::{Driver, Request, Slab, TAGS};
use crate::{
    device::Timing,
    events::{Event, Events},
};
use qos_core::{
    next::{Fifo, Host, Io, Planner, Platform, Queue, Scheduler, Sequel, Ticket, Urgency, FLOWS},
    Class, ClassStats, Op, Policy, Settings, Tenant,
};
use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
};

/// A request that has a tag.
struct Tagged {
    request: Request,
    /// Bytes not yet completed.
    remaining: u32,
}

#[derive(Default)]
struct List(VecDeque<(u32, Io)>);

impl Fifo for List {
    type Request = (u32, Io);
    type Part = u32;

    fn io(request: &Self::Request) -> Io {
        request.1
    }

    fn push(&mut self, request: Self::Request) {
        self.0.push_back(request);
    }

    fn front(&self) -> Option<Io> {
        self.0.front().map(Self::io)
    }

    fn share_front(&mut self) -> Option<u32> {
        self.0.front().map(|request| request.0)
    }

    fn pop(&mut self) -> Option<u32> {
        self.0.pop_front().map(|request| request.0)
    }
}

struct Command {
    tagged: u32,
    bytes: u32,
    /// `None` if it went in under a bypass.
    ticket: Option<Ticket>,
}

struct Simulated;

impl Platform for Simulated {
    type Fifo = List;
    type Table<T> = Box<[T]>;

    fn table<T: Default>(length: usize) -> Option<Box<[T]>> {
        Some((0..length).map(|_| T::default()).collect())
    }
}

struct Context {
    tags_used: u32,
    waiting_for_tag: VecDeque<Request>,
    completed: Vec<u32>,
    queue: Queue<Simulated>,
    parked: Vec<VecDeque<Request>>,
    /// The thread that resubmits parked bios is about to run here, or waits for a tag.
    is_unparking: bool,
}

/// The drive, and what is on its way there.
struct Machine {
    drive: Timing,
    events: Events,
    tagged: Slab<Tagged>,
    commands: Slab<Command>,
}

impl Machine {
    fn issue(&mut self, tagged: u32, offset: u32, bytes: u32, ticket: Option<Ticket>) {
        let request = &self.tagged.slots[tagged as usize].request;
        let offset = request.offset + u64::from(offset);
        let done = self
            .drive
            .submit(self.events.now, request.io.op, offset, bytes.into());
        let command = self.commands.insert(Command {
            tagged,
            bytes,
            ticket,
        });
        self.events.at(done, Event::Done(command));
    }
}

pub(crate) struct Next {
    scheduler: Scheduler<Simulated>,
    planner: RefCell<Planner<Simulated>>,
    machine: RefCell<Machine>,
    contexts: Vec<RefCell<Context>>,
    timer: Cell<Option<u64>>,
    refill_ns: u64,
}

impl Host<Simulated> for Next {
    fn now(&self) -> u64 {
        self.machine.borrow().events.now
    }

    fn with_planner<R>(&self, action: impl FnOnce(&mut Planner<Simulated>) -> R) -> R {
        action(&mut self.planner.borrow_mut())
    }

    fn with_queue(&self, index: usize, action: impl FnOnce(&mut Queue<Simulated>)) {
        action(&mut self.contexts[index].borrow_mut().queue);
    }

    fn run_queue(&self, index: usize) -> Sequel {
        let (mut context, mut machine) =
            (self.contexts[index].borrow_mut(), self.machine.borrow_mut());
        let now = machine.events.now;
        while let Some(grant) = self.scheduler.release(&mut context.queue, now) {
            machine.issue(grant.part, grant.offset, grant.bytes, Some(grant.ticket));
        }
        if !context.is_unparking && context.queue.wants_unpark(TAGS / 2) {
            context.is_unparking = true;
            machine
                .events
                .at(now + self.refill_ns, Event::Refill(index as u32));
        }
        self.scheduler.finish(&mut context.queue)
    }

    fn set_timer(&self, when: u64) {
        self.timer.set(Some(when.max(self.now())));
        self.machine.borrow_mut().events.at(when, Event::Timer);
    }
}

impl Next {
    pub(crate) fn new(drive: Timing, cpus: usize, refill_ns: u64) -> Self {
        let (scheduler, planner) = Scheduler::new(cpus).expect("memory");
        let context = |index| Context {
            tags_used: 0,
            waiting_for_tag: VecDeque::new(),
            completed: Vec::new(),
            queue: Queue::new(index).expect("memory"),
            parked: vec![VecDeque::new(); FLOWS],
            is_unparking: false,
        };
        let machine = Machine {
            drive,
            events: Events::default(),
            tagged: Slab::new(),
            commands: Slab::new(),
        };
        let mut this = Self {
            scheduler,
            planner: planner.into(),
            machine: machine.into(),
            contexts: (0..cpus).map(context).map(RefCell::new).collect(),
            timer: Cell::new(None),
            refill_ns,
        };
        this.configure(Settings {
            policy: Policy::Time,
            ..Settings::default()
        });
        this
    }

    /// Rings, unless the timer has been set to another time since.
    fn ring(&self) {
        if self.timer.get() == Some(self.now()) {
            self.timer.set(None);
            self.scheduler.ring(self);
        }
    }

    /// The thread that resubmits parked bios.
    fn unpark(&mut self, cpu: usize) {
        loop {
            let context = self.contexts[cpu].get_mut();
            let Some((flow, _)) = context.queue.unpark(TAGS / 2) else {
                context.is_unparking = false;
                return;
            };
            let parked = &mut context.parked[usize::from(flow)];
            let request = parked.pop_front().expect("a parked bio");
            if parked.is_empty() {
                context.queue.parking_emptied(flow);
            }
            if !self.submit(Request {
                returning: true,
                ..request
            }) {
                return;
            }
            self.end_batch(cpu);
        }
    }

    fn hand_out_tags(&mut self, cpu: usize) {
        while self.contexts[cpu].get_mut().tags_used < TAGS {
            let Some(request) = self.contexts[cpu].get_mut().waiting_for_tag.pop_front() else {
                return;
            };
            if request.returning {
                let events = &mut self.machine.get_mut().events;
                events.at(events.now, Event::Refill(cpu as u32));
            }
            self.submit(request);
            self.end_batch(cpu);
        }
    }
}

impl Driver for Next {
    fn events(&mut self) -> &mut Events {
        &mut self.machine.get_mut().events
    }

    fn drive(&mut self) -> &mut Timing {
        &mut self.machine.get_mut().drive
    }

    fn debt(&self, tenant: Tenant) -> u64 {
        self.scheduler.debt(self.now(), tenant)
    }

    fn settings(&self) -> Settings {
        *self.planner.borrow().settings()
    }

    fn configure(&mut self, settings: Settings) {
        self.scheduler.configure(self, settings);
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Refill(cpu) => self.unpark(cpu as usize),
            _ => self.ring(),
        }
    }

    fn window_bytes(&self) -> u64 {
        self.planner.borrow().decision().window
    }

    fn write_cost_percent(&self) -> u32 {
        self.planner.borrow().write_cost_percent()
    }

    fn submit(&mut self, request: Request) -> bool {
        let (context, machine) = (self.contexts[request.cpu].get_mut(), self.machine.get_mut());
        if context.tags_used == TAGS {
            context.waiting_for_tag.push_back(request);
            return false;
        }
        let is_prompt = request.io.prompt || request.io.op == Op::Flush;
        let io = Io {
            tenant: request.io.tenant,
            op: request.io.op,
            urgency: if is_prompt {
                Urgency::Prompt
            } else {
                Urgency::Normal
            },
            start: request.offset as u32,
            bytes: request.io.bytes,
            granule: request.io.granule,
            arrived: machine.events.now,
        };
        let bypasses = self.scheduler.bypass().admits(io.tenant);
        if !bypasses && !request.returning {
            if let Some(flow) = self
                .scheduler
                .should_park(&mut context.queue, io.tenant, TAGS / 2)
            {
                context.queue.park(flow, io.tenant);
                context.parked[usize::from(flow)].push_back(request);
                return true;
            }
        }
        context.tags_used += 1;
        let id = machine.tagged.insert(Tagged {
            request,
            remaining: io.bytes,
        });
        match bypasses {
            true => machine.issue(id, 0, io.bytes, None),
            false => {
                self.scheduler
                    .submit(&mut context.queue, io.arrived, (id, io), request.returning)
            }
        }
        true
    }

    fn end_batch(&mut self, cpu: usize) {
        self.scheduler.follow_up(self, self.run_queue(cpu));
    }

    fn post(&mut self, command: u32) -> Option<usize> {
        let machine = self.machine.get_mut();
        let tagged = machine.commands.slots[command as usize].tagged;
        let cpu = machine.tagged.slots[tagged as usize].request.cpu;
        let completed = &mut self.contexts[cpu].get_mut().completed;
        completed.push(command);
        (completed.len() == 1).then_some(cpu)
    }

    fn reap(&mut self, cpu: usize, done: &mut dyn FnMut(&Request, u32, bool)) {
        let (context, machine) = (self.contexts[cpu].get_mut(), self.machine.get_mut());
        let now = machine.events.now;
        for id in context.completed.drain(..) {
            let command = &machine.commands.slots[id as usize];
            match &command.ticket {
                Some(ticket) => self
                    .scheduler
                    .complete(&mut context.queue, now, ticket, true),
                None => context.queue.complete_bypassed(1),
            }
            let tagged = &mut machine.tagged.slots[command.tagged as usize];
            tagged.remaining -= command.bytes;
            done(&tagged.request, command.bytes, tagged.remaining == 0);
            if tagged.remaining == 0 {
                context.tags_used -= 1;
                machine.tagged.free.push(command.tagged);
            }
            machine.commands.free.push(id);
        }
        self.end_batch(cpu);
        self.hand_out_tags(cpu);
    }

    fn stats(&self, class: Class) -> ClassStats {
        let unmet = ClassStats {
            target_unmet: self.planner.borrow().is_target_unmet(class).into(),
            ..ClassStats::default()
        };
        let queues = self
            .contexts
            .iter()
            .map(|context| context.borrow().queue.stats(class));
        queues.fold(unmet, ClassStats::plus)
    }
}
