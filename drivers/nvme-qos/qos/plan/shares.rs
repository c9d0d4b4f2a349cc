// SPDX-License-Identifier: GPL-2.0

//! How a branch divides its share: first among the classes in it, and then within each class.
//!
//! A branch is in the highest class of those below it who want their due. So it gains nothing by
//! adding tenants of that class or a lower one, and those of a lower class inherit no higher share.

use super::{
    super::{
        class::{Class, PerClass},
        math::part,
        settings::Settings,
    },
    fill::{Claim, Fill, WHOLE},
};

/// The urgent class weighs this many times as much as the others together.
const URGENT_FACTOR: u32 = 15;

/// The children of one class, which are tenants and branches.
#[derive(Clone, Copy, Default)]
struct Members {
    fill: Fill,
    /// Sums over them.
    demand: u32,
    least: u32,
    used: u32,
}

/// What a tenant, or all below a branch, bring to their parent.
#[derive(Clone, Copy, Default)]
pub(super) struct Bid {
    pub(super) claim: Claim,
    /// Its part of all charges.
    pub(super) used: u32,
    /// It wants its due.
    pub(super) is_eager: bool,
}

/// The division of a branch's share.
#[derive(Clone, Copy, Default)]
pub(super) struct Shares {
    classes: Fill,
    members: PerClass<Members>,
    /// A bit for each class that has members, eager ones, and ones that use under half its share.
    present: u8,
    eager: u8,
    modest: u8,
    /// The same for members that want a share and are owed none.
    unsecured: u8,
}

fn bit(class: Class) -> u8 {
    1 << class.index()
}

impl Shares {
    /// Counts a child.
    pub(super) fn add(&mut self, class: Class, bid: Bid) {
        let (members, claim) = (&mut self.members[class], bid.claim);
        let weight = if claim.is_active { claim.weight } else { 0 };
        members.fill.weight = members.fill.weight.saturating_add(weight);
        members.demand = members.demand.saturating_add(claim.demand);
        members.least = members.least.saturating_add(claim.least);
        members.used = members.used.saturating_add(bid.used);
        self.present |= bit(class);
        self.eager |= if bid.is_eager { bit(class) } else { 0 };
        let is_unsecured = claim.is_active && claim.demand != 0 && claim.least == 0;
        self.unsecured |= if is_unsecured { bit(class) } else { 0 };
    }

    fn is_active(&self, class: Class) -> bool {
        self.members[class].fill.weight != 0
    }

    /// The class that the branch is in.
    pub(super) fn class(&self) -> Class {
        let first = |bits: u8| Class::ALL.into_iter().find(|&class| bits & bit(class) != 0);
        let active = Class::ALL.into_iter().find(|&class| self.is_active(class));
        let class = first(self.eager).or(active).or(first(self.present));
        class.unwrap_or(Class::Medium)
    }

    fn sum(&self, part: fn(&Members) -> u32) -> u32 {
        let parts = self.members.0.iter().map(part);
        parts.fold(0, u32::saturating_add)
    }

    /// Floors leave a sixteenth to those who have none.
    fn reserve(&self) -> u32 {
        match self.unsecured {
            0 => 0,
            _ => self.sum(|members| members.least) / 15,
        }
    }

    /// What all children ask for together.
    pub(super) fn bid(&self, weight: u32) -> Bid {
        let sum = |part| self.sum(part);
        Bid {
            claim: Claim {
                weight,
                demand: sum(|members| members.demand),
                least: sum(|members| members.least).saturating_add(self.reserve()),
                is_active: sum(|members| members.fill.weight) != 0,
            },
            used: sum(|members| members.used),
            is_eager: self.eager != 0,
        }
    }

    /// Begins a round in which the branch has `whole`. `give` serves a claim.
    pub(super) fn begin(
        &mut self,
        whole: u32,
        settings: &Settings,
        give: impl Fn(&mut Fill, Claim) -> u32,
    ) {
        let active = |class| u32::from(self.is_active(class));
        let others = [Class::High, Class::Medium, Class::Low].into_iter();
        let others: u32 = others.map(|it| settings.weight(it) * active(it)).sum();
        let urgent = URGENT_FACTOR * others.max(1);
        self.classes.weight = others + urgent * active(Class::Urgent);
        self.classes.begin(whole);
        self.modest = 0;
        let reserve = part(self.reserve(), self.unsecured.count_ones());
        for class in Class::ALL {
            if self.present & bit(class) == 0 {
                continue;
            }
            let members = &mut self.members[class];
            let claim = Claim {
                weight: match class {
                    Class::Urgent => urgent,
                    _ => settings.weight(class),
                },
                demand: members.demand,
                least: match self.unsecured & bit(class) {
                    0 => members.least,
                    _ => members.least.saturating_add(reserve),
                },
                is_active: members.fill.weight != 0,
            };
            let share = give(&mut self.classes, claim);
            members.fill.begin(share);
            if u64::from(members.used) < u64::from(share).min(WHOLE) / 2 {
                self.modest |= bit(class);
            }
        }
    }

    /// The division among the children of `class`.
    pub(super) fn fill(&mut self, class: Class) -> &mut Fill {
        &mut self.members[class].fill
    }

    /// Whether they use less than half of their share.
    pub(super) fn is_modest(&self, class: Class) -> bool {
        self.modest & bit(class) != 0
    }
}
