// SPDX-License-Identifier: GPL-2.0

//! The scheduler of one disk, with its timers.
//!
//! A request takes only its own hardware queue's lock. That nests inside the planner's.

use crate::{
    abstractions::{
        block::{
            elevator::{Allocation, Disk, Finished, Inserted, Tags},
            RequestKind, RequestView,
        },
        clock,
        task::Context,
        timer::{Alarm, Timer},
    },
    qos::{self, Bypass, Class, Decision, Drain, Host, Sequel, Settings, Tenant, Urgency},
    queue::{passes_caps, Queue},
    request::{Kernel, RequestData, RequestList},
    sched::{
        meter::Meter,
        planner::{self, Planner},
        scheduled::Scheduled,
        stats::Counters,
        tenants::Tenants,
    },
    size::RequestSize,
};
use kernel::{
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};

/// A freeze waits for so long before held requests are released for it.
const TICK_NS: u64 = 250_000_000;

#[pin_data]
pub(crate) struct Scheduler {
    planner: Arc<Planner<RequestList>>,
    queues: KVec<Pin<KBox<Queue>>>,
    #[pin]
    tenants: Tenants<RequestList>,
    disk: Arc<Disk>,
    #[pin]
    size: RequestSize,
    #[pin]
    timer: Timer<Self>,
    #[pin]
    tick: Timer<Watchdog>,
    /// Held while a setting changes.
    #[pin]
    settings_turn: Mutex<()>,
}

impl Scheduler {
    #[inline(never)]
    pub(crate) fn new(disk: Arc<Disk>, tags: Tags) -> Result<Arc<Self>> {
        let planner = Planner::new(fmt!("{}", disk.name()), disk.hardware_queues())?;
        planner.with_planner(qos::Planner::use_large_slices);
        let mut queues = KVec::new();
        for index in 0..disk.hardware_queues() {
            queues.push(Queue::new(index, tags)?, GFP_KERNEL)?;
        }
        let init = try_pin_init!(Self {
            tenants <- Tenants::new(planner.clone()),
            planner,
            queues,
            disk,
            size <- RequestSize::new(),
            timer <- Timer::new(),
            tick <- Timer::new(),
            settings_turn <- new_mutex!(()),
        });
        Arc::pin_init(init, GFP_KERNEL)
    }

    pub(crate) fn disk(&self) -> &Disk {
        &self.disk
    }

    #[inline(always)]
    pub(crate) fn queue(&self, index: usize) -> Option<&Queue> {
        self.queues.get(index).map(|queue| &**queue)
    }

    pub(crate) fn resize(&self, tags: Tags) {
        if self
            .queues
            .iter()
            .try_for_each(|it| it.resize(tags))
            .is_err()
        {
            let name = self.disk.name();
            pr_warn!("{name}: no memory for more requests, so those are not scheduled\n");
        }
    }

    /// Keeps the current task from a tag while its tenant has its part of them.
    #[inline(always)]
    pub(crate) fn allocate(&self, allocation: &mut Allocation<'_>) {
        let queue = self.queue(allocation.hardware_queue());
        if let Some(queue) = queue.filter(|queue| !queue.allows(allocation.tags_wanted())) {
            queue.await_tag(
                self.planner.core(),
                allocation,
                self.tenants.classifier().caller(),
            );
        }
    }

    /// Finds who pays for a request, and makes that tenant known unless the request `comes_back`.
    #[inline(never)]
    fn classify(
        &self,
        queue: &Queue,
        request: &RequestView,
        context: Context,
        bypass: Bypass,
        comes_back: bool,
    ) -> RequestData {
        let mut io = self.tenants.classifier().describe(request, context, None);
        io.is_piece = self.size.has_cut(request);
        let submitter = self.tenants.assign(request, &mut io, comes_back);
        let submitter = submitter.unwrap_or(io.tenant);
        if !comes_back {
            // The disk's flushes wait for a write that is to be flushed.
            let is_in_the_way = request.is_in_flush_sequence()
                || queue.is_short() && passes_caps(self.planner.core(), io.tenant);
            if is_in_the_way && io.urgency == Urgency::Normal {
                io.urgency = Urgency::Prompt;
            }
            self.tenants.admit(request, &mut io, bypass, false);
        }
        RequestData { io, submitter }
    }

    /// The same for one of the kind of a [usual](Tenants::is_usual) request with this `data`.
    #[inline(always)]
    fn classify_like(&self, request: &RequestView, mut data: RequestData) -> RequestData {
        data.io.bytes = request.bytes();
        data.io.is_piece = self.size.has_cut(request);
        data
    }

    #[inline(always)]
    pub(crate) fn insert(&self, queue: &Queue, requests: Inserted<'_>, come_back: bool) {
        let (context, bypass) = (Context::current(), self.planner.bypass());
        let (mut direct, mut contended) = (RequestList::default(), RequestList::default());
        let mut usual: Option<(RequestKind, RequestData)> = None;
        for request in requests {
            let kind = request.kind();
            let data = match usual {
                Some((known, data)) if known == kind => self.classify_like(&request, data),
                _ => {
                    let data = self.classify(queue, &request, context, bypass, come_back);
                    usual = self
                        .tenants
                        .is_usual(&request, &data.io)
                        .then_some((kind, data));
                    data
                }
            };
            match (come_back, bypass.admits(data.io.tenant)) {
                (true, _) => queue.insert_again(request, data),
                (_, true) => direct.push(request.with(data)),
                (_, false) => contended.push(request.with(data)),
            }
        }
        let is_scheduled = contended.front().is_some();
        let (sequel, wakes_watchdog) = queue.insert(self.planner.core(), direct, contended);
        if is_scheduled {
            self.planner.core().follow_up(&self, sequel);
        }
        if wakes_watchdog {
            self.wake_watchdog();
        }
    }

    #[inline(always)]
    pub(crate) fn finish(&self, request: Finished) {
        let (core, queue) = (self.planner.core(), self.queue(request.hardware_queue));
        if let Some(sequel) = queue.and_then(|queue| queue.finish(core, request.tag)) {
            core.follow_up(&self, sequel);
        }
    }

    /// Puts in force what `change` makes of the settings.
    pub(crate) fn change(&self, change: impl FnOnce(&mut Settings) -> Result) -> Result {
        let _turn = self.settings_turn.lock();
        let mut settings = self.planner.settings();
        change(&mut settings)?;
        self.tenants.configure(&settings);
        self.planner.core().configure(&self, settings);
        Ok(())
    }

    /// Lets go of the processes that wait for a cap.
    pub(crate) fn close(&self) {
        self.planner.core().drain(&self, Drain::Removal, true);
    }

    /// Ticks fall on multiples of their length, so that no queue puts off another's.
    #[cold]
    fn wake_watchdog(&self) {
        self.tick.set((clock::now_ns() / TICK_NS + 1) * TICK_NS);
    }

    fn watch(&self) {
        let core = self.planner.core();
        let (mut is_used, mut is_awaited) = (false, false);
        for (index, queue) in self.queues.iter().enumerate() {
            let (is_in_use, holds) = queue.watch();
            is_used |= is_in_use;
            is_awaited |= holds && self.disk.awaits(index);
        }
        core.drain(&self, Drain::Awaited, is_awaited);
        if !is_used {
            core.note_idle(&self);
        }
        if self.size.follow(&self.disk, clock::now_ns(), None) || is_used {
            self.wake_watchdog();
        }
    }
}

impl Host<Kernel> for &Scheduler {
    fn now(&self) -> u64 {
        clock::now_ns()
    }

    fn with_planner<R>(&self, action: impl FnOnce(&mut qos::Planner<Kernel>) -> R) -> R {
        self.planner.with_planner(action)
    }

    fn with_queue(&self, index: usize, action: impl FnOnce(&mut qos::Queue<Kernel>)) {
        if let Some(queue) = self.queue(index) {
            queue.with_queue(action);
        }
    }

    fn run_queue(&self, index: usize) -> Sequel {
        let queue = self.queue(index);
        queue.map_or_else(Sequel::default, |queue| queue.run(self.planner.core()))
    }

    fn set_timer(&self, when: u64) {
        self.timer.set(when);
    }

    fn is_dying(&self, tenant: Tenant) -> bool {
        planner::is_dying(tenant)
    }

    fn trace(&self, decision: &Decision) {
        self.size
            .follow(&self.disk, clock::now_ns(), decision.slice_limit());
        self.planner.trace(decision);
    }
}

impl Scheduled for Scheduler {
    type Fifo = RequestList;

    fn planner(&self) -> &Planner<RequestList> {
        &self.planner
    }

    fn tenants(&self) -> &Tenants<RequestList> {
        &self.tenants
    }

    fn host(&self) -> impl Host<Kernel> {
        self
    }

    fn hardware_queues(&self) -> usize {
        self.queues.len()
    }

    fn counters(&self, class: Class) -> Counters {
        let counters = self.queues.iter().map(|queue| queue.counters(class));
        counters.fold(Counters::default(), Counters::plus)
    }

    fn with_meter<R>(&self, queue: usize, action: impl FnOnce(&mut Meter) -> R) -> Option<R> {
        Some(self.queue(queue)?.with_meter(action))
    }
}

impl Alarm for Scheduler {
    fn timer(&self) -> &Timer<Self> {
        &self.timer
    }

    fn ring(&self) {
        self.planner.core().ring(&self);
    }
}

/// Looks after what no request brings to light. It ticks only while there is I/O.
pub(crate) struct Watchdog(pub(crate) Arc<Scheduler>);

impl Alarm for Watchdog {
    fn timer(&self) -> &Timer<Self> {
        &self.0.tick
    }

    fn ring(&self) {
        self.0.watch();
    }
}
