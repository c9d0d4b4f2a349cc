// SPDX-License-Identifier: GPL-2.0

//! What a latency target changes: it narrows the window for busy tenants of every class.

use super::{alone, largest, Flow, Limit, Model, PAGE};
use qos_core::Policy;

/// The window widens only while all latencies are well within their target, which leaves the 99th
/// percentile at about this part of it.
const WITHIN_TARGET: f64 = 0.75;

/// What is aimed at in place of a shorter target that is impossible, in base latencies, as in the
/// driver's `plan/target.rs`.
const FALLBACK_BASES: f64 = 3.0;

impl Model<'_> {
    /// None counts as less than so many `bases`.
    fn meets_targets(&self, work: f64, bases: f64) -> bool {
        self.flows(work).0.iter().all(|flow| {
            let target = f64::from(self.settings.latency_target_us[flow.class()]) / 1e6;
            let held_for = match flow.limit.holds() {
                true => f64::from(flow.tenant.load.depth) / flow.rate - flow.latency,
                false => 0.0,
            };
            let goal = target.max(bases * flow.tenant.response.mean(0.0));
            target == 0.0 || held_for + self.tail(flow.tenant, work) <= WITHIN_TARGET * goal
        })
    }

    /// Whether the window is less than two pages, or costs somebody who waits for it the promise.
    fn is_too_narrow(&self, work: f64) -> bool {
        let flows = self.flows(work).0;
        let held = || flows.iter().filter(|flow| flow.limit == Limit::Share);
        let is_short = |flow: &Flow| {
            let tenant = flow.tenant;
            flow.rate < crate::PROMISE * tenant.due * alone(tenant.load, &tenant.response)
        };
        let load: f64 = held().map(|flow| flow.in_drive() * flow.size()).sum();
        held().next().is_some() && (load < 2.0 * PAGE || held().any(is_short))
    }

    /// The work in the drive, where it would be `widest` without the targets.
    pub(super) fn narrowed_for_targets(&self, widest: f64) -> f64 {
        let has_say = self.settings.policy != Policy::None && self.settings.window_kb.is_none();
        if !self.has_target
            || !has_say
            || self.tenants.len() == 1
            || self.meets_targets(widest, 0.0)
        {
            return widest;
        }
        let meeting = |bases| largest(|work| work <= widest && self.meets_targets(work, bases));
        let least = largest(|work| work <= widest && self.is_too_narrow(work));
        match meeting(0.0) {
            work if work >= least => work,
            _ => meeting(FALLBACK_BASES).max(least),
        }
    }
}
