// SPDX-License-Identifier: GPL-2.0

//! The window's trade between a busy drive and tenants with few requests.
//!
//! A tenant gets the part of the drive that it has of the window. One with too few requests to
//! fill that part lags behind its share, and only a narrower window helps it. The reach is the
//! window as a multiple of what the drive works on at once. Randomly chosen dies are idle for
//! between `1 / (2 * reach)` and `1 / reach` of the time, as service goes from regular to erratic.

use super::{
    math::{blend, ONE, SECOND},
    rotation::Standing,
};

/// While nobody lags: 95 to 97% busy.
const LONG: u64 = 20 * ONE;

/// Beside a shallow tenant, which no window gives its share: 80 to 87% busy, with short queues.
const SHORT: u64 = 4 * ONE;

/// The most that is given up for the share of a tenant that could use it: 55 to 100% busy.
const SHORTEST: u64 = 5 * ONE / 4;

/// For how long after a shallow tenant's request the reach stays short.
const SHALLOW_LINGER: u64 = SECOND;

/// For how long tenants that turned out to want no more are left alone.
const CONTENT_LINGER: u64 = 4 * SECOND;

/// The reach, in fixed point.
pub(super) struct Reach {
    value: u64,
    shallow_until: u64,
    content_until: u64,
    /// The commands that lagging tenants have in the drive, now and at the short reach.
    depth: u64,
    depth_at_short: u64,
}

impl Default for Reach {
    fn default() -> Self {
        Self {
            value: LONG / 2,
            shallow_until: 0,
            content_until: 0,
            depth: 0,
            depth_at_short: 0,
        }
    }
}

impl Reach {
    pub(super) fn get(&self) -> u64 {
        self.value
    }

    /// Whether somebody would gain by a narrower window still.
    pub(super) fn is_short(&self) -> bool {
        self.value <= SHORT
    }

    /// Adapts to an epoch in which lagging tenants had `depth` commands in the drive on average.
    pub(super) fn adapt(&mut self, now: u64, standing: Standing, depth: u64, parallelism: u64) {
        if standing == Standing::Shallow {
            self.depth = if self.depth == 0 {
                depth
            } else {
                blend(self.depth, depth, 4)
            };
            if self.value >= SHORT {
                self.depth_at_short = self.depth;
            } else if self.depth < self.depth_at_short / 3 * 2 {
                // Shorter queues made them ask for less at once, not for more a second.
                self.content_until = now.saturating_add(CONTENT_LINGER);
            }
        }
        // With fewer commands than this, their share would leave half the drive idle.
        let deep =
            depth.max(self.depth) > (parallelism / 4 * 3).max(2 * ONE) && now >= self.content_until;
        if standing == Standing::Shallow && !deep {
            self.shallow_until = now.saturating_add(SHALLOW_LINGER);
        }
        // Down faster than up, so that a lagging tenant catches up before it loses credit.
        let wanted = match standing {
            Standing::Shallow => self.value * 3 / 4,
            Standing::Lagging => self.value * 7 / 8,
            Standing::Owed => self.value * 33 / 32,
            Standing::Served => self.value * 9 / 8,
        };
        let least = if deep { SHORTEST } else { SHORT };
        let most = if now < self.shallow_until {
            SHORT
        } else {
            LONG
        };
        self.value = wanted.clamp(least, most);
    }
}
