// SPDX-License-Identifier: GPL-2.0

//! The scheduler's part of one hardware queue, which the driver keeps under a lock.
//!
//! A request joins its flow. If its group lags behind the clock, it goes *express*, past the
//! window. Otherwise the flows take the window's room in the order of their virtual times.

use super::{
    class::{Class, PerClass},
    device::{kind_of, Device, UNLIMITED},
    flow::{cost_of, Flow, Next},
    flow_set::FlowSet,
    group::{self, Group, GROUPS, PRICE_SHIFT},
    heap::Heap,
    io::{ClassStats, Fifo, Grant, Io, Op, Platform, Ticket, Urgency},
    math::{add, ahead, narrow, part, scale, signed, MICROSECOND, PAGE, SECOND},
    tenant::Tenant,
    usage::{GroupUsage, Usage},
};
use core::{
    mem,
    sync::atomic::{fence, Ordering::SeqCst},
};

/// The flows of a queue. The first four are those of the common groups, which also take the
/// requests of tenants for which none is left.
pub const FLOWS: usize = u128::BITS as usize;

/// The most slices in the drive for a queue, not counting the last of each request.
pub const MAX_SLICES: usize = 128;

/// How many tenants without a group a queue reports in one period.
const NEWCOMERS: usize = 32;

/// A flow may have so much in the drive past the window for prompt requests.
const PROMPT_BYTES: u64 = 32 * PAGE as u64;

type Request<P> = <<P as Platform>::Fifo as Fifo>::Request;
type Part<P> = <<P as Platform>::Fifo as Fifo>::Part;

/// What has to be done for a queue once it is unlocked.
#[derive(Clone, Copy, Default)]
#[must_use]
pub struct Sequel {
    /// Others may be waiting for the room that there is.
    pub(super) shares_room: bool,
    /// When the timer has to ring.
    pub(super) alarm: Option<u64>,
}

/// The held requests of one hardware queue.
pub struct Queue<P: Platform> {
    index: usize,
    flows: P::Table<Flow<P::Fifo>>,
    /// The number of each group's flow, or 0 if it has none.
    flow_of: P::Table<u8>,
    /// The flow of the tenant that was seen last.
    latest: Option<(Tenant, u8)>,
    used: FlowSet,
    /// Those that may be able to go express.
    ready: FlowSet,
    /// Those that wait for the window or the clock. An entry may be empty, or have too early a
    /// time.
    waiting: Heap<P>,
    /// Those that wait for the timer.
    sleeping: FlowSet,
    /// Those that have bios parked.
    parked: FlowSet,
    /// The flow whose bio came back last.
    unparked: u8,
    held: u32,
    holders: u32,
    slices: usize,
    /// The bytes that count against the window, and how many of them [`Device::load`] has.
    load: u64,
    published: u64,
    loaded_since: u64,
    alarm: Option<u64>,
    is_active: bool,
    is_draining: bool,
    newcomers: [Option<Tenant>; NEWCOMERS],
    usage: Usage,
    stats: PerClass<ClassStats>,
}

impl<P: Platform> Queue<P> {
    /// The hardware queue with this `index`.
    pub fn new(index: usize) -> Option<Self> {
        let mut flows: P::Table<Flow<P::Fifo>> = P::table(FLOWS)?;
        for (flow, class) in flows.iter_mut().zip(Class::ALL) {
            flow.slot = group::common(class);
        }
        Some(Self {
            index,
            flows,
            flow_of: P::table(GROUPS)?,
            latest: None,
            used: FlowSet((1 << Class::ALL.len()) - 1),
            ready: FlowSet::default(),
            waiting: Heap::new(FLOWS)?,
            sleeping: FlowSet::default(),
            parked: FlowSet::default(),
            unparked: 0,
            held: 0,
            holders: 0,
            slices: 0,
            load: 0,
            published: 0,
            loaded_since: 0,
            alarm: None,
            is_active: false,
            is_draining: false,
            newcomers: [None; NEWCOMERS],
            usage: Usage::default(),
            stats: PerClass::default(),
        })
    }

    /// How many requests are held, not counting parked ones.
    pub fn held(&self) -> u32 {
        self.held
    }

    /// The counters of `class`.
    pub fn stats(&self, class: Class) -> ClassStats {
        self.stats[class]
    }

    /// Notes that commands have ended which had bypassed the scheduler.
    pub fn complete_bypassed(&mut self, count: u32) {
        add(&mut self.usage.bypassed, count.into());
    }

    #[inline(always)]
    fn flow_for(&mut self, device: &Device<P>, tenant: Tenant) -> u8 {
        match self.latest {
            Some((latest, flow)) if latest == tenant => flow,
            _ => self.look_up(device, tenant),
        }
    }

    #[inline(never)]
    fn look_up(&mut self, device: &Device<P>, tenant: Tenant) -> u8 {
        let own = match device.find(tenant) {
            Some(slot) => self.flow_of_group(slot),
            None => {
                let place = group::slots_for(tenant).start / 8 % NEWCOMERS;
                if let Some(place) = self.newcomers.get_mut(place) {
                    *place = Some(tenant);
                }
                None
            }
        };
        let flow = own.unwrap_or(tenant.class().index() as u8);
        self.latest = Some((tenant, flow));
        flow
    }

    #[inline(always)]
    fn flow_of_group(&mut self, slot: usize) -> Option<u8> {
        let number = self.flow_of.get_mut(slot)?;
        if *number == 0 {
            *number = FlowSet(!self.used.0).first()?;
            self.used.insert(*number);
            self.flows.get_mut(usize::from(*number))?.slot = slot;
        }
        Some(*number)
    }

    /// How many requests a flow may hold when held requests may have `tags` in all.
    fn quota(&self, tags: u32) -> u32 {
        part(tags / 2, self.holders).max(1)
    }

    /// Whether a request of `tenant` should wait without a tag, when held ones may have `tags`.
    #[inline(always)]
    pub(super) fn is_over_quota(
        &mut self,
        device: &Device<P>,
        tenant: Tenant,
        tags: u32,
    ) -> Option<u8> {
        if self.held <= tags && self.parked.0 == 0 || self.is_draining {
            return None;
        }
        let number = self.flow_for(device, tenant);
        let flow = self.flows.get(usize::from(number))?;
        (flow.parked.is_some() || self.held > tags && flow.held >= self.quota(tags))
            .then_some(number)
    }

    /// Notes that the driver keeps a bio of `tenant` for `flow`.
    pub fn park(&mut self, flow: u8, tenant: Tenant) {
        if let Some(parking) = self.flows.get_mut(usize::from(flow)) {
            parking.parked = Some(tenant);
            parking.parked_bios = parking.parked_bios.saturating_add(1);
            self.parked.insert(flow);
        }
    }

    /// Notes that the driver keeps no more bios for `flow`.
    pub fn parking_emptied(&mut self, flow: u8) {
        if let Some(parking) = self.flows.get_mut(usize::from(flow)) {
            (parking.parked, parking.parked_bios) = (None, 0);
            self.parked.remove(flow);
        }
    }

    /// The next flow with parked bios that holds fewer than `most` requests.
    fn hungry(&self, most: u32) -> Option<(u8, Tenant)> {
        let later = u128::MAX.wrapping_shl(self.unparked.into()) << 1;
        let numbers = FlowSet(self.parked.0 & later).iter();
        numbers
            .chain(FlowSet(self.parked.0 & !later).iter())
            .find_map(|number| {
                let flow = self.flows.get(usize::from(number))?;
                Some((number, flow.parked?)).filter(|_| flow.held < most || self.is_draining)
            })
    }

    /// Whether [`Self::unpark`] should be called. It waits until a batch is due.
    #[inline]
    pub fn wants_unpark(&self, tags: u32) -> bool {
        self.parked.0 != 0 && self.hungry(self.quota(tags).div_ceil(2)).is_some()
    }

    /// Names a flow to submit one parked bio of again, and the tenant to submit it as.
    pub fn unpark(&mut self, tags: u32) -> Option<(u8, Tenant)> {
        let (number, tenant) = self.hungry(self.quota(tags))?;
        let flow = self.flows.get_mut(usize::from(number))?;
        (self.unparked, flow.parked_bios) = (number, flow.parked_bios.saturating_sub(1));
        Some((number, tenant))
    }

    #[inline(always)]
    pub(super) fn submit(
        &mut self,
        device: &Device<P>,
        now: u64,
        request: Request<P>,
        returns: bool,
    ) {
        let tenant = P::Fifo::io(&request).tenant;
        // A bio goes back to the flow that it waited for, though its tenant may have its own by
        // now.
        let number = match returns && self.used.contains(self.unparked) {
            true => self.unparked,
            false => self.flow_for(device, tenant),
        };
        let Some(flow) = self.flows.get_mut(usize::from(number)) else {
            return;
        };
        self.holders = self.holders.wrapping_add((flow.held == 0).into());
        self.held = self.held.wrapping_add(1);
        add(&mut self.stats[tenant.class()].held, 1);
        flow.push(now, request);
        self.ready.insert(number);
        if !self.is_active {
            self.activate(device, now);
        }
    }

    #[cold]
    fn activate(&mut self, device: &Device<P>, now: u64) {
        self.is_active = true;
        device
            .mailboxes
            .get(self.index)
            .inspect(|mailbox| mailbox.is_active.set(1));
        // The planner may be asleep.
        self.alarm = Some(now);
    }

    /// The request of `flow` whose turn it is, unless all have to wait for the timer.
    #[inline(always)]
    fn next_of(flow: &Flow<P::Fifo>, device: &Device<P>, group: &Group) -> Option<Next> {
        let held_back = group.held_back.get();
        let may_write = || held_back == 0 || ahead(device.write_room.0.get(), 0) > 0;
        flow.next(|io| {
            held_back & group::PAUSED == 0 && (matches!(io.op, Op::Read | Op::Flush) || may_write())
        })
    }

    /// The command of a flow that need not wait for the window.
    #[inline(always)]
    fn release_express(
        &mut self,
        device: &Device<P>,
        now: u64,
        number: u8,
    ) -> Option<Grant<Part<P>>> {
        let flow = self
            .flows
            .get_mut(usize::from(number))
            .filter(|flow| flow.held != 0)?;
        let group = device.groups.get(flow.slot)?;
        if self.is_draining {
            flow.capped_until = None;
            let next = flow.next(|_| true)?;
            return self.issue(
                device,
                now,
                number,
                &next,
                next.io.bytes.saturating_sub(next.offset),
                Ticket::EXPRESS,
            );
        }
        let is_due = flow.renew(device, group, now);
        let next = Self::next_of(flow, device, group)?;
        let bytes = device.slice_of(&next.io, next.offset);
        let room = if next.io.urgency == Urgency::Prompt {
            // The debt is bounded, so that such requests are no way round the shares.
            let lead = ahead(flow.vtime, device.clock.0.get());
            let most = device
                .plan
                .charge(Op::Write, PROMPT_BYTES as u32)
                .saturating_mul(group.price.get());
            (lead <= signed(device.plan.credit.get().max(most >> PRICE_SHIFT)))
                .then(|| group.express.get().max(PROMPT_BYTES))
        } else {
            Some(group.express.get()).filter(|&room| room != 0 && is_due && !device.is_probing())
        }?;
        if flow.express != 0
            && flow
                .express
                .saturating_add(Self::load_of(device, &next.io, bytes).into())
                > room
        {
            return None;
        }
        self.issue(device, now, number, &next, bytes, Ticket::EXPRESS)
    }

    /// The next command that may go to the drive.
    #[inline(always)]
    pub(super) fn release(&mut self, device: &Device<P>, now: u64) -> Option<Grant<Part<P>>> {
        while let Some(number) = self.ready.first() {
            if let Some(grant) = self.release_express(device, now, number) {
                return Some(grant);
            }
            self.ready.remove(number);
            let flow = self.flows.get_mut(usize::from(number))?;
            if flow.held != 0 && !mem::replace(&mut flow.is_listed, true) {
                self.waiting.push(number, flow.vtime);
            }
        }
        loop {
            let (number, listed_time) = self.waiting.first()?;
            let flow = self.flows.get_mut(usize::from(number))?;
            let group = device.groups.get(flow.slot)?;
            let is_due = flow.held != 0 && flow.renew(device, group, now);
            let Some(next) = Self::next_of(flow, device, group) else {
                flow.is_listed = false;
                self.waiting.remove_first();
                if flow.held != 0 {
                    self.sleeping.insert(number);
                    self.alarm = self.alarm.into_iter().chain(flow.capped_until).min();
                }
                continue;
            };
            if flow.vtime != listed_time {
                self.waiting.replace_first(number, flow.vtime);
                if self.waiting.first() != Some((number, flow.vtime)) {
                    continue;
                }
            }
            if !is_due {
                return None;
            }

            let bytes = device.slice_of(&next.io, next.offset);
            let load = device
                .load
                .0
                .get()
                .wrapping_add(self.load)
                .wrapping_sub(self.published);
            let wanted = load.saturating_add(Self::load_of(device, &next.io, bytes).into());
            let flags = match (device.is_probing(), load) {
                (true, 0) => Ticket::SAMPLE,
                (true, _) => return None,
                (false, _) if load == 0 || wanted <= device.plan.window.get() => 0,
                (false, _) => {
                    add(&mut self.usage.full, 1);
                    return None;
                }
            };
            return self.issue(device, now, number, &next, bytes, flags);
        }
    }

    /// How much of the window a command takes. Nobody knows how long one without data will be, so
    /// there is room for just one.
    #[inline(always)]
    fn load_of(device: &Device<P>, io: &Io, bytes: u32) -> u32 {
        match io.op {
            Op::Read | Op::Write | Op::Flush => bytes.max(PAGE),
            Op::Discard | Op::WriteZeroes => narrow(device.plan.window.get() / 2).saturating_add(1),
        }
    }

    #[inline(always)]
    fn issue(
        &mut self,
        device: &Device<P>,
        now: u64,
        number: u8,
        next: &Next,
        bytes: u32,
        flags: u8,
    ) -> Option<Grant<Part<P>>> {
        let (io, offset) = (&next.io, next.offset);
        let bytes = if self.slices < MAX_SLICES {
            bytes
        } else {
            io.bytes.saturating_sub(offset)
        };
        let flow = self.flows.get_mut(usize::from(number))?;
        let group = device.groups.get(flow.slot)?;
        let (part, is_last) = flow.take(next, bytes)?;
        flow.spend(device, group, now, cost_of(device, io, offset, bytes));
        if io.op == Op::Write && device.write_room.0.get() != UNLIMITED {
            device.write_room.0.add(u64::from(bytes).wrapping_neg());
        }

        let (load, class) = (Self::load_of(device, io, bytes), io.tenant.class());
        let waited = now.saturating_sub(io.arrived);
        if is_last {
            self.holders = self.holders.wrapping_sub((flow.held == 0).into());
            self.held = self.held.wrapping_sub(1);
            let stats = &mut self.stats[class];
            stats.held = stats.held.wrapping_sub(1);
            add(&mut stats.waited, (waited != 0).into());
            add(&mut stats.wait_ns, waited);
            add(&mut flow.usage.held, (waited != 0).into());
        } else {
            self.slices += 1;
        }
        if flags & Ticket::EXPRESS != 0 {
            add(&mut flow.express, load.into());
        } else {
            if self.load == 0 {
                self.loaded_since = now;
            }
            add(&mut self.load, load.into());
        }
        let ticket = Ticket {
            issued: now,
            waited_us: narrow(waited / MICROSECOND),
            load,
            base: device
                .plan
                .bases
                .get(kind_of(io.op, load))
                .map_or(0, |base| base.get() as u32),
            flow: number,
            class,
            op: io.op,
            flags: flags | if is_last { 0 } else { Ticket::SLICE },
        };
        Some(Grant {
            part,
            offset,
            bytes,
            ticket,
        })
    }

    /// `measured` says whether the command's latency tells how the drive performs.
    #[inline(always)]
    pub(super) fn complete(
        &mut self,
        device: &Device<P>,
        now: u64,
        ticket: &Ticket,
        measured: bool,
    ) {
        let Some(flow) = self.flows.get_mut(usize::from(ticket.flow)) else {
            return;
        };
        let (load, latency) = (u64::from(ticket.load), now.saturating_sub(ticket.issued));
        flow.commands = flow.commands.wrapping_sub(1);
        if ticket.is(Ticket::EXPRESS) {
            flow.express = flow.express.wrapping_sub(load);
            if flow.held != 0 {
                self.ready.insert(ticket.flow);
            }
        } else {
            self.load = self.load.wrapping_sub(load);
            if self.load == 0 {
                add(&mut self.usage.busy, now.saturating_sub(self.loaded_since));
            }
        }
        match ticket.is(Ticket::SLICE) {
            true => self.slices = self.slices.saturating_sub(1),
            false => flow.end_request(now, ticket.base),
        }
        if !measured {
            return;
        }

        match ticket.op {
            Op::Read => add(&mut flow.usage.read, load),
            Op::Write => add(&mut flow.usage.written, load),
            Op::Flush => {}
            Op::Discard | Op::WriteZeroes => Self::charge_time(flow, device, now, latency),
        }
        if ticket.is(Ticket::SAMPLE) && matches!(ticket.op, Op::Read | Op::Write) {
            device.add_sample(kind_of(ticket.op, ticket.load), latency);
        } else {
            self.usage.count(ticket, latency, &device.plan);
        }
        let stats = &mut self.stats[ticket.class];
        add(&mut stats.scheduled, 1);
        add(&mut stats.drive_ns, latency);
        let target = device.target(ticket.class);
        if target != 0 && !ticket.is(Ticket::SLICE) {
            let latency = latency.saturating_add(u64::from(ticket.waited_us) * MICROSECOND);
            let usage = &mut self.usage.classes[ticket.class];
            add(&mut usage.judged, 1);
            add(&mut usage.near, (latency > target - target / 8).into());
            add(&mut usage.missed, (latency > target).into());
            add(&mut stats.over_target, (latency > target).into());
        }
    }

    /// Charges a command without data as if it had had the drive to itself.
    #[cold]
    fn charge_time(flow: &mut Flow<P::Fifo>, device: &Device<P>, now: u64, latency: u64) {
        add(&mut flow.usage.dataless, latency);
        if let Some(group) = device
            .groups
            .get(flow.slot)
            .filter(|_| !device.plan.charges_requests())
        {
            let charge = scale(latency, device.plan.capacity.get(), SECOND);
            flow.spend(device, group, now, [charge, 0, 0]);
        }
    }

    /// Tells the other CPUs what has changed.
    #[inline(always)]
    pub(super) fn publish(&mut self, device: &Device<P>) -> Sequel {
        let change = self.load.wrapping_sub(self.published);
        let is_due = (change as i64).unsigned_abs() >= device.plan.load_step.get()
            || self.load == 0
            || device.is_probing();
        let mut has_news = change != 0 && is_due;
        if has_news {
            device.load.0.add(change);
            self.published = self.load;
        }
        let first = self.waiting.first().map_or(0, |(_, vtime)| vtime | 1);
        if let Some(mailbox) = device.mailboxes.get(self.index) {
            let old = mailbox.first.get();
            mailbox.first.set(first);
            if (old == 0) != (first == 0) {
                device.waiting.0.add(if old == 0 { 1 } else { u64::MAX });
                has_news = true;
            }
        }
        if has_news {
            // One CPU begins to wait while another makes room: at least one sees both.
            fence(SeqCst);
        }
        Sequel {
            shares_room: device.waiting.0.get() != 0 && device.has_room(),
            alarm: self.alarm.take(),
        }
    }

    /// Has every flow look at its group and the plan again.
    pub(super) fn wake(&mut self, is_draining: bool) {
        self.is_draining = is_draining;
        self.ready.0 |= mem::take(&mut self.sleeping).0;
        if is_draining {
            self.ready = self.used;
        }
    }

    /// Ends a period: passes what each group has done to `report`, and the tenants that have no
    /// group to `admit`. Flows that have done nothing are freed.
    pub(super) fn collect(
        &mut self,
        device: &Device<P>,
        now: u64,
        mut report: impl FnMut(usize, &GroupUsage),
        admit: impl FnMut(Tenant),
    ) -> Usage {
        let mut is_active = false;
        for number in self.used.iter() {
            let Some(flow) = self.flows.get_mut(usize::from(number)) else {
                continue;
            };
            device
                .groups
                .get(flow.slot)
                .inspect(|group| flow.settle(device, group, now));
            let usage = flow.take_usage(now);
            if usage.busy | usage.charged != 0 || !flow.is_idle() {
                is_active = true;
                report(flow.slot, &usage);
            } else if let Some(place) = self.flow_of.get_mut(flow.slot).filter(|place| **place != 0)
            {
                *place = 0;
                self.used.remove(number);
            }
        }
        self.newcomers
            .iter_mut()
            .filter_map(Option::take)
            .for_each(admit);
        self.latest = None;
        self.is_active = is_active;
        device
            .mailboxes
            .get(self.index)
            .inspect(|mailbox| mailbox.is_active.set(is_active.into()));
        if self.load != 0 {
            add(
                &mut self.usage.busy,
                now.saturating_sub(mem::replace(&mut self.loaded_since, now)),
            );
        }
        self.usage.queues = is_active.into();
        mem::take(&mut self.usage)
    }
}
