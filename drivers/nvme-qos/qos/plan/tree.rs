// SPDX-License-Identifier: GPL-2.0

//! The tree of groups, and the share of each.

use super::{
    super::{
        class::{Class, LEVELS},
        group::{self, FIRST_TENANT, GROUPS},
        io::Platform,
        math::{blend, narrow, scale, SECOND},
        meter::Progress,
        settings::Settings,
        tenant::{Owner, Tenant},
        usage::GroupUsage,
    },
    balance::Balance,
    times::LINGER,
};

/// The whole drive, as a share.
pub(super) const WHOLE: u64 = 1 << 24;

/// The urgent class weighs this many times as much as the others together.
const URGENT_FACTOR: u64 = 15;

const ROOT: usize = GROUPS;

/// Water-filling goes on from its last result, so a few rounds a period keep up.
const ROUNDS: usize = 4;

/// What the planner knows of a group.
#[derive(Clone, Copy, Default)]
pub(super) struct Node {
    /// Whose group it is, unless it is a class or a common group.
    pub(super) tenant: Option<Tenant>,
    pub(super) parent: usize,
    pub(super) is_leaf: bool,
    weight: u64,
    /// Of two neighbours, the one of higher rank gets the short tail.
    pub(super) rank: u64,
    /// When it last had a request, and until when it counts as writing.
    pub(super) seen: u64,
    pub(super) writes_until: u64,
    /// What it and those below it have done in this period.
    pub(super) usage: GroupUsage,
    /// It has had a request in the last few periods.
    pub(super) is_active: bool,
    /// Its weight over that of its active siblings, multiplied down the tree.
    pub(super) due: u64,
    /// What it gets if it wants more, now that others may leave some of theirs.
    pub(super) share: u64,
    /// That as a part of all charges.
    pub(super) used: u64,
    /// The part of all charges that it wants, as far as that is known.
    demand: u32,
    /// The share of a child for each unit of its weight.
    level: u32,
    /// Sums over its children, for the pass at hand.
    children: Children,

    /// What it has been charged lately, a second.
    pub(super) rate: u64,
    pub(super) balance: Balance,
    /// It may be given the drive to itself for its shortfall.
    pub(super) can_be_served: bool,
    /// It, or a group below it, uses its share.
    pub(super) keeps_up: bool,
    /// It, or a group below it, is active and does not.
    pub(super) lags: bool,
    /// Which of its requests have to wait, as the flags of its group.
    pub(super) holds: u8,
    /// The mean size of its last requests.
    pub(super) size: u64,
    /// The bytes that it last asked for at once.
    pub(super) outstanding: u64,
    /// Until when it counts as deep, as held back, as using little of its share, and as light.
    pub(super) deep_until: u64,
    pub(super) held_until: u64,
    pub(super) sparing_until: u64,
    pub(super) light_until: u64,
    /// For `nvme-qos top`.
    pub(super) progress: Progress,
}

#[derive(Clone, Copy, Default)]
struct Children {
    weight: u64,
    /// What those use that want less than their share, and the weight of the others.
    modest: u64,
    eager_weight: u64,
    /// The demand and the weight of the modest one that wants the most for its weight.
    top: (u64, u64),
}

pub(super) struct Tree<P: Platform> {
    nodes: P::Table<Node>,
    /// The slots in use, each after its parent.
    order: P::Table<u16>,
    length: usize,
}

impl<P: Platform> Tree<P> {
    pub(super) fn new() -> Option<Self> {
        let mut this = Self {
            nodes: P::table(GROUPS + 1)?,
            order: P::table(GROUPS)?,
            length: 0,
        };
        for class in Class::ALL {
            this.add(class.index(), ROOT, Node::default());
        }
        for class in Class::ALL {
            this.add(
                group::common(class),
                class.index(),
                Node {
                    is_leaf: true,
                    ..Node::default()
                },
            );
        }
        Some(this)
    }

    fn add(&mut self, slot: usize, parent: usize, node: Node) {
        if let (Some(place), Some(last)) =
            (self.nodes.get_mut(slot), self.order.get_mut(self.length))
        {
            (*place, *last) = (Node { parent, ..node }, slot as u16);
            self.length += 1;
        }
    }

    /// Makes a group for `tenant`, if one of its slots is free.
    pub(super) fn admit(&mut self, now: u64, tenant: Tenant) -> Option<usize> {
        let is_free = |&slot: &usize| {
            self.nodes
                .get(slot)
                .is_some_and(|node| node.tenant.is_none())
        };
        let slot = group::slots_for(tenant).find(is_free)?;
        let node = Node {
            tenant: Some(tenant),
            is_leaf: true,
            seen: now,
            ..Node::default()
        };
        self.add(slot, tenant.class().index(), node);
        Some(slot)
    }

    /// Removes the groups of tenants that have gone, and passes their slots to `removed`.
    pub(super) fn expire(&mut self, now: u64, mut removed: impl FnMut(usize)) {
        let mut kept = FIRST_TENANT;
        for index in FIRST_TENANT..self.length {
            let slot = self.order.get(index).copied().unwrap_or(0);
            match self.nodes.get_mut(usize::from(slot)) {
                Some(node) if now.saturating_sub(node.seen) > LINGER => {
                    *node = Node::default();
                    removed(slot.into());
                }
                _ => {
                    self.order.swap(kept, index);
                    kept += 1;
                }
            }
        }
        self.length = kept;
    }

    pub(super) fn len(&self) -> usize {
        self.length
    }

    pub(super) fn get(&self, slot: usize) -> Option<&Node> {
        self.nodes.get(slot)
    }

    pub(super) fn get_mut(&mut self, slot: usize) -> Option<&mut Node> {
        self.nodes.get_mut(slot)
    }

    pub(super) fn root(&self) -> Node {
        self.nodes.get(ROOT).copied().unwrap_or_default()
    }

    /// What all have been charged lately, a second.
    pub(super) fn rate(&self) -> u64 {
        let classes = self.nodes.iter().take(Class::ALL.len());
        classes.fold(0, |sum, node| sum.saturating_add(node.rate))
    }

    /// All groups with their slots, each after its parent.
    pub(super) fn iter(&self) -> impl Iterator<Item = (usize, &Node)> {
        let slots = self
            .order
            .iter()
            .take(self.length)
            .map(|&slot| usize::from(slot));
        slots.filter_map(|slot| Some((slot, self.nodes.get(slot)?)))
    }

    fn visit(
        &mut self,
        indices: impl Iterator<Item = usize>,
        mut visit: impl FnMut(usize, &mut Node, &mut Node),
    ) {
        for slot in indices
            .filter_map(|index| self.order.get(index))
            .map(|&slot| usize::from(slot))
        {
            let parent = self.nodes.get(slot).map_or(ROOT, |node| node.parent);
            let Some((before, after)) = self.nodes.split_at_mut_checked(slot.max(parent)) else {
                continue;
            };
            match (before.get_mut(slot.min(parent)), after.first_mut()) {
                (Some(low), Some(high)) if slot < parent => visit(slot, low, high),
                (Some(low), Some(high)) => visit(slot, high, low),
                _ => {}
            }
        }
    }

    /// Visits each group with its slot and its parent, parents first.
    pub(super) fn downward(&mut self, visit: impl FnMut(usize, &mut Node, &mut Node)) {
        self.visit(0..self.length, visit);
    }

    /// The same, children first.
    pub(super) fn upward(&mut self, visit: impl FnMut(usize, &mut Node, &mut Node)) {
        self.visit((0..self.length).rev(), visit);
    }

    /// Forgets the usage and the sums of the period that has ended.
    pub(super) fn begin_period(&mut self) {
        let clear = |node: &mut Node| {
            (node.usage, node.children) = Default::default();
            (node.keeps_up, node.lags) = (false, false);
        };
        self.downward(|_, node, _| clear(node));
        self.nodes.get_mut(ROOT).map(clear);
    }

    /// Sums up the leaves' usage over `period`, and works out everybody's due. Those seen since
    /// `recent` are active.
    pub(super) fn weigh(&mut self, settings: &Settings, period: u64, recent: u64, memory: u64) {
        self.upward(|slot, node, parent| {
            let class = Class::ALL.get(slot).copied();
            node.is_active = node.seen >= recent && node.seen != 0;
            node.weight = match (class, node.tenant) {
                // The other classes come before it in this direction.
                (Some(Class::Urgent), _) => URGENT_FACTOR * parent.children.weight.max(1),
                (Some(class), _) => settings.weight(class).into(),
                (None, Some(tenant)) => (LEVELS - tenant.level()).into(),
                // A common group weighs as much as a tenant for each request that it has.
                (None, None) => u64::from(LEVELS / 2) * scale(node.usage.area, 1, period).max(1),
            };
            let rate = scale(node.usage.charged, SECOND, period);
            node.rate = blend(
                node.rate,
                rate,
                if node.rate == 0 {
                    1
                } else {
                    scale(memory, 1, period).max(1)
                },
            );
            parent.usage.add(&node.usage);
            parent.seen = parent.seen.max(node.seen);
            parent.children.weight += if node.is_active { node.weight } else { 0 };
        });
        if let Some(root) = self.nodes.get_mut(ROOT) {
            (root.due, root.share, root.rank) = (WHOLE, WHOLE, 2);
        }
        let total = self.rate();
        self.downward(|_, node, parent| {
            let weights = parent.children.weight + if node.is_active { 0 } else { node.weight };
            node.due = scale(parent.due, node.weight, weights).max(1);
            node.rank = parent.rank.saturating_mul(match node.tenant {
                // Writeback yields to those who wait.
                Some(tenant) if matches!(tenant.owner(), Owner::Cgroup(_)) => node.weight / 2,
                None if node.is_leaf => (LEVELS / 2).into(),
                _ => node.weight,
            });
            node.used = scale(node.rate, WHOLE, total);
            node.demand = narrow(node.used);
        });
    }

    /// Turns weights into shares by water-filling: those who want less than their part get what
    /// they want, and the others share the rest by weight.
    pub(super) fn fill(&mut self) {
        self.upward(|_, node, parent| {
            if node.is_leaf && node.usage.held != 0 && node.usage.capped == 0 {
                node.demand = narrow(WHOLE);
            }
            parent.demand = parent.demand.max(node.demand);
        });
        for round in 0..=ROUNDS {
            self.downward(|_, node, _| node.set_level(round == 0));
            if let Some(root) = self.nodes.get_mut(ROOT) {
                root.set_level(round == 0);
            }
            self.downward(|_, node, parent| {
                let is_first = round == 0;
                let by_weight = scale(
                    parent.share,
                    node.weight,
                    parent.children.weight.max(node.weight),
                );
                node.share = match is_first {
                    true => by_weight,
                    false => scale(
                        parent.share,
                        u64::from(parent.level).saturating_mul(node.weight),
                        WHOLE,
                    )
                    .clamp(1, WHOLE << 8),
                };
                parent.children.note(node);
            });
        }
    }
}

impl Children {
    fn note(&mut self, child: &Node) {
        let wanted = u64::from(child.demand);
        if wanted >= child.share {
            self.eager_weight += child.weight;
            return;
        }
        self.modest += wanted;
        let (demand, weight) = self.top;
        if wanted * weight > demand * child.weight || weight == 0 && wanted != 0 {
            self.top = (wanted, child.weight);
        }
    }
}

impl Node {
    /// Whether it uses less than half of its share.
    pub(super) fn is_modest(&self) -> bool {
        self.used < self.share.min(WHOLE) / 2
    }

    /// Sets the level from what the last round has found of the children.
    fn set_level(&mut self, is_first: bool) {
        let Children {
            weight,
            mut modest,
            mut eager_weight,
            top: (top_demand, top_weight),
        } = self.children;
        if eager_weight == 0 {
            (modest, eager_weight) = (modest - top_demand, top_weight);
        }
        let left = scale(self.share.saturating_sub(modest), WHOLE, self.share);
        self.level = narrow(match is_first || eager_weight == 0 {
            true => WHOLE,
            false => (left / eager_weight).max(WHOLE / weight.max(1)),
        });
        self.children = Children {
            weight,
            ..Children::default()
        };
    }
}
