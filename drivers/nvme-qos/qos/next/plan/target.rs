// SPDX-License-Identifier: GPL-2.0

//! Latency targets that a user has set. They scale the window.

use super::super::{
    class::{Class, PerClass},
    math::ONE,
    usage::Usage,
};
use super::tree::LINGER;

/// Two misses within so many requests narrow the window, and so many without one widen it.
const REQUESTS: u64 = 256;

/// After a miss it takes twice as many to widen it, up to this.
const MOST_PATIENCE: u64 = 32 * REQUESTS;

/// The bounds of the scale, in 256ths.
const SCALE: (u64, u64) = (ONE / 64, 16 * ONE);

#[derive(Clone, Copy, Default)]
struct Record {
    judged: u64,
    missed: u64,
    /// Until when the class counts as present.
    present_until: u64,
    is_unmet: bool,
}

pub(super) struct Targets {
    records: PerClass<Record>,
    scale: u64,
    /// Requests since the last miss or change, and how many it takes to widen.
    hits: u64,
    patience: u64,
}

impl Default for Targets {
    fn default() -> Self {
        Self {
            records: PerClass::default(),
            scale: ONE,
            hits: 0,
            patience: REQUESTS / 4,
        }
    }
}

impl Targets {
    /// What to scale the narrow window by, in 256ths, if a class with a target is present.
    pub(super) fn scale(&self, now: u64) -> Option<u64> {
        let mut records = self.records.0.iter();
        records
            .any(|record| record.present_until > now)
            .then_some(self.scale)
    }

    pub(super) fn is_unmet(&self, class: Class) -> bool {
        self.records[class].is_unmet
    }

    /// Learns from a period, if the scale was `in_force`. The window `may_narrow` unless it is at
    /// its least, and `must_widen` if it keeps others from their promise.
    pub(super) fn learn(
        &mut self,
        usage: &Usage,
        now: u64,
        in_force: bool,
        may_narrow: bool,
        must_widen: bool,
    ) {
        let mut is_missed = false;
        for (record, usage) in self.records.0.iter_mut().zip(&usage.classes.0) {
            if usage.judged != 0 {
                record.present_until = now.saturating_add(LINGER);
            }
            if !in_force {
                continue;
            }
            self.hits = if usage.near == 0 {
                self.hits + usage.judged
            } else {
                0
            };
            record.judged += usage.judged;
            record.missed += usage.missed;
            let misses = record.missed >= 2 && record.missed > record.judged / (REQUESTS / 2);
            if misses || record.judged >= REQUESTS {
                is_missed |= misses;
                record.is_unmet = misses && (record.is_unmet || must_widen || !may_narrow);
                (record.judged, record.missed) = (0, 0);
            }
        }
        let step = self.scale / 8 + 1;
        if must_widen && self.scale < ONE || self.hits >= self.patience {
            (self.scale, self.hits) = (SCALE.1.min(self.scale + step), 0);
        } else if is_missed && may_narrow && !must_widen {
            self.scale = SCALE.0.max(self.scale - step);
            self.patience = MOST_PATIENCE.min(2 * self.patience);
        }
    }
}
