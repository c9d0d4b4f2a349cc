// SPDX-License-Identifier: GPL-2.0

//! The scheduler's state and settings. Its submodules follow a request through it.

mod complete;
mod issue;
mod release;
mod renew;
mod submit;

use core::ops::DerefMut;

use super::{
    bypass::{Bypass, Solitude},
    class::{Class, Classes, PerClass},
    dataless::Dataless,
    guard::Guard,
    io::{ClassStats, Fifo},
    lane::Lane,
    math::part,
    parking::TAG_BUDGET,
    seat::{self, Seat},
    settings::{Enforcement, Policy, Settings},
    shares::Shares,
    tenant::Tenant,
    window::Window,
    write_cost::WriteCost,
};

/// The most slices in the drive at once, not counting the last of each request. Each takes a slot.
pub const MAX_SLICES: usize = 128;

/// The scheduler of one controller. `S` is a table of [`SEATS`](super::SEATS) seats.
///
/// After each batch of calls that change it, the driver calls [`Self::release`] until that returns
/// `None`, and then acts on [`Self::bypass`], [`Self::deadline`] and [`Self::wants_refill`].
pub struct Scheduler<Q: Fifo, S: DerefMut<Target = [Seat<Q>]>> {
    seats: S,
    settings: Settings,
    lanes: PerClass<Lane>,
    /// For the targets of all classes but the last, which has nobody below it.
    guards: [Guard; 3],
    shares: Shares,
    window: Window,
    write_cost: WriteCost,
    dataless: Dataless,
    solitude: Solitude,
    /// `u64::MAX` for none.
    deadline: u64,
    slices: u16,
    draining: bool,
    /// The latest turn went to a claim, so it released nothing.
    served_claim: bool,
    /// What follows from `settings`, worked out once.
    passes_everything: bool,
    has_targets: bool,
    shares_time: bool,
    /// There is a cap, a target or the pacing of writes.
    has_limits: bool,
}

impl<Q: Fifo, S: DerefMut<Target = [Seat<Q>]>> Scheduler<Q, S> {
    /// Creates a scheduler with the default settings.
    pub fn new(seats: S) -> Self {
        let settings = Settings::default();
        Self {
            seats,
            settings,
            lanes: PerClass::default(),
            guards: Default::default(),
            shares: Shares::new(&settings),
            window: Window::default(),
            write_cost: WriteCost::default(),
            dataless: Dataless::default(),
            solitude: Solitude::default(),
            deadline: u64::MAX,
            slices: 0,
            draining: false,
            served_claim: false,
            passes_everything: false,
            has_targets: false,
            shares_time: false,
            has_limits: false,
        }
    }

    /// The settings in force.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Changes the settings.
    pub fn configure(&mut self, now: u64, settings: Settings) {
        let old = core::mem::replace(&mut self.settings, settings);
        if (old.policy, old.weights) != (settings.policy, settings.weights) {
            self.shares = Shares::new(&settings);
        }
        for class in Class::ALL {
            self.lanes[class].bps.set(now, settings.max_bps[class]);
            self.lanes[class].iops.set(now, settings.max_iops[class]);
        }
        for (guard, target) in self.guards.iter_mut().zip(settings.latency_target_us.0) {
            guard.set_target(target);
        }
        let software = settings.enforcement == Enforcement::Software;
        let window = settings.window_kb.map(|kb| u64::from(kb.max(1)) * 1024);
        self.window
            .fix(now, if software { window } else { Some(u64::MAX) });
        self.passes_everything = settings.passes_everything();
        self.has_targets = self.guards.iter().any(|guard| guard.target() != 0);
        self.shares_time = software && settings.policy == Policy::Time;
        let has_caps = Class::ALL
            .into_iter()
            .any(|class| settings.is_capped(class));
        self.has_limits = has_caps || self.has_targets || self.shares_time;
        if !self.shares_time {
            self.write_cost = WriteCost::default();
        }
    }

    /// Who may skip the scheduler.
    pub fn bypass(&self) -> Bypass {
        if self.passes_everything {
            return Bypass::EVERYBODY;
        }
        self.lone_tenant().map_or(Bypass::NOBODY, Bypass::only)
    }

    /// Notes that the drive has had no command for a while. It ends the bypass of a lone tenant,
    /// so that a later one need not wait to find out whether the first is still there.
    pub fn idle(&mut self, now: u64) {
        self.solitude.idle(now);
    }

    /// When [`Self::release`] must be called even if nothing completes.
    pub fn deadline(&self) -> Option<u64> {
        (self.deadline != u64::MAX).then_some(self.deadline)
    }

    /// How many requests are held, not counting parked ones.
    pub fn held(&self) -> u32 {
        let lanes = self.lanes.0.iter();
        lanes.fold(0, |sum, lane| sum.saturating_add(lane.backlog.requests()))
    }

    /// Whether a request or a claim waits for its turn.
    #[inline]
    pub fn has_waiting(&self) -> bool {
        !self.waiting().is_empty()
    }

    #[inline(always)]
    fn waiting(&self) -> Classes {
        Classes::such_that(|class| self.lanes[class].backlog.held != 0)
    }

    /// While draining, everything is released and refilled regardless of caps and window.
    pub fn set_draining(&mut self, draining: bool) {
        self.draining = draining;
    }

    /// Whether [`Self::refill`] should be called.
    pub fn wants_refill(&self) -> bool {
        Class::ALL.into_iter().any(|class| {
            let backlog = &self.lanes[class].backlog;
            backlog.has_hungry() && backlog.wants_refill(self.tag_budget(class))
        })
    }

    /// Names a seat to resubmit one parked bio of, and the tenant to submit it as.
    pub fn refill(&mut self) -> Option<(usize, Tenant)> {
        let id = Class::ALL.into_iter().find_map(|class| {
            let budget = self.tag_budget(class);
            self.lanes[class].backlog.refill(&mut self.seats, budget)
        })?;
        Some((id.into(), self.seats.get(usize::from(id))?.tenant))
    }

    /// Whether a request of `tenant` that cannot be parked should wait before it takes a tag.
    pub fn has_its_tags(&self, tenant: Tenant) -> bool {
        let class = tenant.class();
        let quota = self.lanes[class].backlog.quota(self.tag_budget(class));
        seat::of(&self.seats, tenant).is_some_and(|seat| seat.requests() >= quota.max(1))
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
        let guard = self.guards.get(class.index());
        self.lanes[class].stats(guard.is_some_and(Guard::is_unmet))
    }

    /// The window in force.
    pub fn window_bytes(&self) -> u64 {
        self.window.bytes()
    }

    /// The bytes and the commands that count against the window.
    #[allow(dead_code, reason = "tests check that none is lost")]
    pub fn window_use(&self) -> (u64, u32) {
        self.window.usage()
    }

    /// The cost of a written byte in force, in percent of a read one.
    pub fn write_cost_percent(&self) -> u32 {
        self.settings
            .write_cost
            .unwrap_or(self.write_cost.percent())
    }

    /// The latency of a small command on the idle drive in nanoseconds, or 0 if not yet known.
    pub fn unloaded_latency(&self) -> u64 {
        self.window.unloaded.least()
    }

    /// The tenant that has the drive to itself and no cap.
    #[inline]
    fn lone_tenant(&self) -> Option<Tenant> {
        let tenant = self.solitude.lone_tenant();
        tenant.filter(|tenant| !self.settings.is_capped(tenant.class()))
    }

    /// Whether [`Self::is_open`] can hold for any class.
    #[inline(always)]
    fn may_be_open(&self) -> bool {
        self.draining || self.passes_everything || self.solitude.lone_tenant().is_some()
    }

    /// Whether nothing of `class` has any reason to wait.
    #[inline]
    fn is_open(&self, class: Class) -> bool {
        self.draining
            || self.passes_everything
            || self
                .lone_tenant()
                .is_some_and(|tenant| tenant.class() == class)
    }

    /// How many requests `class` may hold while it has work parked.
    fn tag_budget(&self, class: Class) -> u32 {
        if self.is_open(class) {
            return u32::MAX;
        }
        let busy = self
            .lanes
            .0
            .iter()
            .filter(|lane| lane.backlog.busy_seats != 0);
        part(TAG_BUDGET, busy.count() as u32)
    }
}
