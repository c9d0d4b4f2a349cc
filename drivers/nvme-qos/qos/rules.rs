// SPDX-License-Identifier: GPL-2.0

//! What the administrator chooses for cgroups and volumes, the *branches* of the tree.

use super::{class::Class, io::Platform, tenant::CgroupId, text::Invalid};

/// How many branches can be in use at once. Any number may have rules.
pub(super) const BRANCHES: usize = 384;

/// A cgroup that is deeper counts as its ancestor at this depth.
pub(super) const DEEPEST: usize = 32;

/// How many latency targets there can be. The first are those of the classes.
pub(super) const TARGETS: usize = Class::ALL.len() + BRANCH_TARGETS;
const BRANCH_TARGETS: usize = 8;

/// As in `io.weight`.
pub const DEFAULT_WEIGHT: u32 = 100;
/// Likewise.
pub const MAX_WEIGHT: u32 = 10_000;

/// Parts of the drive are given in millionths.
pub const WHOLE_DRIVE: u32 = 1_000_000;

/// Names a branch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum BranchId {
    /// A cgroup. The root stands for those in it, and not for the cgroups below it.
    Cgroup(CgroupId),
    /// A volume, by its number. It is a sibling of the topmost cgroups.
    Volume(u32),
}

/// The settings of a branch, with all below it. But for the weight, 0 means that there is none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rule {
    /// Whose they are.
    pub branch: BranchId,
    /// Among its siblings.
    pub weight: u32,
    /// Its floor is the highest of this part of the drive and the next two rates.
    pub min_share: u32,
    /// Bytes a second.
    pub min_bps: u64,
    /// Requests a second.
    pub min_iops: u64,
    /// Bytes a second at most, read and written.
    pub max_bps: [u64; 2],
    /// The same for requests.
    pub max_iops: [u64; 2],
    /// The 99th percentile to hold.
    pub latency_target_us: u32,
}

impl Rule {
    /// The settings of a branch that has no rule.
    pub const fn new(branch: BranchId) -> Self {
        Self {
            branch,
            weight: DEFAULT_WEIGHT,
            min_share: 0,
            min_bps: 0,
            min_iops: 0,
            max_bps: [0; 2],
            max_iops: [0; 2],
            latency_target_us: 0,
        }
    }

    pub(super) fn has_floor(&self) -> bool {
        (self.min_share, self.min_bps, self.min_iops) != (0, 0, 0)
    }

    fn has_cap(&self) -> bool {
        (self.max_bps, self.max_iops) != ([0; 2], [0; 2])
    }
}

/// All rules of a drive.
pub struct Rules<P: Platform> {
    /// Sorted by branch.
    table: Option<P::Table<Rule>>,
    /// The shortest distinct latency targets, in ascending order, and then zeroes.
    targets: [u32; BRANCH_TARGETS],
    has_caps: bool,
    /// Tells them from other rules.
    pub(super) serial: u32,
}

impl<P: Platform> Default for Rules<P> {
    fn default() -> Self {
        Self {
            table: None,
            targets: [0; BRANCH_TARGETS],
            has_caps: false,
            serial: 0,
        }
    }
}

impl<P: Platform> Rules<P> {
    /// Fails if a value is out of range, or the rules are not in ascending order of their branches.
    pub fn new(table: P::Table<Rule>, serial: u32) -> Result<Self, Invalid> {
        let is_bad =
            |rule: &Rule| !(1..=MAX_WEIGHT).contains(&rule.weight) || rule.min_share > WHOLE_DRIVE;
        let mut neighbours = table.iter().zip(table.iter().skip(1));
        if table.iter().any(is_bad) || neighbours.any(|(one, next)| one.branch >= next.branch) {
            return Err(Invalid);
        }
        let mut last = Some(0);
        let targets = core::array::from_fn(|_| {
            let all = table.iter().map(|rule| rule.latency_target_us);
            last = last.and_then(|last| all.filter(|&target| target > last).min());
            last.unwrap_or(0)
        });
        Ok(Self {
            targets,
            has_caps: table.iter().any(Rule::has_cap),
            table: Some(table),
            serial,
        })
    }

    fn all(&self) -> &[Rule] {
        self.table.as_deref().unwrap_or(&[])
    }

    pub(super) fn len(&self) -> usize {
        self.all().len()
    }

    /// The place of the rule for `branch`.
    pub(super) fn find(&self, branch: BranchId) -> Option<usize> {
        let all = self.all();
        all.binary_search_by_key(&branch, |rule| rule.branch).ok()
    }

    pub(super) fn get(&self, place: usize) -> Option<&Rule> {
        self.all().get(place)
    }

    pub(super) fn has_caps(&self) -> bool {
        self.has_caps
    }

    /// Whether any has a cap or a latency target.
    pub(super) fn restrict(&self) -> bool {
        self.has_caps || self.targets != [0; BRANCH_TARGETS]
    }

    /// The latency targets whose numbers follow those of the classes.
    pub(super) fn targets(&self) -> [u32; BRANCH_TARGETS] {
        self.targets
    }

    /// The number of the latency target of `rule`, or else of the nearest that is shorter.
    pub(super) fn target_of(&self, rule: &Rule) -> Option<u8> {
        let fits = |target: &u32| (1..=rule.latency_target_us).contains(target);
        let place = self.targets.iter().rposition(fits)?;
        Some((Class::ALL.len() + place) as u8)
    }
}
