// SPDX-License-Identifier: GPL-2.0

//! How much work the scheduler lets into the drive.

use super::{largest_held, Flow, Limit, Load, Model, Op, PAGE};
use crate::units::Rate;
use qos_core::Policy;

/// The automatic window in multiples of the drive's parallelism, as in the driver's
/// `plan/window.rs`: at most and at least while nobody is light, beside a light tenant, and beside
/// one of higher rank.
const WIDE_GAIN: f64 = 20.0;
const LEAST_GAIN: f64 = 8.0;
const MEDIUM_GAIN: f64 = 4.0;
const NARROW_GAIN: f64 = 2.5;

/// A tenant with no more than this in the drive is light on any drive.
const SMALLEST_STRIPE: f64 = 16384.0;

/// The most that a light tenant asks for at once, on a drive that works on `stripe` bytes at once.
pub(super) fn most_light_bytes(stripe: f64) -> f64 {
    (stripe * 1.125).max(SMALLEST_STRIPE)
}

/// The largest command beside a light tenant: one that takes each die once.
fn slice_bytes(stripe: f64) -> f64 {
    (stripe * 1.125 / PAGE).floor().max(1.0) * PAGE
}

/// `load` as the drive sees it then.
pub(super) fn sliced(load: &Load, stripe: f64) -> Load {
    let least = if load.op == Op::Write {
        SMALLEST_STRIPE
    } else {
        PAGE
    };
    let slices = load.size.div_ceil(slice_bytes(stripe).max(least) as u32);
    let size = load.size / slices;
    let bps = |rate: Rate| rate.requests(load.size) * f64::from(load.size);
    Load {
        size,
        depth: load.depth.saturating_mul(slices),
        rate: load.rate.map(|rate| Rate::Bps(bps(rate))),
        ..load.clone()
    }
}

impl Model<'_> {
    /// Whether `flow` goes past the window without taking room in it.
    fn is_light(&self, flow: &Flow) -> bool {
        !flow.limit.holds()
            && flow.in_drive().max(1.0).floor() * flow.size() <= most_light_bytes(self.stripe)
    }

    /// The gain of the window, unless it is wide.
    pub(super) fn narrow_gain(&self, flows: &[Flow]) -> Option<f64> {
        let rank = |is_light| {
            let flows = flows.iter().filter(|flow| self.is_light(flow) == is_light);
            flows
                .map(|flow| self.weights[flow.class()])
                .reduce(f64::max)
        };
        let is_modest = flows.iter().any(|flow| flow.limit == Limit::Rate);
        let for_light = rank(true).map_or(is_modest.into(), |light| {
            1 + i8::from(Some(light) > rank(false))
        });
        match for_light + self.steps {
            0 if for_light != 0 => Some(LEAST_GAIN),
            ..=0 => None,
            1 if for_light == 0 => Some(LEAST_GAIN),
            1 => Some(MEDIUM_GAIN),
            _ => Some(NARROW_GAIN),
        }
    }

    pub(super) fn fits_window(&self, flows: &[Flow], work: f64) -> bool {
        if self.settings.policy == Policy::None || self.tenants.len() == 1 {
            return true;
        }
        let counted = || flows.iter().filter(|flow| !self.is_light(flow));
        let sum = |each: &dyn Fn(&Flow) -> f64| counted().map(each).sum::<f64>();
        let load = sum(&|flow| flow.in_drive() * flow.size());
        let held_bytes = sum(&|flow| f64::from(flow.limit.holds()) * flow.in_drive() * flow.size());
        if held_bytes <= PAGE {
            return true;
        }
        if let Some(kib) = self.settings.window_kb {
            return load <= f64::from(kib) * 1024.0;
        }

        // One request goes whatever its size, or its slices keep the drive as busy.
        let light = flows.iter().filter(|flow| flow.limit == Limit::Rate);
        let light: f64 = light
            .map(|flow| flow.in_drive() * flow.tenant.response.cost)
            .sum();
        let is_sliced = self.narrow_gain(flows).is_some()
            && counted().any(|flow| flow.size() > 1.125 * self.stripe);
        let largest = largest_held(flows.iter().map(|flow| (flow, flow.limit)));
        if work - light <= largest * if is_sliced { 1.25 } else { 1.0 } {
            return true;
        }

        let bps = sum(&|flow| flow.rate * flow.size());
        let size = sum(&|flow| flow.rate * flow.size().powi(2)) / bps;
        let at_work = |flow: &Flow| flow.rate * flow.size() * flow.tenant.response.mean(0.0);
        let parallelism = flows.iter().map(at_work).sum::<f64>();
        let window = |size: f64, queued: f64| (1.5 + queued.max(size) / size).floor() * size;
        // A target takes the place of the gain.
        if let Some(gain) = self.narrow_gain(flows).filter(|_| !self.has_target) {
            let slice = size / (size / slice_bytes(self.stripe)).ceil();
            let least = if gain == NARROW_GAIN { 0.75 } else { 1.0 };
            let parallelism = parallelism.clamp(least * self.stripe, self.stripe);
            return load <= window(size.min(slice), gain * (parallelism - size.min(slice)));
        }
        let wide = window(
            size,
            WIDE_GAIN * (parallelism - size).max(self.stripe - PAGE),
        );
        let least = window(size, LEAST_GAIN * (self.stripe - PAGE));
        let outstanding = |flow: &Flow| match flow.limit {
            Limit::Rate => flow.in_drive().max(1.0),
            _ => flow.tenant.load.depth.into(),
        };
        let uncapped = flows.iter().filter(|flow| flow.limit != Limit::Cap);
        let fillable = uncapped
            .map(|flow| 0.75 * outstanding(flow) * flow.size() / flow.tenant.due)
            .fold(f64::INFINITY, f64::min);
        load <= wide.min(fillable.max(least))
    }
}
