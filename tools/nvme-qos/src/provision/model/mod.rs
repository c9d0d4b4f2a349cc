// SPDX-License-Identifier: GPL-2.0

//! Predicts what each tenant gets.
//!
//! For any amount of work in the drive, the profile gives each request's time there. By Little's
//! law, the tenants' rates must then add up to that amount, and the scheduler's rules divide it.
//! The amount is the most that the tenants can fill and the window lets in. Where that leaves a
//! shallow tenant short of its promise, the others pause for a part of the time.

mod pauses;
mod window;

use super::{
    currency::{self, PAGE},
    load::Load,
    profile::{Op, Profile, Response},
    ramp::Ramp,
};
use anyhow::{ensure, Result};
use qos_core::{Class, Enforcement, PerClass, Policy, Settings};
use serde::Serialize;

/// The window widens only while all latencies are well within their target, which leaves the 99th
/// percentile at about this part of it.
const WITHIN_TARGET: f64 = 0.75;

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
    /// The latency target of a class above holds it back.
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
}

/// A tenant while the drive holds some amount of work. Rates are requests a second.
#[derive(Clone, Copy)]
struct Flow<'a> {
    tenant: &'a Tenant<'a>,
    /// Seconds in the drive.
    latency: f64,
    rate: f64,
    limit: Limit,
    /// What its latency target gets it, whatever its share.
    floor: f64,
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

/// How the tenants of one class fill the drive as their level rises: the charge a second that
/// each may have.
struct Filling {
    /// The charge a second that they take together.
    charge: Ramp,
    /// The work that they then have in the drive.
    work: Ramp,
    /// The part of that work that lies below their floors.
    floors: Ramp,
}

impl Filling {
    fn new(demands: &[Flow], class: Class) -> Self {
        let (mut wants, mut floors) = (Vec::new(), Vec::new());
        for flow in demands.iter().filter(|flow| flow.class() == class) {
            let charge = flow.tenant.charge;
            let work = flow.latency * flow.tenant.response.cost / charge;
            wants.push((flow.rate * charge, work));
            if flow.floor != 0.0 {
                floors.push((flow.floor * charge, work));
            }
        }
        let work = Ramp::new(wants);
        Self {
            charge: work.unweighted(),
            work,
            floors: Ramp::new(floors),
        }
    }

    fn work_at(&self, level: f64, has_floors: bool) -> f64 {
        let lifted = self.floors.at(f64::INFINITY) - self.floors.at(level);
        self.work.at(level) + if has_floors { lifted } else { 0.0 }
    }
}

#[derive(Clone)]
struct Model<'a> {
    settings: &'a Settings,
    tenants: Vec<Tenant<'a>>,
    weights: PerClass<f64>,
    /// How many tenants each class has.
    counts: PerClass<f64>,
    /// A class that has any has a latency target.
    has_target: bool,
    /// The greatest slowness of any tenant.
    slowest: f64,
    /// The bytes that the drive works on at once.
    stripe: f64,
    /// The steps by which the promise narrows the window, or widens it.
    steps: i8,
}

impl Model<'_> {
    /// The 99th percentile in the drive. Behind writes, the same work is fewer and longer waits.
    fn tail(&self, tenant: &Tenant, work: f64) -> f64 {
        let Tenant { response, .. } = tenant;
        let lump = self.slowest / tenant.slowness;
        if lump == 1.0 {
            return response.p99(work);
        }
        let unloaded = response.p99(0.0);
        let wait = lump * (response.p99(work / lump + response.cost) - unloaded);
        response.p99(work).max(unloaded + wait)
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
                floor: 0.0,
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
            .min(level_for(self.settings.max_iops[class], |_| 1.0));
        if level.is_finite() {
            for flow in flows.iter_mut().filter(|flow| flow.class() == class) {
                flow.restrict(level / flow.tenant.charge, Limit::Cap);
            }
        }
    }

    /// Gives a class what its target needs. Where that cannot be, those below get a page at a time.
    fn apply_target(&self, flows: &mut [Flow], class: Class, work: f64) {
        let target = f64::from(self.settings.latency_target_us[class]) / 1e6;
        let mut is_missed = false;
        for flow in flows
            .iter_mut()
            .filter(|flow| flow.class() == class && target != 0.0)
        {
            let slack = WITHIN_TARGET * target - self.tail(flow.tenant, work);
            is_missed |= slack < 0.0;
            flow.floor = flow
                .rate
                .min(f64::from(flow.tenant.load.depth) / (flow.latency + slack.max(0.0)));
        }
        let below = flows.iter().filter(|flow| flow.class() > class).count() as f64;
        for flow in flows
            .iter_mut()
            .filter(|flow| flow.class() > class && is_missed)
        {
            flow.restrict(
                (PAGE / flow.size()).min(1.0) / flow.latency / below,
                Limit::Target,
            );
        }
    }

    /// Cuts `flows` down to their shares of `work`.
    fn share(&self, flows: &mut [Flow], work: f64) {
        let fillings = PerClass(Class::ALL.map(|class| Filling::new(flows, class)));
        // A weight of 1 is worth a charge of `unit` a second.
        let level = |class, unit: f64| {
            let Filling { charge, .. } = &fillings[class];
            charge.level_for(self.weights[class] * unit)
        };
        let work_at = |unit, has_floors| -> f64 {
            let of_class = |&class| fillings[class].work_at(level(class, unit), has_floors);
            Class::ALL.iter().map(of_class).sum()
        };
        let has_floors = work_at(0.0, true) < work;
        let unit = largest(|unit| work_at(unit, has_floors) <= work);
        let levels = PerClass(Class::ALL.map(|class| level(class, unit)));
        for flow in flows {
            let share = levels[flow.class()] / flow.tenant.charge;
            flow.restrict(
                share.max(if has_floors { flow.floor } else { 0.0 }),
                Limit::Share,
            );
        }
    }

    /// The flows with at most `work` in the drive, and whether they would put more there.
    fn flows(&self, work: f64) -> (Vec<Flow>, bool) {
        let mut demands = self.demands(work);
        if self.settings.policy != Policy::None {
            for class in Class::ALL {
                self.apply_caps(&mut demands, class);
                self.apply_target(&mut demands, class, work);
            }
        }
        let is_full = work_of(&demands) > work;
        if is_full {
            self.share(&mut demands, work);
        }
        (demands, is_full)
    }

    /// The part of the drive that the weights give to `tenant`.
    fn due(&self, tenant: &Tenant) -> f64 {
        let class = tenant.load.class;
        self.weights[class] / self.weights.0.iter().sum::<f64>() / self.counts[class]
    }

    /// What each gets while nobody pauses.
    fn outcomes(&self) -> Vec<Outcome> {
        let work = largest(|work| {
            let (flows, is_full) = self.flows(work);
            is_full && self.fits_window(&flows, work)
        });
        // Just beyond that point it shows what stands in the way.
        let (flows, beyond) = (self.flows(work).0, self.flows(work * (1.0 + TOLERANCE)).0);
        let limit = |(flow, beyond): (&Flow, &Flow)| match beyond.limit {
            Limit::Target | Limit::Rate | Limit::Depth => beyond.limit,
            Limit::Cap | Limit::Share => flow.limit,
        };
        let limited = flows.iter().zip(flows.iter().zip(&beyond).map(limit));
        let most_work = match self.narrow_reach(&flows) {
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

/// What each of `loads` gets from the drive of `profile` under `settings`.
pub fn predict(profile: &Profile, settings: &Settings, loads: &[Load]) -> Result<Vec<Outcome>> {
    ensure!(
        settings.enforcement == Enforcement::Software,
        "what a drive's own arbitration does cannot be predicted; set enforcement=software"
    );
    let tenant = |load| {
        let &Load { op, size, .. } = load;
        let response = profile.response(op, size)?;
        let slowness = response.cost / profile.response(Op::Read, size)?.cost;
        let factor = match (op, settings.write_cost) {
            (Op::Write, Some(percent)) => f64::from(percent) / 100.0,
            _ => slowness,
        };
        Ok(Tenant {
            load,
            response,
            charge: currency::of_request(settings.policy, size.into(), factor),
            slowness,
        })
    };
    let tenants = loads.iter().map(tenant).collect::<Result<Vec<_>>>()?;
    let page = profile.response(Op::Read, PAGE as u32)?;
    let count = |class| loads.iter().filter(|load| load.class == class).count() as f64;
    let model = Model {
        stripe: PAGE * page.mean(0.0) / page.cost,
        steps: 0,
        has_target: loads
            .iter()
            .any(|load| settings.latency_target_us[load.class] != 0),
        counts: PerClass(Class::ALL.map(count)),
        settings,
        slowest: tenants.iter().map(|each| each.slowness).fold(0.0, f64::max),
        tenants,
        weights: currency::class_weights(settings, |class| {
            loads.iter().any(|load| load.class == class)
        }),
    };
    Ok(model.outcomes_with_pauses())
}
