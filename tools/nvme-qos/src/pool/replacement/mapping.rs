// SPDX-License-Identifier: GPL-2.0

//! The slot of a member that is being replaced: its table, and the pauses in which that changes.

use super::{Flushes, Replacement};
use crate::{
    drive::Drive,
    host::Host,
    limits::{self, Lifted},
    live::residence::Residence,
    mapper::{Device, Target},
    pool::{
        extents,
        label::Label,
        slot::{self, Place, Slot},
    },
};
use anyhow::{bail, ensure, Context, Result};
use std::ops::Range;

/// The most that the mirror keeps one bit for. It never resynchronises, so fewer bits are better.
const REGION_SECTORS: u64 = 1 << 21;

/// A slot whose I/O waits. It does so until the slot gets a table.
pub struct Pause<'a> {
    /// Whether each side of the mirror has failed a request.
    pub old_has_failed: bool,
    pub new_has_failed: bool,
    _lifted: Option<Lifted<'a>>,
}

impl Replacement {
    /// What lies on a drive that has gone fails, and so does the middle unless `may_mirror`.
    pub fn table(&self, host: &Host, may_mirror: bool) -> Result<Vec<Target>> {
        let progress = &self.progress;
        let (old, new) = (self.old.as_ref(), self.new.as_ref());
        if let Some(new) = new.filter(|_| progress.is_complete()) {
            return Ok(vec![new.linear(host, 0)?]);
        }
        let [moved, copied, end] =
            [progress.moved.bytes, progress.copied.bytes, progress.bytes].map(|bytes| bytes / 512);
        let mirror = new.zip(old).filter(|_| may_mirror);
        let parts: [(Range<u64>, Vec<&Place>); 3] = [
            (0..moved, new.into_iter().collect()),
            (moved..copied, mirror.map_or(vec![], |it| vec![it.0, it.1])),
            (copied..end, old.into_iter().collect()),
        ];
        let mut table = Vec::new();
        for (range, places) in parts.into_iter().filter(|(range, _)| !range.is_empty()) {
            let sectors = range.end - range.start;
            let addresses = places.iter().map(|place| place.address(host, range.start));
            let (kind, arguments) = match &addresses.collect::<Result<Vec<_>>>()?[..] {
                [only] => ("linear", only.clone()),
                [new, old] => {
                    let region = REGION_SECTORS.min(1 << sectors.ilog2());
                    let log = format!("core 2 {region} nosync");
                    ("mirror", format!("{log} 2 {new} {old} 1 handle_errors"))
                }
                _ => ("error", String::new()),
            };
            table.push(Target {
                sectors,
                kind,
                arguments,
            });
        }
        Ok(table)
    }

    pub fn pause<'a>(&self, host: &'a Host, slot: &Slot) -> Result<Pause<'a>> {
        let drives: Vec<Drive> = self.places().map(|place| place.drive.clone()).collect();
        // If this fails, the pause is longer, and no more.
        let lifted = limits::lift(host, &drives).ok();
        let flushes = Flushes::recall(host, self);
        slot.device.suspend()?;
        // Such as "2 259:1 259:0 4/4 1 AD 1 core", with a letter for each drive.
        let status = slot.device.status("mirror")?.unwrap_or_default();
        let health = status.split(' ').nth(5).unwrap_or("AA");
        let [old, new] = flushes
            .have_failed(host, self)
            .map(|failed| failed && !status.is_empty());
        Ok(Pause {
            new_has_failed: new || !health.starts_with('A'),
            old_has_failed: old || !health.ends_with('A'),
            _lifted: lifted,
        })
    }

    /// Drops the drives that no longer answer.
    fn probe(&mut self, host: &Host) {
        let slot = self.progress.label.slot_name();
        for place in [&mut self.old, &mut self.new] {
            let label = place.as_ref().map(|place| Label::read(host, &place.disk));
            if !matches!(label, Some(Ok(Some(label))) if label.slot_name() == slot) {
                *place = None;
            }
        }
    }

    /// Fails if a volume in `volumes` is mounted or open.
    pub fn check_closed(&self, host: &Host, volumes: &[String]) -> Result<()> {
        let escape = |name: &str| name.replace('-', "--");
        let name = |volume: &String| format!("{}-{}", escape(self.pool()), escape(volume));
        let names: Vec<_> = volumes.iter().map(name).collect();
        let devices = slot::volumes(host, self.slot(host).as_slice());
        let mut devices = devices.iter().filter(|it| names.contains(&it.name));
        devices.try_for_each(slot::check_closed)
    }

    /// The users of a drive that was away have lost writes, and must not carry on as if they had not.
    fn check_return(&self, host: &Host, slot: &Slot) -> Result<()> {
        let progress = &self.progress;
        let parts = [
            (&self.new, 0..progress.moved.bytes),
            (&self.old, progress.copied.bytes..progress.bytes),
        ];
        for (place, range) in parts {
            if let Some(place) = place.as_ref().filter(|it| !slot.is_on(&it.drive.address)) {
                let volumes: Vec<_> = progress.volumes_in(range).into_keys().collect();
                self.check_closed(host, &volumes)
                    .with_context(|| format!("{} cannot return to {}", place.disk, self.pool()))?;
            }
        }
        Ok(())
    }

    /// Gives the member a slot that is not paused and needs no watching.
    pub fn start(&mut self, host: &Host) -> Result<()> {
        let Some(slot) = self.slot(host) else {
            // The other drive may be about to appear, and may know more.
            let has_all = self.new.is_some() && (self.old.is_some() || self.progress.is_complete());
            ensure!(has_all, self.advice());
            self.divide(host, false)?;
            Device::remove_if_empty(host, &self.progress.label.slot_name())?;
            return Slot::create_with(host, &self.progress.label, &self.table(host, false)?);
        };
        let _residence = Residence::take(host)?;
        let is_back = |place: &mut Place| !slot.is_on(&place.drive.address);
        let progress = &self.progress;
        let old = self
            .old
            .take_if(|it| is_back(it) && !progress.is_complete());
        let new = self
            .new
            .take_if(|it| is_back(it) && progress.moved.bytes != 0);
        if old.is_some() || new.is_some() {
            // No table can have both the disk that has gone and a new one of its name.
            // What fails without those drives is tried again with them.
            let _ = self.finalize(host, &slot, false);
            self.old = self.old.take().or(old);
            self.new = self.new.take().or(new);
            self.check_return(host, &slot)?;
        }
        self.finalize(host, &slot, false)
    }

    /// Ends the mirror, and resumes the slot whatever else goes wrong.
    pub fn finalize(&mut self, host: &Host, slot: &Slot, new_has_failed: bool) -> Result<()> {
        // Before the pause, as the file may be swapped out to a volume.
        let classes = extents::recall(host, slot).unwrap_or_default();
        let pause = self.pause(host, slot)?;
        self.probe(host);
        let new_has_failed = new_has_failed || pause.new_has_failed;
        let divided = self.divide(host, new_has_failed);
        let may_mirror = !new_has_failed && !pause.old_has_failed;
        for place in self.places().filter(|_| !self.progress.is_abandoned) {
            // A drive that refuses has failed, and its classes no longer matter.
            let _ = extents::send(host, place, &classes);
        }
        drop(pause);
        // A drive can vanish between the probe and the table.
        let mut connect = || {
            let result = self.table(host, may_mirror);
            let result = result.and_then(|table| slot.device.swap(&table));
            result.inspect_err(|_| self.probe(host))
        };
        if let Err(error) = connect().or_else(|_| connect()) {
            slot.release()?;
            bail!(error);
        }
        divided
    }
}
