// SPDX-License-Identifier: GPL-2.0

//! What the promise changes: the window's width, and pauses.

use super::{alone, Limit, Model, Outcome, Tenant, TOLERANCE};
use qos_core::Policy;

/// Pauses give this much more than its promise to one who lags, as in `plan/promise.rs`.
const MARGIN: f64 = 1.0 / 32.0;

/// A narrow window leaves the others at least this part of their promise.
const BARE_PROMISE: f64 = 7.0 / 8.0;

impl<'a> Model<'a> {
    /// The same drive with only the tenants that `pick` chooses by their places.
    fn only(&self, pick: impl Fn(usize) -> bool) -> Self {
        let tenants = self
            .tenants
            .iter()
            .enumerate()
            .filter(|&(index, _)| pick(index));
        // Nobody is left to outweigh them.
        let freed = |(_, tenant): (usize, &Tenant<'a>)| Tenant {
            has_weight: true,
            ..tenant.clone()
        };
        Self {
            tenants: tenants.map(freed).collect(),
            ..self.clone()
        }
    }

    /// The requests a second that the promise gives to `tenant`. A target takes its place.
    fn promised(&self, tenant: &Tenant) -> f64 {
        let Tenant { load, response, .. } = tenant;
        let has_target = self.settings.latency_target_us[load.class] != 0;
        if has_target {
            0.0
        } else {
            tenant.due * alone(load, response)
        }
    }

    /// Mixes the `usual` outcomes with those of a wider window, as far as the promise needs that.
    fn widened(&self, mut usual: Vec<Outcome>, promised: &[f64]) -> Vec<Outcome> {
        let lack = |(it, promised): (&Outcome, &f64)| match it.limit {
            Limit::Share => BARE_PROMISE * promised - it.iops,
            _ => 0.0,
        };
        if self.has_target || usual.iter().zip(promised).all(|each| lack(each) <= 0.0) {
            return usual;
        }
        let wider = Self {
            steps: -1,
            ..self.clone()
        }
        .outcomes();
        let parts = usual.iter().zip(promised).zip(&wider);
        let part = parts
            .map(|(each, wider)| lack(each) / (wider.iops - each.0.iops).max(TOLERANCE))
            .fold(0.0, f64::max)
            .min(1.0);
        for (it, wider) in usual.iter_mut().zip(wider) {
            it.iops += part * (wider.iops - it.iops);
            it.bps += part * (wider.bps - it.bps);
            it.mean_us += part * (wider.mean_us - it.mean_us);
            it.p99_us = it.p99_us.max(wider.p99_us);
        }
        usual
    }

    /// What each gets, with the pauses that the promise calls for.
    pub(super) fn outcomes_with_pauses(&self) -> Vec<Outcome> {
        let promised: Vec<f64> = self.tenants.iter().map(|it| self.promised(it)).collect();
        let usual = self.outcomes();
        let is_short = |(outcome, &promised): (&Outcome, &f64)| {
            outcome.limit == Limit::Depth && outcome.iops < promised
        };
        if self.settings.policy == Policy::None {
            return usual;
        }
        if !usual.iter().zip(&promised).any(is_short) {
            return self.widened(usual, &promised);
        }
        let mut outcomes = Self {
            steps: 1,
            ..self.clone()
        }
        .outcomes();
        let charges = || {
            outcomes
                .iter()
                .zip(&self.tenants)
                .map(|(it, tenant)| it.iops * tenant.charge)
        };
        let total: f64 = charges().sum();
        let lags: Vec<bool> = (charges().zip(&outcomes).zip(&self.tenants))
            .map(|((charge, it), tenant)| !it.limit.holds() && charge < total * tenant.due)
            .collect();
        let mut in_pause = self.only(|index| lags[index]).outcomes().into_iter();
        let paused_iops: Vec<f64> = lags
            .iter()
            .map(|&lags| {
                lags.then(|| in_pause.next())
                    .flatten()
                    .map_or(0.0, |it| it.iops)
            })
            .collect();

        // The part of the time that those who lag need, and that the others can spare.
        let (mut needed, mut spare) = (0f64, 1f64);
        for ((outcome, promised), paused) in outcomes.iter().zip(promised).zip(&paused_iops) {
            match outcome.limit {
                Limit::Depth if *paused > outcome.iops => {
                    let lacking = promised * (1.0 + MARGIN) - outcome.iops;
                    needed = needed.max(lacking / (paused - outcome.iops));
                }
                Limit::Share | Limit::Depth if *paused == 0.0 => {
                    spare = spare.min(1.0 - promised / outcome.iops);
                }
                _ => {}
            }
        }
        let part = needed.min(spare).clamp(0.0, 0.99);
        for ((outcome, tenant), paused) in outcomes.iter_mut().zip(&self.tenants).zip(paused_iops) {
            let factor = 1.0 - part + part * paused / outcome.iops;
            outcome.iops *= factor;
            outcome.bps = outcome.iops * f64::from(tenant.load.size);
            outcome.mean_us /= factor;
            outcome.p99_us /= factor.min(1.0);
        }
        outcomes
    }
}
