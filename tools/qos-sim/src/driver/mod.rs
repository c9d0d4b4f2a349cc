// SPDX-License-Identifier: GPL-2.0

//! The driver's side of the scheduler's contract, with blk-mq's tags.

mod platform;
mod slab;

use crate::{
    contention::{Contention, Spinlock, VISIT_STEPS},
    device::Timing,
    events::{Event, Events},
    lock::Lock,
};
use platform::Simulated;
use qos_core::qos::{
    Bypass, CgroupId, Class, ClassStats, Grant, GroupStats, Host, Io, Planner, Queue, Rule, Rules,
    Scheduler, Sequel, Settings, Ticket, TreeStats, FLOWS,
};
use slab::Slab;
use std::{
    cell::{Cell, RefCell},
    collections::{HashMap, VecDeque},
    mem::take,
};

/// The tags of one hardware context.
const TAGS: u32 = 1024;

/// The most commands that the driver takes from the scheduler at once.
const RELEASE_BATCH: u64 = 16;

/// A request, with or without a tag.
#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub(crate) io: Io,
    pub(crate) offset: u64,
    pub(crate) process: u32,
    /// Its hardware context.
    pub(crate) queue: usize,
    /// When the process submitted it.
    pub(crate) born: u64,
    pub(crate) returning: bool,
}

/// A request that has a tag.
struct Tagged {
    request: Request,
    /// Bytes not yet completed.
    remaining: u32,
}

struct Command {
    tagged: u32,
    bytes: u32,
    /// `None` if it went in under a bypass.
    ticket: Option<Ticket>,
}

struct Context {
    tags_used: u32,
    waiting_for_tag: VecDeque<Request>,
    completed: Vec<u32>,
    queue: Queue<Simulated>,
    parked: Vec<VecDeque<Request>>,
    /// The thread that resubmits parked bios is about to run here, or waits for a tag.
    is_unparking: bool,
    /// Requests that have come to the scheduler or left it in this batch, and likewise the rings.
    held_steps: u64,
    set_steps: u64,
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

pub(crate) struct Driver {
    scheduler: Box<Scheduler<Simulated>>,
    lock: RefCell<Lock>,
    /// Unless locks take no time.
    pub(crate) contention: Option<RefCell<Contention>>,
    planner: RefCell<Planner<Simulated>>,
    machine: RefCell<Machine>,
    contexts: Vec<RefCell<Context>>,
    timer: Cell<Option<u64>>,
    /// How often a queue has been run.
    runs: Cell<u64>,
    refill_ns: u64,
    /// The parent of each cgroup.
    parents: HashMap<CgroupId, CgroupId>,
}

impl Host<Simulated> for Driver {
    fn now(&self) -> u64 {
        self.machine.borrow().events.now
    }

    fn with_planner<R>(&self, action: impl FnOnce(&mut Planner<Simulated>) -> R) -> R {
        self.lock.borrow_mut().usage.holds += 1;
        self.contend(Contention::lock_planner);
        let result = action(&mut self.planner.borrow_mut());
        self.contend(Contention::unlock_planner);
        result
    }

    fn with_queue(&self, index: usize, action: impl FnOnce(&mut Queue<Simulated>)) {
        self.contend(|locks| locks.hold(Spinlock::Held(index), VISIT_STEPS));
        action(&mut self.contexts[index].borrow_mut().queue);
    }

    fn run_queue(&self, index: usize) -> Sequel {
        self.serve(index, true)
    }

    fn set_timer(&self, when: u64) {
        self.timer.set(Some(when.max(self.now())));
        self.machine.borrow_mut().events.at(when, Event::Timer);
    }
}

impl Driver {
    pub(crate) fn new(drive: Timing, queues: usize, refill_ns: u64) -> Self {
        let scheduler = Box::new(Scheduler::new(queues).expect("memory"));
        let mut planner = scheduler.new_planner().expect("memory");
        let stats = vec![GroupStats::default(); GroupStats::COUNT];
        planner.keep_stats(0, &mut Some(stats.into()));
        let context = |index| Context {
            tags_used: 0,
            waiting_for_tag: VecDeque::new(),
            completed: Vec::new(),
            queue: Queue::new(index).expect("memory"),
            parked: vec![VecDeque::new(); FLOWS],
            is_unparking: false,
            held_steps: 0,
            set_steps: 0,
        };
        let machine = Machine {
            drive,
            events: Events::default(),
            tagged: Slab::new(),
            commands: Slab::new(),
        };
        Self {
            lock: Lock::watching(&*scheduler).into(),
            contention: None,
            scheduler,
            planner: planner.into(),
            machine: machine.into(),
            contexts: (0..queues).map(context).map(RefCell::new).collect(),
            timer: Cell::new(None),
            runs: Cell::new(0),
            refill_ns,
            parents: HashMap::new(),
        }
    }

    fn contend(&self, action: impl FnOnce(&mut Contention)) {
        if let Some(locks) = &self.contention {
            action(&mut locks.borrow_mut());
        }
    }

    /// Releases what may go. A batch that has all bypassed the scheduler meets only the set's lock.
    fn serve(&self, index: usize, is_asked: bool) -> Sequel {
        let (mut context, mut machine) =
            (self.contexts[index].borrow_mut(), self.machine.borrow_mut());
        let now = machine.events.now;
        self.runs.set(self.runs.get() + 1);
        let mut released = 0;
        let mut send = |grant: Grant<_>| {
            machine.issue(grant.part, grant.offset, grant.bytes, Some(grant.ticket));
            released += 1;
            released % RELEASE_BATCH != 0
        };
        while self
            .scheduler
            .release_alike(&mut context.queue, now, &mut send)
        {}
        let (held, set) = (take(&mut context.held_steps), take(&mut context.set_steps));
        self.contend(|locks| {
            if set != 0 {
                locks.hold(Spinlock::Set(index), set);
            }
            if is_asked || held + released != 0 {
                locks.hold(Spinlock::Held(index), held + released);
            }
            if released != 0 {
                locks.hold(Spinlock::Set(index), released);
            }
        });
        if !context.is_unparking && context.queue.wants_unpark(TAGS) {
            context.is_unparking = true;
            machine
                .events
                .at(now + self.refill_ns, Event::Refill(index as u32));
        }
        self.scheduler.finish(&mut context.queue)
    }

    fn gauged(&self, action: impl FnOnce()) {
        let start = self.lock.borrow_mut().begin();
        action();
        self.lock.borrow_mut().end(start);
    }

    /// False if the timer has rung since it asked for this event, or has been set to a later time.
    pub(crate) fn is_timer_due(&self) -> bool {
        self.timer.get().is_some_and(|when| when <= self.now())
    }

    fn ring(&self) {
        self.timer.set(None);
        self.gauged(|| self.scheduler.ring(self));
    }

    /// The thread that resubmits parked bios.
    fn unpark(&mut self, queue: usize) {
        loop {
            let context = self.contexts[queue].get_mut();
            let Some((flow, _)) = context.queue.unpark(TAGS) else {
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
            self.end_batch(queue);
        }
    }

    fn hand_out_tags(&mut self, queue: usize) {
        while self.contexts[queue].get_mut().tags_used < TAGS {
            let Some(request) = self.contexts[queue].get_mut().waiting_for_tag.pop_front() else {
                return;
            };
            if request.returning {
                let events = &mut self.machine.get_mut().events;
                events.at(events.now, Event::Refill(queue as u32));
            }
            self.submit(request);
            self.end_batch(queue);
        }
    }

    pub(crate) fn events(&mut self) -> &mut Events {
        &mut self.machine.get_mut().events
    }

    pub(crate) fn drive(&mut self) -> &mut Timing {
        &mut self.machine.get_mut().drive
    }

    pub(crate) fn lock(&mut self) -> &mut Lock {
        self.lock.get_mut()
    }

    pub(crate) fn settings(&self) -> Settings {
        *self.planner.borrow().settings()
    }

    pub(crate) fn configure(&mut self, settings: Settings) {
        self.scheduler.configure(self, settings);
    }

    pub(crate) fn add_cgroup(&mut self, parent: CgroupId) -> CgroupId {
        // Each file of a cgroup takes an id too.
        let cgroup = CgroupId::new(47 * (self.parents.len() as u64 + 1));
        self.parents.insert(cgroup, parent);
        cgroup
    }

    pub(crate) fn set_rules(&mut self, rules: &[Rule]) {
        let mut rules = Rules::new(rules.into(), 0).expect("valid rules");
        self.scheduler.swap_rules(self, &mut rules);
    }

    pub(crate) fn tree_stats(&self) -> TreeStats {
        self.planner.borrow().tree_stats()
    }

    pub(crate) fn group_stats(&self) -> Vec<GroupStats> {
        self.planner.borrow().group_stats().copied().collect()
    }

    /// Handles an event that it has asked for.
    pub(crate) fn handle(&mut self, event: Event) {
        match event {
            Event::Refill(queue) => self.unpark(queue as usize),
            _ => self.ring(),
        }
    }

    pub(crate) fn window_bytes(&self) -> u64 {
        self.planner.borrow().window_bytes()
    }

    pub(crate) fn write_cost_percent(&self) -> u32 {
        self.planner.borrow().write_cost_percent()
    }

    /// Adds a request to the current batch. Returns false if it has to wait for a tag.
    pub(crate) fn submit(&mut self, request: Request) -> bool {
        let (context, machine) = (
            self.contexts[request.queue].get_mut(),
            self.machine.get_mut(),
        );
        if context.tags_used == TAGS {
            context.waiting_for_tag.push_back(request);
            return false;
        }
        let io = Io {
            arrived: machine.events.now,
            ..request.io
        };
        let bypasses = self.scheduler.bypass().admits(io.tenant);
        if !bypasses && !self.scheduler.knows(io.tenant) {
            let parent = |cgroup: &CgroupId| self.parents.get(cgroup).copied();
            let lineage = std::iter::successors(Some(io.tenant.cgroup()), parent);
            self.scheduler
                .introduce(self.planner.get_mut(), io.arrived, io.tenant, lineage);
        }
        let flow = (!bypasses || request.returning).then(|| {
            self.scheduler
                .flow_for(&mut context.queue, io.tenant, request.returning)
        });
        match flow {
            None => context.set_steps += 1,
            Some(_) => context.held_steps += 1,
        }
        let parks =
            |&flow: &u8| !request.returning && context.queue.should_park(flow, TAGS, io.urgency);
        if let Some(flow) = flow.filter(parks) {
            context.queue.park(flow, io.tenant);
            context.parked[usize::from(flow)].push_back(request);
            return true;
        }
        context.tags_used += 1;
        let id = machine.tagged.insert(Tagged {
            request,
            remaining: io.bytes,
        });
        match flow {
            None => machine.issue(id, 0, io.bytes, None),
            Some(flow) => {
                let send = |ticket| {
                    context.set_steps += 1;
                    machine.issue(id, 0, io.bytes, Some(ticket));
                    false
                };
                let (scheduler, now) = (&self.scheduler, io.arrived);
                if !scheduler.pass(&mut context.queue, now, flow, &io, send) {
                    scheduler.submit(&mut context.queue, now, flow, (id, io));
                }
            }
        }
        true
    }

    /// Ends a batch of submissions or completions on `queue`.
    pub(crate) fn end_batch(&mut self, queue: usize) {
        self.gauged(|| {
            let sequel = self.serve(queue, false);
            let before = self.runs.get();
            self.scheduler.follow_up(self, sequel);
            self.lock.borrow_mut().usage.remote_runs += self.runs.get() - before;
        });
    }

    /// Posts a completion. Returns the queue to reap, unless an interrupt is pending there.
    pub(crate) fn post(&mut self, command: u32) -> Option<usize> {
        let machine = self.machine.get_mut();
        let tagged = machine.commands.slots[command as usize].tagged;
        let queue = machine.tagged.slots[tagged as usize].request.queue;
        let completed = &mut self.contexts[queue].get_mut().completed;
        completed.push(command);
        (completed.len() == 1).then_some(queue)
    }

    /// Reaps the completions of `queue`, telling `done` the bytes of each and if its request ended.
    pub(crate) fn reap(&mut self, queue: usize, done: &mut dyn FnMut(&Request, u32, bool)) {
        let (context, machine) = (self.contexts[queue].get_mut(), self.machine.get_mut());
        let now = machine.events.now;
        for id in context.completed.drain(..) {
            let command = &machine.commands.slots[id as usize];
            context.set_steps += 1;
            context.held_steps += u64::from(command.ticket.is_some());
            match &command.ticket {
                Some(ticket) => self
                    .scheduler
                    .complete(&mut context.queue, now, ticket, true),
                None if self.scheduler.bypass() == Bypass::NOBODY => {
                    self.scheduler.complete_bypassed()
                }
                None => {}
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
        self.end_batch(queue);
        self.hand_out_tags(queue);
    }

    pub(crate) fn stats(&self, class: Class) -> ClassStats {
        let planned = self.planner.borrow().stats(class);
        let queues = self
            .contexts
            .iter()
            .map(|context| context.borrow().queue.stats(class));
        queues.fold(planned, ClassStats::plus)
    }
}
