// SPDX-License-Identifier: GPL-2.0

//! The cgroups and volumes that are in use, with what their rules say.

use super::{
    super::{
        class::Class,
        debt::Debts,
        device::Device,
        io::Platform,
        limit,
        math::{narrow, pair_mut, scale},
        rules::{BranchId, Rule, Rules, BRANCHES, DEEPEST, DEFAULT_WEIGHT, WHOLE_DRIVE},
        settings::Settings,
        tenant::CgroupId,
        usage::GroupUsage,
    },
    fill::{Claim, Fill, WHOLE},
    shares::{Bid, Shares},
};

/// The whole drive.
pub(super) const TOP: u16 = 0;
/// The tenants of the root cgroup, which together weigh as much as a cgroup.
pub(super) const ROOT: u16 = 1;

/// The rank of a branch with only default weights above it.
const USUAL_RANK: u32 = 1 << 12;

/// A cgroup or a volume.
#[derive(Clone, Copy, Default)]
pub(super) struct Branch {
    id: Option<BranchId>,
    parent: u16,
    /// A group is below it.
    is_needed: bool,
    /// The place of its rule.
    rule: Option<u32>,
    weight: u16,
    /// The product of the weights down to it.
    pub(super) rank: u32,
    /// As in [`limit::Limits`].
    pub(super) limits: [u16; 2],
    /// The number of the nearest latency target.
    pub(super) target: Option<u8>,
    /// Its charges, bytes and requests, of which the older count less.
    done: [u64; 3],
    /// It has a floor, or is below one that has.
    pub(super) has_floor: bool,
    /// The share that its floor comes to.
    floor: u32,
    /// Its share. Until it has been weighed, that is a guess from its parent's.
    pub(super) share: u32,
    pub(super) shares: Shares,
}

impl Branch {
    fn bid(&self) -> Bid {
        let mut bid = self.shares.bid(self.weight.into());
        bid.claim.least = bid.claim.least.max(self.floor).min(bid.claim.demand);
        bid
    }

    /// The share that gives it the floor of `rule`, while all are charged `rate` a second.
    fn floor_of(&self, rule: &Rule, rate: u64) -> u32 {
        let [charged, bytes, requests] = self.done;
        let by_bytes = scale(rule.min_bps, charged, bytes.max(1));
        let needed = by_bytes.max(scale(rule.min_iops, charged, requests.max(1)));
        // The margin covers what the measurements miss.
        let by_rate = scale(needed.saturating_add(needed / 32), WHOLE, rate.max(1));
        let by_share = scale(rule.min_share.into(), WHOLE, WHOLE_DRIVE.into());
        narrow(by_rate.max(by_share).min(16 * WHOLE))
    }

    pub(super) fn count(&mut self, usage: &GroupUsage) {
        self.add_done([usage.charged, usage.bytes(), usage.requests]);
    }

    fn add_done(&mut self, more: [u64; 3]) {
        for (done, more) in self.done.iter_mut().zip(more) {
            *done = done.saturating_add(more);
        }
    }
}

pub(super) struct Branches<P: Platform> {
    table: P::Table<Branch>,
    /// The places in use, each after its parent, and then the free ones.
    order: P::Table<u16>,
    length: usize,
    rules: Rules<P>,
    /// Caps are in force.
    has_caps: bool,
}

impl<P: Platform> Branches<P> {
    pub(super) fn new() -> Option<Self> {
        let mut this = Self {
            table: P::table(BRANCHES)?,
            order: P::table(BRANCHES)?,
            length: 2,
            rules: Rules::default(),
            has_caps: false,
        };
        (0..).zip(this.order.iter_mut()).for_each(|(n, it)| *it = n);
        let top = this.get_mut(TOP)?;
        (top.rank, top.share) = (USUAL_RANK, WHOLE as u32);
        this.get_mut(ROOT)?.id = Some(BranchId::Cgroup(CgroupId::ROOT));
        Some(this)
    }

    /// How many are in use, besides those that always are.
    pub(super) fn len(&self) -> usize {
        self.length.saturating_sub(2)
    }

    /// Whether a cgroup and its ancestors may find no room.
    pub(super) fn is_nearly_full(&self) -> bool {
        self.length + DEEPEST > BRANCHES
    }

    pub(super) fn rules(&self) -> &Rules<P> {
        &self.rules
    }

    /// [`Self::follow_rules`] has to come next.
    pub(super) fn swap_rules(&mut self, rules: &mut Rules<P>) {
        core::mem::swap(&mut self.rules, rules);
    }

    pub(super) fn get(&self, place: u16) -> Option<&Branch> {
        self.table.get(usize::from(place))
    }

    pub(super) fn get_mut(&mut self, place: u16) -> Option<&mut Branch> {
        self.table.get_mut(usize::from(place))
    }

    /// The place of the branch at `index` in the order, and that branch with its parent.
    fn pair(&mut self, index: usize) -> Option<(u16, [&mut Branch; 2])> {
        let place = *self.order.get(index)?;
        let places = [place, self.get(place)?.parent].map(usize::from);
        Some((place, pair_mut(&mut self.table, places)?))
    }

    /// Visits each branch below the top with its parent, in the order of `indices`.
    fn visit(
        &mut self,
        indices: impl Iterator<Item = usize>,
        mut visit: impl FnMut(&mut Branch, &mut Branch),
    ) {
        for index in indices {
            if let Some((_, [branch, parent])) = self.pair(index) {
                visit(branch, parent);
            }
        }
    }

    pub(super) fn find(&self, id: BranchId) -> Option<u16> {
        let mut places = self.order.iter().take(self.length).copied();
        places.find(|&place| self.get(place).is_some_and(|it| it.id == Some(id)))
    }

    /// The place of the first of `lineage`, which goes on with its ancestors below the root. If
    /// there is no room for it, the error is the place of the nearest ancestor that has one.
    pub(super) fn admit(
        &mut self,
        device: &Device<P>,
        now: u64,
        lineage: impl Iterator<Item = BranchId>,
    ) -> Result<u16, u16> {
        // A ring, which is left with the topmost.
        let mut path = [None; DEEPEST];
        let mut depth = 0;
        for id in lineage {
            if let Some(it) = path.get_mut(depth % DEEPEST) {
                *it = Some(id);
            }
            depth += 1;
        }
        let step = |down: usize| *path.get((depth - 1 - down) % DEEPEST)?;
        let steps = depth.min(DEEPEST);
        let mut known = (0..steps).rev();
        let known = known.find_map(|down| Some((down + 1, self.find(step(down)?)?)));
        let (first, mut parent) = known.unwrap_or((0, TOP));
        for id in (first..steps).map(step) {
            let place = *self.order.get(self.length).ok_or(parent)?;
            *self.get_mut(place).ok_or(parent)? = Branch {
                id,
                parent,
                ..Branch::default()
            };
            self.follow_rule(device, now, self.length);
            (parent, self.length) = (place, self.length + 1);
        }
        Ok(parent)
    }

    /// Removes those that are neither at `needed` places nor above them.
    pub(super) fn expire(
        &mut self,
        device: &Device<P>,
        now: u64,
        needed: impl Iterator<Item = u16>,
    ) {
        for place in needed {
            if let Some(it) = self.get_mut(place) {
                it.is_needed = true;
            }
        }
        self.visit((1..self.length).rev(), |branch, parent| {
            parent.is_needed |= branch.is_needed;
        });
        let mut kept = 2;
        for index in 2..self.length {
            let Some((_, [branch, _])) = self.pair(index) else {
                continue;
            };
            if core::mem::take(&mut branch.is_needed) {
                self.order.swap(kept, index);
                kept += 1;
            } else {
                branch.id = None;
                self.follow_rule(device, now, index);
            }
        }
        self.length = kept;
    }

    /// Puts the rules in force, but their caps only if `has_caps`.
    pub(super) fn follow_rules(&mut self, device: &Device<P>, now: u64, has_caps: bool) {
        self.has_caps = has_caps;
        (1..self.length).for_each(|index| self.follow_rule(device, now, index));
        let has_caps = has_caps && self.rules.has_caps();
        device.plan.has_branch_caps.set(has_caps.into());
    }

    fn follow_rule(&mut self, device: &Device<P>, now: u64, index: usize) {
        let id = self.pair(index).and_then(|(_, [branch, _])| branch.id);
        let found = id.and_then(|id| self.rules.find(id));
        let rule = found.and_then(|place| self.rules.get(place)).copied();
        let rule = rule.unwrap_or(Rule::new(BranchId::Volume(0)));
        let (target, has_caps) = (self.rules.target_of(&rule), self.has_caps);
        let Some((place, [branch, parent])) = self.pair(index) else {
            return;
        };
        (branch.rule, branch.weight) = (found.map(|place| place as u32), rule.weight as u16);
        let rank = scale(
            parent.rank.into(),
            rule.weight.into(),
            DEFAULT_WEIGHT.into(),
        );
        branch.rank = narrow(rank).max(1);
        branch.has_floor = parent.has_floor || rule.has_floor();
        if branch.share == 0 {
            let share = scale(
                parent.share.into(),
                rule.weight.into(),
                DEFAULT_WEIGHT.into(),
            );
            branch.share = narrow(share);
        }
        (branch.target, branch.limits) = (target.or(parent.target), parent.limits);

        let rates = rule.max_bps.into_iter().zip(rule.max_iops);
        let links = branch.limits.iter_mut().zip(limit::of_branch(place.into()));
        for ((nearest, place), rates) in links.zip(rates) {
            let Some(limit) = device.limits.get(place) else {
                continue;
            };
            let (bytes, requests) = if has_caps { rates } else { (0, 0) };
            limit.above.set((*nearest).into());
            if limit.set_caps(now, bytes, requests) {
                Debts(device).forgive_caps(place);
            }
            if limit.has_cap() {
                *nearest = place as u16 + 1;
            }
        }
    }

    /// Turns floors into shares, once the period has been counted. All are charged `rate` a second.
    /// Returns whether there are any.
    pub(super) fn set_floors(&mut self, rate: u64) -> bool {
        let mut has_floors = false;
        for index in (1..self.length).rev() {
            let rule = self.pair(index).and_then(|(_, [branch, _])| branch.rule);
            let rule = rule
                .and_then(|place| self.rules.get(place as usize))
                .copied();
            let Some((_, [branch, parent])) = self.pair(index) else {
                continue;
            };
            branch.floor = rule.map_or(0, |rule| branch.floor_of(&rule, rate));
            has_floors |= branch.floor != 0;
            let passed = branch.done.map(|done| done / 8);
            parent.add_done(passed);
            for (done, passed) in branch.done.iter_mut().zip(passed) {
                *done -= passed;
            }
        }
        has_floors
    }

    /// Makes all floors `part` of what they were, as a share.
    pub(super) fn shrink_floors(&mut self, part: u64) {
        self.visit(1..self.length, |branch, _| {
            branch.floor = narrow(scale(branch.floor.into(), part, WHOLE));
        });
    }

    /// Begins a division among the tenants with these `bids`, each with its branch and its class.
    /// Returns the least share that they need together.
    pub(super) fn gather(&mut self, bids: impl Iterator<Item = (u16, Class, Bid)>) -> u64 {
        self.visit(1..self.length, |branch, _| {
            branch.shares = Shares::default()
        });
        if let Some(top) = self.get_mut(TOP) {
            top.shares = Shares::default();
        }
        for (place, class, bid) in bids {
            if let Some(it) = self.get_mut(place) {
                it.shares.add(class, bid);
            }
        }
        self.visit((1..self.length).rev(), |branch, parent| {
            parent.shares.add(branch.shares.class(), branch.bid());
        });
        self.get(TOP).map_or(0, |top| top.bid().claim.least.into())
    }

    /// Begins a round of it, in which the tenants are served next. `give` serves a claim.
    pub(super) fn begin_round(
        &mut self,
        settings: &Settings,
        give: impl Fn(&mut Fill, Claim) -> u32 + Copy,
    ) {
        if let Some(top) = self.get_mut(TOP) {
            top.shares.begin(WHOLE as u32, settings, give);
        }
        self.visit(1..self.length, |branch, parent| {
            let fill = parent.shares.fill(branch.shares.class());
            branch.share = give(fill, branch.bid().claim);
            branch.shares.begin(branch.share, settings, give);
        });
    }
}
