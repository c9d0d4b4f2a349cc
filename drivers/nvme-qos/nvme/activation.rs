// SPDX-License-Identifier: GPL-2.0

//! Firmware activation, during which a controller processes no commands. That time counts against
//! no command, and has a limit of its own.

use super::hardware::Condition;
use crate::abstractions::clock;

/// What is known of a controller's pauses. Times are in jiffies.
#[derive(Default)]
pub(super) struct Activation {
    /// The longest that one may last.
    limit: u32,
    /// When the one that is under way was first seen.
    since: Option<u32>,
    /// When one was last seen.
    latest: Option<u32>,
}

impl Activation {
    pub(super) fn set_limit(&mut self, ms: u32) {
        self.limit = clock::ms_to_jiffies(ms);
    }

    /// A reset has ended any pause.
    pub(super) fn end(&mut self) {
        self.since = None;
    }

    pub(super) fn is_under_way(&self) -> bool {
        self.since.is_some()
    }

    /// Takes a reading of the status register, and turns a pause that is overdue into a stall.
    pub(super) fn observe(&mut self, condition: Condition) -> Condition {
        if condition != Condition::Paused {
            self.end();
            return condition;
        }
        let now = clock::jiffies();
        self.latest = Some(now);
        match now.wrapping_sub(*self.since.get_or_insert(now)) > self.limit {
            true => Condition::Stalled,
            false => Condition::Paused,
        }
    }

    /// How long the controller has been working without a pause, if it has ever had one.
    pub(super) fn time_since(&self) -> Option<u32> {
        Some(clock::jiffies().wrapping_sub(self.latest?))
    }
}
