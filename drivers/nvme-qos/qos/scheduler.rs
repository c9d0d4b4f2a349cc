// SPDX-License-Identifier: GPL-2.0

//! Admits, holds and releases requests.

use core::ops::DerefMut;

use super::{
    bypass::{Bypass, Solitude},
    cap::Cap,
    class::{Class, PerClass},
    io::{ClassStats, Fifo, Grant, Io, Op, Route, Tags, Ticket, Verdict},
    math::{narrow, MICROSECOND},
    parking::{Backlog, TAG_BUDGET},
    rotation::{Rotation, Standing},
    seat::{self, Seat, SeatId},
    settings::{Policy, Settings},
    shares::Shares,
    tenant::Tenant,
};

/// The most slices in the drive at once, not counting the last of each request.
pub const MAX_SLICES: usize = 128;

const EXPRESS_COMMANDS: u32 = 8;

#[derive(Default)]
struct Lane {
    rotation: Rotation,
    backlog: Backlog,
    bps: Cap,
    iops: Cap,
    express: u32,
    stats: ClassStats,
}

impl Lane {
    fn ready_at(&self) -> u64 {
        self.bps.ready_at().max(self.iops.ready_at())
    }
}

/// The scheduler of one controller. `S` is a table of [`SEATS`](super::SEATS) seats.
pub struct Scheduler<Q: Fifo, S: DerefMut<Target = [Seat<Q>]>> {
    seats: S,
    settings: Settings,
    lanes: PerClass<Lane>,
    shares: Shares,
    solitude: Solitude,
    load: u64,
    slices: usize,
    unloaded: u64,
    draining: bool,
    deadline: Option<u64>,
}

impl<Q: Fifo, S: DerefMut<Target = [Seat<Q>]>> Scheduler<Q, S> {
    /// Creates a scheduler with the default settings.
    pub fn new(seats: S) -> Self {
        let settings = Settings::default();
        let mut shares = Shares::default();
        shares.configure(&settings);
        Self {
            seats,
            settings,
            lanes: PerClass::default(),
            shares,
            solitude: Solitude::default(),
            load: 0,
            slices: 0,
            unloaded: 0,
            draining: false,
            deadline: None,
        }
    }

    /// The settings in force.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Changes the settings.
    pub fn configure(&mut self, now: u64, settings: Settings) {
        self.settings = settings;
        self.shares.configure(&settings);
        for class in Class::ALL {
            self.lanes[class].bps.set(now, settings.max_bps[class]);
            self.lanes[class].iops.set(now, settings.max_iops[class]);
        }
    }

    fn is_open(&self) -> bool {
        self.draining || self.bypass() != Bypass::NOBODY
    }

    fn budget(&self) -> u32 {
        if self.is_open() {
            return u32::MAX;
        }
        let busy = self
            .lanes
            .0
            .iter()
            .filter(|lane| lane.backlog.busy_seats != 0);
        TAG_BUDGET / busy.count().max(1) as u32
    }

    fn cost(&self, io: &Io) -> u32 {
        match (self.settings.policy, io.op) {
            (Policy::Wrr, _) | (_, Op::Flush | Op::Discard | Op::WriteZeroes) => 4096,
            (Policy::Time, Op::Write) => (io.bytes / 100).saturating_mul(self.write_cost_percent()),
            _ => io.bytes,
        }
    }

    fn issue(&mut self, now: u64, io: &Io, route: Route) -> Ticket {
        let class = io.tenant.class();
        let data = if matches!(io.op, Op::Read | Op::Write) {
            io.bytes
        } else {
            0
        };
        let lane = &mut self.lanes[class];
        lane.bps.charge(now, data);
        lane.iops.charge(now, 1);
        lane.express = lane
            .express
            .saturating_add((route == Route::Express).into());
        self.slices += usize::from(route == Route::Slice);
        let ticket = Ticket {
            issued: now,
            waited_us: narrow(now.saturating_sub(io.arrived) / MICROSECOND),
            bytes: io.bytes,
            load: data.max(4096),
            class,
            op: io.op,
            route,
            alone: self.load == 0,
        };
        self.load = self.load.saturating_add(ticket.load.into());
        ticket
    }

    /// Decides what becomes of a new request.
    pub fn submit(&mut self, now: u64, request: Q::Request, tags: Tags) -> Verdict<Q::Request> {
        let io = Q::io(&request);
        let class = io.tenant.class();
        self.solitude.saw(now, io.tenant);
        let (cost, budget, open) = (self.cost(&io), self.budget(), self.is_open());
        let window = self.window_bytes();
        let uncontended = self.held() == 0 && self.load < window;
        let lane = &mut self.lanes[class];
        let found = seat::find(&mut self.seats, io.tenant, lane.rotation.clock());
        let found =
            found.and_then(|(id, new)| Some((id, new, self.seats.get_mut(usize::from(id))?)));
        let Some((id, new, seat)) = found.filter(|_| !open) else {
            return Verdict::Issue(request, self.issue(now, &io, Route::Turn));
        };
        if new {
            lane.rotation.welcome(seat, cost);
        }
        self.shares.settle(class, narrow(window));
        let first = !seat.is_busy() && lane.ready_at() <= now;
        let owed = seat.held == 0 && lane.rotation.settle(seat, narrow(window)) != Standing::Served;
        if first && uncontended {
            lane.rotation.follow(seat);
            lane.rotation.charge(seat, cost);
            self.shares.take_turn(class, cost);
            return Verdict::Issue(request, self.issue(now, &io, Route::Turn));
        }
        let prompt = io.prompt
            && lane.rotation.owes_under(seat, narrow(window))
            && lane.bps.may_overdraw(now)
            && lane.iops.may_overdraw(now);
        if (prompt || first && owed)
            && lane.express < EXPRESS_COMMANDS
            && self.shares.owes_under(class, cost)
        {
            lane.rotation.charge(seat, cost);
            self.shares.charge(class, cost);
            return Verdict::Issue(request, self.issue(now, &io, Route::Express));
        }
        if lane.backlog.should_park(seat, tags, || budget) {
            lane.backlog.update(seat, |seat| seat.parked = true);
            lane.backlog.check_hunger(&mut self.seats, id, budget);
            return Verdict::Park(request, id.into());
        }
        seat.queue.push(request);
        lane.backlog
            .update(seat, |seat| seat.held = seat.held.saturating_add(1));
        if seat.held == 1 {
            lane.rotation.join(&mut self.seats, id);
        }
        Verdict::Held
    }

    /// Returns the next command to issue. Call it until it returns `None`.
    pub fn release(&mut self, now: u64) -> Option<Grant<Q::Part>> {
        let open = self.is_open();
        self.deadline = None;
        if !open && self.load >= self.window_bytes() {
            return None;
        }
        let mut best = None;
        for class in Class::ALL {
            let lane = &self.lanes[class];
            if lane.backlog.held == 0 {
                continue;
            }
            if !open && lane.ready_at() > now {
                self.deadline = Some(self.deadline.unwrap_or(u64::MAX).min(lane.ready_at()));
            } else if best.is_none_or(|best| self.shares.precedes(class, best)) {
                best = Some(class);
            }
        }
        let class = best?;
        let budget = self.budget();
        let id: SeatId = self.lanes[class].rotation.next(&mut self.seats)?;
        let io = self.seats.get(usize::from(id))?.queue.front()?;
        let cost = self.cost(&io);
        let seat = self.seats.get_mut(usize::from(id))?;
        let part = seat.queue.pop()?;
        let offset = core::mem::take(&mut seat.sliced);
        let lane = &mut self.lanes[class];
        lane.backlog
            .update(seat, |seat| seat.held = seat.held.saturating_sub(1));
        lane.rotation.charge(seat, cost);
        lane.rotation.served(&mut self.seats);
        lane.backlog.check_hunger(&mut self.seats, id, budget);
        lane.stats.waited = lane.stats.waited.wrapping_add(1);
        lane.stats.wait_ns = lane
            .stats
            .wait_ns
            .wrapping_add(now.saturating_sub(io.arrived));
        self.shares.take_turn(class, cost);
        self.solitude.saw(now, io.tenant);
        let ticket = self.issue(now, &io, Route::Turn);
        Some(Grant {
            part,
            offset,
            bytes: io.bytes,
            ticket,
        })
    }

    /// Takes back the ticket of a finished command. Unless `measured`, its latency is ignored.
    pub fn complete(&mut self, now: u64, ticket: Ticket, measured: bool) {
        let lane = &mut self.lanes[ticket.class];
        self.load = self.load.saturating_sub(ticket.load.into());
        self.slices = self
            .slices
            .saturating_sub((ticket.route == Route::Slice).into());
        lane.express = lane
            .express
            .saturating_sub((ticket.route == Route::Express).into());
        if !measured {
            return;
        }
        let latency = now.saturating_sub(ticket.issued);
        lane.stats.scheduled = lane.stats.scheduled.wrapping_add(1);
        lane.stats.drive_ns = lane.stats.drive_ns.wrapping_add(latency);
        let target = u64::from(self.settings.latency_target_us[ticket.class]);
        if target != 0 && latency / MICROSECOND + u64::from(ticket.waited_us) > target {
            lane.stats.over_target = lane.stats.over_target.wrapping_add(1);
        }
        if ticket.alone && ticket.op == Op::Read && ticket.bytes <= 4096 {
            self.unloaded = latency;
        }
    }

    /// Notes that commands which went in under a bypass have completed.
    pub fn complete_bypassed(&mut self, _now: u64, _count: u32) {}

    /// Who may skip the scheduler.
    pub fn bypass(&self) -> Bypass {
        match self.solitude.lone_tenant() {
            _ if self.settings.passes_everything() => Bypass::EVERYBODY,
            Some(tenant) if !self.settings.is_capped(tenant.class()) => Bypass::only(tenant),
            _ => Bypass::NOBODY,
        }
    }

    /// When [`Self::release`] must be called even if nothing completes.
    pub fn deadline(&self) -> Option<u64> {
        self.deadline
    }

    /// How many requests are held, not counting parked ones.
    pub fn held(&self) -> u32 {
        self.lanes
            .0
            .iter()
            .fold(0, |sum, lane| sum.saturating_add(lane.backlog.held))
    }

    /// While draining, everything is released and refilled regardless of caps and window.
    pub fn set_draining(&mut self, draining: bool) {
        self.draining = draining;
    }

    /// Whether [`Self::refill`] should be called.
    pub fn wants_refill(&self) -> bool {
        self.lanes
            .0
            .iter()
            .any(|lane| lane.backlog.has_hungry() && lane.backlog.wants_refill(self.budget()))
    }

    /// Names a seat to resubmit one parked bio of, and the tenant to submit it as.
    pub fn refill(&mut self) -> Option<(usize, Tenant)> {
        let budget = self.budget();
        let mut lanes = self.lanes.0.iter_mut();
        let id = usize::from(lanes.find_map(|lane| lane.backlog.refill(&mut self.seats, budget))?);
        Some((id, self.seats.get(id)?.tenant))
    }

    /// Notes that the driver keeps no more bios for `seat`.
    pub fn parking_emptied(&mut self, seat: usize) {
        if let Some(seat) = self.seats.get_mut(seat) {
            let backlog = &mut self.lanes[seat.tenant.class()].backlog;
            backlog.update(seat, |seat| seat.parked = false);
        }
    }

    /// The counters of `class`.
    pub fn stats(&self, class: Class) -> ClassStats {
        let lane = &self.lanes[class];
        ClassStats {
            held: lane.backlog.held.into(),
            ..lane.stats
        }
    }

    /// The window in force.
    pub fn window_bytes(&self) -> u64 {
        u64::from(self.settings.window_kb.unwrap_or(256).max(1)) * 1024
    }

    /// The cost of a written byte in force, in percent of a read one.
    pub fn write_cost_percent(&self) -> u32 {
        self.settings.write_cost.unwrap_or(100)
    }

    /// The latency of a small read on the idle drive in nanoseconds, or 0 if not yet known.
    pub fn unloaded_latency(&self) -> u64 {
        self.unloaded
    }
}
