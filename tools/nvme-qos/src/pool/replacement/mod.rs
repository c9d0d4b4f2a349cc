// SPDX-License-Identifier: GPL-2.0

//! A member that lies on two drives, because one is taking the other's place.
//!
//! ```text
//! 0             moved             copied               bytes
//! |  new drive    |  both, mirrored  |    old drive      |
//! ```
//!
//! The mirror completes no write that either drive has failed: it holds it until the slot is
//! paused, and [`flushes`] covers the one case in which it does not. So either drive can take over the middle, once the [`Progress`] says which. That is
//! called settling. A mirror must be watched, and so exists only while [`super::copy`] runs.

mod flushes;
mod mapping;

pub use flushes::Flushes;

use super::{
    assembly, extents,
    label::{self, Label, Role},
    progress::Progress,
    slot::{Place, Slot},
};
use crate::{drive::Identity, host::Host};
use anyhow::{Context, Result};
use std::collections::BTreeSet;

pub struct Replacement {
    pub progress: Progress,
    /// None if it is gone, or its label cannot be read.
    pub old: Option<Place>,
    pub new: Option<Place>,
}

impl Replacement {
    /// That of the slot with the name `slot`, if it is unfinished and has a drive among `disks`.
    fn find(host: &Host, slot: &str, disks: &[(Label, Place)]) -> Option<Self> {
        let disks = || disks.iter().filter(|(label, _)| label.slot_name() == slot);
        let remembered = Progress::recall(host, slot);
        let written = disks().filter_map(|(_, place)| Progress::read(host, &place.disk));
        let accounts = written.chain(remembered.clone());
        let accounts = accounts.filter(|progress| progress.label.slot_name() == slot);
        let progress = accounts.max_by_key(Progress::rank)?;

        let generation = progress.label.generation;
        let disk = |generation| disks().filter(move |(label, _)| label.generation == generation);
        let old = disk(progress.old_generation).next();
        // An attempt that ended before it left any progress has labelled its drive alike.
        let new = disk(generation).find(|(_, it)| it.drive.identity.serial == progress.new.serial);
        let has_ended = |label: &Label| label.role.is_none() && label.generation >= generation;
        let latest = progress.label.latest_generation(host);
        let is_over = progress.is_abandoned
            || disks().any(|(label, _)| has_ended(label))
            || remembered.is_none()
                && (latest > generation || latest == generation && new.is_none());
        let [old, new] = [old, new].map(|disk| disk.map(|(_, place)| place.clone()));
        let has_data = old.is_some() || new.is_some() && progress.copied.bytes != 0;
        (has_data && !is_over).then_some(Self { progress, old, new })
    }

    /// The unfinished ones that `disks` are part of.
    pub fn among(host: &Host, disks: &[(Label, Place)]) -> Vec<Self> {
        let slots = BTreeSet::from_iter(disks.iter().map(|(label, _)| label.slot_name()));
        let find = |slot: &String| Self::find(host, slot, disks);
        slots.iter().filter_map(find).collect()
    }

    pub fn all(host: &Host) -> Result<Vec<Self>> {
        Ok(Self::among(host, &assembly::labelled(host)?))
    }

    /// A pool has one at a time.
    pub fn of_pool(host: &Host, pool: &str) -> Result<Option<Self>> {
        Ok(Self::all(host)?.into_iter().find(|it| it.pool() == pool))
    }

    /// As [`Self::all`], but reads no drive unless this machine has heard of one.
    pub fn known(host: &Host) -> Vec<Self> {
        match Progress::any_is_pending(host) {
            true => Self::all(host).unwrap_or_default(),
            false => Vec::new(),
        }
    }

    /// Takes `new`, which must have been wiped, as the successor of `old` in a slot of `bytes`.
    pub fn begin(host: &Host, bytes: u64, old: &Place, new: &Place) -> Result<Self> {
        let label = Label::read(host, &old.disk)?.context("the drive has lost its label")?;
        let attempts = Progress::read(host, &old.disk).into_iter();
        let attempts = attempts.chain(Progress::recall(host, &label.slot_name()));
        let generations = attempts.map(|attempt| attempt.label.generation);
        let progress = Progress {
            old_generation: label.generation,
            label: Label {
                generation: generations.fold(label.generation, u32::max) + 1,
                role: None,
                ..label
            },
            old: old.drive.identity.clone(),
            new: new.drive.identity.clone(),
            bytes,
            stretches: Vec::new(),
            epoch: 0,
            moved: Default::default(),
            copied: Default::default(),
            is_abandoned: false,
        };
        let (old, new) = (Some(old.clone()), Some(new.clone()));
        let replacement = Self { progress, old, new };
        let label = replacement.label(Role::New);
        label.write(host, &replacement.new_place()?.disk)?;
        Ok(replacement)
    }

    pub fn pool(&self) -> &str {
        &self.progress.label.pool
    }

    pub fn is_of(&self, slot: &Slot) -> bool {
        slot.device.name == self.progress.label.slot_name()
    }

    pub fn slot(&self, host: &Host) -> Option<Slot> {
        Slot::all(host).into_iter().find(|slot| self.is_of(slot))
    }

    pub fn places(&self) -> impl Iterator<Item = &Place> {
        self.old.iter().chain(&self.new)
    }

    pub fn old_place(&self) -> Result<&Place> {
        self.old.as_ref().context("the old drive has gone")
    }

    pub fn new_place(&self) -> Result<&Place> {
        self.new.as_ref().context("the new drive has gone")
    }

    fn label(&self, role: Role) -> Label {
        let mut label = self.progress.label.clone();
        label.role = Some(role);
        if role == Role::Old {
            label.generation = self.progress.old_generation;
        }
        label
    }

    /// The volumes with a part on a drive that has gone.
    pub fn cut_off(&self) -> Vec<String> {
        let progress = &self.progress;
        let range = match (&self.old, &self.new) {
            (Some(_), Some(_)) => 0..0,
            (None, _) => progress.copied.bytes..progress.bytes,
            (_, None) => 0..progress.moved.bytes,
        };
        progress.volumes_in(range).into_keys().collect()
    }

    /// What is the matter, and the command that ends it.
    pub fn advice(&self) -> String {
        let (pool, progress) = (self.pool(), &self.progress);
        let name = |place: &Option<Place>, identity: &Identity| match place {
            Some(place) => place.drive.name.clone(),
            None => format!("the drive '{}'", identity.serial),
        };
        let (old, new) = (
            name(&self.old, &progress.old),
            name(&self.new, &progress.new),
        );
        let command = |drive| format!("`nvme-qos pool replace {pool} {drive}`");
        let gone = |gone, left| {
            let command = command(left);
            format!("{gone} has failed or gone; put it back, or run {command} to do without it")
        };
        let advice = match (&self.old, &self.new) {
            (_, None) => gone(&new, &old),
            (None, _) if !progress.is_complete() => gone(&old, &new),
            _ => format!("{} finishes it, unless that is running", command(&new)),
        };
        format!("the replacement of {old} by {new} in {pool} is unfinished: {advice}")
    }

    /// Makes a change durable. No write may complete under the new terms before this has returned.
    pub fn commit(&mut self, host: &Host, change: impl FnOnce(&mut Progress)) -> Result<()> {
        // Even a change that fails may have been written somewhere.
        self.progress.epoch += 1;
        let mut progress = self.progress.clone();
        change(&mut progress);
        // First, so that this machine has seen every epoch, whichever drive is missing later.
        progress.remember(host)?;
        self.progress = progress;
        if let Some(old) = &self.old {
            // A failing drive may refuse both.
            let _ = self.progress.write(host, &old.disk);
            let label = self.label(Role::Old);
            if Label::read(host, &old.disk).is_ok_and(|now| now.is_some_and(|it| it != label)) {
                let _ = label.write(host, &old.disk);
            }
        }
        if let Some(new) = &self.new {
            let _ = self.progress.write(host, &new.disk);
        }
        match self.progress.is_abandoned {
            true => Ok(()),
            // That keeps earlier versions of this program from an old drive with its old label.
            false => self.progress.label.succeed(host),
        }
    }

    /// Makes what has been copied durable, on the new drive.
    pub fn checkpoint(&self, host: &Host) -> Result<()> {
        self.progress.write(host, &self.new_place()?.disk)
    }

    /// Has the new drive take over all that it has. The slot must be paused.
    pub fn advance(&mut self, host: &Host) -> Result<()> {
        self.checkpoint(host)?;
        let before = self.progress.moved.clone();
        self.commit(host, |it| it.moved = it.copied.clone())?;
        // If the new drive has failed just now, the old one has still missed nothing more.
        let result = self.checkpoint(host);
        if result.is_err() {
            self.commit(host, |it| it.moved = before)?;
        }
        result
    }

    /// Makes the old drive the member again, as it is.
    pub fn abandon(&mut self, host: &Host) -> Result<()> {
        let label = Label {
            role: None,
            ..self.label(Role::Old)
        };
        label.reinstate(host)?;
        self.commit(host, |progress| {
            (progress.moved, progress.copied) = Default::default();
            progress.is_abandoned = true;
        })?;
        // Either drive may refuse, and the commit is what counts.
        let _ = label.write(host, &self.old_place()?.disk);
        if let Some(new) = &self.new {
            let _ = extents::send(host, new, &[]);
            let _ = label::wipe(host, &new.disk);
        }
        Ok(())
    }

    /// Makes the new drive, which has everything, an ordinary member.
    pub fn finish(&self, host: &Host) -> Result<()> {
        let label = &self.progress.label;
        label.succeed(host)?;
        if let Some(old) = &self.old {
            // A failing drive may refuse both. The line above keeps it out of the pool.
            let _ = extents::send(host, old, &[]);
            let _ = label::wipe(host, &old.disk);
        }
        label.write(host, &self.new_place()?.disk)?;
        Progress::forget(host, &label.slot_name())
    }

    /// Gives the middle to the new drive if that works, and else back to the old one.
    fn divide(&mut self, host: &Host, new_has_failed: bool) -> Result<()> {
        let remembered = Progress::recall(host, &self.progress.label.slot_name());
        let is_known = remembered.is_some_and(|known| known.rank() == self.progress.rank());
        let is_divided = is_known && self.progress.moved == self.progress.copied;
        let works = self.new.is_some() && !new_has_failed;
        if works && (is_divided || self.advance(host).is_ok()) {
            return Ok(());
        }
        match (&self.old, self.progress.moved.bytes) {
            (Some(_), 0) => self.abandon(host),
            // Even if nothing seems to change: an absent drive may have a later checkpoint.
            (Some(_), _) => self.commit(host, |it| it.copied = it.moved.clone()),
            (None, _) => self.advance(host),
        }
    }
}

#[cfg(test)]
mod tests;
