// SPDX-License-Identifier: GPL-2.0

//! The scheduler that the module has.

use super::{Driver, Request, Slab, TAGS};
use crate::{
    device::Timing,
    events::{Event, Events},
    lock::Lock,
};
use qos_core::{
    Bypass, Class, ClassStats, Desk, Fifo, Grant, Io, Scheduler, Seat, Settings, Tags, Ticket,
    Verdict, AUDIT_INTERVAL, SEATS,
};
use std::collections::VecDeque;

/// A request that has a tag.
struct Tagged {
    request: Request,
    /// Bytes not yet completed.
    remaining: u32,
    held: bool,
}

#[derive(Default)]
pub(crate) struct Queue(VecDeque<(u32, Io)>);

impl Fifo for Queue {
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

#[derive(Default)]
struct Context {
    tags_used: u32,
    tags_held: u32,
    waiting_for_tag: VecDeque<Request>,
    completed: Vec<u32>,
    desk: Desk<Queue>,
}

pub(crate) struct Current {
    scheduler: Scheduler<Queue, Vec<Seat<Queue>>>,
    drive: Timing,
    events: Events,
    lock: Lock,
    bypass: Bypass,
    leasing: bool,
    auditing: bool,
    /// What the current batch has for the scheduler.
    arrivals: VecDeque<(u32, Io)>,
    receipts: Vec<Ticket>,
    bypassed: u32,
    released: Vec<Grant<u32>>,
    contexts: Vec<Context>,
    tagged: Slab<Tagged>,
    commands: Slab<Command>,
    parked: Vec<VecDeque<Request>>,
    timer: Option<u64>,
    refill_ns: u64,
    /// The refill thread is about to run, or waits for a tag.
    refilling: bool,
}

impl Current {
    pub(crate) fn new(drive: Timing, cpus: usize, refill_ns: u64) -> Self {
        let seats: Vec<_> = (0..SEATS).map(|_| Seat::default()).collect();
        Self {
            lock: Lock::guarding(&seats),
            scheduler: Scheduler::new(seats),
            drive,
            events: Events::default(),
            bypass: Bypass::NOBODY,
            leasing: false,
            auditing: false,
            arrivals: VecDeque::new(),
            receipts: Vec::new(),
            bypassed: 0,
            released: Vec::new(),
            contexts: (0..cpus).map(|_| Context::default()).collect(),
            tagged: Slab::new(),
            commands: Slab::new(),
            parked: vec![VecDeque::new(); SEATS],
            timer: None,
            refill_ns,
            refilling: false,
        }
    }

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

    /// Renews the desks that have not been lately.
    fn audit(&mut self) {
        self.auditing = self.scheduler.leases() != 0;
        if self.auditing {
            self.events
                .at(self.events.now + AUDIT_INTERVAL, Event::Audit);
        }
        for cpu in 0..self.contexts.len() {
            self.lock.usage.audited_desks += 1;
            if self.contexts[cpu].desk.audit() {
                self.end_batch(cpu);
            }
        }
    }

    fn offer(&mut self, id: u32, mut io: Io) {
        let now = self.events.now;
        let tagged = &mut self.tagged.slots[id as usize];
        let context = &mut self.contexts[tagged.request.cpu];
        let tags = match context.tags_held {
            _ if tagged.request.returning => Tags::Returning,
            held if held > TAGS / 2 => Tags::Scarce,
            _ => Tags::Plenty,
        };
        io.arrived = now;
        match self.scheduler.submit(now, (id, io), tags) {
            Verdict::Issue(_, ticket) => self.released.push(Grant {
                part: id,
                offset: 0,
                bytes: io.bytes,
                ticket,
            }),
            Verdict::Held => {
                context.tags_held += 1;
                tagged.held = true;
            }
            Verdict::Park(_, seat) => {
                context.tags_used -= 1;
                self.tagged.free.push(id);
                self.parked[seat].push_back(tagged.request);
            }
        }
    }

    /// Runs the scheduler on `cpu`, under its lock.
    fn consult(&mut self, cpu: usize) {
        let now = self.events.now;
        let hold = self.lock.take(&self.scheduler);
        for ticket in self.receipts.drain(..) {
            self.scheduler.complete(now, ticket, true);
        }
        let bypassed = std::mem::take(&mut self.bypassed);
        self.scheduler.complete_bypassed(now, bypassed);
        while let Some((id, io)) = self.arrivals.pop_front() {
            self.offer(id, io);
        }
        let mut remote = 0;
        while let Some(grant) = self.scheduler.release(now) {
            let tagged = &mut self.tagged.slots[grant.part as usize];
            if std::mem::take(&mut tagged.held) {
                self.contexts[tagged.request.cpu].tags_held -= 1;
            }
            remote += u64::from(tagged.request.cpu != cpu);
            self.released.push(grant);
        }
        self.lock.release(hold, &self.scheduler, remote);

        let mut released = std::mem::take(&mut self.released);
        for grant in released.drain(..) {
            self.issue(grant.part, grant.offset, grant.bytes, Some(grant.ticket));
        }
        self.released = released;
        self.leasing = self.scheduler.is_leasing();
        self.bypass = self.scheduler.bypass();
        if let Some(deadline) = self.scheduler.deadline() {
            assert!(deadline > now, "a deadline in the past would spin");
            if self
                .timer
                .is_none_or(|armed| armed <= now || deadline < armed)
            {
                self.timer = Some(deadline);
                self.events.at(deadline, Event::Timer);
            }
        }
        if !self.refilling && self.scheduler.wants_refill() {
            self.refilling = true;
            self.events.at(now + self.refill_ns, Event::Refill(0));
        }
    }

    /// The refill thread, which runs on the first CPU.
    fn refill(&mut self) {
        while let Some((seat, tenant)) = self.scheduler.refill() {
            let mut request = self.parked[seat].pop_front().expect("a parked bio");
            if self.parked[seat].is_empty() {
                self.scheduler.parking_emptied(seat);
            }
            request.io.tenant = tenant;
            if !self.submit(Request {
                cpu: 0,
                returning: true,
                ..request
            }) {
                return;
            }
            self.consult(0);
        }
        self.refilling = false;
    }

    fn hand_out_tags(&mut self, cpu: usize) {
        while self.contexts[cpu].tags_used < TAGS {
            let Some(request) = self.contexts[cpu].waiting_for_tag.pop_front() else {
                return;
            };
            if request.returning {
                self.events.at(self.events.now, Event::Refill(0));
            }
            self.submit(request);
            self.end_batch(cpu);
        }
    }
}

impl Driver for Current {
    fn events(&mut self) -> &mut Events {
        &mut self.events
    }

    fn drive(&mut self) -> &mut Timing {
        &mut self.drive
    }

    fn lock(&mut self) -> Option<&mut Lock> {
        Some(&mut self.lock)
    }

    fn lease_from(&mut self, iops: u32) {
        self.scheduler.lease_from(iops);
    }

    fn settings(&self) -> Settings {
        *self.scheduler.settings()
    }

    fn configure(&mut self, settings: Settings) {
        self.scheduler.configure(self.events.now, settings);
        self.consult(0);
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Audit => self.audit(),
            Event::Refill(_) => self.refill(),
            _ => self.consult(0),
        }
    }

    fn window_bytes(&self) -> u64 {
        self.scheduler.window_bytes()
    }

    fn write_cost_percent(&self) -> u32 {
        self.scheduler.write_cost_percent()
    }

    fn submit(&mut self, mut request: Request) -> bool {
        let context = &mut self.contexts[request.cpu];
        if context.tags_used == TAGS {
            context.waiting_for_tag.push_back(request);
            return false;
        }
        context.tags_used += 1;
        request.io.arrived = self.events.now;
        let io = request.io;
        let id = self.tagged.insert(Tagged {
            request,
            remaining: io.bytes,
            held: false,
        });
        if self.bypass.admits(io.tenant) {
            self.issue(id, 0, io.bytes, None);
            return true;
        }
        let arrival = match self.leasing && !request.returning {
            true => context.desk.submit((id, io), TAGS / 4).err(),
            false => Some((id, io)),
        };
        self.arrivals.extend(arrival);
        true
    }

    fn end_batch(&mut self, cpu: usize) {
        let now = self.events.now;
        let desk = &mut self.contexts[cpu].desk;
        let mut has_news = false;
        if desk.is_due(self.leasing) {
            let hold = self.lock.take(&self.scheduler);
            let hand_back = |waiting: Queue, _| self.arrivals.extend(waiting.0);
            has_news = self.scheduler.renew(now, desk, hand_back);
            self.lock.release(hold, &self.scheduler, 0);
            if !std::mem::replace(&mut self.auditing, true) {
                self.events.at(now + AUDIT_INTERVAL, Event::Audit);
            }
        }
        while let Some(grant) = self.contexts[cpu].desk.release(now) {
            self.issue(grant.part, 0, grant.bytes, Some(grant.ticket));
        }
        if has_news || self.bypassed != 0 || self.arrivals.len() + self.receipts.len() != 0 {
            self.consult(cpu);
        }
    }

    fn post(&mut self, command: u32) -> Option<usize> {
        let tagged = self.commands.slots[command as usize].tagged;
        let cpu = self.tagged.slots[tagged as usize].request.cpu;
        self.contexts[cpu].completed.push(command);
        (self.contexts[cpu].completed.len() == 1).then_some(cpu)
    }

    fn reap(&mut self, cpu: usize, done: &mut dyn FnMut(&Request, u32, bool)) {
        let now = self.events.now;
        let context = &mut self.contexts[cpu];
        for id in context.completed.drain(..) {
            let command = &self.commands.slots[id as usize];
            match command.ticket {
                Some(ticket) if context.desk.complete(now, &ticket, true) => {}
                Some(ticket) => self.receipts.push(ticket),
                None => self.bypassed += u32::from(self.bypass == Bypass::NOBODY),
            }
            let tagged = &mut self.tagged.slots[command.tagged as usize];
            tagged.remaining -= command.bytes;
            done(&tagged.request, command.bytes, tagged.remaining == 0);
            if tagged.remaining == 0 {
                context.tags_used -= 1;
                self.tagged.free.push(command.tagged);
            }
            self.commands.free.push(id);
        }
        self.end_batch(cpu);
        self.hand_out_tags(cpu);
    }

    fn stats(&self, class: Class) -> ClassStats {
        let desks = self.contexts.iter().map(|context| &context.desk);
        desks.fold(self.scheduler.stats(class), |sum, desk| {
            sum.plus(desk.stats(class))
        })
    }
}
