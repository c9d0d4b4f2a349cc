// SPDX-License-Identifier: GPL-2.0

//! The way of a request, from the block layer to the drive and back.
//!
//! No lock is held together with a queue's.

use super::{
    batch::{CompletionBatch, Receipts},
    describe::{describe, describe_again, describe_as, describe_like},
    dispatch::Dispatcher,
    errors::Errors,
    held::Kernel,
    queue::Queue,
    queues::Queues,
    request::{self, Arrivals, Nvme, Request, RequestList},
    scheduler::Scheduler,
    slice::Whole,
};
use crate::{
    abstractions::{
        block::{self, Batch, DirtyFolio, Failure, MapError, ReqOp, RequestKind},
        numa,
        task::Context,
        thread::Wakeup,
        timer::{Alarm, Timer},
    },
    nvme::{admin::Admin, info::Info, queue_set::SetState},
    qos::{Bypass, Class, Completion, Drain, Host, Io, Sequel, Settings, Tenant, Ticket, Urgency},
    sched::{
        classify::Classifier, meter::Meter, planner::Planner, scheduled::Scheduled,
        stats::Counters, tenants::Tenants,
    },
};
use core::{mem, ops::Range};
use kernel::{
    alloc::NumaNode,
    device::{Bound, Device},
    prelude::*,
    sync::Arc,
};

/// Requests of one batch, one tenant and one [kind](RequestKind), which are mapped.
struct Run {
    requests: RequestList,
    tenant: Tenant,
    count: u32,
    has_one_size: bool,
}

/// All that a controller's requests need.
#[pin_data]
pub(crate) struct IoPath {
    #[pin]
    queues: Queues,
    #[pin]
    scheduler: Scheduler,
    #[pin]
    tenants: Tenants<RequestList>,
    errors: Errors,
    #[pin]
    timer: Timer<Self>,
    watchdog: Arc<Wakeup>,
}

impl block::Operations for IoPath {
    type Driver = Nvme;

    #[inline(never)]
    fn queue(&self, mut arrivals: Arrivals) {
        let context = Context::current();
        let begun = match self.take_run(&mut arrivals, context) {
            Ok(run) => self.queue_run(run, arrivals.peek().is_none()),
            Err(begun) => begun,
        };
        if !begun.is_empty() || arrivals.peek().is_some() {
            self.queue_any(begun, arrivals, context);
        }
    }

    #[inline(always)]
    fn poll(&self, hardware_queue: usize, batch: &mut Batch) -> u32 {
        let index = self.queues.set_of(hardware_queue);
        let Some(queue) = self.queues.get(index) else {
            return 0;
        };
        queue.note_poll();
        match queue.has_completion() {
            true => self.reap(index, batch),
            false => 0,
        }
    }

    fn dirtied(&self, folio: &DirtyFolio) {
        self.tenants.dirtied(folio);
    }
}

impl Alarm for IoPath {
    fn timer(&self) -> &Timer<Self> {
        &self.timer
    }

    fn ring(&self) {
        if self.scheduler.core().has_waiting() {
            self.reap_neglected();
        }
        self.scheduler.core().ring(&self.dispatcher());
    }
}

impl Scheduled for IoPath {
    type Fifo = RequestList;

    fn planner(&self) -> &Planner<RequestList> {
        &self.scheduler
    }

    fn tenants(&self) -> &Tenants<RequestList> {
        &self.tenants
    }

    fn host(&self) -> impl Host<Kernel> {
        self.dispatcher()
    }

    fn hardware_queues(&self) -> usize {
        self.scheduler.hardware_queues()
    }

    fn counters(&self, class: Class) -> Counters {
        self.queues.counters(&[class])
    }

    fn with_meter<R>(&self, queue: usize, action: impl FnOnce(&mut Meter) -> R) -> Option<R> {
        Some(self.queues.get(queue)?.with_meter(action))
    }
}

impl IoPath {
    /// A stopped path. `cpu_of` names a CPU that an interrupt vector goes to.
    pub(crate) fn new(
        device: &Device<Bound>,
        admin: &Arc<Admin>,
        info: &Info,
        cpu_of: impl Fn(u16) -> Option<u32>,
    ) -> Result<Arc<Self>> {
        let (mut cpus, mut nodes) = (KVec::new(), KVec::new());
        for index in 0..info.layout.hardware_queues() {
            let cpu = info.layout.vector_near(index).and_then(&cpu_of);
            cpus.push(cpu, GFP_KERNEL)?;
            nodes.push(cpu.map_or(NumaNode::NO_NODE, numa::node_of), GFP_KERNEL)?;
        }
        let (cpus, nodes) = (cpus.as_slice(), nodes.as_slice());
        let planner = Planner::new(fmt!("nvmeq{}", info.number), nodes.len())?;
        let init = try_pin_init!(Self {
            queues <- Queues::new(device, admin, info, cpus, nodes),
            scheduler <- Scheduler::new(planner.clone(), nodes, admin.watchdog().clone()),
            tenants <- Tenants::new(planner),
            errors: Errors::new(admin.watchdog().clone()),
            timer <- Timer::new(),
            watchdog: admin.watchdog().clone(),
        });
        Arc::pin_init(init, GFP_KERNEL)
    }

    pub(crate) fn queues(&self) -> &Queues {
        &self.queues
    }

    #[inline(always)]
    pub(crate) fn classifier(&self) -> &Classifier {
        self.tenants.classifier()
    }

    pub(crate) fn scheduler(&self) -> &Scheduler {
        &self.scheduler
    }

    #[inline(always)]
    fn dispatcher(&self) -> Dispatcher<'_, Self> {
        Dispatcher {
            scheduler: &self.scheduler,
            queues: &self.queues,
            errors: &self.errors,
            timer: &self.timer,
        }
    }

    pub(crate) fn errors(&self) -> &Errors {
        &self.errors
    }

    /// Takes the first `arrivals` while they are reads or writes that differ only in place and size.
    /// Without such a run, the error has what it has taken. [`Self::queue_any`] maps the last of that
    /// again, as a failure leaves nothing mapped.
    #[inline(always)]
    fn take_run(&self, arrivals: &mut Arrivals, context: Context) -> Result<Run, RequestList> {
        let first = arrivals.peek().filter(|first| {
            first.is_transfer()
                && matches!(context, Context::Process(_))
                && !self.errors.refuses_writes()
        });
        let first = first.ok_or_else(RequestList::default)?;
        let (kind, bytes, holder) = (first.kind(), first.bytes(), first.hardware_queue());
        let block_shift = first.disk().block_shift();
        let (volume, sectors) = first.disk().volumes().around(first.sector());
        let tenant = volume.unwrap_or_else(|| self.classifier().submitter(first, context));
        let (mut requests, mut count, mut differences) = (RequestList::default(), 0u32, 0);
        while arrivals.peek().is_some_and(|request| {
            request.kind() == kind
                && sectors.contains(&request.sector())
                && !request.data().classified
                && request::is_aligned(request, block_shift)
        }) {
            let Some(mut request) = arrivals.next() else {
                break;
            };
            let data = request.data_mut();
            (data.io.tenant, data.io.urgency) = (tenant, Urgency::Normal);
            data.holder = holder as u16;
            let (size, is_mapped) = (request.bytes(), request.map().is_ok());
            requests.push(request);
            if !is_mapped {
                return Err(requests);
            }
            (count, differences) = (count.wrapping_add(1), differences | (size ^ bytes));
        }
        Ok(Run {
            requests,
            tenant,
            count,
            has_one_size: differences == 0,
        })
    }

    /// Sends a run or has it scheduled, or else returns it for [`Self::queue_any`]. That is also where
    /// it goes unless it `is_all` of its batch, which is to take the scheduler's lock just once.
    #[inline(always)]
    fn queue_run(&self, run: Run, is_all: bool) -> RequestList {
        let (mut ticket, mut sequel) = (None, Sequel::default());
        if !self.scheduler.bypass().admits(run.tenant) {
            let Some(first) = run.requests.front().filter(|_| is_all) else {
                return run.requests;
            };
            let io = describe_as(first, run.tenant);
            if !self.tenants.is_usual(first, &io) {
                return run.requests;
            }
            let held = self.scheduler.queue(first.data().holder());
            let passed = held.filter(|_| run.has_one_size).and_then(|held| {
                held.pass(self.scheduler.core(), &io, run.count, first.is_polled())
            });
            let Some(passed) = passed else {
                self.schedule(run.requests, &io);
                return RequestList::default();
            };
            (ticket, sequel) = (Some(passed.0), passed.1);
        }
        self.send(run.requests, ticket, sequel);
        RequestList::default()
    }

    /// Hands the scheduler `requests` that are of the kind of `io`.
    #[inline(never)]
    fn schedule(&self, mut requests: RequestList, io: &Io) {
        let mut described = RequestList::default();
        while let Some(mut request) = requests.pop() {
            request.data_mut().io = describe_like(&request, *io);
            described.push(request);
        }
        self.dispatcher()
            .dispatch(&mut described, false, &mut Receipts::new());
    }

    /// Sends requests that need not be held or cut.
    #[inline(never)]
    fn send(&self, requests: RequestList, ticket: Option<Ticket>, sequel: Sequel) {
        let mut unsent = CompletionBatch::new();
        self.queues
            .issue(&mut Whole { requests, ticket }, &mut unsent);
        if ticket.is_some() {
            self.scheduler.core().follow_up(&self.dispatcher(), sequel);
        }
        if !unsent.requests.is_empty() {
            self.end_unsent(&mut unsent);
        }
    }

    #[cold]
    #[inline(never)]
    fn end_unsent(&self, unsent: &mut CompletionBatch) {
        unsent.bypassed = 0;
        Batch::scope(|batch| self.finish(unsent, batch));
    }

    /// Takes requests of any kind and tenant: those `begun`, and then the `arrivals`.
    #[inline(never)]
    fn queue_any(&self, mut begun: RequestList, mut arrivals: Arrivals, context: Context) {
        let returning = self.scheduler.returning(context);
        let bypass = match returning {
            Some(_) => Bypass::NOBODY,
            None => self.scheduler.bypass(),
        };

        let (mut direct, mut contended) = (RequestList::default(), RequestList::default());
        let mut usual: Option<(RequestKind, Range<u64>, Io)> = None;
        while let Some(request) = begun.pop().or_else(|| arrivals.next()) {
            let Some(mut request) = self.accept(request) else {
                continue;
            };
            let (kind, sector) = (request.kind(), request.sector());
            let is_new = !request.data().classified;
            let io = match &usual {
                Some((known, sectors, io))
                    if *known == kind && sectors.contains(&sector) && is_new =>
                {
                    describe_like(&request, *io)
                }
                _ => {
                    let io = self.classify(&mut request, context, returning, bypass);
                    let is_usual =
                        is_new && returning.is_none() && self.tenants.is_usual(&request, &io);
                    usual = is_usual.then(|| (kind, request.disk().volumes().around(sector).1, io));
                    io
                }
            };
            let holder = returning.map_or(request.hardware_queue(), |(holder, _)| holder);
            let data = request.data_mut();
            (data.holder, data.io) = (holder as u16, io);
            match request.map() {
                Ok(()) if bypass.admits(io.tenant) => direct.push(request),
                Ok(()) => contended.push(request),
                Err(MapError::Busy) => request::requeue(request),
                Err(MapError::Unreachable) => request::fail(request, Failure::Io),
            }
        }

        if !direct.is_empty() {
            self.send(direct, None, Sequel::default());
        }
        self.dispatcher()
            .dispatch(&mut contended, returning.is_some(), &mut Receipts::new());
    }

    /// Finds who pays for a request, and makes that tenant known.
    #[inline(never)]
    fn classify(
        &self,
        request: &mut Request,
        context: Context,
        returning: Option<(usize, Tenant)>,
        bypass: Bypass,
    ) -> Io {
        let mut io = match request.data().classified {
            true => describe_again(self.classifier(), request, context),
            false => describe(self.classifier(), request, context),
        };
        let is_known = returning.is_some() || request.data().classified;
        if let Some((_, tenant)) = returning {
            (request.data_mut().submitter, io.tenant) = (tenant, tenant);
        } else if let Some(submitter) = self.tenants.assign(request, &mut io, is_known) {
            request.data_mut().submitter = submitter;
        }
        self.tenants.admit(request, &mut io, bypass, is_known);
        io
    }

    /// Disposes of a request that cannot go to the drive now.
    #[inline(always)]
    fn accept(&self, request: Request) -> Option<Request> {
        let refusal = match request.op() {
            ReqOp::Read | ReqOp::Write | ReqOp::Discard | ReqOp::WriteZeroes
                if !request::is_aligned(&request, request.disk().block_shift()) =>
            {
                Some(Failure::Io)
            }
            ReqOp::Read | ReqOp::Flush => None,
            ReqOp::Write | ReqOp::Discard | ReqOp::WriteZeroes => {
                self.errors.refuses_writes().then_some(Failure::Io)
            }
            ReqOp::Driver if request.data().passthrough.is_some() => None,
            ReqOp::Driver | ReqOp::Unsupported => Some(Failure::NotSupported),
        };
        if let Some(failure) = refusal {
            request::fail(request, failure);
            return None;
        }

        if request.data().classified && (request.data().is_early() || self.errors.awaits_reset()) {
            request::requeue(request);
            return None;
        }
        Some(request)
    }

    /// Refills the drive, and then ends the requests in `ended`.
    #[inline(always)]
    fn finish(&self, ended: &mut CompletionBatch, batch: &mut Batch) {
        if !ended.receipts.is_empty() {
            self.dispatcher()
                .dispatch(&mut RequestList::default(), false, &mut ended.receipts);
        }
        if mem::take(&mut ended.bypassed) != 0 && self.scheduler.bypass() == Bypass::NOBODY {
            self.scheduler.core().complete_bypassed();
        }
        self.errors.end_requests(&mut ended.requests, batch);
    }

    /// Handles the completions on a queue, and returns how many there were.
    fn reap(&self, index: usize, batch: &mut Batch) -> u32 {
        let Some(queue) = self.queues.get(index) else {
            return 0;
        };
        let mut ended = CompletionBatch::new();
        let mut total: u32 = 0;
        while let Some(reaped) = queue.reap(&mut ended, self.queues.doorbells()) {
            total = total.wrapping_add(reaped.count);
            // What was there at the start is taken; what came since raises an interrupt of its own.
            // The bound keeps a drive that answers at once from holding this CPU for ever.
            let has_more = ended.receipts.is_full() && total < reaped.capacity;
            if reaped.has_stray {
                self.watchdog.signal();
            }
            self.finish(&mut ended, batch);
            if !has_more {
                break;
            }
        }
        total
    }

    /// As [`Self::reap`], for callers without a batch.
    #[inline]
    pub(crate) fn reap_now(&self, index: usize) -> u32 {
        Batch::scope(|batch| self.reap(index, batch))
    }

    /// Reaps the polled queues that nobody polls, whose commands would keep the window shut.
    fn reap_neglected(&self) {
        for (index, queue) in self.queues.iter().enumerate() {
            if self.queues.is_polled(index) && !queue.take_poll() && queue.has_completion() {
                self.reap_now(index);
            }
        }
    }

    /// Puts the part of `settings` in force that needs nothing of the drive.
    pub(crate) fn configure(&self, settings: Settings) {
        self.tenants.configure(&settings);
        let polls = settings.completion == Completion::Poll;
        self.queues.pollers().configure(polls, settings.pollers);
        self.scheduler
            .core()
            .configure(&self.dispatcher(), settings);
    }

    /// Starts or ends one reason to hold nothing.
    pub(crate) fn drain(&self, reason: Drain, applies: bool) {
        self.scheduler
            .core()
            .drain(&self.dispatcher(), reason, applies);
    }

    /// Tells the scheduler that nobody has used the bypass lately, which it cannot see.
    pub(crate) fn note_idle(&self) {
        self.scheduler.core().note_idle(&self.dispatcher());
    }

    /// Sends the waiting commands to queues that have just been created.
    pub(crate) fn start(&self) {
        self.queues
            .set_state(SetState::Diverted, |queue| !queue.is_usable());
        self.evict();
        self.queues.set_state(SetState::Running, Queue::is_usable);
        self.queues.pollers().wake_all();
    }

    /// Has new commands wait in their slots.
    pub(crate) fn stop(&self) {
        self.queues.set_state(SetState::Stopped, |_| true);
    }

    /// Fails the waiting commands, and all that come.
    pub(crate) fn close(&self) {
        self.queues.set_state(SetState::Closed, |_| true);
        self.evict();
        self.drain(Drain::Removal, true);
    }

    /// Fails the waiting commands that may not go to the drive any more.
    fn evict(&self) {
        for queue in self.queues.iter() {
            let mut ended = CompletionBatch::new();
            let mut more = true;
            while more {
                more = queue.evict(&mut ended);
                Batch::scope(|batch| self.finish(&mut ended, batch));
            }
        }
    }

    /// Takes every command back from a drive that can do no DMA, after those that it has finished.
    pub(crate) fn take_back(&self, is_fault: bool) {
        for (index, queue) in self.queues.iter().enumerate() {
            self.reap_now(index);
            queue.rewind(is_fault);
        }
    }

    /// Reaps all queues, and returns whether none has a command left.
    pub(crate) fn reap_all(&self) -> bool {
        let mut is_idle = true;
        for (index, queue) in self.queues.iter().enumerate() {
            self.reap_now(index);
            is_idle &= queue.is_empty();
        }
        is_idle
    }
}
