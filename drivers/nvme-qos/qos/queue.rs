// SPDX-License-Identifier: GPL-2.0

//! The scheduler's part of one hardware queue, which the driver keeps under a lock.
//!
//! A request joins its flow. If its group lags behind the clock, it goes *express*, past the
//! window. Otherwise the flows take the window's room in the order of their virtual times.

use super::{
    class::{Class, PerClass},
    device::{fits, kind_of, Device, UNLIMITED},
    flow::Next,
    flow_set::FlowSet,
    flow_table::{FlowTable, FLOWS},
    group::PRICE_SHIFT,
    heap::Heap,
    io::{ClassStats, Fifo, Grant, Io, Op, Platform, Ticket, Urgency},
    load::Load,
    math::{add, ahead, narrow, part, signed, MICROSECOND, PAGE},
    parking::Parking,
    tenant::{Owner, Tenant},
    usage::{GroupUsage, Usage},
};
use core::{
    mem,
    num::NonZeroU32,
    sync::atomic::{fence, Ordering::SeqCst},
};

/// The most slices in the drive for a queue, not counting the last of each request.
pub const MAX_SLICES: usize = 128;

/// A flow may have so much in the drive past the window for prompt requests.
const PROMPT_BYTES: u64 = 16 * PAGE as u64;

type Request<P> = <<P as Platform>::Fifo as Fifo>::Request;
type Part<P> = <<P as Platform>::Fifo as Fifo>::Part;

/// The flow whose command goes next.
struct Choice {
    number: u8,
    next: Next,
    bytes: u32,
    flags: u8,
    /// What it may have in the drive from this command on, or 0 if no other may follow that.
    room: u64,
}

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

    /// Whether the next request of `flow` should wait without one of the queue's `tags`.
    #[inline(always)]
    pub fn should_park(&self, flow: u8, tags: u32, urgency: Urgency) -> bool {
        let is_over = |flow| self.parking.is_over_quota(flow, 0, tags, urgency);
        self.flows.get(flow).is_some_and(is_over) && !self.is_draining
    }

    /// The flow of `tenant`, if a request that cannot be parked should wait before it takes a tag.
    /// So many others of its task are `coming`.
    pub fn flow_over_quota(
        &self,
        tenant: Tenant,
        coming: u32,
        tags: u32,
        urgency: Urgency,
    ) -> Option<u8> {
        let number = self.flows.number_of(tenant);
        let flow = self.flows.get(number)?;
        let is_over = self.parking.is_over_quota(flow, coming, tags, urgency)
            || flow.is_full(coming) && !urgency.is_prompt();
        (is_over && !self.is_draining).then_some(number)
    }

    /// Makes `most` requests the quota of `flow`, if that is `tenant`'s own. Returns whether it has them.
    #[allow(dead_code, reason = "only the elevator cannot slice")]
    pub fn limit_flow(&mut self, flow: u8, tenant: Tenant, most: Option<NonZeroU32>) -> bool {
        let own = self.flows.get_mut(flow);
        own.filter(|it| it.tenant == Some(tenant))
            .is_some_and(|flow| {
                flow.most_held = most;
                flow.is_full(0)
            })
    }

    /// Whether a flow may be over its quota before a batch of requests has come.
    #[allow(dead_code, reason = "only the elevator has to know in advance")]
    #[inline(always)]
    pub fn is_short_of(&self, tags: u32) -> bool {
        self.parking.is_short_of(tags)
    }

    /// Unless it `has_tags` for more commands, its part of the window counts as full. Its flows then
    /// fall behind the clock, and do not hold that back for the other queues.
    #[allow(dead_code, reason = "only the elevator has so few")]
    #[inline(always)]
    pub fn set_has_tags(&mut self, has_tags: bool) {
        self.has_tags = has_tags;
    }

    /// Whether it is to hold nothing.
    #[allow(dead_code, reason = "only the elevator asks")]
    pub fn is_draining(&self) -> bool {
        self.is_draining
    }

    /// Notes that the driver keeps a request of `tenant` without a tag, for `flow`.
    pub fn park(&mut self, flow: u8, tenant: Tenant) {
        if let Some(parked) = self.flows.get_mut(flow) {
            self.parking.park(flow, parked, tenant);
        }
    }

    /// Notes that the driver keeps no more for `flow`.
    pub fn parking_emptied(&mut self, flow: u8) {
        if let Some(emptied) = self.flows.get_mut(flow) {
            self.parking.emptied(flow, emptied);
        }
    }

    /// Whether [`Self::unpark`] should be called. It waits until a batch is due.
    #[inline]
    pub fn wants_unpark(&self, tags: u32) -> bool {
        self.parking.wants_unpark(&self.flows, tags)
    }

    /// Names a flow to submit one parked bio of again, and the tenant to submit it as.
    pub fn unpark(&mut self, tags: u32) -> Option<(u8, Tenant)> {
        self.parking.unpark(&mut self.flows, tags)
    }

    /// As [`super::Scheduler::pass`]. The first ticket is for at `least` so many requests.
    #[inline(always)]
    pub(super) fn pass(
        &mut self,
        device: &Device<P>,
        now: u64,
        number: u8,
        io: &Io,
        least: u32,
        mut send: impl FnMut(Ticket) -> bool,
    ) -> Option<Ticket> {
        let (most, flags) = self.room_to_pass(device, now, number, io, least)?;
        let group = device.groups.get(self.flows.get(number)?.slot)?;
        let ticket = device.ticket(
            group,
            number,
            &Io {
                arrived: now,
                ..*io
            },
            io.bytes,
            now,
            flags,
        );
        let mut count = least;
        while send(ticket) && count < most {
            count += 1;
        }
        let flow = self.flows.get_mut(number)?;
        flow.pass(device, group, now, io, count);
        self.start(device, &ticket, count).map(|()| ticket)
    }

    /// How many requests like `io` [`Self::release`] would let go now, whole and one after the other,
    /// and with which flags. There is no answer under the `least`, or while anything is held here.
    #[inline(always)]
    fn room_to_pass(
        &mut self,
        device: &Device<P>,
        now: u64,
        number: u8,
        io: &Io,
        least: u32,
    ) -> Option<(u32, u8)> {
        let is_usual = io.urgency == Urgency::Normal && self.is_active && !self.is_draining;
        if !is_usual
            || self.parking.holds_anything()
            || device.is_probing()
            || device.slice_of(io, 0) < io.bytes
        {
            return None;
        }
        let group = device.groups.get(self.flows.get(number)?.slot)?;
        if !device.allows(group, io.op) {
            return None;
        }
        let express = group.express.get();
        while !self.flows.get_mut(number)?.renew(device, group, now) {
            if express != 0 || !self.move_clock(device, self.flows.get(number)?.vtime) {
                return None;
            }
        }
        let (flow, load) = (self.flows.get(number)?, device.load_of(io.op, io.bytes));
        let before_last = u64::from(load) * u64::from(least.saturating_sub(1));
        let is_express =
            express != 0 && fits(flow.express.saturating_add(before_last), load, express);
        let (taken, room, flags) = match is_express {
            true => (flow.express, express, group.express_flags()),
            false => (self.load.total(device), device.plan.window.get(), 0),
        };
        let fitting = part(narrow(room.saturating_sub(taken)), load);
        let most = fitting.min(flow.affords(device, group, io)?).max(1);
        (fits(taken, load, room) && most >= least).then_some((most, flags))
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

    /// The choice of a flow that need not wait for the window.
    #[inline(always)]
    fn choose_express(&mut self, device: &Device<P>, now: u64, number: u8) -> Option<Choice> {
        let load = self.load.total(device);
        let flow = self.flows.get_mut(number).filter(|flow| flow.held != 0)?;
        let group = device.groups.get(flow.slot)?;
        if self.is_draining {
            flow.capped_until = None;
            let next = flow.next(|_| true)?;
            return Some(Choice {
                number,
                next,
                bytes: next.io.bytes.saturating_sub(next.offset),
                flags: Ticket::EXPRESS,
                room: 0,
            });
        }
        let is_due = flow.renew(device, group, now);
        let next = flow.next(|io| device.allows(group, io.op))?;
        let bytes = device.slice_of(&next.io, next.offset);
        let room = if next.io.urgency == Urgency::Swap {
            Some(group.express.get().max(PROMPT_BYTES))
        } else if next.io.urgency.is_prompt() {
            // The debt is bounded, so that such requests are no way round the shares.
            let debt = ahead(flow.vtime, device.clock.0.get());
            let most = device
                .plan
                .charge(Op::Write, PROMPT_BYTES as u32)
                .saturating_mul(group.price.get());
            (debt <= signed((device.plan.credit.get() / 2).max(most >> PRICE_SHIFT)))
                .then(|| group.express.get().max(PROMPT_BYTES))
        } else {
            // A group with a target waits for no probe, but may be a part of it.
            let awaits_probe =
                device.is_probing() && (device.target(group.target()) == 0 || load == 0);
            Some(group.express.get()).filter(|&room| room != 0 && is_due && !awaits_probe)
        }?;
        fits(flow.express, device.load_of(next.io.op, bytes), room).then(|| Choice {
            number,
            next,
            bytes,
            flags: group.express_flags(),
            room: room.saturating_sub(flow.express),
        })
    }

    /// As [`super::Scheduler::release_alike`].
    #[inline(always)]
    pub(super) fn release(
        &mut self,
        device: &Device<P>,
        now: u64,
        send: impl FnMut(Grant<Part<P>>) -> bool,
    ) -> Option<()> {
        let choice = self.choose(device, now)?;
        self.issue(device, now, &choice, send)
    }

    #[inline(always)]
    fn choose(&mut self, device: &Device<P>, now: u64) -> Option<Choice> {
        while let Some(number) = self.ready.first() {
            if let Some(choice) = self.choose_express(device, now, number) {
                return Some(choice);
            }
            self.ready.remove(number);
            let flow = self.flows.get_mut(number)?;
            if flow.held != 0 && !mem::replace(&mut flow.is_listed, true) {
                self.waiting.push(number, flow.vtime);
            }
        }
        loop {
            let (number, listed_time) = self.waiting.first()?;
            let flow = self.flows.get_mut(number)?;
            let group = device.groups.get(flow.slot)?;
            let is_due = flow.held != 0 && flow.renew(device, group, now);
            let Some(next) = flow.next(|io| device.allows(group, io.op)) else {
                flow.is_listed = false;
                self.waiting.remove_first();
                if flow.held != 0 {
                    self.sleeping.insert(number);
                    if let Some(when) = flow.capped_until {
                        self.ring_by(when);
                    }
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
                let vtime = flow.vtime;
                if self.move_clock(device, vtime) {
                    continue;
                }
                add(&mut self.usage.full, (!device.has_room()).into());
                return None;
            }

            let bytes = device.slice_of(&next.io, next.offset);
            let load = self.load.total(device);
            let (wanted, window) = (device.load_of(next.io.op, bytes), device.plan.window.get());
            let flags = match (device.is_probing(), load) {
                (true, 0) => Ticket::SAMPLE,
                (true, _) => return None,
                // The window may be open for a lone tenant, until the sequel tells the planner.
                (false, _) if self.sequel.has_company => return None,
                (false, _) if self.has_tags && fits(load, wanted, window) => 0,
                (false, _) => {
                    // Any less fits wherever there is room at all.
                    self.needs = wanted * u32::from(u64::from(wanted) > window / 8);
                    add(&mut self.usage.full, 1);
                    return None;
                }
            };
            return Some(Choice {
                number,
                next,
                bytes,
                flags,
                room: window.saturating_sub(load) * u64::from(flags != Ticket::SAMPLE),
            });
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

    /// Whole requests that have come together also go together, as far as room and budget allow.
    #[inline(always)]
    fn issue(
        &mut self,
        device: &Device<P>,
        now: u64,
        choice: &Choice,
        mut send: impl FnMut(Grant<Part<P>>) -> bool,
    ) -> Option<()> {
        let (next, io, offset) = (&choice.next, &choice.next.io, choice.next.offset);
        let bytes = if self.slices < MAX_SLICES {
            choice.bytes
        } else {
            io.bytes.saturating_sub(offset)
        };
        let flow = self.flows.get_mut(choice.number)?;
        let group = device.groups.get(flow.slot)?;
        let (first, is_last) = flow.take(next, bytes)?;
        let flags = choice.flags | if is_last { 0 } else { Ticket::SLICE };
        let ticket = device.ticket(group, choice.number, io, bytes, now, flags);
        let grant = |part| Grant {
            part,
            offset,
            bytes,
            ticket,
        };
        let mut takes_more = send(grant(first));
        let (is_whole, fitting) = (
            choice.bytes == io.bytes,
            part(narrow(choice.room), ticket.load()),
        );
        let most = match takes_more && fitting > 1 && is_whole && !device.is_probing() {
            true => fitting.min(flow.affords(device, group, io).unwrap_or(1)),
            false => 1,
        };
        let mut count = 1;
        while takes_more && count < most {
            let Some(follower) = flow.take_like(next) else {
                break;
            };
            count += 1;
            takes_more = send(grant(follower));
        }
        flow.pay(
            device,
            group,
            now,
            io,
            offset..offset.wrapping_add(bytes),
            count,
        );
        if is_last {
            self.parking.release(flow, count);
            let (stats, waited) = (
                &mut self.stats[io.tenant.class()],
                now.saturating_sub(io.arrived),
            );
            let were_held = count * u32::from(waited != 0);
            stats.held = stats.held.wrapping_sub(count.into());
            add(&mut stats.waited, were_held.into());
            add(&mut stats.wait_ns, waited.wrapping_mul(count.into()));
            flow.usage.held = flow.usage.held.saturating_add(were_held);
        } else {
            self.slices += 1;
        }
        self.start(device, &ticket, count)
    }

    /// Counts so many commands with this `ticket` as being in the drive.
    #[inline(always)]
    fn start(&mut self, device: &Device<P>, ticket: &Ticket, count: u32) -> Option<()> {
        let load = u64::from(ticket.load()) * u64::from(count);
        if ticket.op == Op::Write {
            self.writes = self.writes.wrapping_add(count);
            if device.write_room.0.get() != UNLIMITED {
                device.write_room.0.add(load.wrapping_neg());
            }
        }
        if !ticket.is(Ticket::UNCOUNTED) {
            self.load.add(ticket.issued, load);
        }
        if ticket.is(Ticket::EXPRESS) {
            add(&mut self.flows.get_mut(ticket.flow)?.express, load);
        }
        Some(())
    }

    /// As [`super::Scheduler::complete_batch`].
    #[inline(always)]
    pub(super) fn complete(
        &mut self,
        device: &Device<P>,
        now: u64,
        ticket: &Ticket,
        measured: bool,
        count: u32,
    ) {
        let Some(flow) = self.flows.get_mut(ticket.flow) else {
            return;
        };
        let times = |each: u64| each.wrapping_mul(count.into());
        let (load, latency) = (
            times(ticket.load().into()),
            now.saturating_sub(ticket.issued),
        );
        flow.commands = flow.commands.wrapping_sub(count);
        if ticket.op == Op::Write {
            self.writes = self.writes.wrapping_sub(count);
        }
        if ticket.is(Ticket::EXPRESS) {
            flow.express = flow.express.wrapping_sub(load);
            if flow.held != 0 {
                self.ready.insert(ticket.flow);
            }
        }
        if !ticket.is(Ticket::UNCOUNTED) {
            self.load.remove(now, load, &mut self.usage.busy);
        }
        match ticket.is(Ticket::SLICE) {
            true => self.slices = self.slices.saturating_sub(count as usize),
            false => flow.end_requests(now, ticket.base, count),
        }
        if !measured {
            return;
        }

        match ticket.op {
            Op::Read => add(&mut flow.usage.read, times(ticket.bytes.into())),
            Op::Write => add(&mut flow.usage.written, times(ticket.bytes.into())),
            Op::Flush => {}
            Op::Discard | Op::WriteZeroes => {
                let others = ahead(self.load.total(device), 0);
                let others = others.max(0).unsigned_abs();
                (0..count).for_each(|_| flow.charge_time(device, latency, others));
            }
        }
        if ticket.is(Ticket::SAMPLE) && matches!(ticket.op, Op::Read | Op::Write) {
            (0..count).for_each(|_| device.add_sample(kind_of(ticket.op, ticket.bytes), latency));
        } else {
            self.usage
                .count(ticket, flow.class, latency, &device.plan, count);
        }
        let stats = &mut self.stats[flow.class];
        add(&mut stats.scheduled, count.into());
        add(&mut stats.drive_ns, times(latency));
        let target = device.target(ticket.target());
        if target != 0 && !ticket.is(Ticket::SLICE) {
            let waited = u64::from(ticket.waited_us) * MICROSECOND;
            // No window shortens the wait for a cap.
            let latency = match flow.last_capped > ticket.issued.saturating_sub(waited) {
                true => latency,
                false => latency.saturating_add(waited),
            };
            self.usage
                .judge(ticket, latency, target, &device.plan, count);
            add(&mut stats.over_target, times((latency > target).into()));
        }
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

    /// Ends a period. `report` takes what a flow has done, with its tenant and its group's slot,
    /// and returns the slot to charge from now on. Flows that have done nothing are freed.
    pub(super) fn collect(
        &mut self,
        device: &Device<P>,
        now: u64,
        mut report: impl FnMut(Option<Tenant>, usize, &GroupUsage) -> usize,
    ) -> Usage {
        let (mut is_active, mut has_writer, mut has_swap) = (false, false, false);
        self.flows.retain(|flow| {
            if let Some(group) = device.groups.get(flow.slot) {
                flow.caps.bill(device, group, now);
                flow.settle(group);
            }
            if let Some(Next { io, .. }) = flow.next(|io| matches!(io.op, Op::Read | Op::Write)) {
                self.usage.kinds |= 1u32.wrapping_shl(kind_of(io.op, PAGE) as u32);
                has_writer |= io.op == Op::Write && !io.urgency.is_prompt();
            }
            has_writer |= flow.usage.has_written;
            has_swap |= flow.has_swapped;
            add(&mut self.usage.in_drive, flow.commands.into());
            let mut usage = flow.take_usage(now);
            let is_used = usage.busy | usage.charged != 0 || !flow.is_idle();
            if is_used {
                // A process that ends after one request would leave its own group's debt unpaid.
                let is_new = usage.requests + flow.outstanding() <= 1
                    && flow.tenant.and_then(|it| device.find(it)) != Some(flow.slot);
                if is_new {
                    // The common group of its cgroup may have been removed.
                    flow.slot = flow.tenant.map_or(flow.slot, |it| device.slot_of(it));
                    report(None, flow.slot, &mem::take(&mut usage));
                }
                if !is_new || flow.held == 0 {
                    flow.slot = report(flow.tenant, flow.slot, &usage);
                }
            }
            flow.has_swapped &= is_used;
            is_active |= is_used;
            is_used
        });
        // Swap passes a probe, so readers would wait for samples of it in vain.
        if has_swap && !has_writer {
            self.usage.kinds &= (1 << kind_of(Op::Write, PAGE)) - 1;
        }
        self.set_active(device, is_active);
        self.load.collect(now, &mut self.usage.busy);
        self.usage.writes_in_drive = self.writes.into();
        self.usage.queues = is_active.into();
        self.usage.is_crowded = self.flows.take_crowded();
        mem::take(&mut *self.usage)
    }
}
