// SPDX-License-Identifier: GPL-2.0

//! The planner. Once a period it turns the queues' counters into a plan: everybody's share, the
//! window, the slice, and whose turn it is.

mod base;
mod decision;
mod measure;
mod model;
mod promise;
mod publish;
mod target;
mod tree;
mod window;
mod write_cost;

pub use decision::Decision;

use super::{
    bypass::Bypass,
    class::Class,
    device::Device,
    group,
    io::Platform,
    math::{narrow, power_of_two, scale, signed, MICROSECOND, MILLISECOND, ONE, PAGE, SECOND},
    queue::Queue,
    settings::{Enforcement, Settings},
    tenant::Tenant,
    usage::Usage,
};
use measure::{Measurements, Period};
use promise::{Standing, Turn, MOST_TURNS, SURPLUS_TURNS};
use target::Targets;
use tree::{Tree, LINGER, MEMORY_TURNS};
use window::{Reach, NO_LIMIT};

/// A period is at least this long for each group, which bounds the planner's part of a CPU.
const TIME_FOR_GROUP: u64 = 10 * MICROSECOND;

/// While nobody takes turns, a period has this many commands, within these bounds.
const CALM_COMMANDS: u64 = 512;
const CALM_PERIOD: (u64, u64) = (8 * MILLISECOND, 64 * MILLISECOND);

/// The part of the scheduler under its own lock.
pub struct Planner<P: Platform> {
    settings: Settings,
    tree: Tree<P>,
    measured: Measurements,
    targets: Targets,
    usage: Usage,
    decision: Decision,
    /// When the period began, unless the planner sleeps.
    since: Option<u64>,
    /// The window is less than wide.
    is_narrowed: bool,
    /// When the drive will have worked off what a wider window has let in.
    settled: u64,
    /// Somebody who lags is near the limit of its promise.
    takes_turns: bool,
    /// How many turns the pause has lasted.
    paused_turns: u64,
    /// The tenant that has the drive to itself.
    lone: Option<Tenant>,
    /// Until when somebody whom the tree does not show counts as present.
    company_until: u64,
    is_draining: bool,
}

impl<P: Platform> Planner<P> {
    pub(super) fn new(device: &Device<P>) -> Option<Self> {
        let mut this = Self {
            settings: Settings::default(),
            tree: Tree::new()?,
            measured: Measurements::default(),
            targets: Targets::default(),
            usage: Usage::default(),
            decision: Decision::default(),
            since: None,
            is_narrowed: false,
            settled: 0,
            takes_turns: false,
            paused_turns: 0,
            lone: None,
            company_until: 0,
            is_draining: false,
        };
        this.configure(device, 0, Settings::default());
        Some(this)
    }

    /// The settings in force.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The plan in force.
    pub fn decision(&self) -> &Decision {
        &self.decision
    }

    /// The cost of a written byte in force, in percent of a read one.
    pub fn write_cost_percent(&self) -> u32 {
        let learned = || narrow(scale(self.measured.model.write_cost(), 100, ONE));
        self.settings.write_cost.unwrap_or_else(learned)
    }

    /// Whether the latency target of `class` has been found impossible.
    pub fn is_target_unmet(&self, class: Class) -> bool {
        self.targets.is_unmet(class)
    }

    pub(super) fn is_draining(&self) -> bool {
        self.is_draining || self.settings.passes_everything()
    }

    pub(super) fn set_draining(&mut self, is_draining: bool) {
        self.is_draining = is_draining;
    }

    pub(super) fn bypass(&self) -> Bypass {
        match self
            .lone
            .filter(|lone| !self.settings.is_capped(lone.class()))
        {
            _ if self.settings.passes_everything() => Bypass::EVERYBODY,
            Some(lone) => Bypass::only(lone),
            None => Bypass::NOBODY,
        }
    }

    pub(super) fn configure(&mut self, device: &Device<P>, now: u64, settings: Settings) {
        if settings.latency_target_us != self.settings.latency_target_us {
            self.targets = Targets::default();
        }
        self.settings = settings;
        for (class, group) in Class::ALL.into_iter().zip(device.groups.iter()) {
            group.bytes.set(now, settings.max_bps[class]);
            group.requests.set(now, settings.max_iops[class]);
            device.plan.targets[class]
                .set(u64::from(settings.latency_target_us[class]) * MICROSECOND);
        }
        if self.since.is_none() {
            self.tree.weigh(&settings, 1, u64::MAX, 1);
            self.tree.fill();
            self.tree.begin_period();
            self.decide(now, &Standing::default(), 0);
        }
        self.publish(device, now, 1);
    }

    /// When the next plan is due, unless the planner sleeps.
    pub(super) fn due(&self) -> Option<u64> {
        Some(self.since?.saturating_add(self.decision.period))
    }

    pub(super) fn is_due(&self, now: u64) -> bool {
        self.due().is_some_and(|due| now >= due)
    }

    /// Begins a period if the planner sleeps, and then returns when that ends.
    pub(super) fn wake(&mut self, now: u64) -> Option<u64> {
        if self.since.is_some() {
            return None;
        }
        if self.lone.take().is_some() {
            self.company_until = now.saturating_add(LINGER);
        }
        (self.since, self.decision.period) = (Some(now), self.measured.model.turn());
        self.due()
    }

    /// Takes the counters of a queue.
    pub(super) fn collect(&mut self, device: &Device<P>, now: u64, queue: &mut Queue<P>) {
        let tree = core::cell::RefCell::new(&mut self.tree);
        let report = |slot, usage: &_| {
            if let Some(node) = tree.borrow_mut().get_mut(slot) {
                node.usage.add(usage);
                node.seen = now;
            }
        };
        let admit = |tenant: Tenant| {
            let slot = device
                .find(tenant)
                .is_none()
                .then(|| tree.borrow_mut().admit(now, tenant))
                .flatten();
            let common = device.groups.get(group::common(tenant.class()));
            let place = slot.and_then(|slot| device.groups.get(slot).zip(device.keys.get(slot)));
            if let Some(((group, key), common)) = place.zip(common) {
                // It goes on from where it was, so that a new process earns nothing.
                group.vtime.set(common.vtime.get());
                group.price.set(common.price.get());
                group.capped_by.set(common.capped_by.get());
                key.set(group::key(tenant));
            }
        };
        self.usage.add(&queue.collect(device, now, report, admit));
    }

    /// Ends the period, and plans the next.
    pub(super) fn plan(&mut self, device: &Device<P>, now: u64) -> Decision {
        let period = now.saturating_sub(self.since.unwrap_or(now)).max(1);
        let usage = core::mem::take(&mut self.usage);
        self.tree.expire(now, |slot| {
            device.keys.get(slot).map_or((), |key| key.set(0))
        });
        let memory = MEMORY_TURNS * self.measured.model.turn();
        self.tree.weigh(
            &self.settings,
            period,
            now.saturating_sub(period.max(memory)),
            memory,
        );
        self.tree.fill();
        let ended = Period {
            end: now,
            length: period,
            was_paused: self.decision.is_paused,
            was_limited: self.is_narrowed || self.decision.is_paused,
            took_turns: self.takes_turns,
        };
        let may_probe = !self.is_draining();
        self.measured
            .learn(device, &self.tree, &usage, ended, may_probe);
        self.forgive(device);

        let (model, turn) = (&self.measured.model, self.whose_turn(&usage, now));
        let standing = promise::judge(&mut self.tree, device, model, now, period, turn);
        let in_force = self.is_narrowed && now > self.settled;
        let may_narrow = self.decision.window > PAGE.into();
        let must_widen = standing.keeping_up > Some(signed(model.turn()));
        self.targets
            .learn(&usage, now, in_force, may_narrow, must_widen);
        let [reads, writes] = usage.traffic();
        self.decide(
            now,
            &standing,
            scale(period, CALM_COMMANDS, reads.plus(writes).commands),
        );
        self.publish(device, now, usage.queues.max(1));

        self.lone = self.find_lone(now);
        self.since = (usage.queues != 0).then_some(now);
        self.tree.begin_period();
        self.decision
    }

    /// The only tenant that has been seen lately, if there is just one.
    fn find_lone(&self, now: u64) -> Option<Tenant> {
        let mut tenants = self.tree.iter().filter_map(|(_, node)| node.tenant);
        let lone = tenants.next().filter(|_| tenants.next().is_none())?;
        (now >= self.company_until).then_some(lone)
    }

    /// Who has had the drive in the period that has ended.
    fn whose_turn(&self, usage: &Usage, now: u64) -> Turn {
        let model = &self.measured.model;
        let may_be_writing = model.has_cache && self.measured.is_writing(now) || model.stalls();
        match self.decision.is_paused || self.decision.is_probing {
            _ if self.paused_turns > 1 && usage.busy == 0 && !may_be_writing => Turn::Laggards,
            true => Turn::Changing,
            false => Turn::Everybody,
        }
    }

    /// While nobody waits, nobody is left in debt.
    fn forgive(&self, device: &Device<P>) {
        if self.tree.root().usage.held == 0 {
            let groups = self
                .tree
                .iter()
                .filter(|(_, node)| node.is_leaf && node.is_active);
            for group in groups.filter_map(|(slot, _)| device.groups.get(slot)) {
                device.clock.0.advance(group.vtime.get());
            }
        }
    }

    /// Sets the window and the slice. A latency `target` scales them.
    fn size_window(&mut self, standing: &Standing, target: Option<u64>) -> (u64, u64) {
        let model = &mut self.measured.model;
        // Where garbage collection stalls the drive, no window gives a short tail.
        let may_narrow = standing.keeping_up.is_some() && model.is_measured && !model.stalls();
        let target = target.filter(|_| may_narrow);
        let reach = match standing.light_rank.filter(|_| may_narrow) {
            _ if target.is_some() => Reach::Narrow,
            Some(rank) if rank > standing.heavy_rank => Reach::Narrow,
            Some(_) => Reach::Medium,
            None => Reach::Wide,
        };
        self.is_narrowed = reach != Reach::Wide;
        let slice = window::slice(model, reach);
        model.cut_to(slice);
        let window = match self.settings.window_kb {
            Some(kb) => u64::from(kb) << 10,
            None => window::window(model, reach, target.unwrap_or(ONE)),
        };
        let window = window.clamp(PAGE.into(), NO_LIMIT);
        (window, slice.min(power_of_two(window / 2)).max(PAGE.into()))
    }

    /// Plans the next period. `calm` is how long [`CALM_COMMANDS`] have lately taken.
    fn decide(&mut self, now: u64, standing: &Standing, calm: u64) {
        let target = self.targets.scale(now);
        let shares = self.settings.enforcement == Enforcement::Software || target.is_some();
        let (window, slice) = match shares {
            true => self.size_window(standing, target),
            false => (NO_LIMIT, NO_LIMIT),
        };
        let (measured, model) = (&self.measured, &self.measured.model);
        let is_measuring = measured.is_probing() || measured.weighs_writes();
        let may_pause = shares && !is_measuring && model.parallelism != 0;
        let is_paused = may_pause && standing.calls_for_pause() && self.paused_turns < MOST_TURNS;
        self.paused_turns = if is_paused { self.paused_turns + 1 } else { 0 };
        let is_near = standing.lagging > Some(-signed(SURPLUS_TURNS / 2 * model.turn()));
        self.takes_turns = shares && standing.keeping_up.is_some() && is_near;

        let is_learning = !model.is_measured && self.tree.root().usage.held != 0;
        let period = match target.is_some() || self.takes_turns || is_measuring || is_learning {
            true => model.turn(),
            false => model.turn().max(calm.clamp(CALM_PERIOD.0, CALM_PERIOD.1)),
        };
        let period = period.max(self.tree.len() as u64 * TIME_FOR_GROUP);
        if window < self.decision.window - self.decision.window / 16 || measured.is_probing() {
            self.settled = now.saturating_add(2 * period + period / 2);
        }
        // A cache would take in one turn what keeps the dies busy through the pause after it.
        let paces = self.takes_turns
            && model.has_cache
            && model.write_rate != 0
            && measured.is_writing(now);
        let drained = scale(model.write_rate, period - period / 16, SECOND).max(1);
        self.decision = Decision {
            period,
            window,
            slice,
            parallelism: model.parallelism,
            read_rate: model.read_rate(),
            write_rate: model.write_rate,
            base: model.bases[0],
            deficit: standing.lagging.unwrap_or(0),
            is_paused,
            is_probing: measured.is_probing(),
            write_room: measured
                .holds_writes()
                .then_some(0)
                .or(paces.then_some(drained)),
        };
    }

    fn publish(&self, device: &Device<P>, now: u64, queues: u64) {
        let (decision, model) = (&self.decision, &self.measured.model);
        publish::plan(
            device,
            decision,
            &self.settings,
            model,
            self.tree.rate(),
            queues,
        );
        publish::groups(device, decision, &self.tree, now, queues);
    }
}
