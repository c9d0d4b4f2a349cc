// SPDX-License-Identifier: GPL-2.0

//! Water-filling among siblings.
//!
//! Those who want less than their weight's part get what they want, those who are owed more get
//! that, and the others share the rest by weight. Each round goes on from what the last has found.

use super::super::{
    group::PRICE_SHIFT,
    math::{narrow, scale},
};

/// The whole drive, as a share.
pub(super) const WHOLE: u64 = 1 << 24;

/// The demand of one who wants all that it can get.
pub(super) const ALL: u32 = u32::MAX;

/// No smaller share counts, so that virtual times stay comparable.
pub(super) const LEAST_SHARE: u64 = WHOLE >> 20;

/// What a group with this `share` pays for a charge.
pub(super) fn price_of(share: u64) -> u64 {
    scale(WHOLE, 1 << PRICE_SHIFT, share.max(LEAST_SHARE))
}

/// What one sibling asks for.
#[derive(Clone, Copy, Default)]
pub(super) struct Claim {
    pub(super) weight: u32,
    pub(super) demand: u32,
    /// What it gets whatever its weight. This is no more than its demand.
    pub(super) least: u32,
    pub(super) is_active: bool,
}

/// The division of one share.
#[derive(Clone, Copy, Default)]
pub(super) struct Fill {
    /// The weight of all who are active.
    pub(super) weight: u32,
    /// In this round, so much is shared among so much weight.
    left: u32,
    among: u32,
    /// What those take who do not go by their weights, and the weight of the others.
    taken: u32,
    eager: u32,
    /// What those take, and what they weigh, who go by their weights next if nobody else does. They
    /// are all who got their least, or else the modest one that wants the most for its weight.
    top: (u32, u32),
    has_least: bool,
}

impl Fill {
    /// Begins a round in which there is `whole` to divide.
    pub(super) fn begin(&mut self, whole: u32) {
        let (top_demand, top_weight) = self.top;
        let (taken, among) = match (self.eager, top_weight) {
            (0, 0) => (0, self.weight),
            (0, _) => (self.taken.saturating_sub(top_demand), top_weight),
            (eager, _) => (self.taken, eager),
        };
        *self = Self {
            weight: self.weight,
            left: whole.saturating_sub(taken),
            among,
            ..Self::default()
        };
    }

    /// What `claim` would get if it joined those who are active.
    pub(super) fn if_joined(&self, claim: Claim) -> u32 {
        let among = u64::from(self.among) + u64::from(claim.weight);
        narrow(scale(self.left.into(), claim.weight.into(), among))
    }

    /// What `claim` gets if it wants that much.
    pub(super) fn give(&mut self, claim: Claim) -> u32 {
        // Where nobody is active this is ample, so a newcomer goes at once until it is weighed.
        let offer = narrow(scale(
            self.left.into(),
            claim.weight.into(),
            self.among.into(),
        ));
        if claim.demand < offer {
            self.taken = self.taken.saturating_add(claim.demand);
            let (demand, weight) = (u64::from(self.top.0), u64::from(self.top.1));
            let is_top = u64::from(claim.demand) * weight > demand * u64::from(claim.weight);
            if !self.has_least && (is_top || weight == 0 && claim.demand != 0) {
                self.top = (claim.demand, claim.weight);
            }
        } else if claim.least > offer.saturating_add(offer / 256) {
            // The margin keeps rounding from taking all out of the weights.
            self.taken = self.taken.saturating_add(claim.least);
            let had_least = core::mem::replace(&mut self.has_least, true);
            let (taken, weight) = if had_least { self.top } else { (0, 0) };
            self.top = (
                taken.saturating_add(claim.least),
                weight.saturating_add(claim.weight),
            );
        } else if claim.demand != 0 {
            self.eager = self.eager.saturating_add(claim.weight);
        }
        offer.max(claim.least)
    }
}
