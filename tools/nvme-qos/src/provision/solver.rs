// SPDX-License-Identifier: GPL-2.0

//! Judges promises, and searches for settings that keep them.

use super::{
    load::Load,
    model::{predict, Limit, Outcome},
    profile::{Op, Profile},
};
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

fn verdicts(load: &Load, outcome: &Outcome) -> impl Iterator<Item = Verdict> {
    use crate::units::Rate;
    let min = load.min.map(|min| match min {
        Rate::Bps(bps) => (Measure::MinBps, bps, outcome.bps),
        Rate::Iops(iops) => (Measure::MinIops, iops, outcome.iops),
    });
    let latency = load.latency.map(|latency| {
        (
            Measure::MaxP99Us,
            latency.as_micros() as f64,
            outcome.p99_us,
        )
    });
    let verdict = |(measure, promised, predicted)| {
        let (tenant, class, limit) = (load.text.clone(), load.class, outcome.limit);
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
            headroom,
        }
    }

    /// The weighted classes that have no tenant, and so are taken to flood the drive.
    fn flooding(&self) -> impl Iterator<Item = Class> + '_ {
        let is_empty = |class: &Class| self.loads.iter().all(|load| load.class != *class);
        WEIGHTED.into_iter().filter(is_empty)
    }

    /// Whether a flood of writes, of which the profile says nothing, could break a promise.
    pub fn ignores_writes(&self) -> bool {
        !self.profile.has(Op::Write)
            && self.flooding().next().is_some()
            && self.loads.iter().any(|load| load.latency.is_some())
    }

    fn under_flood(&self, settings: &Settings, op: Op) -> Result<Vec<Verdict>> {
        let floods = self.flooding().map(|class| Load::flood(class, op));
        let loads: Vec<_> = self.loads.iter().cloned().chain(floods).collect();
        let outcomes = predict(&self.profile, settings, &loads)?;
        let judged = loads.iter().zip(&outcomes);
        Ok(judged
            .flat_map(|(load, outcome)| verdicts(load, outcome))
            .collect())
    }

    /// What becomes of each promise under `settings`, in the flood that is worse for it.
    pub fn judge(&self, settings: Settings) -> Result<Plan> {
        let mut verdicts = self.under_flood(&settings, Op::Read)?;
        if self.profile.has(Op::Write) && self.flooding().next().is_some() {
            let others = self.under_flood(&settings, Op::Write)?;
            for (verdict, other) in verdicts.iter_mut().zip(others) {
                if other.strain() > verdict.strain() {
                    *verdict = other;
                }
            }
        }
        Ok(Plan { settings, verdicts })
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
            self.loads.len() <= MOST_TENANTS,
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
