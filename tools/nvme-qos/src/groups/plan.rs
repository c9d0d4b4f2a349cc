// SPDX-License-Identifier: GPL-2.0

//! Makes a drive's rules. A cgroup's own weight comes first; groups override it, and `assign` them.

use super::{
    capacity::Capacity,
    group::{Amount, Group, Limit, Measure, Terms},
    table::Table,
    tree::Tree,
};
use crate::{
    drive::Drive,
    host::{self, Host},
    mapper::Device,
    provision::profile::Op,
};
use anyhow::{anyhow, Error};
use nvme_abi::{GroupRule, MOST_RULES};
use qos_core::{
    qos::{CgroupId, DEFAULT_WEIGHT},
    Class,
};
use std::collections::{BTreeMap, HashMap};

pub struct Plan {
    pub table: Table,
    /// What it leaves out.
    pub gaps: Vec<Error>,
}

/// The id of a cgroup in a rule.
pub fn rule_id(cgroup: u64) -> u64 {
    CgroupId::new(cgroup).get().into()
}

/// The numbers of the mapped devices, by name, if any of `groups` needs them.
pub fn volumes(host: &Host, groups: &[Group]) -> HashMap<String, u64> {
    let is_needed = groups.iter().any(|it| it.selector.device_name().is_some());
    let devices = is_needed.then(|| Device::all(host)).unwrap_or_default();
    let entry = |it: Device| Some((it.name, it.kernel_name.strip_prefix("dm-")?.parse().ok()?));
    devices.into_iter().filter_map(entry).collect()
}

/// Later groups override earlier ones, and those for this very drive all others.
fn merge<'a>(drive: &Drive, groups: impl Iterator<Item = &'a Group>) -> Terms {
    let mut groups: Vec<_> = groups.filter(|it| it.covers(&drive.identity)).collect();
    groups.sort_by_key(|group| group.serial.is_some());
    let mut terms = Terms::default();
    groups.iter().for_each(|group| terms.overlay(&group.terms));
    terms
}

/// None if all of it is the default.
fn rule(terms: &Terms, capacity: Option<&Capacity>) -> Option<GroupRule> {
    let cap = |measure| {
        [Op::Read, Op::Write].map(|op| {
            let limit = Limit::cap(op, measure);
            match (terms.limits.get(&limit), capacity) {
                (Some(&Amount::Rate(rate)), _) => rate,
                (Some(&share), Some(capacity)) => capacity.rate(limit, share).unwrap_or(0),
                _ => 0,
            }
        })
    };
    let floor = terms.floor();
    let rule = GroupRule {
        class: terms.class.map_or(0, |class| class as u32 + 1),
        weight: terms.weight.filter(|&it| it != DEFAULT_WEIGHT).unwrap_or(0),
        min_share: floor.share,
        min_bps: floor.bps,
        min_iops: floor.iops,
        max_bps: cap(Measure::Bytes),
        max_iops: cap(Measure::Requests),
        latency_target_us: terms.latency_target_us.unwrap_or(0),
        ..GroupRule::default()
    };
    (rule != GroupRule::default()).then_some(rule)
}

/// A rule to be. There may be very many to sort, and nearly all have only a weight.
struct Entry {
    /// Whether it is a volume's, and its id.
    key: (bool, u64),
    /// If there are too many, the highest are left out.
    rank: (bool, usize),
    content: Content,
}

enum Content {
    Weight(u32),
    Rule(Box<GroupRule>),
}

impl Entry {
    fn into_rule(self) -> GroupRule {
        let mut rule = GroupRule::default();
        match self.content {
            Content::Weight(weight) => rule.weight = weight,
            Content::Rule(whole) => rule = *whole,
        }
        (rule.is_volume, rule.id) = (self.key.0.into(), self.key.1);
        rule
    }
}

/// `classes` are by cgroup id.
pub fn make(host: &Host, drive: &Drive, tree: &Tree, classes: &BTreeMap<u64, Class>) -> Plan {
    let groups = tree.groups();
    let capacity = (!groups.is_empty()).then(|| Capacity::of(host, drive));
    let capacity = capacity.as_ref();
    let own = || groups.iter().filter(|it| it.covers(&drive.identity));
    let mut gaps: Vec<_> = own().filter_map(|it| capacity?.gap(it, drive)).collect();
    let number = |disk: &str| host::read(host.path("/sys/block").join(disk).join("dev")).ok();
    let disks: Vec<_> = (drive.disks.iter().filter_map(|it| number(&it.name))).collect();

    let mut entries = Vec::with_capacity(tree.nodes().len());
    let mut add = |key, rank, content| entries.push(Entry { key, rank, content });
    let whole = |terms: &Terms| Some(Content::Rule(rule(terms, capacity)?.into()));
    for node in tree.nodes() {
        let (key, class) = ((false, rule_id(node.id)), classes.get(&node.id).copied());
        let weight = node.weights.on(&disks);
        if node.groups.is_empty() && class.is_none() {
            if let Some(weight) = weight.filter(|&weight| weight != DEFAULT_WEIGHT) {
                add(key, (true, node.depth), Content::Weight(weight));
            }
            continue;
        }
        let mut terms = merge(drive, node.groups.iter().map(|&place| &groups[place]));
        terms.class = class.or(terms.class);
        let rank = (terms == Terms::default(), node.depth);
        terms.weight = terms.weight.or(weight);
        if let Some(content) = whole(&terms) {
            add(key, rank, content);
        }
    }
    let (numbers, mut by_volume) = (volumes(host, groups), HashMap::<_, Vec<_>>::new());
    for group in own() {
        if let Some(&id) = group.selector.device_name().and_then(|it| numbers.get(&it)) {
            by_volume.entry(id).or_default().push(group);
        }
    }
    for (id, groups) in by_volume {
        if let Some(content) = whole(&merge(drive, groups.into_iter())) {
            add((true, id), (false, 0), content);
        }
    }

    if entries.len() > MOST_RULES as usize {
        gaps.push(anyhow!(
            "over {MOST_RULES} cgroups have settings for {}; the deepest go without",
            drive.name
        ));
        entries.sort_by_key(|entry| (entry.rank, entry.key.1));
        entries.truncate(MOST_RULES as usize);
    }
    entries.sort_by_key(|entry| entry.key);
    // Two ids may agree in the bits that a rule has.
    entries.dedup_by_key(|entry| entry.key);
    Plan {
        table: Table(entries.into_iter().map(Entry::into_rule).collect()),
        gaps,
    }
}
