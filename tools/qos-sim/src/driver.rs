// SPDX-License-Identifier: GPL-2.0

//! blk-mq's tags, and the driver's side of the scheduler's contract.

use crate::{
    device::Timing,
    events::{Event, Events},
};
use qos_core::{Bypass, Fifo, Io, Scheduler, Seat, Tags, Ticket, Verdict, SEATS};
use std::collections::VecDeque;

/// The tags of one hardware context.
const TAGS: u32 = 1024;

/// A request, with or without a tag.
#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub(crate) io: Io,
    pub(crate) offset: u64,
    pub(crate) process: u32,
    pub(crate) cpu: usize,
    /// When the process submitted it.
    pub(crate) born: u64,
    pub(crate) returning: bool,
}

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
}

/// Values by small number.
struct Slab<T> {
    slots: Vec<T>,
    free: Vec<u32>,
}

impl<T> Slab<T> {
    fn new() -> Self {
        Self {
            slots: Vec::new(),
            free: Vec::new(),
        }
    }

    fn insert(&mut self, value: T) -> u32 {
        if let Some(id) = self.free.pop() {
            self.slots[id as usize] = value;
            return id;
        }
        self.slots.push(value);
        self.slots.len() as u32 - 1
    }
}

pub(crate) struct Driver {
    pub(crate) scheduler: Scheduler<Queue, Vec<Seat<Queue>>>,
    pub(crate) drive: Timing,
    pub(crate) events: Events,
    pub(crate) lock_holds: u64,
    /// The current batch has needed the scheduler.
    locked: bool,
    bypass: Bypass,
    contexts: Vec<Context>,
    tagged: Slab<Tagged>,
    commands: Slab<Command>,
    parked: Vec<VecDeque<Request>>,
    timer: Option<u64>,
    refill_ns: u64,
    /// The refill thread is about to run, or waits for a tag.
    refilling: bool,
}

impl Driver {
    pub(crate) fn new(drive: Timing, cpus: usize, refill_ns: u64) -> Self {
        Self {
            scheduler: Scheduler::new((0..SEATS).map(|_| Seat::default()).collect()),
            drive,
            events: Events::default(),
            lock_holds: 0,
            locked: false,
            bypass: Bypass::NOBODY,
            contexts: (0..cpus).map(|_| Context::default()).collect(),
            tagged: Slab::new(),
            commands: Slab::new(),
            parked: vec![VecDeque::new(); SEATS],
            timer: None,
            refill_ns,
            refilling: false,
        }
    }

    /// Submits one request of a batch. Returns false if it has to wait for a tag.
    pub(crate) fn submit(&mut self, mut request: Request) -> bool {
        let context = &mut self.contexts[request.cpu];
        if context.tags_used == TAGS {
            context.waiting_for_tag.push_back(request);
            return false;
        }
        context.tags_used += 1;
        let tags = match context.tags_held {
            _ if request.returning => Tags::Returning,
            held if held > TAGS / 2 => Tags::Scarce,
            _ => Tags::Plenty,
        };
        request.io.arrived = self.events.now;
        let Request { io, cpu, .. } = request;
        let id = self.tagged.insert(Tagged {
            request,
            remaining: io.bytes,
            held: false,
        });
        if self.bypass.admits(io.tenant) {
            self.issue(id, 0, io.bytes, None);
            return true;
        }
        self.locked = true;
        match self.scheduler.submit(self.events.now, (id, io), tags) {
            Verdict::Issue(_, ticket) => self.issue(id, 0, io.bytes, Some(ticket)),
            Verdict::Held => {
                self.contexts[cpu].tags_held += 1;
                self.tagged.slots[id as usize].held = true;
            }
            Verdict::Park(_, seat) => {
                self.contexts[cpu].tags_used -= 1;
                self.tagged.free.push(id);
                self.parked[seat].push_back(request);
            }
        }
        true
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

    /// What follows every batch.
    pub(crate) fn dispatch(&mut self) {
        let now = self.events.now;
        self.lock_holds += u64::from(std::mem::take(&mut self.locked));
        while let Some(grant) = self.scheduler.release(now) {
            let tagged = &mut self.tagged.slots[grant.part as usize];
            if std::mem::take(&mut tagged.held) {
                self.contexts[tagged.request.cpu].tags_held -= 1;
            }
            self.issue(grant.part, grant.offset, grant.bytes, Some(grant.ticket));
        }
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
            self.events.at(now + self.refill_ns, Event::Refill);
        }
    }

    /// The refill thread, which runs on the first CPU.
    pub(crate) fn refill(&mut self) {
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
            self.dispatch();
        }
        self.refilling = false;
    }

    /// Posts a completion. Returns the CPU to interrupt, unless an interrupt is pending there.
    pub(crate) fn post(&mut self, command: u32) -> Option<usize> {
        let tagged = self.commands.slots[command as usize].tagged;
        let cpu = self.tagged.slots[tagged as usize].request.cpu;
        self.contexts[cpu].completed.push(command);
        (self.contexts[cpu].completed.len() == 1).then_some(cpu)
    }

    /// Reaps the completions of `cpu`, telling `done` the bytes of each and if its request ended.
    pub(crate) fn reap(&mut self, cpu: usize, mut done: impl FnMut(&Request, u32, bool)) {
        let now = self.events.now;
        let mut bypassed = 0;
        let context = &mut self.contexts[cpu];
        for id in context.completed.drain(..) {
            let command = &self.commands.slots[id as usize];
            self.locked |= command.ticket.is_some() || self.bypass == Bypass::NOBODY;
            match command.ticket {
                Some(ticket) => self.scheduler.complete(now, ticket, true),
                None => bypassed += 1,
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
        if bypassed != 0 && self.bypass == Bypass::NOBODY {
            self.scheduler.complete_bypassed(now, bypassed);
        }
        self.dispatch();
        self.hand_out_tags(cpu);
    }

    fn hand_out_tags(&mut self, cpu: usize) {
        while self.contexts[cpu].tags_used < TAGS {
            let Some(request) = self.contexts[cpu].waiting_for_tag.pop_front() else {
                return;
            };
            if request.returning {
                self.events.at(self.events.now, Event::Refill);
            }
            self.submit(request);
            self.dispatch();
        }
    }
}
