// SPDX-License-Identifier: GPL-2.0

//! The planner. Once a period it turns the queues' counters into a plan: everybody's share, the
//! window, the slice, and whose turn it is.

mod balance;
mod base;
mod branches;
mod decision;
mod demand;
mod fill;
mod measure;
mod model;
mod pace;
mod pause;
mod promise;
mod publish;
mod saturation;
mod shares;
mod stats;
mod target;
mod times;
mod tree;
mod window;
mod write_cost;

pub use decision::Decision;
pub use stats::{GroupStats, TreeStats};
pub use times::LINGER;

use super::{
    bypass::Bypass,
    class::{Class, PerClass},
    debt::Debts,
    device::Device,
    io::{ClassStats, Drain, Platform},
    math::{ahead, narrow, scale, signed, MICROSECOND, MILLISECOND, ONE, SECOND},
    queue::Queue,
    rules::{Rules, TARGETS},
    settings::{Enforcement, Policy, Settings},
    tenant::{CgroupId, Owner, Tenant},
    usage::Usage,
};
use demand::Demand;
use measure::{Measurements, Period};
use pause::Pauses;
use promise::Deficits;
use target::Targets;
use times::{MEMORY_TURNS, SURPLUS_TURNS};
use tree::Tree;
use window::{Sizes, NO_LIMIT};

/// While nobody takes turns, a period has this many commands, within these bounds.
const CALM_COMMANDS: u64 = 512;
/// Or this many, if nothing had to wait in the last one.
const UNHELD_COMMANDS: u64 = 8 * CALM_COMMANDS;
const CALM_PERIOD: (u64, u64) = (8 * MILLISECOND, 64 * MILLISECOND);

/// The part of the scheduler under its own lock.
pub struct Planner<P: Platform> {
    settings: Settings,
    tree: Tree<P>,
    measured: P::Boxed<Measurements>,
    targets: P::Boxed<Targets>,
    usage: P::Boxed<Usage>,
    stats: Option<P::Table<GroupStats>>,
    /// In how many periods the tree was crowded.
    crowded: u64,
    decision: Decision,
    /// When the period began, unless the planner sleeps.
    since: Option<u64>,
    /// The window is less than wide.
    is_narrowed: bool,
    /// Somebody who lags is near the limit of its promise.
    takes_turns: bool,
    pauses: Pauses,
    /// Until when writes into a cache are paced.
    paces_until: u64,
    /// The tenant that has the drive to itself.
    lone: Option<Tenant>,
    /// Until when somebody whom the tree does not show counts as present.
    company_until: u64,
    /// A bit for each reason to hold nothing.
    drains: u8,
}

impl<P: Platform> Planner<P> {
    #[inline(never)]
    pub(super) fn new(device: &Device<P>) -> Option<Self> {
        let mut this = Self {
            settings: Settings::default(),
            tree: Tree::new()?,
            measured: P::boxed()?,
            targets: P::boxed()?,
            usage: P::boxed()?,
            stats: None,
            crowded: 0,
            decision: Decision::default(),
            since: None,
            is_narrowed: false,
            takes_turns: false,
            pauses: Pauses::default(),
            paces_until: 0,
            lone: None,
            company_until: 0,
            drains: 0,
        };
        this.configure(device, 0, Settings::default());
        Some(this)
    }

    /// The settings in force.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The window while tenants compete.
    pub fn window_bytes(&self) -> u64 {
        let set = self.settings.window_kb.map(|kb| u64::from(kb) << 10);
        match self.decision.window {
            NO_LIMIT => set.unwrap_or_else(|| window::wide(&self.measured.model, None)),
            window => window,
        }
    }

    /// The cost of a written byte in force, in percent of a read one.
    pub fn write_cost_percent(&self) -> u32 {
        let learned = || narrow(scale(self.measured.model.write_cost(), 100, ONE));
        self.settings.write_cost.unwrap_or_else(learned)
    }

    /// Its part of the counters of `class`. The queues have the rest.
    pub fn stats(&self, class: Class) -> ClassStats {
        ClassStats {
            target_unmet: self.targets.is_unmet(class.index() as u8).into(),
            ..ClassStats::default()
        }
    }

    /// How the rules and the tree stand.
    pub fn tree_stats(&self) -> TreeStats {
        let (rules, targets) = (self.rules(), Class::ALL.len() as u8..TARGETS as u8);
        TreeStats {
            serial: rules.serial,
            rules: rules.len(),
            branches: self.tree.branches.len(),
            crowded: self.crowded,
            floors_percent: self.since.map_or(100, |_| self.tree.floors_percent()),
            targets_unmet: targets.rfold(0, |bits, it| {
                (bits << 1) | u32::from(self.targets.is_unmet(it))
            }),
        }
    }

    /// Whether it has a table for the groups' counts.
    pub fn keeps_stats(&self) -> bool {
        self.stats.is_some()
    }

    /// Takes `table` for them, unless it has one.
    pub fn keep_stats(&mut self, now: u64, table: &mut Option<P::Table<GroupStats>>) {
        if self.stats.is_none() {
            self.stats = table.take();
            self.count(now, 0);
        }
    }

    fn count(&mut self, now: u64, period: u64) {
        if let Some(table) = &mut self.stats {
            stats::count(table, &self.tree, &self.measured.model, now, period);
        }
    }

    /// The counts of each group, once they are kept.
    pub fn group_stats(&self) -> impl Iterator<Item = &GroupStats> + '_ {
        let table = self.stats.as_deref().unwrap_or(&[]);
        let all = self.tree.all().filter_map(|(slot, _)| table.get(slot));
        all.filter(|stats| stats.since != 0)
    }

    fn rules(&self) -> &Rules<P> {
        self.tree.branches.rules()
    }

    fn passes_everything(&self) -> bool {
        self.settings.passes_everything(self.rules().restrict())
    }

    fn is_draining(&self) -> bool {
        self.drains != 0 || self.passes_everything()
    }

    /// Starts or ends the reasons in `mask`. Returns whether that changes anything.
    pub(super) fn drain(&mut self, device: &Device<P>, now: u64, mask: u8, applies: bool) -> bool {
        let was_draining = self.is_draining();
        self.drains = self.drains & !mask | if applies { mask } else { 0 };
        self.set_caps(device, now);
        self.is_draining() != was_draining
    }

    /// A drain passes requests through the caps, but processes go on waiting for them.
    fn set_caps(&mut self, device: &Device<P>, now: u64) {
        let settings = &self.settings;
        let apply = !self.passes_everything() && self.drains & Drain::Removal as u8 == 0;
        device.plan.is_draining.set(self.is_draining().into());
        for (class, limit) in Class::ALL.into_iter().zip(device.limits.iter()) {
            let rate = |rates: &PerClass<u64>| if apply { rates[class] } else { 0 };
            if limit.set_caps(now, rate(&settings.max_bps), rate(&settings.max_iops)) {
                Debts(device).forgive_caps(class.index());
            }
        }
        self.tree.branches.follow_rules(device, now, apply);
        self.tree.bind_all(device);
    }

    /// Forgets a lone tenant, so that the next need not wait to see whether it is still there.
    pub(super) fn note_idle(&mut self) {
        if self.since.is_none() {
            self.lone = None;
        }
    }

    /// Ends a lone tenant's privileges, since another has come.
    pub(super) fn note_company(&mut self, device: &Device<P>, now: u64) {
        if self.lone.take().is_none() {
            return;
        }
        self.company_until = now.saturating_add(LINGER);
        // The window may be open for its backlog.
        if self.decision.window == NO_LIMIT {
            self.decide(now, &Demand::default(), &Deficits::default(), 0, None);
            self.publish(device, now, 0);
        }
    }

    /// The tenant that has the drive to itself, unless a cap holds it or company would go unseen.
    pub(super) fn lone(&self) -> Option<Tenant> {
        let is_free = |&lone: &Tenant| self.tree.is_uncapped(lone) && !self.passes_everything();
        self.lone.filter(is_free)
    }

    pub(super) fn bypass(&self) -> Bypass {
        match self.lone() {
            _ if self.passes_everything() => Bypass::EVERYBODY,
            // Writeback would put all dirty pages in the drive, ahead of the next reader.
            Some(lone) if !matches!(lone.owner(), Owner::Cgroup(_)) => Bypass::only(lone),
            _ => Bypass::NOBODY,
        }
    }

    pub(super) fn configure(&mut self, device: &Device<P>, now: u64, settings: Settings) {
        // What was due under other settings is owed no longer.
        self.tree
            .for_all(|_, node, _| node.balance = Default::default());
        self.settings = settings;
        self.apply(device, now);
    }

    /// Rules change whenever a container starts, so that leaves everybody's balance alone.
    pub(super) fn swap_rules(&mut self, device: &Device<P>, now: u64, rules: &mut Rules<P>) {
        self.tree.branches.swap_rules(rules);
        self.apply(device, now);
    }

    /// Puts the settings and the rules in force.
    fn apply(&mut self, device: &Device<P>, now: u64) {
        let targets = self.settings.latency_target_us.0.into_iter();
        let targets = targets.chain(self.rules().targets());
        for (word, target) in device.plan.targets.iter().zip(targets) {
            let target = u64::from(target) * MICROSECOND;
            if word.get() != target {
                self.targets.reset();
            }
            word.set(target);
        }
        self.set_caps(device, now);
        self.tree.wake_all();
        if self.since.is_none() {
            self.tree.sum_up(1, u64::MAX, 1);
            self.tree.divide(&self.settings, 0);
            self.tree.begin_period();
            self.decide(now, &Demand::default(), &Deficits::default(), 0, None);
        }
        self.publish(device, now, 0);
    }

    /// When the next plan is due, unless the planner sleeps.
    pub(super) fn due(&self) -> Option<u64> {
        Some(self.since?.saturating_add(self.decision.period))
    }

    pub(super) fn is_due(&self, now: u64) -> bool {
        self.due().is_some_and(|due| now >= due)
    }

    /// Begins a period if the planner sleeps.
    pub(super) fn wake(&mut self, now: u64) {
        if self.since.is_none() {
            (self.since, self.decision.period) = (Some(now), self.measured.model.turn());
        }
    }

    /// As [`super::Scheduler::introduce`].
    pub(super) fn introduce(
        &mut self,
        device: &Device<P>,
        now: u64,
        tenant: Tenant,
        lineage: impl Iterator<Item = CgroupId>,
    ) {
        // While the planner sleeps, those who have gone keep their room.
        if self.since.is_none() && self.tree.branches.is_nearly_full() {
            self.tree.expire(device, now);
        }
        if let Some(slot) = self.tree.introduce(device, now, tenant, lineage) {
            self.reset_stats(slot);
        }
    }

    fn reset_stats(&mut self, slot: usize) {
        if let Some(stats) = self.stats.as_mut().and_then(|table| table.get_mut(slot)) {
            *stats = GroupStats::default();
        }
    }

    /// Takes the counters of a queue.
    #[inline(never)]
    pub(super) fn collect(&mut self, device: &Device<P>, now: u64, queue: &mut Queue<P>) {
        let usage = queue.collect(device, now, |tenant, slot, usage| {
            let own = tenant.map(|tenant| self.tree.group_for(device, now, tenant));
            let (slot, is_new) = own.unwrap_or((slot, false));
            if is_new {
                self.reset_stats(slot);
            }
            if let Some(node) = self.tree.get_mut(slot).filter(|node| node.is_leaf) {
                node.usage.add(usage);
                node.seen = now;
                if usage.has_written {
                    node.writes_until = now.saturating_add(LINGER);
                }
            }
            slot
        });
        self.usage.add(&usage);
    }

    /// Ends the period, and plans the next.
    #[inline(never)]
    pub(super) fn plan(&mut self, device: &Device<P>, now: u64) -> Decision {
        let period = now.saturating_sub(self.since.unwrap_or(now)).max(1);
        let mut usage = core::mem::take(&mut *self.usage);
        usage.bypassed = device.bypassed.0.get() != 0 || self.bypass() != Bypass::NOBODY;
        device.bypassed.0.set(0);
        self.tree.is_crowded |= usage.is_crowded;
        self.tree.expire(device, now);
        self.crowded = self.crowded.wrapping_add(self.tree.is_crowded.into());
        let memory = MEMORY_TURNS * self.measured.model.own_turn();
        let recent = now.saturating_sub(period.max(memory));
        self.tree.set_aside_idle(period, recent);
        let model = &mut self.measured.model;
        let interval = scale(model.size, SECOND, model.throughput);
        model.least_turn = self.tree.least_turn(interval);
        self.tree.sum_up(period, recent, memory);
        self.tree.divide(&self.settings, device.plan.capacity.get());
        let ended = Period {
            end: now,
            length: period,
            window: self.decision.window,
            was_paused: self.decision.is_paused,
            was_limited: self.is_narrowed || self.decision.is_paused,
            took_turns: self.paces_until > now,
            had_target: self.targets.goal(device, now).is_some(),
            learns_cost: self.settings.write_cost.is_none(),
            learns_saturation: self.settings.policy == Policy::Time
                && self.settings.window_kb.is_none(),
        };
        let may_probe = !self.is_draining() && self.decision.window != NO_LIMIT;
        let least_size = self.measured.model.saturation.least_size();
        self.measured
            .learn(device, &self.tree, &usage, ended, may_probe);
        if least_size != self.measured.model.saturation.least_size() {
            self.targets.forget_window();
        }
        self.forgive(device);

        let (model, settings) = (&self.measured.model, &self.settings);
        let demand = demand::classify(&mut self.tree, device, model, now, period);
        let conditions = promise::Conditions {
            now,
            period,
            pause: self.pauses.extent(&self.measured, now),
            served: self.pauses.served,
            is_untuned: settings.policy == Policy::Time
                && settings.write_cost.or(settings.window_kb).is_none(),
            is_early: self.measured.needs_room() || !model.is_ready(),
            has_writes: usage.writes_in_drive != 0,
        };
        let deficits = promise::judge(&mut self.tree, model, conditions);
        if self.decision.is_probing || usage.bypassed {
            self.targets.excuse_until(now.saturating_add(period));
        }
        let is_paced = ahead(device.write_room.0.get(), 0) <= 0;
        let conditions = target::Conditions {
            now,
            window: self
                .targets
                .window()
                .filter(|_| is_paced)
                .unwrap_or(self.decision.window),
            usual: window::for_target(model, self.targets.goal(device, now).unwrap_or(u64::MAX)),
            command: model
                .smallest_slice()
                .min(model.size)
                .max(model.saturation.least_size()),
            binds: self.tree.root().usage.held != 0 && self.settings.window_kb.is_none(),
            is_too_narrow: deficits.keeping_up > Some(signed(model.turn())),
        };
        self.targets.learn(device, &usage, conditions);
        self.lone = self.find_lone(now);
        self.since = (usage.queues != 0).then_some(now);
        let [reads, writes] = usage.traffic();
        let commands = match self.tree.root().usage.held {
            0 => UNHELD_COMMANDS,
            _ => CALM_COMMANDS,
        };
        self.decide(
            now,
            &demand,
            &deficits,
            scale(period, commands, reads.plus(writes).commands),
            self.targets.goal(device, now),
        );
        self.publish(device, now, usage.queues);
        let is_alone = self.lone().is_some();
        // No later plan would lift a pace once the planner sleeps.
        let need_pauses = self.paces_until > now && self.since.is_some();
        pace::publish(device, &mut self.tree, now, is_alone, need_pauses);
        self.count(now, period);

        self.tree.begin_period();
        self.decision
    }

    /// The only tenant that has been seen lately, if there is just one.
    fn find_lone(&self, now: u64) -> Option<Tenant> {
        let mut tenants = self.tree.all().filter_map(|(_, node)| node.tenant());
        let lone = tenants.next().filter(|_| tenants.next().is_none())?;
        (now >= self.company_until).then_some(lone)
    }

    /// While nobody waits, nobody is left in debt.
    fn forgive(&self, device: &Device<P>) {
        if self.tree.root().usage.held == 0 {
            let groups = self
                .tree
                .awake()
                .filter(|(_, node)| node.is_leaf && node.is_active);
            for group in groups.filter_map(|(slot, _)| device.groups.get(slot)) {
                device.clock.0.advance(group.vtime.get());
            }
        }
    }

    /// Plans for a host that has requests cut before they come, and reads no smaller than writes.
    #[allow(dead_code, reason = "only the elevator cannot slice")]
    pub fn use_large_slices(&mut self) {
        self.measured.use_large_slices();
    }

    fn size_window(
        &mut self,
        now: u64,
        demand: &Demand,
        deficits: &Deficits,
        target: Option<u64>,
    ) -> Sizes {
        let served = self.pauses.served.and_then(|slot| self.tree.get(slot));
        let conditions = window::Conditions {
            set: self.settings.window_kb.map(|kb| u64::from(kb) << 10),
            target,
            for_target: self.targets.window(),
            served_size: served.filter(|it| it.light_until <= now).map(|it| it.size),
            is_writing: self.measured.is_writing(now),
            needs_room: self.measured.needs_room(),
            takes_turns: self.takes_turns,
        };
        window::choose(&mut self.measured.model, demand, deficits, conditions)
    }

    /// Plans the next period. `calm` is how long the commands of a calm one have lately taken.
    fn decide(
        &mut self,
        now: u64,
        demand: &Demand,
        deficits: &Deficits,
        calm: u64,
        target: Option<u64>,
    ) {
        // A lone tenant's backlog goes to the drive ahead of what bypasses the scheduler.
        let shares = (self.settings.enforcement == Enforcement::Software || target.is_some())
            && (self.since.is_none() || self.bypass() == Bypass::NOBODY);
        self.pauses
            .decide(&self.tree, deficits, &self.measured, shares);
        self.pauses
            .apply(&mut self.tree, deficits, &self.measured, now);
        let (mut window, mut slice) = (NO_LIMIT, NO_LIMIT);
        if shares {
            let sizes = self.size_window(now, demand, deficits, target);
            (window, slice, self.is_narrowed) = (sizes.window, sizes.slice, sizes.is_narrowed);
        }
        let (measured, model) = (&self.measured, &self.measured.model);
        let is_near = deficits.lagging > Some(-signed(SURPLUS_TURNS / 2 * model.turn()));
        self.takes_turns = shares && deficits.keeping_up.is_some() && is_near;

        let is_serving = self.pauses.served.is_some();
        if (self.takes_turns || is_serving) && demand.light_rank.is_some() {
            self.paces_until = now.saturating_add(LINGER);
        }
        let is_learning = !model.is_measured() && self.tree.root().usage.held != 0;
        // A cache takes a period's writes at once, and reads then queue behind them.
        let is_pacing = self.paces_until > now && model.has_cache && measured.is_writing(now);
        let period = match target.is_some() && !self.targets.are_easy()
            || self.takes_turns
            || is_serving
            || self.pauses.is_paused
            || measured.is_measuring()
            || is_learning
        {
            true if measured.is_probing() => model.turn().min(CALM_PERIOD.0),
            true => model.turn(),
            // One who has just caught up may soon lag again, and a target be missed.
            false if deficits.keeping_up > Some(0) || target.is_some() || is_pacing => {
                model.turn().max(CALM_PERIOD.0)
            }
            false => model.turn().max(calm.clamp(CALM_PERIOD.0, CALM_PERIOD.1)),
        };
        if window < self.decision.window / 2 {
            self.targets.excuse_until(now.saturating_add(2 * period));
        }
        // A cache would take in one turn what keeps the dies busy through the pause after it.
        let paces = self.paces_until > now
            && (measured.is_probing() || !measured.holds_reads())
            && model.has_cache
            && model.write_rate != 0;
        let drained = scale(model.write_rate, period - period / 16, SECOND).max(1);
        // Under a target, a write counts as taking half of it, however soon a cache has taken it.
        let for_target = target.filter(|_| model.has_cache && shares);
        let allowed = self.targets.window().unwrap_or(window);
        let for_target = for_target.map(|target| scale(allowed, period, target / 2).max(1));
        self.decision = Decision {
            period,
            window,
            slice: measured
                .sampled_slice(slice)
                .max(window::least_slice(model)),
            parallelism: model.parallelism,
            read_rate: model.read_rate(),
            write_rate: model.write_rate,
            base: model.bases[0],
            deficit: deficits.lagging.unwrap_or(0),
            is_paused: self.pauses.is_paused,
            is_serving,
            is_probing: measured.is_probing(),
            is_crowded: self.tree.is_crowded,
            write_room: measured.holds_writes().then_some(0).or(paces
                .then_some(drained)
                .into_iter()
                .chain(for_target)
                .min()),
        };
    }

    /// `queues` are active. If that is not known, any may be.
    fn publish(&self, device: &Device<P>, now: u64, queues: u64) {
        let (decision, model) = (&self.decision, &self.measured.model);
        let queues = match queues {
            0 => device.mailboxes.len().max(1) as u64,
            _ => queues,
        };
        for (number, goal) in (0..).zip(&device.plan.goals) {
            goal.set(self.targets.goal_of(device, number));
        }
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
