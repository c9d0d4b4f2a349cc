// SPDX-License-Identifier: GPL-2.0

//! How floors and weights divide the work in the drive.

use super::{largest, work_of, Flow, Limit, Model, Tenant, TOLERANCE};
use crate::provision::{floor, ramp::Ramp};
use qos_core::{Class, PerClass};

/// Floors depend on what all are charged, and that on the floors. So many rounds come close enough.
const ROUNDS: usize = 4;

/// The latency of a tenant that gets nothing must still be a number.
const LEAST_RATE: f64 = 1e-6;

/// The work that `flow` has in the drive for each charge a second.
fn work_per_charge(flow: &Flow) -> f64 {
    flow.latency * flow.tenant.response.cost / flow.tenant.charge
}

fn charge_of(flows: &[Flow]) -> f64 {
    flows.iter().map(|it| it.rate * it.tenant.charge).sum()
}

/// How the tenants of one class fill the drive beyond their floors as their level rises: the
/// charge a second that each may have.
struct Filling {
    /// The charge a second that their floors take.
    least: f64,
    /// What they take beyond that together.
    charge: Ramp,
    /// The work that they have in the drive for that.
    work: Ramp,
}

impl Filling {
    fn new(demands: &[Flow], leasts: &[f64], class: Class) -> Self {
        let members = demands.iter().zip(leasts);
        let (mut terms, mut all) = (Vec::new(), 0.0);
        for (flow, &least) in members.filter(|(flow, _)| flow.class() == class) {
            all += least;
            if flow.tenant.has_weight {
                terms.push((flow.rate * flow.tenant.charge, work_per_charge(flow)));
                // It takes no more until the level has passed its floor.
                terms.extend((least != 0.0).then(|| (least, -work_per_charge(flow))));
            }
        }
        let (work, charge) = Ramp::with_signs(terms);
        Self {
            least: all,
            charge,
            work,
        }
    }
}

impl Model<'_> {
    /// Gives each of `flows` its charge a second in `leasts`, and the rest of `work` by weight.
    fn divide(&self, flows: &mut [Flow], mut leasts: Vec<f64>, work: f64) {
        let mut taken = 0.0;
        for (least, flow) in leasts.iter_mut().zip(&*flows) {
            *least = least.min(flow.rate * flow.tenant.charge);
            taken += *least * work_per_charge(flow);
        }
        let part = (work / taken).min(1.0);
        leasts.iter_mut().for_each(|least| *least *= part);

        let fillings = PerClass(Class::ALL.map(|class| Filling::new(flows, &leasts, class)));
        // Floors leave a sixteenth to the classes in which somebody has none.
        let has_none = |class| {
            let mut members = flows.iter().zip(&leasts);
            members.any(|(flow, &least)| flow.class() == class && least == 0.0)
        };
        let sharers = Class::ALL.into_iter().filter(|&class| has_none(class));
        let reserve = leasts.iter().sum::<f64>() / 15.0 / sharers.count().max(1) as f64;
        let reserves = PerClass(Class::ALL.map(|it| if has_none(it) { reserve } else { 0.0 }));
        // A weight of 1 is worth a charge of `unit` a second.
        let level = |class, unit: f64| {
            let Filling { least, charge, .. } = &fillings[class];
            charge.level_for((self.weights[class] * unit - least).max(reserves[class]))
        };
        let work_at = |unit| -> f64 {
            let of_class = |&class| fillings[class].work.at(level(class, unit));
            Class::ALL.iter().map(of_class).sum()
        };
        let unit = largest(|unit| work_at(unit) <= work - taken);
        let levels = PerClass(Class::ALL.map(|class| level(class, unit)));
        for (flow, least) in flows.iter_mut().zip(leasts) {
            let level = match flow.tenant.has_weight {
                true => levels[flow.class()].max(least),
                false => least,
            };
            flow.restrict((level / flow.tenant.charge).max(LEAST_RATE), Limit::Share);
        }
    }

    /// Cuts `flows` down to their shares of `work`.
    pub(super) fn share(&self, flows: &mut [Flow], work: f64) {
        if !flows.iter().any(|flow| flow.tenant.floor.exists()) {
            return self.divide(flows, vec![0.0; flows.len()], work);
        }
        let capacity = |flows: &[Flow]| charge_of(flows) * work / work_of(flows);
        let (demands, mut total) = (flows.to_vec(), capacity(flows));
        for _ in 0..ROUNDS {
            let least = |flow: &Flow| {
                let Tenant { floor, load, .. } = flow.tenant;
                let by_rate = floor.requests(load.size) * floor::MARGIN * flow.tenant.charge;
                by_rate.max(floor.share * total)
            };
            let part = floor::in_force(demands.iter().map(least).sum::<f64>() / total);
            let leasts = demands.iter().map(|flow| least(flow) * part).collect();
            flows.copy_from_slice(&demands);
            self.divide(flows, leasts, work);
            let before = std::mem::replace(&mut total, capacity(flows));
            if (before / total - 1.0).abs() < TOLERANCE {
                break;
            }
        }
    }
}

/// Raises the dues of `tenants` to their floors, at the expense of the others.
pub(super) fn secure_dues(tenants: &mut [Tenant]) {
    let floor_of = |it: &Tenant| it.floor.part(it.load.size, it.response.cost);
    let part = floor::in_force(tenants.iter().map(floor_of).sum());
    let is_bound = |it: &Tenant| !it.has_weight || floor_of(it) * part > it.due;
    let bound = || tenants.iter().filter(|it| is_bound(it));
    let taken: f64 = bound().map(|it| floor_of(it) * part).sum();
    let by_weight: f64 = bound().map(|it| it.due).sum();
    for tenant in tenants {
        let least = floor_of(tenant) * part;
        tenant.due = match is_bound(tenant) {
            true => least,
            false => least.max(tenant.due * (1.0 - taken) / (1.0 - by_weight)),
        };
    }
}
