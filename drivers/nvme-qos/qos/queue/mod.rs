// SPDX-License-Identifier: GPL-2.0

//! The scheduler's part of one hardware queue, which the driver keeps under a lock.

mod collect;
mod commands;
mod pass;
mod release;
mod tags;

pub use release::MAX_SLICES;

use super::{
    class::{Class, PerClass},
    device::Device,
    flow_set::FlowSet,
    flow_table::{FlowTable, FLOWS},
    heap::Heap,
    io::{ClassStats, Fifo, Platform},
    load::Load,
    math::{add, ahead, signed},
    parking::Parking,
    tenant::{Owner, Tenant},
    usage::Usage,
};
use core::{
    mem,
    sync::atomic::{fence, Ordering::SeqCst},
};

type Request<P> = <<P as Platform>::Fifo as Fifo>::Request;

/// What has to be done for a queue once it is unlocked.
#[derive(Clone, Copy, Default)]
#[must_use]
pub struct Sequel {
    /// Others may be waiting for the room that there is.
    pub(super) shares_room: bool,
    /// The queue has become active, and the planner may be asleep.
    pub(super) wakes_planner: bool,
    /// A tenant that had the drive to itself has company.
    pub(super) has_company: bool,
    /// When the timer has to ring.
    pub(super) alarm: Option<u64>,
}

impl Sequel {
    /// What is left to do after this batch and a `later` one.
    #[inline(always)]
    pub fn and(self, later: Self) -> Self {
        Self {
            shares_room: later.shares_room,
            wakes_planner: self.wakes_planner || later.wakes_planner,
            has_company: self.has_company || later.has_company,
            alarm: self.alarm.into_iter().chain(later.alarm).min(),
        }
    }
}

/// The held requests of one hardware queue.
pub struct Queue<P: Platform> {
    index: usize,
    flows: FlowTable<P>,
    /// Those that may be able to go express.
    ready: FlowSet,
    /// Those that wait for the window or the clock. An entry may be empty, or have too early a
    /// time.
    waiting: Heap<P>,
    /// Those that wait for the timer.
    sleeping: FlowSet,
    parking: Parking,
    slices: usize,
    /// Writes in the drive.
    writes: u32,
    /// The load of the command that has found no room in this batch, or 0.
    needs: u32,
    load: Load,
    sequel: Sequel,
    is_active: bool,
    is_draining: bool,
    has_tags: bool,
    /// How often the timer has rung since the last request came.
    rings: u8,
    usage: P::Boxed<Usage>,
    stats: PerClass<ClassStats>,
}

impl<P: Platform> Queue<P> {
    /// The hardware queue with this `index`.
    pub fn new(index: usize) -> Option<Self> {
        Some(Self {
            index,
            flows: FlowTable::new()?,
            ready: FlowSet::default(),
            waiting: Heap::new(FLOWS)?,
            sleeping: FlowSet::default(),
            parking: Parking::default(),
            slices: 0,
            writes: 0,
            needs: 0,
            load: Load::default(),
            sequel: Sequel::default(),
            is_active: false,
            is_draining: false,
            has_tags: true,
            rings: 0,
            usage: P::boxed()?,
            stats: PerClass::default(),
        })
    }

    /// Whether it holds any request, or has any parked.
    pub fn holds_anything(&self) -> bool {
        self.parking.holds_anything()
    }

    /// Whether [`Scheduler::release`](super::Scheduler::release) would find nothing to do.
    #[allow(
        dead_code,
        reason = "only the elevator gets its completions one by one"
    )]
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        !self.parking.holds_anything() && self.waiting.first().is_none()
    }

    /// The counters of `class`.
    pub fn stats(&self, class: Class) -> ClassStats {
        self.stats[class]
    }

    /// Has the timer ring by `when`.
    #[inline]
    pub fn ring_by(&mut self, when: u64) {
        self.sequel.alarm = Some(self.sequel.alarm.map_or(when, |alarm| alarm.min(when)));
    }

    #[inline(always)]
    pub(super) fn flow_for(&mut self, device: &Device<P>, tenant: Tenant, returns: bool) -> u8 {
        // A common flow takes its bios back, though their tenants may get flows by now.
        match self.parking.latest() {
            common if returns && self.flows.is_common_for(common, tenant) => common,
            _ => self.flows.number_for(device, tenant),
        }
    }

    #[inline(always)]
    pub(super) fn submit(&mut self, device: &Device<P>, now: u64, number: u8, request: Request<P>) {
        let tenant = P::Fifo::io(&request).tenant;
        let Some(flow) = self.flows.get_mut(number) else {
            return;
        };
        add(&mut self.stats[tenant.class()].held, 1);
        let limits = device.groups.get(flow.slot).map(|it| it.limits());
        flow.push(now, request, limits.unwrap_or_default());
        self.parking.hold(flow);
        self.ready.insert(number);
        if !self.is_active {
            self.sequel.wakes_planner = true;
            self.set_active(device, true);
        }
    }

    #[cold]
    pub(super) fn note_company(&mut self) {
        (self.sequel.has_company, self.sequel.wakes_planner) = (true, true);
    }

    #[cold]
    fn set_active(&mut self, device: &Device<P>, is_active: bool) {
        self.is_active = is_active;
        if let Some(mailbox) = device.mailboxes.get(self.index) {
            mailbox.is_active.set(is_active.into());
        }
    }

    /// Moves the clock to `vtime` if that needs no look at the other queues, as nobody waits there.
    /// That keeps a small share's commands in one batch.
    #[inline(never)]
    fn move_clock(&self, device: &Device<P>, vtime: u64) -> bool {
        let own = device.mailboxes.get(self.index);
        let own = own.is_some_and(|mailbox| mailbox.first.get() != 0);
        let may_move = device.waiting.0.get() == u64::from(own)
            && device.plan.is_paused.get() == 0
            && device.has_room_at(self.load.total(device))
            && ahead(vtime, device.clock.0.get()) > 0
            && !self.is_too_far(device, vtime);
        if may_move {
            device.clock.0.advance(vtime);
        }
        may_move
    }

    /// A flow whose bios are parked may be empty for a moment, and the clock must not leap far past
    /// it then.
    #[inline(always)]
    fn is_too_far(&self, device: &Device<P>, vtime: u64) -> bool {
        self.parking.has_parked()
            && ahead(vtime, device.clock.0.get()) > signed(device.plan.credit.get())
    }

    /// The earliest virtual time of those who wait here. Parked bios may need a tag to come back, so
    /// one that is too far is kept back only for a period.
    #[inline(always)]
    fn first_waiting(&mut self, device: &Device<P>) -> Option<u64> {
        let first = self
            .waiting
            .first()
            .filter(|_| self.has_tags)
            .map(|(_, vtime)| vtime);
        if first.is_some_and(|vtime| self.is_too_far(device, vtime)) {
            return first.filter(|_| self.rings > 1);
        }
        self.rings = 0;
        first
    }

    /// Tells the other CPUs what has changed.
    #[inline(always)]
    pub(super) fn publish(&mut self, device: &Device<P>) -> Sequel {
        let mut has_news = self.load.publish(device);
        let first = self.first_waiting(device).map_or(0, |vtime| vtime | 1);
        if let Some(mailbox) = device.mailboxes.get(self.index) {
            let old = mailbox.first.get();
            mailbox.first.set(first);
            let needs = mem::take(&mut self.needs).into();
            // Whoever makes room must not pass it over for what it no longer needs.
            has_news |= needs < mailbox.needs.get();
            mailbox.needs.set(needs);
            if (old == 0) != (first == 0) {
                device.waiting.0.add(if old == 0 { 1 } else { u64::MAX });
                has_news = true;
            }
        }
        if has_news {
            // One CPU begins to wait while another makes room: at least one sees both.
            fence(SeqCst);
        }
        // In a pause the clock stands still, so only other queues could use the room.
        let served = || u64::from(first != 0 && device.plan.is_paused.get() != 0);
        let waiting = device.waiting.0.get();
        Sequel {
            shares_room: waiting != 0 && device.has_room() && waiting != served(),
            ..mem::take(&mut self.sequel)
        }
    }

    /// Has every flow look at its group and the plan again.
    pub(super) fn wake(&mut self, device: &Device<P>, is_dying: impl Fn(Tenant) -> bool) {
        let is_draining = device.plan.is_draining.get() != 0;
        (self.is_draining, self.rings) = (is_draining, self.rings.saturating_add(1));
        for number in mem::take(&mut self.sleeping).iter() {
            self.ready.insert(number);
            let flow = self.flows.get_mut(number);
            if let Some(flow) = flow.filter(|flow| flow.capped_until.is_some()) {
                // Process 0 stands for many.
                let own = flow.tenant.filter(|it| it.owner() != Owner::Process(0));
                flow.is_dying = own.is_some_and(&is_dying);
            }
        }
        if is_draining {
            self.ready = self.flows.used();
        }
    }
}
