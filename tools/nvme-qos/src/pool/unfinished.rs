// SPDX-License-Identifier: GPL-2.0

//! What `pool create`, `pool add`, `calibrate` and the `volume` commands leave when cut short.

use super::{
    erasure,
    lvm::{self, Pool},
    scratch,
    slot::{self, Slot},
};
use crate::host::Host;

/// The slots of `name` that have no volumes and are not among the members of `pool`.
pub fn slots(host: &Host, name: &str, pool: Option<&Pool>) -> Vec<Slot> {
    let members = pool.iter().flat_map(|pool| &pool.members);
    let members: Vec<_> = members.filter_map(|it| it.slot.as_ref()).collect();
    let mut slots = Slot::of_pool(host, name);
    slots.retain(|slot| {
        members.iter().all(|it| it.device.name != slot.device.name)
            && slot::volumes(host, std::slice::from_ref(slot)).is_empty()
    });
    slots
}

/// A line for each, with the command that finishes it.
pub fn advice(host: &Host, pool: &Pool) -> Vec<String> {
    let (name, mut lines) = (&pool.name, Vec::new());
    // Nothing can be finished before that is mended, which has its own advice.
    if pool.check_whole().is_err() {
        return lines;
    }
    let places = slots(host, name, Some(pool)).into_iter();
    let places = places.flat_map(|slot| slot.places);
    let drives = Vec::from_iter(places.map(|place| place.drive.address)).join(" ");
    if !drives.is_empty() {
        lines.push(format!(
            "{name} has not finished taking in {drives}; run `nvme-qos pool add {name} {drives}`"
        ));
    }
    for volume in &pool.volumes {
        if erasure::is_abandoned(host, pool, volume) {
            lines.push(format!(
                "{name}/{} is not erased yet, and stays down; run `nvme-qos pool start {name}`",
                volume.name
            ));
        }
        if scratch::is_abandoned(host, volume) {
            lines.push(format!(
                "{name}/{} is left from `calibrate`; `nvme-qos pool start {name}` removes it",
                volume.name
            ));
        }
    }
    if lvm::is_unpublished(host, name) {
        lines.push(format!(
            "a change of {name} is not finished; if it was cut short, run `nvme-qos pool start {name}`, \
             or the same command again if nothing of it shows"
        ));
    }
    lines
}
