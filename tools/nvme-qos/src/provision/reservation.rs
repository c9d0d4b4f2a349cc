// SPDX-License-Identifier: GPL-2.0

//! The tenants that name a cgroup or a volume, beside what the configuration gives to groups.

use super::{
    floor::Floor,
    load::Load,
    profile::{Op, Profile},
};
use crate::{
    drive::Drive,
    groups::{
        group::{Amount, Draft, Group, Limit, Measure, Terms},
        selector::Selector,
        tree::Tree,
    },
    host::Host,
    pool::slot::{self, Slot},
    units::{show_exactly, Rate},
};
use anyhow::{ensure, Result};
use qos_core::{qos::WHOLE_DRIVE, Class};
use std::collections::BTreeMap;

/// Where the cgroup of `selector` could be.
fn supposed_path(selector: &Selector) -> Option<String> {
    match selector {
        Selector::Unit(name) => Some(format!("/{name}")),
        Selector::Path(path) => Some(path.to_string()),
        Selector::Volume { .. } => None,
    }
}

fn floor_of(terms: &Terms, size: u32) -> Floor {
    let set = terms.floor();
    let mut floor = Floor {
        share: f64::from(set.share) / f64::from(WHOLE_DRIVE),
        rate: None,
    };
    floor.raise(Rate::Bps(set.bps as f64), size);
    floor.raise(Rate::Iops(set.iops as f64), size);
    floor
}

/// The groups of the configuration that apply to one drive.
#[derive(Default)]
pub struct Reservations {
    groups: Vec<Group>,
    /// The cgroups that those mean now.
    cgroups: Vec<String>,
    /// The mapped devices of the volumes on other drives.
    elsewhere: Vec<String>,
    serial: Option<String>,
}

impl Reservations {
    pub fn new(host: &Host, drive: &Drive, mut groups: Vec<Group>) -> Self {
        let mut slots = Slot::all(host);
        slots.retain(|slot| !slot.is_on(&drive.address));
        let elsewhere = Vec::from_iter(slot::volumes(host, &slots).into_iter().map(|it| it.name));
        let is_elsewhere = |name| elsewhere.contains(&name);
        groups.retain(|group| {
            group.covers(&drive.identity) && !group.selector.device_name().is_some_and(is_elsewhere)
        });
        // Later groups override earlier ones, and those for this very drive all others.
        groups.sort_by_key(|group| group.serial.is_some());
        let mut cgroups = Vec::new();
        if !groups.is_empty() {
            let tree = Tree::read(host, groups.clone());
            let meant = tree.nodes().filter(|node| !node.groups.is_empty());
            cgroups.extend(meant.map(|node| node.name().into_owned()));
        }
        Self {
            groups,
            cgroups,
            elsewhere,
            serial: Some(drive.identity.serial.clone()).filter(|it| !it.is_empty()),
        }
    }

    /// What the groups that `apply` give together, and the last of them that has a floor.
    fn terms(&self, apply: impl Fn(&Selector) -> bool) -> (Terms, Option<usize>) {
        let (mut terms, mut last) = (Terms::default(), None);
        for (index, group) in self.groups.iter().enumerate() {
            if apply(&group.selector) {
                terms.overlay(&group.terms);
                last = (group.terms.floor() != Default::default())
                    .then_some(index)
                    .or(last);
            }
        }
        (terms, last)
    }

    /// The same for the one cgroup or volume of `selector`, which need not exist yet.
    fn terms_of(&self, selector: &Selector) -> (Terms, Option<usize>) {
        let path = self.cgroups.iter().find(|path| selector.matches(path));
        let path = path.cloned().or_else(|| supposed_path(selector));
        self.terms(|it| it == selector || path.as_ref().is_some_and(|path| it.matches(path)))
    }

    /// The floor that the configuration gives to `load`, whose rate it holds to the caps there.
    fn apply_to(&self, profile: &Profile, load: &mut Load) -> Result<Floor> {
        let Some(selector) = load.selector() else {
            return Ok(Floor::default());
        };
        ensure!(
            selector
                .device_name()
                .is_none_or(|name| !self.elsewhere.contains(&name)),
            "the volume of '{}' lies on another drive; see `nvme-qos volume list`",
            load.text
        );
        let (terms, size) = (self.terms_of(&selector).0, load.size);
        for measure in [Measure::Bytes, Measure::Requests] {
            let cap = match (terms.limits.get(&Limit::cap(load.op, measure)), measure) {
                (None | Some(Amount::Rate(0)), _) => continue,
                (Some(&Amount::Rate(bps)), Measure::Bytes) => Rate::Bps(bps as f64),
                (Some(&Amount::Rate(iops)), Measure::Requests) => Rate::Iops(iops as f64),
                (Some(&Amount::Share(share)), _) => {
                    let part = f64::from(share) / f64::from(WHOLE_DRIVE);
                    Rate::Iops(part / profile.response(load.op, size)?.cost)
                }
            };
            let is_lower = |rate: &Rate| rate.requests(size) < cap.requests(size);
            load.rate = load.rate.filter(is_lower).or(Some(cap));
        }
        Ok(floor_of(&terms, size))
    }

    /// Does so for each of `loads`, of which no two may name the same group.
    pub fn apply(&self, profile: &Profile, loads: &mut [Load]) -> Result<Vec<Floor>> {
        let mut named = Vec::new();
        for (load, selector) in loads.iter().filter_map(|it| Some((it, it.selector()?))) {
            ensure!(
                !named.contains(&selector),
                "'{}' names the cgroup or volume of another tenant; describe it once",
                load.text
            );
            named.push(selector);
        }
        let floors = loads.iter_mut().map(|load| self.apply_to(profile, load));
        floors.collect()
    }

    /// The floors of the cgroups and volumes that none of `loads` describes: a load for each group.
    pub fn others(&self, loads: &[Load]) -> Vec<(Load, Floor)> {
        let named: Vec<_> = loads.iter().filter_map(Load::selector).collect();
        let means = |selector: &Selector, path: &String| selector.matches(path);
        let paths = self.cgroups.iter();
        let paths = paths.filter(|path| !named.iter().any(|it| means(it, path)));
        let mut all: Vec<_> = paths.map(|path| self.terms(|it| means(it, path))).collect();
        // One that is not running keeps its room.
        for (index, Group { selector, .. }) in self.groups.iter().enumerate() {
            let is_named = |it: &Selector| {
                it == selector || supposed_path(it).is_some_and(|path| means(selector, &path))
            };
            let is_running = self.cgroups.iter().any(|path| means(selector, path));
            if !is_running && !named.iter().any(is_named) {
                all.extend(Some(self.terms_of(selector)).filter(|it| it.1 == Some(index)));
            }
        }

        let mut sums = BTreeMap::<usize, (Load, Floor, u32)>::new();
        for (terms, index) in all {
            let load = Load::flood(terms.class.unwrap_or(Class::Medium), Op::Read);
            let (size, floor) = (load.size, floor_of(&terms, load.size));
            let Some(index) = index.filter(|_| floor.exists()) else {
                continue;
            };
            let (_, sum, count) = sums.entry(index).or_insert((load, Floor::default(), 0));
            let requests = sum.requests(size) + floor.requests(size);
            sum.rate = floor.rate.or(sum.rate).map(|rate| match rate {
                Rate::Bps(_) => Rate::Bps(requests * f64::from(size)),
                Rate::Iops(_) => Rate::Iops(requests),
            });
            sum.share += floor.share;
            *count += 1;
        }
        let name = |(index, (load, floor, count)): (usize, (Load, Floor, u32))| {
            let Group { name, line, .. } = &self.groups[index];
            let text = match count {
                1 => format!("{name} (line {line})"),
                _ => format!("{name} (line {line}, {count} cgroups)"),
            };
            (Load { text, ..load }, floor)
        };
        sums.into_iter().map(name).collect()
    }

    /// The `[[group]]` that gives `load` its `floor`, unless the configuration does.
    pub fn section(&self, load: &Load, floor: Floor) -> Result<Option<String>> {
        let Some(((key, name), selector)) = load.group().zip(load.selector()) else {
            return Ok(None);
        };
        let terms = self.terms_of(&selector).0;
        let class = Some(load.class).filter(|_| selector.device_name().is_none());
        let is_in_class = terms.class.is_none() || terms.class == class;
        if !floor.exists() || floor == floor_of(&terms, load.size) && is_in_class {
            return Ok(None);
        }
        let [bytes, requests] =
            [Measure::Bytes, Measure::Requests].map(|it| Limit::Floor(it).key());
        // Either key takes a percentage, and the highest counts.
        let (rate, spare) = match floor.rate {
            Some(Rate::Bps(bps)) => {
                let rate = show_exactly(bps.ceil() as u64, 1000, &["B/s", "kB/s", "MB/s", "GB/s"]);
                (Some((bytes, rate)), requests)
            }
            Some(Rate::Iops(iops)) => (Some((requests, iops.ceil().to_string())), bytes),
            None => (None, bytes),
        };
        let percent = (floor.share * 1e4).round() / 100.0;
        let entries = [
            Some((key, name.into())),
            self.serial.clone().map(|serial| ("serial", serial)),
            class.map(|class| ("class", class.name().into())),
            rate,
            (percent != 0.0).then(|| (spare, format!("{percent}%"))),
        ];
        let mut draft = Draft::default();
        for (key, value) in entries.into_iter().flatten() {
            draft.set(key, &value)?;
        }
        Ok(Some(draft.finish(0)?.section()))
    }
}
