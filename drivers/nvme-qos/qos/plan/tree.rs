// SPDX-License-Identifier: GPL-2.0

//! The groups, and the due and the share of each.
//!
//! A tenant's group is a leaf of two trees. Its branch decides its share. Its parent, which is its
//! class or its cgroup's part of that, sums up what its tenants have done and has a promise too.

use super::{
    super::{
        class::{Class, DEFAULT_LEVEL, LEVELS},
        device::Device,
        group::{self, FIRST_TENANT, GROUPS},
        io::Platform,
        limit::Limits,
        math::{blend, narrow, pair_mut, scale, MICROSECOND, SECOND},
        rules::{BranchId, DEFAULT_WEIGHT},
        settings::Settings,
        tenant::{CgroupId, Owner, Tenant},
        usage::GroupUsage,
    },
    balance::Balance,
    branches::{self, Branch, Branches},
    fill::{price_of, Claim, Fill, ALL, WHOLE},
    shares::Bid,
    times::LINGER,
};
use core::{cmp::Reverse, mem, ops::Range};

/// The parent of the classes.
const ROOT: usize = GROUPS;

/// Above any weight of a class.
const URGENT_RANK: u32 = 1024;

/// After the first, so many rounds of water-filling come close enough.
const ROUNDS: usize = 4;

/// Of the tenants that are not active, a plan visits about so many. The others are *dormant*.
const IDLE_VISITS: usize = 16;

/// A plan spends some 2,500 instructions on an active tenant. A turn has so many commands for each to
/// share that, unless they take longer than this.
const COMMANDS_FOR_ACTIVE: u64 = 4;
const TIME_FOR_ACTIVE: u64 = 40 * MICROSECOND;

/// It is at least this long for each group and branch, which bounds the planner's part of a CPU.
const TIME_FOR_ANY: u64 = 10 * MICROSECOND;

/// What the planner knows of a group.
#[derive(Clone, Copy, Default)]
pub(super) struct Node {
    /// Whose group it is. A common one is process 0.
    pub(super) key: Tenant,
    is_common: bool,
    is_used: bool,
    parent: u16,
    has_children: bool,
    branch: u16,
    /// That is an ancestor's, as there was no room. It is removed once there is, to try again.
    is_displaced: bool,
    pub(super) is_leaf: bool,
    /// Among its siblings in the branch.
    weight: u32,
    /// Of two neighbours, the one of higher rank gets the short tail.
    pub(super) rank: u32,
    pub(super) has_target: bool,
    pub(super) has_cap: bool,
    pub(super) has_floor: bool,
    /// When it last had a request, and until when it counts as writing.
    pub(super) seen: u64,
    pub(super) writes_until: u64,
    /// What it and those below it have done in this period.
    pub(super) usage: GroupUsage,
    /// It has had a request in the last few periods.
    pub(super) is_active: bool,
    /// Its weight over that of its active siblings, multiplied down the tree, unless floors differ.
    pub(super) due: u64,
    /// What it gets if it wants more, now that others may leave some of theirs.
    pub(super) share: u64,
    /// Its part of all charges.
    pub(super) used: u64,
    /// Its class uses less than half of its share of the branch.
    pub(super) is_among_modest: bool,

    /// What it has been charged lately, a second.
    pub(super) rate: u64,
    pub(super) balance: Balance,
    /// The mean time that its children have lost in this period, and their weight in that.
    pub(super) lost: (i32, u32),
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
    /// Since when its writeback has had a backlog.
    pub(super) paced_since: u64,
}

impl Node {
    fn inner(key: Tenant) -> Self {
        Self {
            key,
            is_used: true,
            parent: key.class().index() as u16,
            ..Self::default()
        }
    }

    /// `branch` is an error if it is only an ancestor's.
    fn leaf(key: Tenant, branch: Result<u16, u16>, parent: usize) -> Self {
        Self {
            is_leaf: true,
            is_common: key.is_common(),
            parent: parent as u16,
            branch: branch.unwrap_or_else(|ancestor| ancestor),
            is_displaced: branch.is_err(),
            ..Self::inner(key)
        }
    }

    /// Whose group it is, unless it is a class or a common group.
    pub(super) fn tenant(&self) -> Option<Tenant> {
        (self.is_leaf && !self.is_common).then_some(self.key)
    }

    /// Whether it is a tenant that was not active in the last plan, and has not been seen `since`.
    fn is_idle(&self, since: u64) -> bool {
        self.tenant().is_some() && !self.is_active && self.seen < since
    }

    /// Whether the group in `slot` is above it.
    pub(super) fn is_below(&self, slot: usize) -> bool {
        let parent = usize::from(self.parent);
        parent == slot || parent != ROOT && self.key.class().index() == slot
    }

    /// Whether it uses less than half of its share.
    pub(super) fn is_modest(&self) -> bool {
        self.used < self.share.min(WHOLE) / 2
    }

    /// For its due, everybody who is active wants everything.
    fn bid_for_due(&self) -> Bid {
        self.bid(if self.is_active { ALL } else { 0 }, 0)
    }

    fn bid_for_share(&self) -> Bid {
        let is_held = self.usage.held != 0 && !self.usage.capped;
        self.bid(if is_held { ALL } else { narrow(self.used) }, self.due)
    }

    fn bid(&self, demand: u32, due: u64) -> Bid {
        Bid {
            claim: Claim {
                weight: self.weight,
                demand,
                least: narrow(due).min(demand),
                is_active: self.is_active,
            },
            used: narrow(self.used),
            is_eager: self.is_active && u64::from(demand) >= due,
        }
    }
}

pub(super) struct Tree<P: Platform> {
    nodes: P::Table<Node>,
    /// The slots in use, each after its parent. Those from `awake` on are dormant.
    order: P::Table<u16>,
    length: usize,
    awake: usize,
    /// How many tenants were idle in the last plan, and which of them have their turn in the next.
    idle: usize,
    round: usize,
    pub(super) branches: Branches<P>,
    /// The part of the floors that is in force, as a share.
    floors: u64,
    /// A cgroup has had to share another's account in this period.
    pub(super) is_crowded: bool,
}

impl<P: Platform> Tree<P> {
    pub(super) fn new() -> Option<Self> {
        let mut this = Self {
            nodes: P::table(GROUPS + 1)?,
            order: P::table(GROUPS)?,
            length: FIRST_TENANT,
            awake: FIRST_TENANT,
            idle: 0,
            round: 0,
            branches: Branches::new()?,
            floors: WHOLE,
            is_crowded: false,
        };
        (0..).zip(this.order.iter_mut()).for_each(|(n, it)| *it = n);
        for class in Class::ALL {
            let node = Node {
                key: Tenant::new(class, DEFAULT_LEVEL, Owner::Process(0)),
                is_used: true,
                parent: ROOT as u16,
                branch: branches::ROOT,
                ..Node::default()
            };
            *this.get_mut(class.index())? = node;
            *this.get_mut(group::common(class))? = Node {
                parent: class.index() as u16,
                is_leaf: true,
                is_common: true,
                ..node
            };
        }
        Some(this)
    }

    /// Makes a common group for the cgroup of `tenant`, whose ancestors follow it in `lineage`.
    pub(super) fn introduce(
        &mut self,
        device: &Device<P>,
        now: u64,
        tenant: Tenant,
        lineage: impl Iterator<Item = CgroupId>,
    ) -> Option<usize> {
        let common = tenant.common().filter(|&it| device.find(it).is_none())?;
        let lineage = lineage.take_while(|&id| id != CgroupId::ROOT);
        let branch = self.branch_for(device, now, lineage.map(BranchId::Cgroup));
        // Tenants need the room more than the promise to a whole cgroup does.
        let sum = Tenant::new(common.class(), 0, Owner::Process(0)).within(common.cgroup());
        let parent = device.find(sum).or_else(|| {
            let has_room = self.length < GROUPS / 2;
            has_room.then(|| {
                self.admit(
                    device,
                    now,
                    Node {
                        branch: branch.unwrap_or_else(|it| it),
                        ..Node::inner(sum)
                    },
                )
            })?
        });
        let node = Node::leaf(common, branch, parent.unwrap_or(common.class().index()));
        let slot = self.admit(device, now, node);
        if slot.is_none() {
            let refused = device.refused.0.get() | (1 << common.hash(u64::BITS as usize));
            device.refused.0.set(refused);
            self.is_crowded = true;
        }
        slot
    }

    fn branch_for(
        &mut self,
        device: &Device<P>,
        now: u64,
        lineage: impl Iterator<Item = BranchId>,
    ) -> Result<u16, u16> {
        let branch = self.branches.admit(device, now, lineage);
        self.is_crowded |= branch.is_err();
        branch
    }

    /// The slot of the group of `tenant`, and whether that is new. It gets one if there is room.
    pub(super) fn group_for(
        &mut self,
        device: &Device<P>,
        now: u64,
        tenant: Tenant,
    ) -> (usize, bool) {
        let common = device.common_of(tenant);
        // Its cgroup's common group comes and goes, and may be in a new place.
        let of_cgroup = self.get(common).filter(|_| common >= FIRST_TENANT);
        let of_cgroup = of_cgroup.map(|node| (node.branch, node.parent));
        if let Some(slot) = device.find(tenant) {
            let has_moved = |(node, place): &(&mut Node, _)| (node.branch, node.parent) != *place;
            if let Some((node, place)) = self.get_mut(slot).zip(of_cgroup).filter(has_moved) {
                (node.branch, node.parent) = place;
                self.move_to_end(slot);
                self.bind(device, slot);
            }
            return (slot, false);
        }
        let (branch, parent) = of_cgroup.unwrap_or((branches::ROOT, tenant.class().index() as u16));
        let branch = match tenant.owner() {
            _ if tenant.is_common() => return (common, false),
            Owner::Volume(id) => self.branch_for(device, now, [BranchId::Volume(id)].into_iter()),
            // There may have been room for its branch, but none for a common group.
            _ if of_cgroup.is_none() => {
                let own = self.branches.find(BranchId::Cgroup(tenant.cgroup()));
                Ok(own.unwrap_or(branch))
            }
            _ => Ok(branch),
        };
        let slot = self.admit(device, now, Node::leaf(tenant, branch, parent.into()));
        (slot.unwrap_or(common), slot.is_some())
    }

    /// The slot for a new `node`: a free one, or else that of a tenant, which has its common group to
    /// fall back on. A tenant takes it only from an idle process that owes nothing and is of a lower class.
    /// Within a class, a storm of forks would keep making groups that are never used.
    fn slot_for(&self, device: &Device<P>, now: u64, node: &Node) -> Option<usize> {
        let nodes = || group::slots_for(node.key).filter_map(|slot| Some((slot, self.get(slot)?)));
        let is_spare = |slot: usize, it: &Node| {
            it.is_idle(now)
                && matches!(it.key.owner(), Owner::Process(_))
                && it.key.class() > node.key.class()
                && device.groups.get(slot).is_some_and(|it| it.pace.get() == 0)
        };
        let taken = nodes().filter(|&(slot, it)| {
            it.tenant().is_some() && (node.is_common || node.is_leaf && is_spare(slot, it))
        });
        let free = nodes().find(|(_, it)| !it.is_used);
        free.or_else(|| taken.min_by_key(|(_, it)| (Reverse(it.key.class()), it.seen)))
            .map(|(slot, _)| slot)
    }

    /// Makes a group, if there is a slot for it.
    fn admit(&mut self, device: &Device<P>, now: u64, node: Node) -> Option<usize> {
        let (key, slot) = (node.key, self.slot_for(device, now, &node)?);
        let old = self.get(slot)?;
        if !old.is_used {
            *self.order.get_mut(self.length)? = slot as u16;
            self.length += 1;
            self.wake_all();
        } else if old.parent != node.parent && usize::from(node.parent) >= FIRST_TENANT {
            self.move_to_end(slot);
        }
        let seen = node.tenant().map_or(0, |_| now);
        *self.get_mut(slot)? = Node { seen, ..node };
        // It goes on from where it was, so that a new process earns nothing.
        let common = device.groups.get(device.common_of(key))?;
        let group = device.groups.get(slot)?;
        group.follow(common, now);
        // Nor does a new cgroup.
        let share = self.branches.get(node.branch)?.share;
        if node.is_common && group.price.get() != 0 {
            let price = group.price.get().max(price_of(share.into()));
            group.price.set(price);
        }
        self.bind(device, slot);
        device.keys.get(slot)?.set(group::key(key));
        Some(slot)
    }

    /// Puts a leaf after all others, and so after its parent.
    fn move_to_end(&mut self, slot: usize) -> Option<()> {
        let order = self.order.get_mut(..self.length)?;
        let index = order.iter().position(|&it| usize::from(it) == slot)?;
        (index..order.len() - 1).for_each(|index| order.swap(index, index + 1));
        self.wake_all();
        Some(())
    }

    /// Tells the group in `slot` the limits and the latency target that its class and branch have.
    fn bind(&mut self, device: &Device<P>, slot: usize) -> Option<()> {
        let node = self.nodes.get_mut(slot)?;
        let (branch, class) = (self.branches.get(node.branch)?, node.key.class().index());
        let limits = Limits {
            class: u16::from(device.limits.get(class)?.has_cap()) * (class as u16 + 1),
            nearest: branch.limits,
        };
        let target = branch.target.filter(|_| slot >= Class::ALL.len());
        let target = target.unwrap_or(class as u8);
        node.has_floor = branch.has_floor && slot >= Class::ALL.len();
        node.has_cap = limits != Limits::default();
        node.has_target = device.target(target) != 0;
        device.groups.get(slot)?.bind(limits, target);
        Some(())
    }

    /// Does so for all, after a change of the settings or the rules.
    pub(super) fn bind_all(&mut self, device: &Device<P>) {
        for index in 0..self.length {
            let slot = self.order.get(index).copied().unwrap_or(0);
            self.bind(device, slot.into());
        }
    }

    /// Removes the groups and the branches of those who have gone.
    pub(super) fn expire(&mut self, device: &Device<P>, now: u64) {
        self.for_all(|_, _, parent| parent.has_children = true);
        let has_room = !self.branches.is_nearly_full();
        let mut kept = FIRST_TENANT;
        for index in FIRST_TENANT..self.length {
            let slot = usize::from(self.order.get(index).copied().unwrap_or(0));
            let is_old = |time: u64| now.saturating_sub(time) > LINGER;
            let Some((node, group)) = self.nodes.get_mut(slot).zip(device.groups.get(slot)) else {
                continue;
            };
            let is_gone = (is_old(node.seen) || node.is_displaced && has_room)
                && is_old(group.needed_at.get());
            if mem::take(&mut node.has_children) || !is_gone {
                self.order.swap(kept, index);
                kept += 1;
            } else if let Some(key) = device.keys.get(slot) {
                *node = Node::default();
                key.set(0);
            }
        }
        (self.length, self.awake) = (kept, kept);
        let slots = self.order.iter().take(self.length);
        let needed = slots.filter_map(|&slot| Some(self.nodes.get(usize::from(slot))?.branch));
        self.branches.expire(device, now, needed);
        device.refused.0.set(0);

        // In a crowd whole cgroups are in the classes' common groups, and not only root's newcomers.
        let branch = match self.is_crowded {
            true => branches::TOP,
            false => branches::ROOT,
        };
        for slot in Class::ALL.map(group::common) {
            if let Some(node) = self.get_mut(slot).filter(|node| node.branch != branch) {
                node.branch = branch;
                self.bind(device, slot);
            }
        }
    }

    /// Has all groups visited until the next plan.
    pub(super) fn wake_all(&mut self) {
        self.awake = self.length;
    }

    /// Leaves most idle tenants out of this plan. They keep their last prices, which they pay for at
    /// most a period when they return. Those seen since `recent` are active.
    pub(super) fn set_aside_idle(&mut self, period: u64, recent: u64) {
        let rounds = mem::take(&mut self.idle).div_ceil(IDLE_VISITS).max(1);
        self.round = (self.round + 1) % rounds;
        self.awake = FIRST_TENANT;
        for index in FIRST_TENANT..self.length {
            let slot = usize::from(self.order.get(index).copied().unwrap_or(0));
            let idle = self.nodes.get_mut(slot).filter(|it| it.is_idle(recent));
            self.idle += usize::from(idle.is_some());
            match idle.filter(|_| slot % rounds != self.round) {
                Some(dormant) => {
                    // Not 0, after which one request would pass for its rate.
                    dormant.rate = dormant.rate.min(1);
                    dormant.balance.age(period);
                }
                None => {
                    self.order.swap(self.awake, index);
                    self.awake += 1;
                }
            }
        }
    }

    /// The time between plans that keeps their cost down, where a command ends every `interval`.
    pub(super) fn least_turn(&self, interval: u64) -> u64 {
        let active = self.awake().filter(|(_, it)| it.is_active && it.is_leaf);
        let each = interval
            .saturating_mul(COMMANDS_FOR_ACTIVE)
            .min(TIME_FOR_ACTIVE);
        let all = self.length + self.branches.len();
        (active.count() as u64 * each).max(all as u64 * TIME_FOR_ANY)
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

    /// Whether `tenant` has a group that no cap holds.
    pub(super) fn is_uncapped(&self, tenant: Tenant) -> bool {
        let mut nodes = group::slots_for(tenant).filter_map(|slot| self.get(slot));
        nodes.any(|node| node.tenant() == Some(tenant) && !node.has_cap)
    }

    /// The percentage of the floors that is in force.
    pub(super) fn floors_percent(&self) -> u32 {
        narrow(scale(self.floors, 100, WHOLE))
    }

    /// What all have been charged lately, a second.
    pub(super) fn rate(&self) -> u64 {
        let classes = self.nodes.iter().take(Class::ALL.len());
        classes.fold(0, |sum, node| sum.saturating_add(node.rate))
    }

    fn at(&self, indices: Range<usize>) -> impl Iterator<Item = (usize, &Node)> {
        let slots = self.order.get(indices).unwrap_or(&[]).iter();
        slots.filter_map(|&slot| Some((slot.into(), self.get(slot.into())?)))
    }

    /// All groups with their slots, each after its parent.
    pub(super) fn all(&self) -> impl Iterator<Item = (usize, &Node)> {
        self.at(0..self.length)
    }

    /// Those of them that this plan visits.
    pub(super) fn awake(&self) -> impl Iterator<Item = (usize, &Node)> {
        self.at(0..self.awake)
    }

    /// The others.
    pub(super) fn dormant(&self) -> impl Iterator<Item = (usize, &Node)> {
        self.at(self.awake..self.length)
    }

    fn visit(
        &mut self,
        indices: impl Iterator<Item = usize>,
        mut visit: impl FnMut(usize, [&mut Node; 2], &mut Branches<P>),
    ) {
        for slot in indices
            .filter_map(|index| self.order.get(index))
            .map(|&slot| usize::from(slot))
        {
            let parent = self.nodes.get(slot).map_or(ROOT, |node| node.parent.into());
            if let Some(pair) = pair_mut(&mut self.nodes, [slot, parent]) {
                visit(slot, pair, &mut self.branches);
            }
        }
    }

    /// Visits each group with its slot and its parent, dormant or not.
    pub(super) fn for_all(&mut self, mut visit: impl FnMut(usize, &mut Node, &mut Node)) {
        let indices = 0..self.length;
        self.visit(indices, |slot, [node, parent], _| visit(slot, node, parent));
    }

    /// The same for those that are awake, children first.
    pub(super) fn upward(&mut self, mut visit: impl FnMut(usize, &mut Node, &mut Node)) {
        let indices = (0..self.awake).rev();
        self.visit(indices, |slot, [node, parent], _| visit(slot, node, parent));
    }

    /// Visits each leaf that is awake, with its branch.
    fn with_branches(&mut self, mut visit: impl FnMut(&mut Node, &mut Branch)) {
        let indices = Class::ALL.len()..self.awake;
        self.visit(indices, |_, [node, _], branches| {
            if let Some(branch) = branches.get_mut(node.branch).filter(|_| node.is_leaf) {
                visit(node, branch);
            }
        });
    }

    /// Forgets the usage and the sums of the period that has ended.
    pub(super) fn begin_period(&mut self) {
        let clear = |node: &mut Node| {
            (node.usage, node.lost) = Default::default();
            (node.keeps_up, node.lags) = (false, false);
        };
        self.upward(|_, node, _| clear(node));
        self.nodes.get_mut(ROOT).map(clear);
        self.is_crowded = false;
    }

    /// Sums up the leaves' usage over `period`. Those seen since `recent` are active.
    pub(super) fn sum_up(&mut self, period: u64, recent: u64, memory: u64) {
        let periods = scale(memory, 1, period).max(1);
        self.upward(|_, node, parent| {
            node.is_active = node.seen >= recent && node.seen != 0;
            let rate = scale(node.usage.charged, SECOND, period);
            node.rate = blend(node.rate, rate, if node.rate == 0 { 1 } else { periods });
            parent.usage.add(&node.usage);
            parent.seen = parent.seen.max(node.seen);
            // A common group weighs as much as a tenant for each request that it has.
            let tenants = match node.is_common {
                true => scale(node.usage.area, 1, period).clamp(1, 1 << 16),
                false => 1,
            };
            let levels = u32::from(LEVELS - node.key.level());
            node.weight = narrow(tenants) * levels * DEFAULT_WEIGHT / u32::from(LEVELS / 2);
            node.due = 0;
        });
    }

    /// Works out everybody's due and share. The drive can do `capacity` in charge a second.
    pub(super) fn divide(&mut self, settings: &Settings, capacity: u64) {
        let total = self.rate();
        self.with_branches(|node, branch| {
            node.used = scale(node.rate, WHOLE, total);
            // Writeback yields to those who wait.
            let is_writeback = matches!(node.key.owner(), Owner::Cgroup(_));
            let level = (LEVELS - node.key.level()) >> u8::from(is_writeback);
            let class = match node.key.class() {
                Class::Urgent => URGENT_RANK,
                class => settings.weight(class),
            };
            node.rank = narrow(u64::from(branch.rank) * u64::from(class) * u64::from(level));
            branch.count(&node.usage);
        });
        let is_contended = self.root().usage.held != 0 && !self.root().usage.capped;
        let rate = if is_contended {
            total
        } else {
            total.max(capacity)
        };
        let has_floors = self.branches.set_floors(rate);
        self.floors = scale(WHOLE, WHOLE, self.gather(Node::bid_for_due).max(WHOLE));
        if self.floors < WHOLE {
            self.branches.shrink_floors(self.floors);
            self.gather(Node::bid_for_due);
        }
        let give = |fill: &mut Fill, claim: Claim| match claim.is_active {
            true => fill.give(claim),
            false => fill.if_joined(claim),
        };
        for _ in 0..=if has_floors { ROUNDS } else { 0 } {
            self.branches.begin_round(settings, give);
            self.with_branches(|node, branch| {
                let due = give(
                    branch.shares.fill(node.key.class()),
                    node.bid_for_due().claim,
                );
                node.due = u64::from(due).clamp(1, WHOLE);
            });
        }
        self.upward(|_, node, parent| {
            parent.due = match parent.is_active {
                true => parent
                    .due
                    .saturating_add(node.due * u64::from(node.is_active)),
                false => parent.due.max(node.due),
            };
        });

        self.gather(Node::bid_for_share);
        let mut last = None;
        for _ in 0..=ROUNDS {
            let mut digest = 0u64;
            self.branches.begin_round(settings, Fill::give);
            self.with_branches(|node, branch| {
                let class = node.key.class();
                let share = branch.shares.fill(class).give(node.bid_for_share().claim);
                node.share = u64::from(share).max(node.due);
                node.is_among_modest = branch.shares.is_modest(class);
                digest = digest.wrapping_mul(31).wrapping_add(share.into());
            });
            // After a round that has changed nothing, no other would.
            if last.replace(digest) == Some(digest) {
                break;
            }
        }
    }

    fn gather(&mut self, bid: fn(&Node) -> Bid) -> u64 {
        let leaves = leaves(&self.nodes, &self.order, self.awake);
        let bids = leaves.map(|node| (node.branch, node.key.class(), bid(node)));
        self.branches.gather(bids)
    }
}

fn leaves<'a>(nodes: &'a [Node], order: &'a [u16], awake: usize) -> impl Iterator<Item = &'a Node> {
    let slots = order.iter().take(awake).skip(Class::ALL.len());
    let nodes = slots.filter_map(|&slot| nodes.get(usize::from(slot)));
    nodes.filter(|node| node.is_leaf)
}
