// SPDX-License-Identifier: GPL-2.0

//! Predicts what each tenant gets.
//!
//! For any amount of work in the drive, the profile gives each request's time there. By Little's
//! law, the tenants' rates must then add up to that amount, and the scheduler's rules divide it.
//! The amount is the most that the tenants can fill and the window lets in. Where that leaves a
//! shallow tenant short of its promise, the others pause for a part of the time.

mod pauses;
mod shares;
mod target;
mod window;

use super::{
    currency::{self, PAGE},
    floor::Floor,
    load::Load,
    profile::{Op, Profile, Response},
    ramp::Ramp,
};
use crate::units::Rate;
use anyhow::{ensure, Result};
use qos_core::{Class, Enforcement, PerClass, Policy, Settings};
use serde::Serialize;

/// Well above the error of [`largest`].
const TOLERANCE: f64 = 1e-4;

/// Why a tenant gets no more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Limit {
    /// It asks for no more.
    Rate,
    /// All its requests are in the drive.
    Depth,
    /// Its class is at a cap.
    Cap,
    /// A latency target, of any class, has narrowed the window.
    Target,
    /// It has had its share.
    Share,
}

impl Limit {
    /// Whether requests wait in the scheduler.
    pub fn holds(self) -> bool {
        !matches!(self, Self::Rate | Self::Depth)
    }
}

/// What a tenant gets.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Outcome {
    /// Requests a second.
    pub iops: f64,
    /// Bytes a second.
    pub bps: f64,
    /// The mean latency.
    pub mean_us: f64,
    /// Its 99th percentile.
    pub p99_us: f64,
    /// Why it is no more.
    pub limit: Limit,
}

/// The largest number from 10^-9 to 10^15 of which `holds` is true, if it is of all below that.
fn largest(holds: impl Fn(f64) -> bool) -> f64 {
    let (mut low, mut high) = (1e-9f64, 1e15f64);
    while high > low * (1.0 + TOLERANCE / 100.0) {
        let middle = (low * high).sqrt();
        *if holds(middle) { &mut low } else { &mut high } = middle;
    }
    low
}

#[derive(Clone)]
struct Tenant<'a> {
    load: &'a Load,
    response: Response<'a>,
    /// What the scheduler charges for a request.
    charge: f64,
    /// How many times as long as a read of its size a request keeps the drive.
    slowness: f64,
    /// How many of these requests make one of the load that was asked about.
    slices: f64,
    floor: Floor,
    /// It gets more than its floor where the weights give it more.
    has_weight: bool,
    /// The part of the drive that the two give to it.
    due: f64,
}

/// A tenant while the drive holds some amount of work. Rates are requests a second.
#[derive(Clone, Copy)]
struct Flow<'a> {
    tenant: &'a Tenant<'a>,
    /// Seconds in the drive.
    latency: f64,
    rate: f64,
    limit: Limit,
}

impl Flow<'_> {
    fn class(&self) -> Class {
        self.tenant.load.class
    }

    fn restrict(&mut self, rate: f64, limit: Limit) {
        if rate < self.rate * (1.0 - TOLERANCE) {
            (self.rate, self.limit) = (rate, limit);
        }
    }

    fn in_drive(&self) -> f64 {
        self.rate * self.latency
    }

    fn size(&self) -> f64 {
        self.tenant.load.size.into()
    }
}

fn work_of(flows: &[Flow]) -> f64 {
    flows
        .iter()
        .map(|flow| flow.in_drive() * flow.tenant.response.cost)
        .sum()
}

/// The work of the largest request that no window keeps out. A narrow window slices it.
fn largest_held<'a>(flows: impl Iterator<Item = (&'a Flow<'a>, Limit)>) -> f64 {
    flows
        .filter(|(_, limit)| matches!(limit, Limit::Share | Limit::Cap))
        .map(|(flow, _)| flow.tenant.response.cost)
        .fold(0.0, f64::max)
}

#[derive(Clone)]
struct Model<'a> {
    settings: &'a Settings,
    tenants: Vec<Tenant<'a>>,
    weights: PerClass<f64>,
    /// A class that has any has a latency target.
    has_target: bool,
    /// The greatest slowness of any tenant.
    slowest: f64,
    /// The bytes that the drive works on at once.
    stripe: f64,
    /// The smallest request of those who ask for more than that at once, or 0.
    busy_size: f64,
    /// The steps by which the promise narrows the window, or widens it.
    steps: i8,
}

impl Model<'_> {
    /// How evenly the busy tenants' requests cover the dies, from 0 to 1, for one with smaller
    /// requests. Behind those that take every die, its tail is all the work and no more.
    fn evenness(&self, tenant: &Tenant) -> f64 {
        match f64::from(tenant.load.size) < self.busy_size {
            true => (self.busy_size / self.stripe).min(1.0),
            false => 0.0,
        }
    }

    /// The 99th percentile in the drive. Behind writes, the same work is fewer and longer waits.
    fn tail(&self, tenant: &Tenant, work: f64) -> f64 {
        let Tenant { response, .. } = tenant;
        let lump = self.slowest / tenant.slowness;
        if lump == 1.0 {
            let (usual, behind_all) = (response.p99(work), response.p99(0.0) + work);
            return usual + self.evenness(tenant) * (behind_all - usual);
        }
        let base = response.p99(0.0);
        let wait = lump * (response.p99(work / lump + response.cost) - base);
        response.p99(work).max(base + wait)
    }

    /// What each tenant would take if there were no scheduler.
    fn demands(&self, work: f64) -> Vec<Flow> {
        let demand = |tenant| {
            let &Tenant {
                load, ref response, ..
            } = tenant;
            let latency = response.mean(work);
            let mut flow = Flow {
                tenant,
                latency,
                rate: f64::from(load.depth) / latency,
                limit: Limit::Depth,
            };
            flow.restrict(
                load.rate
                    .map_or(f64::INFINITY, |rate| rate.requests(load.size)),
                Limit::Rate,
            );
            flow
        };
        self.tenants.iter().map(demand).collect()
    }

    fn apply_caps(&self, flows: &mut [Flow], class: Class) {
        let level_for = |cap: u64, each: fn(&Flow) -> f64| {
            if cap == 0 {
                return f64::INFINITY;
            }
            let members = flows.iter().filter(|flow| flow.class() == class);
            let terms = members.map(|flow| {
                let charge = flow.tenant.charge;
                (flow.rate * charge, each(flow) / charge)
            });
            Ramp::new(terms.collect()).level_for(cap as f64)
        };
        let level = level_for(self.settings.max_bps[class], |flow| flow.size())
            .min(level_for(self.settings.max_iops[class], |flow| {
                1.0 / flow.tenant.slices
            }));
        if level.is_finite() {
            for flow in flows.iter_mut().filter(|flow| flow.class() == class) {
                flow.restrict(level / flow.tenant.charge, Limit::Cap);
            }
        }
    }

    /// The flows with at most `work` in the drive, and whether they would put more there.
    fn flows(&self, work: f64) -> (Vec<Flow>, bool) {
        let mut demands = self.demands(work);
        if self.settings.policy != Policy::None {
            for class in Class::ALL {
                self.apply_caps(&mut demands, class);
            }
        }
        let is_full = work_of(&demands) > work;
        if is_full {
            self.share(&mut demands, work);
        }
        (demands, is_full)
    }

    /// What each gets while nobody pauses.
    fn outcomes(&self) -> Vec<Outcome> {
        let widest = largest(|work| {
            let (flows, is_full) = self.flows(work);
            is_full && self.fits_window(&flows, work)
        });
        let work = self.narrowed_for_targets(widest);
        // Just beyond that point it shows what stands in the way.
        let (flows, beyond) = (self.flows(work).0, self.flows(work * (1.0 + TOLERANCE)).0);
        let limit = |(flow, beyond): (&Flow, &Flow)| match (flow.limit, beyond.limit) {
            (_, Limit::Rate | Limit::Depth) => beyond.limit,
            (Limit::Share, _) if work < widest => Limit::Target,
            _ => flow.limit,
        };
        let limited = flows.iter().zip(flows.iter().zip(&beyond).map(limit));
        let most_work = match self.narrow_gain(&flows) {
            Some(_) if self.settings.policy != Policy::None => work,
            _ => work.max(largest_held(limited.clone())),
        };
        let outcome = |(flow, limit): (&Flow, Limit)| {
            // A tenant that is held has all its requests outstanding.
            let mean = if limit.holds() {
                f64::from(flow.tenant.load.depth) / flow.rate
            } else {
                // One who seldom has a request in the drive adds its own to what it finds there,
                // but comes at any time, and so finds a command half done.
                let (response, absence) = (&flow.tenant.response, 1.0 - flow.in_drive().min(1.0));
                response.mean(work + absence * response.cost / 2.0)
            };
            let held_for = if limit.holds() {
                mean - flow.latency
            } else {
                0.0
            };
            let p99 = held_for + self.tail(flow.tenant, most_work);
            Outcome {
                iops: flow.rate,
                bps: flow.rate * flow.size(),
                mean_us: mean * 1e6,
                p99_us: p99 * 1e6,
                limit,
            }
        };
        limited.map(outcome).collect()
    }
}

/// The part of its speed alone that the weights give to each of `loads`, if they are in force.
pub fn due_shares(settings: &Settings, loads: &[Load]) -> Option<Vec<f64>> {
    let dues = dues(settings, loads);
    let shares = loads.iter().map(|load| dues[load.class]);
    (settings.policy != Policy::None).then(|| shares.collect())
}

/// What is due to one tenant of each class.
fn dues(settings: &Settings, loads: &[Load]) -> PerClass<f64> {
    let count = |class| loads.iter().filter(|load| load.class == class).count() as f64;
    let weights = currency::class_weights(settings, |class| count(class) != 0.0);
    let all: f64 = weights.0.iter().sum();
    PerClass(Class::ALL.map(|class| weights[class] / all / count(class).max(1.0)))
}

/// The requests a second that `load` gets with the drive to itself and no cap.
pub fn iops_alone(profile: &Profile, load: &Load) -> Result<f64> {
    Ok(alone(load, &profile.response(load.op, load.size)?))
}

fn alone(load: &Load, response: &Response) -> f64 {
    let depth = f64::from(load.depth);
    let most = (depth / response.mean(depth * response.cost)).min(1.0 / response.cost);
    load.rate
        .map_or(most, |rate| rate.requests(load.size).min(most))
}

/// What each of `loads` gets from the drive of `profile` under `settings`.
pub fn predict(profile: &Profile, settings: &Settings, loads: &[Load]) -> Result<Vec<Outcome>> {
    predict_with_floors(profile, settings, loads, &[])
}

/// The same, where the first of `loads` have `floors`.
pub fn predict_with_floors(
    profile: &Profile,
    settings: &Settings,
    loads: &[Load],
    floors: &[Floor],
) -> Result<Vec<Outcome>> {
    forecast(profile, settings, loads, floors, Beyond::ByWeight).map(|(outcomes, _)| outcomes)
}

/// What a tenant gets beyond its floor.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Beyond {
    ByWeight,
    /// As if all other cgroups had far more weight.
    Nothing,
}

/// What each of `loads` gets, and the part of the drive that is due to each.
pub(crate) fn forecast(
    profile: &Profile,
    settings: &Settings,
    loads: &[Load],
    floors: &[Floor],
    beyond: Beyond,
) -> Result<(Vec<Outcome>, Vec<f64>)> {
    ensure!(
        settings.enforcement == Enforcement::Software,
        "what a drive's own arbitration does cannot be predicted; set enforcement=software"
    );
    let stripe = profile.stripe()?;
    let has_target = loads
        .iter()
        .any(|load| settings.latency_target_us[load.class] != 0);
    let is_busy = |load: &&Load| {
        f64::from(load.depth) * f64::from(load.size) > window::most_light_bytes(stripe)
    };
    let is_sliced = settings.policy != Policy::None
        && loads.len() > 1
        && (has_target || !loads.iter().all(|load| is_busy(&load)));
    let sliced: Vec<Load> = (loads.iter())
        .map(|load| {
            if is_sliced {
                window::sliced(load, stripe)
            } else {
                load.clone()
            }
        })
        .collect();
    let dues = dues(settings, loads);
    let tenant = |(index, (load, whole)): (usize, (_, &Load))| {
        let &Load { op, size, .. } = load;
        let slices = f64::from(whole.size) / f64::from(size);
        let response = profile.response(op, size)?;
        let slowness = response.cost / profile.response(Op::Read, size)?.cost;
        let factor = match (op, settings.write_cost) {
            (Op::Write, Some(percent)) => f64::from(percent) / 100.0,
            _ => slowness,
        };
        let mut floor = floors.get(index).copied().unwrap_or_default();
        floor.rate = (floor.rate).map(|rate| Rate::Iops(rate.requests(whole.size) * slices));
        Ok(Tenant {
            floor,
            has_weight: !floor.exists() || beyond == Beyond::ByWeight,
            due: dues[whole.class],
            load,
            response,
            charge: currency::of_request(settings.policy, whole.size.into(), factor) / slices,
            slowness,
            slices,
        })
    };
    let mut tenants = sliced
        .iter()
        .zip(loads)
        .enumerate()
        .map(tenant)
        .collect::<Result<Vec<_>>>()?;
    shares::secure_dues(&mut tenants);
    let busy_size = sliced.iter().filter(is_busy).map(|load| load.size).min();
    let model = Model {
        stripe,
        busy_size: busy_size.unwrap_or(0).into(),
        steps: 0,
        has_target,
        settings,
        slowest: tenants.iter().map(|each| each.slowness).fold(0.0, f64::max),
        tenants,
        weights: currency::class_weights(settings, |class| {
            loads.iter().any(|load| load.class == class)
        }),
    };
    let mut outcomes = model.outcomes_with_pauses();
    for (outcome, tenant) in outcomes.iter_mut().zip(&model.tenants) {
        outcome.iops /= tenant.slices;
    }
    Ok((outcomes, model.tenants.iter().map(|it| it.due).collect()))
}
