// SPDX-License-Identifier: GPL-2.0

//! Weighted shares between the classes.
//!
//! Each class has a lead: what it was served beyond its share, divided by its weight. The waiting
//! class with the least lead goes next, and all leads are measured from there. A negative lead is
//! credit.

use super::{
    class::{Class, Classes, PerClass},
    credit::{Ceiling, Standing},
    math::part,
    settings::Settings,
};

/// Ticks for one unit of cost at weight 1: fine enough that rounding stays under 0.1%.
const UNIT: u32 = 1 << 24;

/// The urgent class weighs this many times as much as the classes that wait behind it, which
/// leaves them a sixteenth of the drive however hard it pushes.
const URGENT_ODDS: u32 = 15;

/// No account is further from zero than this, so that sums of two cannot overflow.
const MOST_SERVED: i64 = 1 << 61;

/// From here the origin returns to zero, which takes a write to every account.
const MOST_ORIGIN: i64 = 1 << 48;

/// The classes that share by weight.
const WEIGHTED: [Class; 3] = [Class::High, Class::Medium, Class::Low];

/// The accounts of the classes.
#[derive(Default)]
pub(super) struct Shares {
    /// Each class's lead, plus `origin`.
    served: PerClass<i64>,
    origin: i64,
    /// What the last turn of each class added to its lead.
    last_turn: PerClass<i64>,
    /// The most that a turn has added lately.
    longest_turn: i64,
    pub(super) ceiling: PerClass<Ceiling>,
    weight: PerClass<u16>,
    /// Ticks for one unit of cost.
    stride: PerClass<u32>,
    /// The same for all classes together.
    joint_stride: u32,
}

impl Shares {
    pub(super) fn new(settings: &Settings) -> Self {
        let weights = Class::ALL.map(|class| settings.weight(class));
        let mut shares = Self {
            weight: PerClass(weights.map(|weight| weight as u16)),
            stride: PerClass(weights.map(|weight| part(UNIT, weight))),
            joint_stride: part(
                UNIT,
                WEIGHTED
                    .into_iter()
                    .map(|class| settings.weight(class))
                    .sum(),
            ),
            ..Self::default()
        };
        shares.weigh_urgent(Classes::such_that(|_| true));
        shares
    }

    /// Sets the urgent class against the classes that are `waiting`.
    pub(super) fn weigh_urgent(&mut self, waiting: Classes) {
        let others = WEIGHTED
            .into_iter()
            .filter(|&class| waiting.contains(class));
        let weight: u32 = others.map(|class| u32::from(self.weight[class])).sum();
        if let Some(stride) = UNIT.checked_div(weight * URGENT_ODDS) {
            self.stride[Class::Urgent] = stride;
        }
    }

    fn ticks(&self, class: Class, cost: u32) -> i64 {
        i64::from(cost) * i64::from(self.stride[class])
    }

    #[inline(always)]
    fn lead(&self, class: Class) -> i64 {
        self.served[class].wrapping_sub(self.origin)
    }

    /// Which of the `waiting` classes goes next. Ties go to the more important.
    #[inline]
    pub(super) fn next(&self, waiting: Classes) -> Option<Class> {
        let (mut next, mut least) = (None, i64::MAX);
        for class in Class::ALL {
            if waiting.contains(class) && self.served[class] < least {
                (next, least) = (Some(class), self.served[class]);
            }
        }
        next
    }

    /// Whether `class` has credit, or would go before all the classes that are `waiting`.
    pub(super) fn is_next(&self, class: Class, waiting: impl Fn(Class) -> bool) -> bool {
        let others = Class::ALL
            .into_iter()
            .filter(|&other| other != class && waiting(other));
        let least = others.map(|other| self.lead(other)).min();
        self.lead(class) <= least.unwrap_or(0).max(0)
    }

    /// Takes the credit of an idle class that a new tenant has joined, who did not earn it.
    pub(super) fn welcome(&mut self, class: Class) {
        self.served[class] = self.served[class].max(self.origin);
    }

    /// Cuts the credit of `class` to its part of `limit`, a cost.
    #[inline]
    pub(super) fn settle(&mut self, class: Class, limit: u32) -> Standing {
        // Whoever waits out another's turn must not lose by it.
        let limit = || (i64::from(limit) * i64::from(self.joint_stride)).max(4 * self.longest_turn);
        let credit = self.lead(class).wrapping_neg();
        let (credit, standing) = self.ceiling[class].apply(credit, limit);
        self.served[class] = self.origin.wrapping_sub(credit);
        standing
    }

    /// Whether `class` has taken less than `cost` out of turn beyond its share.
    #[inline]
    pub(super) fn owes_under(&self, class: Class, cost: u32) -> bool {
        self.lead(class) < self.last_turn[class] + self.ticks(class, cost)
    }

    /// Charges a request that goes in its turn.
    #[inline]
    pub(super) fn take_turn(&mut self, class: Class, cost: u32) {
        self.origin = self.origin.max(self.served[class]);
        if self.origin > MOST_ORIGIN {
            self.rebase();
        }
        let turn = self.ticks(class, cost);
        self.last_turn[class] = turn;
        self.longest_turn = turn.max(self.longest_turn.wrapping_sub(turn >> 4));
        self.charge(class, cost);
    }

    #[cold]
    fn rebase(&mut self) {
        let origin = core::mem::take(&mut self.origin);
        for served in &mut self.served.0 {
            *served = served.wrapping_sub(origin).max(-MOST_SERVED);
        }
    }

    /// Charges a request that goes out of turn.
    #[inline]
    pub(super) fn charge(&mut self, class: Class, cost: u32) {
        self.served[class] = self.served[class]
            .wrapping_add(self.ticks(class, cost))
            .min(MOST_SERVED);
    }

    /// Corrects what a command was `charged` to what it turned out to `cost`.
    pub(super) fn correct(&mut self, class: Class, charged: u32, cost: u32) {
        let error = self.ticks(class, cost) - self.ticks(class, charged);
        self.served[class] = self.served[class]
            .wrapping_add(error)
            .clamp(-MOST_SERVED, MOST_SERVED);
    }
}
