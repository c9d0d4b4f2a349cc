// SPDX-License-Identifier: GPL-2.0

//! What a group is owed, and the speed that it has shown alone.

use super::{
    super::math::{blend, scale, SECOND},
    times::{LINGER, MEMORY_TURNS, MOST_TURNS},
};

/// A rate that was seen in a pause is believed for so many turns.
const ALONE_TURNS: u64 = 64;

/// What a group has been given, and is owed.
#[derive(Clone, Copy, Default)]
pub(super) struct Balance {
    /// For how long it has been kept from its due, less for how long it has had more.
    pub(super) deficit: i64,
    /// The same for its bound.
    pub(super) shortfall: i64,
    /// The bytes that it has lately moved, a second.
    speed: u64,
    /// That rate in the others' pauses, or 0 if not known; and how long ago it was seen.
    alone: u64,
    since_alone: u64,
}

impl Balance {
    /// Whether it is not known what it does alone, or that was seen long ago.
    pub(super) fn lacks_rate(&self, turn: u64) -> bool {
        self.alone == 0 || self.since_alone > MOST_TURNS * turn
    }

    /// It may since have come to want more, which only another pause shows.
    pub(super) fn is_fresh(&self, turn: u64) -> bool {
        self.since_alone <= LINGER.min(ALONE_TURNS * turn)
    }

    /// Counts a `period` in which it has not shown its rate.
    pub(super) fn age(&mut self, period: u64) {
        self.since_alone = self.since_alone.saturating_add(period);
    }

    /// The time that it needs for `bytes` in the others' pauses, if that is known. Latency costs
    /// little speed to a program that mostly thinks, or that keeps a rate of its own. In a pause,
    /// `alone_for` is the time that it has taken for them.
    pub(super) fn progress_by_rate(
        &mut self,
        bytes: u64,
        period: u64,
        turn: u64,
        alone_for: Option<u64>,
    ) -> Option<u64> {
        let rate = scale(bytes, SECOND, period);
        self.speed = blend(
            self.speed,
            rate,
            scale(MEMORY_TURNS * turn, 1, period).max(1),
        );
        self.alone = match alone_for.map(|time| scale(bytes, SECOND, time)) {
            None if self.speed / 2 > self.alone => 0,
            None => self.alone,
            // A low sample would prevent the pauses that could correct it.
            Some(sample) if self.alone == 0 || !self.is_fresh(turn) => {
                sample.saturating_add(sample / 8).max(self.speed)
            }
            Some(sample) if self.since_alone > MOST_TURNS * turn && sample > self.alone => {
                blend(self.alone, sample, 2)
            }
            Some(sample) => blend(self.alone, sample, 8),
        };
        match alone_for {
            Some(_) => self.since_alone = 0,
            None => self.age(period),
        }
        (self.alone != 0).then(|| scale(period, rate, self.alone).min(period.saturating_mul(2)))
    }
}
