// SPDX-License-Identifier: GPL-2.0

//! Weighted shares between the classes.
//!
//! Each class has a lead: what it was served beyond its share, divided by its weight. The waiting
//! class with the least lead goes next, and all leads are measured from there. A negative lead is
//! credit.

use super::{
    class::{Class, PerClass},
    rotation::Standing,
    settings::Settings,
};

/// Ticks for one unit of cost at weight 1: fine enough that rounding stays under 0.1%.
const UNIT: u32 = 1 << 24;

/// The urgent class weighs this many times as much as the classes that wait behind it, which
/// leaves them a sixteenth of the drive however hard it pushes.
const URGENT_ODDS: u32 = 15;

/// The accounts of the classes.
#[derive(Default)]
pub(super) struct Shares {
    lead: PerClass<i64>,
    /// What the last turn of each class added to its lead.
    last_turn: PerClass<i64>,
    weight: PerClass<u32>,
    stride: PerClass<u32>,
}

impl Shares {
    /// Takes new weights. Leads earned under the old ones mean nothing under them.
    pub(super) fn configure(&mut self, settings: &Settings) {
        *self = Self::default();
        for class in Class::ALL {
            self.weight[class] = settings.weight(class);
            self.stride[class] = UNIT / settings.weight(class);
        }
        self.weigh_urgent(|_| true);
    }

    /// Sets the urgent class against the classes that are `waiting`.
    pub(super) fn weigh_urgent(&mut self, waiting: impl Fn(Class) -> bool) {
        let others = [Class::High, Class::Medium, Class::Low].into_iter();
        let weight: u32 = others.filter(|&c| waiting(c)).map(|c| self.weight[c]).sum();
        if let Some(stride) = UNIT.checked_div(weight * URGENT_ODDS) {
            self.stride[Class::Urgent] = stride;
        }
    }

    fn ticks(&self, class: Class, cost: u32) -> i64 {
        i64::from(cost) * i64::from(self.stride[class])
    }

    /// Whether `class` goes before `other`, which is the more important.
    #[inline]
    pub(super) fn precedes(&self, class: Class, other: Class) -> bool {
        self.lead[class] < self.lead[other]
    }

    /// Cuts the credit of `class` to `limit`, a cost.
    #[inline]
    pub(super) fn settle(&mut self, class: Class, limit: u32) -> Standing {
        let limit = self.ticks(class, limit);
        let credit = self.lead[class].saturating_neg();
        self.lead[class] = -credit.min(limit);
        Standing::of(credit, limit)
    }

    /// Whether `class` has taken less than `cost` out of turn beyond its share.
    #[inline]
    pub(super) fn owes_under(&self, class: Class, cost: u32) -> bool {
        self.lead[class] < self.last_turn[class] + self.ticks(class, cost)
    }

    /// Charges a request that goes in its turn.
    #[inline]
    pub(super) fn take_turn(&mut self, class: Class, cost: u32) {
        let origin = self.lead[class].max(0);
        for lead in &mut self.lead.0 {
            *lead = lead.saturating_sub(origin);
        }
        self.last_turn[class] = self.ticks(class, cost);
        self.charge(class, cost);
    }

    /// Charges a request that goes out of turn.
    #[inline]
    pub(super) fn charge(&mut self, class: Class, cost: u32) {
        self.lead[class] = self.lead[class].saturating_add(self.ticks(class, cost));
    }
}
