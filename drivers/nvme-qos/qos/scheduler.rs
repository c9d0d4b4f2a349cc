// SPDX-License-Identifier: GPL-2.0

//! What drives the queues and the planner. The kernel, the simulator and the tests all use this.

use super::{
    bypass::Bypass,
    debt::Debts,
    device::{Device, Line},
    group,
    io::{Drain, Fifo, Grant, Io, Platform, Ticket},
    math::ahead,
    plan::{Decision, Planner},
    queue::{Queue, Sequel},
    rules::Rules,
    settings::Settings,
    tenant::{CgroupId, Tenant},
};

/// Other CPUs can keep making room for one that has interrupts off. It stops after so many rounds,
/// and the next completion or the timer goes on.
const MOST_ROUNDS: u32 = 64;

/// The locks, the clock and the timer. The scheduler calls it with no queue locked.
pub trait Host<P: Platform> {
    /// Monotonic nanoseconds.
    fn now(&self) -> u64;

    /// Runs `action` under the planner's lock. A queue's lock nests inside it.
    fn with_planner<R>(&self, action: impl FnOnce(&mut Planner<P>) -> R) -> R;

    /// Runs `action` under the lock of a queue.
    fn with_queue(&self, index: usize, action: impl FnOnce(&mut Queue<P>));

    /// Sends all that a queue releases, and returns what [`Scheduler::finish`] then gives.
    fn run_queue(&self, index: usize) -> Sequel;

    /// Has [`Scheduler::ring`] called at `when`, in place of any earlier setting.
    fn set_timer(&self, when: u64);

    /// Whether `tenant` is a process that is ending, or has ended. A queue is locked meanwhile.
    fn is_dying(&self, _tenant: Tenant) -> bool {
        false
    }

    /// Shows what the planner has decided.
    fn trace(&self, _decision: &Decision) {}
}

/// The scheduler of one drive.
///
/// Under the lock of a [`Queue`], the driver calls [`Self::pass`], [`Self::submit`] or
/// [`Self::complete`] for a batch, [`Self::release`] until that returns `None`, and
/// [`Self::finish`]. Once it has unlocked the queue, it calls [`Self::follow_up`].
pub struct Scheduler<P: Platform> {
    device: Device<P>,
    bypass: Line,
    /// The [key](group::key) of the tenant that has the drive to itself, or 0.
    lone: Line,
    /// When the timer rings, or `u64::MAX`. Written under the planner's lock.
    alarm: Line,
}

impl<P: Platform> Scheduler<P> {
    /// A scheduler for so many `queues`.
    pub fn new(queues: usize) -> Option<Self> {
        let this = Self {
            device: Device::new(queues)?,
            bypass: Line::default(),
            lone: Line::default(),
            alarm: Line::default(),
        };
        this.alarm.0.set(u64::MAX);
        Some(this)
    }

    /// Creates its one planner, with the default settings.
    pub fn new_planner(&self) -> Option<Planner<P>> {
        Planner::new(&self.device)
    }

    /// Who may skip the scheduler.
    #[inline(always)]
    pub fn bypass(&self) -> Bypass {
        Bypass::from_bits(self.bypass.0.get())
    }

    /// Whether any request waits for the window or the clock.
    #[inline]
    pub fn has_waiting(&self) -> bool {
        self.device.waiting.0.get() != 0
    }

    /// The base latency of the smallest read, or 0 if that is not known.
    #[inline]
    pub fn base_latency(&self) -> u64 {
        self.device.plan.bases[0].get()
    }

    /// What processes owe for their use of the page cache.
    #[inline(always)]
    pub fn debts(&self) -> Debts<'_, P> {
        Debts(&self.device)
    }

    /// Whom a commit is for that the kernel would issue as `own`: the most important process that
    /// has lately written. It is likely to be waiting, and its promise is to count that time.
    pub fn tenant_of_commit(&self, own: Tenant) -> Tenant {
        let writer = group::tenant_of(self.device.plan.writer.get());
        let writer = writer.filter(|writer| writer.class() <= own.class());
        self.lone().or(writer).unwrap_or(own)
    }

    #[inline(always)]
    fn lone(&self) -> Option<Tenant> {
        group::tenant_of(self.lone.0.get())
    }

    fn publish_lone(&self, planner: &Planner<P>) {
        self.lone.0.set(planner.lone().map_or(0, group::key));
        self.bypass.0.set(planner.bypass().to_bits());
    }

    /// Whether the cgroup of `tenant` has its place in the tree, or has just been refused one.
    #[inline(always)]
    pub fn knows(&self, tenant: Tenant) -> bool {
        tenant.common().is_none_or(|common| {
            self.device.find(common).is_some()
                || self.device.refused.0.get() & (1 << common.hash(u64::BITS as usize)) != 0
        })
    }

    /// Gives it that place, before the request is submitted. `lineage` names the cgroup, its parent
    /// and so on. A cgroup that is never introduced counts as the root.
    #[inline(never)]
    pub fn introduce(
        &self,
        planner: &mut Planner<P>,
        now: u64,
        tenant: Tenant,
        lineage: impl Iterator<Item = CgroupId>,
    ) {
        planner.introduce(&self.device, now, tenant, lineage);
    }

    /// The flow of `queue` for a request of `tenant`, for as long as it stays locked. The request
    /// `returns` if [`Queue::unpark`] has just asked for it.
    #[inline(always)]
    pub fn flow_for(&self, queue: &mut Queue<P>, tenant: Tenant, returns: bool) -> u8 {
        queue.flow_for(&self.device, tenant, returns)
    }

    /// Has a request sent as it comes, if it need not be held or cut. Else it returns false, and the
    /// request has to be [submitted](Self::submit).
    ///
    /// `send` gets the ticket, and returns whether the next request [is like](Io::is_like) this one.
    /// It may then be called for that too, which spares most of a batch all decisions.
    #[inline(always)]
    pub fn pass(
        &self,
        queue: &mut Queue<P>,
        now: u64,
        flow: u8,
        io: &Io,
        send: impl FnMut(Ticket) -> bool,
    ) -> bool {
        self.lone().is_none() && queue.pass(&self.device, now, flow, io, 1, send).is_some()
    }

    /// As [`Self::pass`], for `count` requests like `io` or for none. Returns the ticket of each.
    #[allow(dead_code, reason = "the elevator has few tags to pass requests with")]
    #[inline(always)]
    pub fn pass_all(
        &self,
        queue: &mut Queue<P>,
        now: u64,
        flow: u8,
        io: &Io,
        count: u32,
    ) -> Option<Ticket> {
        self.lone().is_none().then_some(())?;
        queue.pass(&self.device, now, flow, io, count, |_| false)
    }

    /// Takes a request.
    #[inline(always)]
    pub fn submit(
        &self,
        queue: &mut Queue<P>,
        now: u64,
        flow: u8,
        request: <P::Fifo as Fifo>::Request,
    ) {
        if self
            .lone()
            .is_some_and(|lone| lone != P::Fifo::io(&request).tenant)
        {
            queue.note_company();
        }
        queue.submit(&self.device, now, flow, request);
    }

    /// Ends a command. `measured` says whether its latency tells how the drive performs.
    #[allow(dead_code, reason = "the driver ends them in batches")]
    #[inline(always)]
    pub fn complete(&self, queue: &mut Queue<P>, now: u64, ticket: &Ticket, measured: bool) {
        self.complete_batch(queue, now, ticket, measured, 1);
    }

    /// Ends so many commands, whose tickets [are like](Ticket::is_like) this one.
    #[inline(always)]
    pub fn complete_batch(
        &self,
        queue: &mut Queue<P>,
        now: u64,
        ticket: &Ticket,
        measured: bool,
        count: u32,
    ) {
        queue.complete(&self.device, now, ticket, measured, count);
    }

    /// Notes that a command which had bypassed the scheduler has ended after others have come.
    pub fn complete_bypassed(&self) {
        self.device.bypassed.0.set(1);
    }

    /// The next command that may go to the drive.
    #[allow(dead_code, reason = "the driver releases them in batches")]
    #[inline(always)]
    pub fn release(
        &self,
        queue: &mut Queue<P>,
        now: u64,
    ) -> Option<Grant<<P::Fifo as Fifo>::Part>> {
        let mut first = None;
        self.release_alike(queue, now, |grant| {
            first = Some(grant);
            false
        });
        first
    }

    /// Has the next command sent, and returns false if there is none. `send` returns whether it would
    /// take another, and may then get the like requests behind it on the same decision.
    #[inline(always)]
    pub fn release_alike(
        &self,
        queue: &mut Queue<P>,
        now: u64,
        send: impl FnMut(Grant<<P::Fifo as Fifo>::Part>) -> bool,
    ) -> bool {
        queue.release(&self.device, now, send).is_some()
    }

    /// Ends a batch.
    #[inline(always)]
    pub fn finish(&self, queue: &mut Queue<P>) -> Sequel {
        queue.publish(&self.device)
    }

    /// Does what a batch has left to do.
    #[inline(always)]
    pub fn follow_up(&self, host: &impl Host<P>, sequel: Sequel) {
        self.keep_time(host, sequel);
        if sequel.shares_room {
            self.share_room(host);
        }
    }

    /// An alarm that is early enough needs no lock: whoever moves it runs all active queues then.
    #[inline(always)]
    fn keep_time(&self, host: &impl Host<P>, sequel: Sequel) {
        let alarm = sequel.alarm.filter(|&when| when < self.alarm.0.get());
        if sequel.wakes_planner || alarm.is_some() {
            self.set_alarm(host, alarm, sequel.has_company);
        }
    }

    #[inline(never)]
    fn set_alarm(&self, host: &impl Host<P>, alarm: Option<u64>, has_company: bool) {
        host.with_planner(|planner| {
            let now = host.now();
            if has_company {
                planner.note_company(&self.device, now);
                self.publish_lone(planner);
            }
            planner.wake(now);
            let first = planner.due().into_iter().chain(alarm).min();
            if let Some(when) = first.filter(|&when| when < self.alarm.0.get()) {
                self.alarm.0.set(when);
                host.set_timer(when);
            }
        });
    }

    /// Moves the clock up to the earliest flow that waits, and runs the queues that are then due,
    /// for as long as there is room and that changes anything.
    #[inline(never)]
    fn share_room(&self, host: &impl Host<P>) {
        let device = &self.device;
        for _ in 0..MOST_ROUNDS {
            let clock = device.clock.0.get();
            let firsts = || {
                let firsts = device.mailboxes.iter().map(|mailbox| mailbox.first.get());
                firsts.enumerate().filter(|&(_, first)| first != 0)
            };
            let Some((earliest, time)) = firsts().min_by_key(|&(_, first)| ahead(first, clock))
            else {
                return;
            };
            let clock = match device.plan.is_paused.get() {
                0 => device.clock.0.advance(time),
                _ => clock,
            };
            let due = clock.wrapping_add(device.plan.slack.get());
            let others =
                firsts().filter(|&(index, first)| index != earliest && ahead(first, due) <= 0);
            let mut has_changed = false;
            for (index, first) in core::iter::once((earliest, time)).chain(others) {
                if !device.has_room_for(index) {
                    continue;
                }
                let sequel = host.run_queue(index);
                self.keep_time(host, sequel);
                if !sequel.shares_room {
                    return;
                }
                has_changed |= device
                    .mailboxes
                    .get(index)
                    .is_some_and(|it| it.first.get() != first);
            }
            if !has_changed {
                return;
            }
        }
    }

    /// Runs the planner if it is due, and sends what that or the passing of time releases.
    pub fn ring(&self, host: &impl Host<P>) {
        host.with_planner(|planner| {
            let now = host.now();
            if planner.is_due(now) {
                for index in self.active_queues() {
                    host.with_queue(index, |queue| planner.collect(&self.device, now, queue));
                }
                host.trace(&planner.plan(&self.device, now));
                self.publish_lone(planner);
            }
            self.alarm.0.set(planner.due().unwrap_or(u64::MAX));
            planner.due().inspect(|&when| host.set_timer(when));
        });
        self.run_queues(host, self.active_queues());
    }

    fn active_queues(&self) -> impl Iterator<Item = usize> + '_ {
        let mailboxes = self.device.mailboxes.iter().enumerate();
        mailboxes.filter_map(|(index, mailbox)| (mailbox.is_active.get() != 0).then_some(index))
    }

    fn run_queues(&self, host: &impl Host<P>, queues: impl Iterator<Item = usize>) {
        let mut shares_room = false;
        for index in queues {
            host.with_queue(index, |queue| {
                queue.wake(&self.device, |tenant| host.is_dying(tenant))
            });
            let sequel = host.run_queue(index);
            self.keep_time(host, sequel);
            shares_room = sequel.shares_room;
        }
        if shares_room {
            self.share_room(host);
        }
    }

    /// Has all queues look again if `change` returns true.
    fn reconfigure(&self, host: &impl Host<P>, change: impl FnOnce(&mut Planner<P>) -> bool) {
        let has_changed = host.with_planner(|planner| {
            let has_changed = change(planner);
            self.publish_lone(planner);
            has_changed
        });
        if has_changed {
            self.run_queues(host, 0..self.device.mailboxes.len());
        }
    }

    /// Changes the settings.
    pub fn configure(&self, host: &impl Host<P>, settings: Settings) {
        self.reconfigure(host, |planner| {
            planner.configure(&self.device, host.now(), settings);
            true
        });
    }

    /// Exchanges the rules of cgroups and volumes for `rules`. The caller frees the old ones, with
    /// no lock held.
    pub fn swap_rules(&self, host: &impl Host<P>, rules: &mut Rules<P>) {
        self.reconfigure(host, |planner| {
            planner.swap_rules(&self.device, host.now(), rules);
            true
        });
    }

    /// Starts or ends one reason to release and unpark everything, regardless of caps.
    pub fn drain(&self, host: &impl Host<P>, reason: Drain, applies: bool) {
        self.reconfigure(host, |planner| {
            planner.drain(&self.device, host.now(), reason as u8, applies)
        });
    }

    /// Notes that the drive has had no command for a while, which the bypass hides.
    pub fn note_idle(&self, host: &impl Host<P>) {
        self.reconfigure(host, |planner| {
            planner.note_idle();
            false
        });
    }
}
