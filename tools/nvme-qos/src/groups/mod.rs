// SPDX-License-Identifier: GPL-2.0

//! The settings of cgroups and volumes. `Documentation/cgroups.rst` describes their effect.
//!
//! A [`plan`] makes each drive's [`table`] from the cgroup [`tree`] and the groups on [`record`].
//! Commands do that once, and the daemon whenever something changes.

pub mod capacity;
pub mod controllers;
pub mod group;
pub mod locks;
pub mod mirror;
pub mod pause;
pub mod plan;
pub mod record;
pub mod selector;
pub mod table;
pub mod tree;
mod weights;

use crate::{host::Host, rules, scheduled::Scheduled};
use anyhow::{ensure, Error, Result};
use capacity::Capacity;
use group::Group;
use table::{Now, Table};
use tree::Tree;

/// More would flood the terminal.
const MOST_REMARKS: usize = 20;

/// Fails, with a line `SOURCE:LINE: CAUSE` for each, if a cap has no rate on one of the drives.
pub fn check(host: &Host, source: &str, groups: &[Group]) -> Result<()> {
    let mut lines = Vec::new();
    for drive in Scheduled::all(host) {
        let capacity = Capacity::of(host, &drive);
        for group in groups.iter().filter(|it| it.covers(&drive.identity)) {
            let gap = capacity.gap(group, &drive);
            lines.extend(gap.map(|gap| format!("{source}:{}: {gap}", group.line)));
        }
    }
    lines.truncate(MOST_REMARKS);
    ensure!(lines.is_empty(), lines.join("\n"));
    Ok(())
}

/// Puts a file's groups on record where nobody waits for the answer. Those on record stay if the
/// new ones fail [`check`]; where there are none, one cap must not cost all the rest.
pub fn adopt(host: &Host, source: &str, groups: &[Group]) -> Result<()> {
    match record::in_force(host) {
        Ok(old) if old == groups => return Ok(()),
        Ok(old) if !old.is_empty() => check(host, source, groups)?,
        _ => {}
    }
    record::save(host, groups)
}

/// Whether `drive` is to have a table. An older driver goes without weights, as it always has.
pub fn is_for(drive: &Scheduled, groups: &[Group]) -> bool {
    Now::of(drive).is_some() || groups.iter().any(|it| it.covers(&drive.identity))
}

/// Gives all drives their rules and puts the tree's groups on record, or does neither. Returns
/// what is left out.
pub fn commit(host: &Host, tree: &Tree) -> Result<Vec<Error>> {
    let _lock = locks::sending(host)?;
    let classes = rules::beyond_the_file(host)?;
    let mut drives = Scheduled::all(host);
    drives.retain(|drive| is_for(drive, tree.groups()));
    let before: Vec<_> = drives.iter().map(|it| Table::in_force(host, it)).collect();
    let (mut gaps, mut done) = (Vec::new(), 0);
    let result = drives.iter().try_for_each(|drive| {
        let plan = plan::make(host, drive, tree, &classes);
        gaps.extend(plan.gaps);
        done += 1;
        plan.table.put(host, drive).map(drop)
    });
    let is_recorded = record::in_force(host).is_ok_and(|old| old == tree.groups());
    let result = result.and_then(|()| match is_recorded {
        true => Ok(()),
        false => record::save(host, tree.groups()),
    });
    if result.is_err() {
        for (drive, table) in drives.iter().zip(before).take(done) {
            // The first error is the one to report.
            let _ = table.put(host, drive);
        }
    }
    gaps.truncate(MOST_REMARKS);
    result.map(|()| gaps)
}

/// Brings the rules of all drives up to date with the groups on record.
pub fn refresh(host: &Host) -> Result<Vec<Error>> {
    commit(host, &Tree::read(host, record::in_force(host)?))
}

/// The same after volumes have come or gone, since one may have another's number.
pub fn refresh_volumes(host: &Host) -> Result<()> {
    let groups = record::in_force(host)?;
    if groups.iter().any(|it| it.selector.device_name().is_some()) {
        commit(host, &Tree::read(host, groups))?;
    }
    Ok(())
}

/// Gives the cgroups that groups name their controllers, and returns the failures.
pub fn provide_controllers(host: &Host, tree: &Tree) -> Vec<Error> {
    let named = tree.nodes().filter(|node| !node.groups.is_empty());
    let mut failures: Vec<_> = named
        .filter_map(|node| controllers::provide(host, &node.path()).err())
        .collect();
    failures.truncate(MOST_REMARKS);
    failures
}
