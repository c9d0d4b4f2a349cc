// SPDX-License-Identifier: GPL-2.0

//! What drives the queues and the planner. The kernel, the simulator and the tests all use this.

use super::{
    bypass::Bypass,
    device::{Device, Line},
    group,
    io::{Fifo, Grant, Platform, Ticket},
    math::ahead,
    plan::{Decision, Planner},
    queue::{Queue, Sequel},
    settings::Settings,
    tenant::Tenant,
};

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

    /// Shows what the planner has decided.
    fn trace(&self, _decision: &Decision) {}
}

/// The scheduler of one drive.
///
/// Under the lock of a [`Queue`], the driver calls [`Self::submit`] or [`Self::complete`] for a
/// batch, [`Self::release`] until that returns `None`, and [`Self::finish`]. Once it has unlocked
/// the queue, it calls [`Self::follow_up`].
pub struct Scheduler<P: Platform> {
    device: Device<P>,
    bypass: Line,
    /// When the timer rings, or `u64::MAX`. Written under the planner's lock.
    alarm: Line,
}

impl<P: Platform> Scheduler<P> {
    /// A scheduler for so many `queues` with the default settings, and its planner.
    pub fn new(queues: usize) -> Option<(Self, Planner<P>)> {
        let this = Self {
            device: Device::new(queues)?,
            bypass: Line::default(),
            alarm: Line::default(),
        };
        this.alarm.0.set(u64::MAX);
        let planner = Planner::new(&this.device)?;
        Some((this, planner))
    }

    /// Who may skip the scheduler.
    #[inline(always)]
    pub fn bypass(&self) -> Bypass {
        Bypass::from_bits(self.bypass.0.get())
    }

    /// The flow to park a request of `tenant` for, if it should wait without a tag. Held requests
    /// may have `tags` of the queue's.
    #[inline(always)]
    pub fn should_park(&self, queue: &mut Queue<P>, tenant: Tenant, tags: u32) -> Option<u8> {
        queue.is_over_quota(&self.device, tenant, tags)
    }

    /// Takes a request, which `returns` if [`Queue::unpark`] has just asked for it.
    #[inline(always)]
    pub fn submit(
        &self,
        queue: &mut Queue<P>,
        now: u64,
        request: <P::Fifo as Fifo>::Request,
        returns: bool,
    ) {
        queue.submit(&self.device, now, request, returns);
    }

    /// Ends a command. `measured` says whether its latency tells how the drive performs.
    #[inline(always)]
    pub fn complete(&self, queue: &mut Queue<P>, now: u64, ticket: &Ticket, measured: bool) {
        queue.complete(&self.device, now, ticket, measured);
    }

    /// The next command that may go to the drive.
    #[inline(always)]
    pub fn release(
        &self,
        queue: &mut Queue<P>,
        now: u64,
    ) -> Option<Grant<<P::Fifo as Fifo>::Part>> {
        queue.release(&self.device, now)
    }

    /// Ends a batch.
    #[inline(always)]
    pub fn finish(&self, queue: &mut Queue<P>) -> Sequel {
        queue.publish(&self.device)
    }

    /// Does what a batch has left to do.
    #[inline(always)]
    pub fn follow_up(&self, host: &impl Host<P>, sequel: Sequel) {
        if let Some(when) = sequel.alarm {
            self.set_alarm(host, when);
        }
        if sequel.shares_room {
            self.share_room(host);
        }
    }

    #[inline(never)]
    fn set_alarm(&self, host: &impl Host<P>, when: u64) {
        host.with_planner(|planner| {
            // A tenant that had the drive to itself has company.
            let when = planner.wake(host.now()).unwrap_or(when);
            self.bypass.0.set(planner.bypass().to_bits());
            if when < self.alarm.0.get() {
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
        loop {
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
                let sequel = host.run_queue(index);
                if let Some(when) = sequel.alarm {
                    self.set_alarm(host, when);
                }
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
        let is_draining = host.with_planner(|planner| {
            let now = host.now();
            if planner.is_due(now) {
                for index in self.active_queues() {
                    host.with_queue(index, |queue| planner.collect(&self.device, now, queue));
                }
                host.trace(&planner.plan(&self.device, now));
                self.bypass.0.set(planner.bypass().to_bits());
            }
            self.alarm.0.set(planner.due().unwrap_or(u64::MAX));
            planner.due().inspect(|&when| host.set_timer(when));
            planner.is_draining()
        });
        self.run_queues(host, self.active_queues(), is_draining);
    }

    fn active_queues(&self) -> impl Iterator<Item = usize> + '_ {
        let mailboxes = self.device.mailboxes.iter().enumerate();
        mailboxes.filter_map(|(index, mailbox)| (mailbox.is_active.get() != 0).then_some(index))
    }

    fn run_queues(
        &self,
        host: &impl Host<P>,
        queues: impl Iterator<Item = usize>,
        is_draining: bool,
    ) {
        let mut shares_room = false;
        for index in queues {
            host.with_queue(index, |queue| queue.wake(is_draining));
            let sequel = host.run_queue(index);
            sequel.alarm.inspect(|&when| self.set_alarm(host, when));
            shares_room = sequel.shares_room;
        }
        self.follow_up(
            host,
            Sequel {
                shares_room,
                alarm: None,
            },
        );
    }

    fn reconfigure(&self, host: &impl Host<P>, change: impl FnOnce(&mut Planner<P>)) {
        let is_draining = host.with_planner(|planner| {
            change(planner);
            self.bypass.0.set(planner.bypass().to_bits());
            planner.is_draining()
        });
        self.run_queues(host, 0..self.device.mailboxes.len(), is_draining);
    }

    /// Changes the settings.
    pub fn configure(&self, host: &impl Host<P>, settings: Settings) {
        self.reconfigure(host, |planner| {
            planner.configure(&self.device, host.now(), settings)
        });
    }

    /// While draining, everything is released and unparked, regardless of caps and the window.
    pub fn set_draining(&self, host: &impl Host<P>, is_draining: bool) {
        self.reconfigure(host, |planner| planner.set_draining(is_draining));
    }

    /// For how many nanoseconds a task of `tenant` should sleep, to make up for requests that were
    /// not held as others might have waited for them.
    pub fn debt(&self, now: u64, tenant: Tenant) -> u64 {
        let device = &self.device;
        let slot = device.find(tenant).unwrap_or(group::common(tenant.class()));
        device
            .groups
            .get(slot)
            .map_or(0, |group| device.cap_wait(now, group))
    }
}
