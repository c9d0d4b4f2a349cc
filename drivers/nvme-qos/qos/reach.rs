// SPDX-License-Identifier: GPL-2.0

//! The window's trade between a busy drive and tenants with few requests.
//!
//! A tenant gets the part of the drive that it has of the window. One with too few requests to
//! fill that part lags behind its share, and only a narrower window helps it. The reach is the
//! window as a multiple of what the drive works on at once. Randomly chosen dies are idle for
//! between `1 / (2 * reach)` and `1 / reach` of the time, as service goes from regular to erratic.

use super::{
    credit::Standing,
    epoch::Epoch,
    math::{blend, scale, MILLISECOND, ONE, SECOND},
};

/// While nobody lags: 94 to 97% busy.
const LONG: u64 = 16 * ONE;

/// Beside a shallow tenant, which no window gives its share: 80 to 87% busy, with short queues.
const SHORT: u64 = 4 * ONE;

/// The most that is given up for the share of a tenant that could use it: 55 to 100% busy.
const SHORTEST: u64 = 5 * ONE / 4;

/// For how long after a shallow tenant's request the reach stays short.
const SHALLOW_LINGER: u64 = SECOND;

/// A tenant has to lag in every epoch for this long before the reach goes under `SHORT`.
/// One that comes in bursts catches up in between.
const PROOF: u64 = 250 * MILLISECOND;

/// For how long that is not tried again on tenants that turned out to want no more.
const CONTENT_LINGER: u64 = 10 * SECOND;

/// The reach, in fixed point.
pub(super) struct Reach {
    value: u64,
    shallow_until: u64,
    /// When deep tenants will have been lagging for long enough.
    proven_at: u64,
    /// The commands that a lagging tenant has in the drive when it submits.
    depth: u64,
    /// What `depth` was when the reach went under `SHORT`.
    depth_at_short: u64,
}

impl Default for Reach {
    fn default() -> Self {
        Self {
            value: LONG / 2,
            shallow_until: 0,
            proven_at: 0,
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

    /// Adapts to an epoch in which lagging tenants had `lagging` commands in the drive together.
    /// Returns whether those are enough for a narrower window to give them their share.
    pub(super) fn adapt(
        &mut self,
        now: u64,
        epoch: &Epoch,
        lagging: u64,
        parallelism: u64,
    ) -> bool {
        if epoch.lagging_requests != 0 {
            let depth = scale(
                epoch.lagging_depths.into(),
                ONE,
                epoch.lagging_requests.into(),
            );
            self.depth = blend(self.depth, depth, 2);
        }
        // With fewer commands than this, their share would leave half the drive idle.
        let enough = (parallelism / 4 * 3).max(2 * ONE);
        if epoch
            .least_depth
            .is_some_and(|least| u64::from(least) * ONE < enough)
        {
            self.shallow_until = now.saturating_add(SHALLOW_LINGER);
        }
        let starved = epoch.standing >= Standing::Lagging && lagging > enough;
        let least = if self.may_go_under_short(now, starved) {
            SHORTEST
        } else {
            SHORT
        };
        let most = if now < self.shallow_until {
            SHORT
        } else {
            LONG
        };
        // Down faster than up, so that a lagging tenant catches up before it loses credit.
        let wanted = match epoch.standing {
            Standing::Shallow if self.value > SHORT => self.value * 3 / 4,
            Standing::Shallow | Standing::Lagging => self.value * 7 / 8,
            Standing::Owed => self.value * 33 / 32,
            Standing::Served => self.value * 9 / 8,
        };
        self.value = wanted.clamp(least, most);
        starved
    }

    fn may_go_under_short(&mut self, now: u64, starved: bool) -> bool {
        if self.value >= SHORT {
            self.depth_at_short = self.depth;
            if !starved {
                self.proven_at = self.proven_at.max(now.saturating_add(PROOF));
            }
        } else if self.depth < self.depth_at_short / 4 * 3 {
            // Shorter queues made them ask for less at once, not for more a second.
            self.proven_at = now.saturating_add(CONTENT_LINGER);
        }
        now >= self.proven_at
    }
}
