// SPDX-License-Identifier: GPL-2.0

//! Judges promises, and searches for settings that keep them.

use super::{
    floor::{self, Floor},
    load::Load,
    model::{forecast, iops_alone, Beyond, Limit, Outcome},
    profile::{Op, Profile},
};
use crate::units::Rate;
use anyhow::{ensure, Result};
use qos_core::{Class, Enforcement, PerClass, Policy, Settings};
use serde::Serialize;
use std::collections::HashMap;

const WEIGHTED: [Class; 3] = [Class::High, Class::Medium, Class::Low];
const MAX_WEIGHT: f64 = 256.0;

/// Enough to get from the default weights to any others.
const ROUNDS: usize = 24;

/// A search makes hundreds of predictions, each in a time that grows with the tenants.
pub const MOST_TENANTS: usize = 500;

/// The widest window that is tried, in KiB.
const WIDEST: u32 = 1 << 16;

/// What is promised.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Measure {
    /// At least so many bytes a second.
    MinBps,
    /// At least so many requests a second.
    MinIops,
    /// A 99th percentile of at most so many microseconds.
    MaxP99Us,
}

/// One promise to one tenant, beside the prediction.
#[derive(Clone, Debug, Serialize)]
pub struct Verdict {
    /// The tenant, as it was typed.
    pub tenant: String,
    /// Its class.
    #[serde(skip)]
    pub class: Class,
    /// The unit of the next two.
    pub measure: Measure,
    /// The promise.
    pub promised: f64,
    /// The prediction.
    pub predicted: f64,
    /// Whether that is good enough.
    pub kept: bool,
    /// Why the tenant gets no more.
    pub limit: Limit,
}

impl Verdict {
    /// Above 1 for a promise that is broken.
    fn strain(&self) -> f64 {
        match self.measure {
            Measure::MaxP99Us => self.predicted / self.promised,
            _ => self.promised / self.predicted,
        }
    }
}

fn verdicts(
    load: &Load,
    min: Option<Rate>,
    [slowest, latest]: [Outcome; 2],
) -> impl Iterator<Item = Verdict> {
    let min = min.map(|min| match min {
        Rate::Bps(bps) => (Measure::MinBps, bps, slowest.bps, slowest.limit),
        Rate::Iops(iops) => (Measure::MinIops, iops, slowest.iops, slowest.limit),
    });
    let latency = load.latency.map(|latency| {
        (
            Measure::MaxP99Us,
            latency.as_micros() as f64,
            latest.p99_us,
            latest.limit,
        )
    });
    let verdict = |(measure, promised, predicted, limit)| {
        let (tenant, class) = (load.text.clone(), load.class);
        let verdict = Verdict {
            tenant,
            class,
            measure,
            promised,
            predicted,
            kept: false,
            limit,
        };
        // A tenant may be promised just what it asks for.
        Verdict {
            kept: verdict.strain() <= 1.001,
            ..verdict
        }
    };
    [min.map(verdict), latency.map(verdict)]
        .into_iter()
        .flatten()
}

/// Tenants, on a drive that is taken to be slower than it was measured.
pub struct Problem {
    profile: Profile,
    loads: Vec<Load>,
    /// One for each load.
    floors: Vec<Floor>,
    /// The loads after so many stand for floors that are promised already.
    tenants: usize,
    headroom: f64,
}

/// Settings, and what becomes of the promises under them.
pub struct Plan {
    /// The settings.
    pub settings: Settings,
    /// Each promise.
    pub verdicts: Vec<Verdict>,
}

impl Plan {
    /// Whether every promise holds.
    pub fn is_kept(&self) -> bool {
        self.verdicts.iter().all(|verdict| verdict.kept)
    }

    /// The factor by which each class's weight should grow: 1 unless it lacks a share.
    fn raises(&self) -> PerClass<f64> {
        let mut raises = PerClass(Class::ALL.map(|_| 1f64));
        for verdict in &self.verdicts {
            if !verdict.kept && verdict.limit.holds() {
                let raise = &mut raises[verdict.class];
                *raise = raise.max(verdict.strain().min(4.0) * 1.05);
            }
        }
        raises
    }

    /// How badly the promises are broken. Squares make an even shortfall the least bad.
    fn damage(&self) -> f64 {
        self.verdicts
            .iter()
            .map(|verdict| verdict.strain().max(1.0).ln().powi(2))
            .sum()
    }
}

impl Problem {
    /// `headroom` is the part of the drive's speed that is not counted on.
    pub fn new(profile: &Profile, loads: &[Load], headroom: f64) -> Self {
        Self {
            profile: profile.less(headroom),
            loads: loads.to_vec(),
            floors: vec![Floor::default(); loads.len()],
            tenants: loads.len(),
            headroom,
        }
    }

    /// Keeps room for a `floor` that is promised already, to one whose requests are as in `load`.
    pub fn reserve(&mut self, load: Load, floor: Floor) -> Result<()> {
        let cost = self.profile.response(load.op, load.size)?.cost;
        let most = floor.requests(load.size).max(floor.share / cost);
        self.loads.push(Load {
            rate: Some(Rate::Iops(most)),
            ..load
        });
        self.floors.push(floor);
        Ok(())
    }

    /// Gives each tenant that names a cgroup or a volume a floor for its `min`, beside the one that
    /// it has in `given`. Returns the floors of all tenants.
    pub fn secure(&mut self, given: &[Floor]) -> Result<Vec<Floor>> {
        let tenants = self.loads.iter().zip(&mut self.floors).take(self.tenants);
        for (index, (load, floor)) in tenants.enumerate() {
            *floor = given.get(index).copied().unwrap_or_default();
            if let Some(min) = load.min.filter(|_| load.group().is_some()) {
                floor.raise(min, load.size);
            }
        }
        if self.floors.iter().take(self.tenants).any(Floor::exists) {
            self.secure_shallow()?;
        }
        Ok(self.floors[..self.tenants].to_vec())
    }

    /// One with too few requests to use a share keeps that share of its own speed, and needs more.
    fn secure_shallow(&mut self) -> Result<()> {
        let outcomes = self.under_flood(&Settings::default(), Op::Read, Beyond::Nothing)?;
        for ((load, floor), outcome) in self.loads.iter().zip(&mut self.floors).zip(outcomes) {
            let least = load.min.map_or(0.0, |min| min.requests(load.size));
            if floor.exists()
                && outcome.limit == Limit::Depth
                && outcome.iops * crate::PROMISE < least
            {
                let eager = Load {
                    rate: None,
                    ..load.clone()
                };
                let share = least / iops_alone(&self.profile, &eager)? / crate::PROMISE;
                floor.share = floor.share.max((share * 100.0).ceil().min(100.0) / 100.0);
            }
        }
        Ok(())
    }

    /// Whether there are too many tenants and floors to search for settings.
    pub fn is_too_large(&self) -> bool {
        self.loads.len() > MOST_TENANTS
    }

    /// The weighted classes that have no tenant, and so are taken to flood the drive.
    fn flooding(&self) -> impl Iterator<Item = Class> + '_ {
        let tenants = &self.loads[..self.tenants];
        let is_empty = |class: &Class| tenants.iter().all(|load| load.class != *class);
        WEIGHTED.into_iter().filter(is_empty)
    }

    /// Whether a flood of writes, of which the profile says nothing, could break a promise.
    pub fn ignores_writes(&self) -> bool {
        !self.profile.has(Op::Write)
            && self.flooding().next().is_some()
            && self.loads.iter().any(|load| load.latency.is_some())
    }

    /// A floor must hold against a flood even where every class has its tenants.
    fn under_flood(&self, settings: &Settings, op: Op, beyond: Beyond) -> Result<Vec<Outcome>> {
        let mut classes: Vec<_> = self.flooding().collect();
        if classes.is_empty() && beyond == Beyond::Nothing {
            classes.push(Class::Low);
        }
        let floods = classes.into_iter().map(|class| Load::flood(class, op));
        let loads: Vec<_> = self.loads.iter().cloned().chain(floods).collect();
        Ok(forecast(&self.profile, settings, &loads, &self.floors, beyond)?.0)
    }

    /// What each load gets in the floods that are worst for its throughput, and for its tail.
    fn at_worst(&self, settings: &Settings, beyond: Beyond) -> Result<Vec<[Outcome; 2]>> {
        let outcomes = self.under_flood(settings, Op::Read, beyond)?;
        let mut worst: Vec<_> = outcomes.into_iter().map(|it| [it; 2]).collect();
        let has_flood = self.flooding().next().is_some() || beyond == Beyond::Nothing;
        if self.profile.has(Op::Write) && has_flood {
            let others = self.under_flood(settings, Op::Write, beyond)?;
            for ([slowest, latest], other) in worst.iter_mut().zip(others) {
                if other.iops < slowest.iops {
                    *slowest = other;
                }
                if other.p99_us > latest.p99_us {
                    *latest = other;
                }
            }
        }
        Ok(worst)
    }

    /// What becomes of each promise under `settings`, in the flood that is worse for it.
    pub fn judge(&self, settings: Settings) -> Result<Plan> {
        let mut worst = self.at_worst(&settings, Beyond::ByWeight)?;
        let (mut costs, mut taken) = (Vec::new(), 0.0);
        for (load, floor) in self.loads.iter().zip(&self.floors) {
            let cost = self.profile.response(load.op, load.size)?.cost;
            taken += floor.part(load.size, cost);
            costs.push(cost);
        }
        // The weights of cgroups are not known here, so a floor has to do without them.
        if taken != 0.0 {
            let bare = self.at_worst(&settings, Beyond::Nothing)?;
            for ((worst, bare), floor) in worst.iter_mut().zip(bare).zip(&self.floors) {
                if floor.exists() && bare[0].iops < worst[0].iops {
                    worst[0] = bare[0];
                }
            }
        }

        let mut all = Vec::new();
        for (index, (load, floor)) in self.loads.iter().zip(&self.floors).enumerate() {
            let [mut slowest, latest] = worst[index];
            // A floor of the configuration's is a promise too, as far as its tenant asks for it.
            let asked = load.rate.map_or(f64::INFINITY, |it| it.requests(load.size));
            let mut min = load
                .min
                .or(floor.rate.filter(|it| it.requests(load.size) <= asked));
            if min.is_none() && floor.share != 0.0 {
                min = Some(Rate::Iops(floor.share / costs[index]));
                slowest.iops = floor.share / costs[index] * floor::in_force(taken);
                slowest.limit = Limit::Share;
            }
            all.extend(verdicts(load, min, [slowest, latest]));
        }
        Ok(Plan {
            settings,
            verdicts: all,
        })
    }

    /// From the default weights, raises those of classes that fall short for lack of a share.
    fn weigh(&self, mut settings: Settings) -> Result<Plan> {
        let mut weights = PerClass(settings.weights.0.map(f64::from));
        let mut best = self.judge(settings)?;
        let mut raises = best.raises();
        // Weights that cannot do it soon come round again.
        let mut tried = HashMap::from([(settings.weights.0, raises)]);
        for _ in 0..ROUNDS {
            if WEIGHTED.iter().all(|&class| raises[class] == 1.0) {
                break;
            }
            for class in WEIGHTED {
                weights[class] *= raises[class];
            }
            let excess = WEIGHTED
                .iter()
                .map(|&class| weights[class] / MAX_WEIGHT)
                .fold(1.0, f64::max);
            for class in WEIGHTED {
                weights[class] = (weights[class] / excess).max(1.0);
                settings.weights[class] = weights[class].round() as u32;
            }
            if let Some(&known) = tried.get(&settings.weights.0) {
                raises = known;
                continue;
            }
            let plan = self.judge(settings)?;
            raises = plan.raises();
            tried.insert(settings.weights.0, raises);
            if plan.damage() < best.damage() {
                best = plan;
            }
        }
        Ok(best)
    }

    /// Settings that keep the promises or else come closest. Caps stay as they are in `current`.
    pub fn solve(&self, current: Settings) -> Result<Plan> {
        ensure!(
            !self.is_too_large(),
            "settings can be found for up to {MOST_TENANTS} tenants, and these are {}; \
             `predict` and `admit` take any number",
            self.loads.len()
        );
        let mut settings = Settings {
            // Only this policy makes a flood of writes pay for what it takes.
            policy: Policy::Time,
            enforcement: Enforcement::Software,
            weights: Settings::default().weights,
            latency_target_us: PerClass::default(),
            window_kb: None,
            ..current
        };
        for class in [Class::Urgent, Class::High, Class::Medium] {
            let promises = self
                .loads
                .iter()
                .filter(|load| load.class == class)
                .filter_map(|load| load.latency);
            if let Some(latency) = promises.min() {
                settings.latency_target_us[class] =
                    (latency.as_micros() as f64 * (1.0 - self.headroom)).max(1.0) as u32;
            }
        }

        // A fixed window also serves promises that a target cannot keep.
        let mut best = self.weigh(settings)?;
        if best.is_kept() {
            return Ok(best);
        }
        let narrower = |kib: &u32| Some(kib * 3 / 16 * 4).filter(|&kib| kib != 0);
        for window in std::iter::successors(Some(WIDEST), narrower) {
            let plan = self.weigh(Settings {
                window_kb: Some(window),
                ..settings
            })?;
            // No control loop corrects a fixed window, so it is a step narrower than need be.
            if best.is_kept() {
                return Ok(if plan.is_kept() { plan } else { best });
            }
            if plan.is_kept() || plan.damage() < best.damage() * 0.9 {
                best = plan;
            }
        }
        Ok(best)
    }
}
