// SPDX-License-Identifier: GPL-2.0

//! Brings pools up from the labels on their drives, as far as those drives are there.

use super::{
    label::{Label, Role},
    lvm::{self, Pool},
    replacement::Replacement,
    slot::{self, Place, Slot},
};
use crate::{
    host::{self, Host},
    mapper::Device,
    output,
};
use anyhow::{Context, Result};
use std::collections::HashSet;

type Labelled = (Label, Place);

/// Every disk that has a label, later generations first.
pub fn labelled(host: &Host) -> Result<Vec<Labelled>> {
    let mut found = Vec::new();
    for place in Place::all(host) {
        match Label::read(host, &place.disk) {
            Ok(label) => found.extend(label.map(|label| (label, place))),
            Err(error) if host::errno(&error) == Some(libc::EACCES) => return Err(error),
            // A failed drive must not keep the others from starting.
            Err(_) => {}
        }
    }
    found.sort_by_key(|(label, _)| std::cmp::Reverse(label.generation));
    Ok(found)
}

/// The disks that are members now, one for each slot, and the replacements that are unfinished.
pub fn survey(host: &Host) -> Result<(Vec<Labelled>, Vec<Replacement>)> {
    let mut found = labelled(host)?;
    let replacements = Replacement::among(host, &found);
    let slots = replacements.iter().map(|it| it.progress.label.slot_name());
    let mut slots: HashSet<_> = slots.collect();
    found.retain(|(label, _)| {
        label.role != Some(Role::New) && !label.is_outdated(host) && slots.insert(label.slot_name())
    });
    Ok((found, replacements))
}

/// The disks that hold data of a pool.
pub fn members(host: &Host) -> Result<Vec<Labelled>> {
    let (mut members, replacements) = survey(host)?;
    for replacement in &replacements {
        let member = |place: &Place| (replacement.progress.label.clone(), place.clone());
        members.extend(replacement.places().map(member));
    }
    Ok(members)
}

/// Gives a member its slot, or mends that.
pub fn connect(host: &Host, label: &Label, place: &Place) -> Result<()> {
    // Early in a boot /etc may be read-only. `pool replace` has normally made the record.
    let _ = label.succeed(host);
    let slots = Slot::of_pool(host, &label.pool);
    let name = label.slot_name();
    let Some(slot) = slots.iter().find(|slot| slot.device.name == name) else {
        Device::remove_if_empty(host, &name)?;
        return Slot::create(host, label, place);
    };
    if !slot.is_on(&place.drive.address) {
        // Its users have lost writes, and must not carry on as if they had not.
        slot::check_unused(host, std::slice::from_ref(slot))
            .with_context(|| format!("{} cannot return to {}", place.disk, label.pool))?;
        // No table can have both the disk that has gone and a new one of its name.
        slot.release()?;
    } else if slot.check_settled(host).is_ok() {
        return Ok(());
    }
    slot.connect(host, place)
}

/// Activates the volumes whose drives are there, each in its class.
pub fn activate(host: &Host, name: &str) -> Result<Pool> {
    let mut pool = Pool::publish(host, name)?;
    // The volumes of the other drives can start without it.
    if let Err(error) = pool.restore_members(host) {
        output::warn(format!("{error:#}"));
    }
    if lvm::is_unpublished(host, name) {
        pool = Pool::publish(host, name)?;
    }
    let volumes = pool.volumes.iter();
    // LVM puts the names of its inner volumes in brackets.
    let idle = volumes.filter(|volume| volume.minor.is_none() && !volume.name.starts_with('['));
    let whole = idle.filter(|volume| !pool.has_lost(volume) && !volume.is_unerased);
    let paths: Vec<_> = whole.map(|it| format!("{name}/{}", it.name)).collect();
    if paths.is_empty() {
        return Ok(pool);
    }
    let mut arguments = vec!["--activate=y"];
    arguments.extend(paths.iter().map(String::as_str));
    let activated = lvm::run(host, name, "lvchange", &arguments);
    let pool = Pool::publish(host, name)?;
    activated.map(|_| pool)
}
