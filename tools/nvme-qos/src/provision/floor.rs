// SPDX-License-Identifier: GPL-2.0

//! The least that a tenant's cgroup or volume gets, whatever the weights.

use crate::units::Rate;

/// Floors leave a sixteenth of the drive to those who have none.
pub(super) const ROOM: f64 = 15.0 / 16.0;

/// The driver aims this much above a floor's rate, as in its `plan/branches.rs`.
pub(super) const MARGIN: f64 = 1.0 + 1.0 / 32.0;

/// The higher of the two counts. The default is no floor.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Floor {
    /// A part of the drive, from 0 to 1.
    pub share: f64,
    /// A throughput.
    pub rate: Option<Rate>,
}

impl Floor {
    /// Whether it is one.
    pub fn exists(&self) -> bool {
        *self != Self::default()
    }

    /// Makes its rate at least `rate`, for requests of `size` bytes.
    pub fn raise(&mut self, rate: Rate, size: u32) {
        if rate.requests(size) > self.requests(size) {
            self.rate = Some(rate);
        }
    }

    /// Its rate in requests of `size` bytes, or 0.
    pub fn requests(&self, size: u32) -> f64 {
        self.rate.map_or(0.0, |rate| rate.requests(size))
    }

    /// The part of the drive that it takes, in requests of `size` bytes that `cost` so many seconds.
    pub(super) fn part(&self, size: u32, cost: f64) -> f64 {
        self.share.max(self.requests(size) * MARGIN * cost)
    }
}

/// The part of each floor that is in force, if together they take `all` of the drive.
pub(super) fn in_force(all: f64) -> f64 {
    (ROOM / all).min(1.0)
}
