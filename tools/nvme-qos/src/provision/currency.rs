// SPDX-License-Identifier: GPL-2.0

//! What the scheduler charges, and how it weighs classes.

use qos_core::{Class, PerClass, Policy, Settings};

/// The least that a request costs under the `time` policy.
pub const PAGE: f64 = 4096.0;

/// The urgent class leaves the others a sixteenth.
const URGENT_FACTOR: f64 = 15.0;

/// The cost of a request whose bytes take `factor` times as long as read ones.
pub fn of_request(policy: Policy, bytes: f64, factor: f64) -> f64 {
    match policy {
        Policy::Wrr => 1.0,
        Policy::Time => bytes.max(PAGE) * factor,
        Policy::Drr | Policy::None => bytes,
    }
}

/// The weight of each class, or 0 for one that is not active.
pub fn class_weights(settings: &Settings, is_active: impl Fn(Class) -> bool) -> PerClass<f64> {
    let weight = |class| {
        if is_active(class) {
            f64::from(settings.weight(class))
        } else {
            0.0
        }
    };
    let mut weights = PerClass(Class::ALL.map(weight));
    if is_active(Class::Urgent) {
        weights[Class::Urgent] = (weights.0[1..].iter().sum::<f64>() * URGENT_FACTOR).max(1.0);
    }
    weights
}
