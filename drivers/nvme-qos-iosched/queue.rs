// SPDX-License-Identifier: GPL-2.0

//! One hardware queue: the requests that are held or ready for the driver, under a lock of its own.

use crate::{
    abstractions::{
        block::elevator::{self, Allocation, Tags},
        clock,
        compat::{new_spinlock_irq, SpinLockIrq},
        task,
    },
    commands::{Commands, Table},
    qos::{self, Class, Io, Op, Platform, Sequel, Tenant, Urgency, FLOWS},
    request::{Core, Kernel, Request, RequestData, RequestList},
    sched::{meter::Meter, stats::Counters},
    waiters::Waiters,
    writeback::Writeback,
};
use core::mem;
use kernel::{
    new_condvar,
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        CondVar,
    },
};

struct State {
    queue: qos::Queue<Kernel>,
    commands: Commands,
    waiters: KBox<Waiters>,
    writeback: Writeback,
    /// The latest request has given writeback as many as it may hold.
    is_writeback_full: bool,
    /// A request has come since the watchdog last looked.
    is_used: bool,
    /// The watchdog will look again without being woken.
    is_watched: bool,
}

impl State {
    /// How many tags other tasks have taken for requests that they have yet to insert.
    fn plugged_by_others(&self, allocation: &Allocation<'_>) -> u32 {
        let held = Class::ALL.map(|class| self.queue.stats(class).held as u32);
        let unseen = self.commands.other_tags(allocation.tags_taken());
        let unseen = held.into_iter().fold(unseen, u32::saturating_sub);
        unseen.saturating_sub(allocation.plugged())
    }
}

fn table_for(tags: Tags) -> Result<Table> {
    Kernel::table(tags.count as usize).ok_or(ENOMEM)
}

/// Whether `tenant` has a cap, and its requests come from a thread that submits everybody's, as that
/// of dm-crypt does. At the cap's pace, that would stall them all.
pub(crate) fn passes_caps(core: &Core, tenant: Tenant) -> bool {
    let is_capped = |op| core.debts().is_capped(tenant, op);
    task::is_dedicated_kernel_thread() && (is_capped(Op::Write) || is_capped(Op::Read))
}

/// What the tasks of a flow sleep on.
#[pin_data]
struct Admission {
    #[pin]
    event: CondVar,
}

impl Admission {
    fn new() -> impl PinInit<Self, Error> {
        try_pin_init!(Self { event <- new_condvar!() })
    }
}

/// On cache lines of its own.
#[pin_data]
#[repr(align(64))]
pub(crate) struct Queue {
    #[pin]
    state: SpinLockIrq<State>,
    /// Requests are ready. Written under the lock, as is the next.
    has_work: Atomic<bool>,
    /// Held requests have so many tags that a task may have to wait for one.
    is_short: Atomic<bool>,
    /// How many tags may be taken before somebody looks who has them. None while they are short.
    allowance: Atomic<i32>,
    /// For each flow.
    admissions: Pin<KBox<[Admission]>>,
}

impl Queue {
    #[inline(never)]
    pub(crate) fn new(index: usize, tags: Tags) -> Result<Pin<KBox<Self>>> {
        let init = try_pin_init!(Self {
            state <- new_spinlock_irq!(State {
                queue: qos::Queue::new(index).ok_or(ENOMEM)?,
                commands: Commands::new(table_for(tags)?, tags),
                waiters: Kernel::boxed().ok_or(ENOMEM)?,
                writeback: Writeback::default(),
                is_writeback_full: false,
                is_used: false,
                is_watched: false,
            }),
            has_work: Atomic::new(false),
            is_short: Atomic::new(false),
            allowance: Atomic::new(0),
            admissions: KBox::pin_slice(|_| Admission::new(), FLOWS, GFP_KERNEL)?,
        });
        KBox::pin_init(init, GFP_KERNEL)
    }

    /// There must be no requests. Without memory for more tags, those bypass the scheduler.
    pub(crate) fn resize(&self, tags: Tags) -> Result {
        // The old one is freed outside the lock.
        let mut table = table_for(tags)?;
        self.state.lock().commands.resize(&mut table, tags);
        Ok(())
    }

    /// Releases what may go, and admits a task that waits.
    #[inline(always)]
    fn serve(&self, core: &Core, state: &mut State, now: u64) -> Sequel {
        if state.commands.are_polled() {
            state.commands.expire_polled(core, &mut state.queue, now);
        }
        // A drive that is wider than the tags would else take them all, in the order of asking. The
        // last eighth is for those who come, and the two before it for those who lag.
        loop {
            state.queue.set_has_tags(state.commands.are_below(5));
            let grant = state
                .commands
                .are_below(7)
                .then(|| core.release(&mut state.queue, now));
            let Some(grant) = grant.flatten() else {
                break;
            };
            state.commands.release(grant.part, Some(grant.ticket));
        }
        let spare = state.commands.spare_tags();
        if state.queue.wants_unpark(spare) {
            self.admit(state, spare);
        }
        let is_short = state.queue.is_short_of(spare) | mem::take(&mut state.is_writeback_full);
        if is_short != self.is_short.load(Relaxed) {
            self.is_short.store(is_short, Relaxed);
            self.allowance.store(0, Relaxed);
        }
        core.finish(&mut state.queue)
    }

    /// One is enough: its request brings the next turn, and else the planner's timer does.
    #[inline(never)]
    fn admit(&self, state: &mut State, spare: u32) {
        while let Some((flow, _)) = state.queue.unpark(spare) {
            if !state.waiters.admit(flow) {
                state.queue.parking_emptied(flow);
            }
            self.admissions
                .get(usize::from(flow))
                .inspect(|it| it.event.notify_one());
            if !state.queue.is_draining() {
                return;
            }
        }
    }

    /// The same, for a caller after whom the block layer does not run the queue.
    #[inline(never)]
    fn serve_and_run(&self, core: &Core, state: &mut State, now: u64) -> Sequel {
        let had_work = state.commands.first_ready().is_some();
        let sequel = self.serve(core, state, now);
        if let Some(first) = state.commands.first_ready().filter(|_| !had_work) {
            self.has_work.store(true, Relaxed);
            first.run_queue();
        }
        sequel
    }

    /// Takes the requests that bypass the scheduler, and those that do not. Returns whether the
    /// watchdog has to be woken, too.
    #[inline(always)]
    pub(crate) fn insert(
        &self,
        core: &Core,
        mut direct: RequestList,
        mut contended: RequestList,
    ) -> (Sequel, bool) {
        let mut state = self.state.lock();
        let state = &mut *state;
        while let Some(request) = direct.pop() {
            state.commands.release(request, None);
        }
        let mut sequel = Sequel::default();
        if let Some(first) = contended.front() {
            // A commit is for another tenant than the next may be.
            let Io {
                tenant, urgency, ..
            } = first.data().io;
            if urgency != Urgency::Commit {
                state.waiters.note_tenant(task::thread(), tenant);
            }
            // Read under the lock, so that the queue's time never goes back.
            let now = clock::now_ns();
            while Self::submit(core, state, now, &mut contended).is_some() {}
            sequel = self.serve(core, state, now);
        }
        if state.commands.first_ready().is_some() {
            self.has_work.store(true, Relaxed);
        }
        state.is_used = true;
        (sequel, !mem::replace(&mut state.is_watched, true))
    }

    /// Takes the first of `requests`, if there is one, and perhaps some more.
    #[inline(always)]
    fn submit(core: &Core, state: &mut State, now: u64, requests: &mut RequestList) -> Option<()> {
        let State {
            queue, commands, ..
        } = state;
        let may_pass = |commands: &Commands, request: &Request| {
            commands.has_place_for(request.tag()) && commands.are_below(5)
        };
        let first = requests.front()?;
        let (io, passes) = (first.data().io, may_pass(commands, first));
        let flow = core.flow_for(queue, io.tenant, false);
        let send = |ticket| {
            if let Some(request) = requests.pop() {
                commands.release(request, Some(ticket));
            }
            let next = requests.front().filter(|next| may_pass(commands, next));
            next.is_some_and(|next| next.data().io.is_like(&io))
        };
        if !passes || !core.pass(queue, now, flow, &io, send) {
            let mut request = requests.pop()?;
            request.data_mut().io.arrived = now;
            match commands.has_place_for(request.tag()) {
                true => core.submit(queue, now, flow, request),
                false => commands.release(request, None),
            }
            if io.is_kernel_write() {
                let most = state
                    .writeback
                    .most_held(core, now, &io, commands.spare_tags());
                state.is_writeback_full = queue.limit_flow(flow, io.tenant, most);
            }
        }
        Some(())
    }

    /// Takes a request that has waited for a flush, or that the driver has handed back.
    #[cold]
    pub(crate) fn insert_again(&self, request: elevator::Request, data: RequestData) {
        let mut state = self.state.lock();
        state.commands.requeue(request.with(data));
        self.has_work.store(true, Relaxed);
    }

    #[inline(always)]
    pub(crate) fn has_work(&self) -> bool {
        self.has_work.load(Relaxed)
    }

    #[inline(always)]
    pub(crate) fn dispatch(&self) -> Option<elevator::Request> {
        let mut state = self.state.lock();
        let request = state.commands.take_ready();
        if state.commands.first_ready().is_none() {
            self.has_work.store(false, Relaxed);
        }
        request
    }

    /// Ends the request with this `tag`, and fills the room that it leaves.
    #[inline(always)]
    pub(crate) fn finish(&self, core: &Core, tag: usize) -> Option<Sequel> {
        let mut state = self.state.lock();
        let state = &mut *state;
        let (ticket, is_measured) = state.commands.end(tag)?;
        if ticket.is_none() {
            if core.bypass() != qos::Bypass::NOBODY && !state.queue.holds_anything() {
                return None;
            }
            core.complete_bypassed();
        }
        let now = clock::now_ns();
        if let Some(ticket) = &ticket {
            core.complete(&mut state.queue, now, ticket, is_measured);
        }
        Some(
            match state.queue.is_empty() && !state.commands.are_polled() {
                true => core.finish(&mut state.queue),
                false => self.serve_and_run(core, state, now),
            },
        )
    }

    #[inline(never)]
    pub(crate) fn run(&self, core: &Core) -> Sequel {
        self.serve_and_run(core, &mut self.state.lock(), clock::now_ns())
    }

    #[inline(always)]
    pub(crate) fn is_short(&self) -> bool {
        self.is_short.load(Relaxed)
    }

    /// Whether so many `tags` may be taken without [`Self::await_tag`].
    #[inline(always)]
    pub(crate) fn allows(&self, tags: u32) -> bool {
        self.allowance.fetch_sub(tags as i32, Relaxed) >= tags as i32
    }

    /// Waits until the current task may take a tag. It is the `caller`, unless it is known better.
    #[inline(never)]
    pub(crate) fn await_tag(&self, core: &Core, allocation: &mut Allocation<'_>, caller: Tenant) {
        let mut state = self.state.lock();
        let tenant = state.waiters.tenant_of(task::thread()).unwrap_or(caller);
        let (plugged, others) = (allocation.plugged(), state.plugged_by_others(allocation));
        // Only a queue that is short is sure to be served again, so nobody waits for another. But
        // tasks that fill their plugs side by side could take all tags before any request is held.
        if !self.is_short() {
            let mut allowance = state.commands.most_plugged();
            if !core.bypass().admits(tenant) {
                allowance = allowance.saturating_sub(others);
            }
            self.allowance.store(allowance as i32, Relaxed);
            drop(state);
            if allowance == 0 {
                allocation.take_one();
                allocation.unplug();
            }
            return;
        }
        self.allowance.store(0, Relaxed);
        allocation.take_one();
        if passes_caps(core, tenant) {
            return;
        }
        let urgency = match (allocation.is_vital(), allocation.is_metadata()) {
            (true, _) => Urgency::Commit,
            (_, true) => Urgency::Prompt,
            _ => Urgency::Normal,
        };
        // Held requests may have half of the spare tags, and the others' will be among them.
        let spare = state.commands.spare_tags();
        let spare = spare.saturating_sub(others.saturating_mul(2));
        let Some(flow) = state.queue.flow_over_quota(tenant, plugged, spare, urgency) else {
            return;
        };
        let admissions = self.admissions.get(usize::from(flow));
        let Some(admissions) = admissions.filter(|_| allocation.may_wait()) else {
            return allocation.refuse();
        };
        state.queue.park(flow, tenant);
        state.waiters.add(flow);
        while !state.waiters.leave(flow) {
            admissions.event.wait(&mut state);
        }
    }

    /// Returns whether the queue has been used since the last call or still is, and whether it holds
    /// anything. If it is idle, [`Self::insert`] asks for the watchdog.
    pub(crate) fn watch(&self) -> (bool, bool) {
        let mut state = self.state.lock();
        let holds = state.queue.holds_anything();
        state.is_watched = mem::take(&mut state.is_used) || holds || !state.commands.is_empty();
        (state.is_watched, holds)
    }

    pub(crate) fn with_queue(&self, action: impl FnOnce(&mut qos::Queue<Kernel>)) {
        action(&mut self.state.lock().queue);
    }

    pub(crate) fn with_meter<R>(&self, action: impl FnOnce(&mut Meter) -> R) -> R {
        action(&mut self.state.lock().commands.meter)
    }

    pub(crate) fn counters(&self, class: Class) -> Counters {
        self.state.lock().commands.counters(class)
    }
}
