// SPDX-License-Identifier: GPL-2.0

//! Moves a member to another drive while its volumes are in use.
//!
//! `pvmove` must write to the old drive, which a failing one refuses, and it passes over read
//! errors in silence. Here the slot pauses while one step is copied, and from then on mirrors that
//! step's writes. The old drive thus stays whole until the new one gets its label.

use super::{
    extents,
    label::{self, Label, RESERVED},
    lvm::Member,
    medium::{self, Buffer, BLOCK},
    slot::{Place, Slot},
};
use crate::{
    host::{self, Host},
    live::residence::Residence,
    mapper::Target,
};
use anyhow::{ensure, Context, Result};
use std::{collections::BTreeMap, fs::File, ops::Range, os::unix::fs::FileExt};

const STEP: u64 = 16 << 20;
/// What the mirror keeps a bit for. It must cover at least one.
const REGION_SECTORS: u64 = 8192;

/// Bytes that could not be read, by volume.
pub type Losses = BTreeMap<String, u64>;

/// Fills `buffer`, with zeros where `read` fails, and returns how many bytes those are.
fn salvage(read: &impl Fn(&mut [u8], u64) -> bool, buffer: &mut [u8], offset: u64) -> u64 {
    if read(buffer, offset) {
        return 0;
    }
    if buffer.len() <= BLOCK {
        buffer.fill(0);
        return buffer.len() as u64;
    }
    let half = (buffer.len() / 2).next_multiple_of(BLOCK);
    let (front, back) = buffer.split_at_mut(half);
    salvage(read, front, offset) + salvage(read, back, offset + half as u64)
}

struct Copier<'a> {
    host: &'a Host,
    slot: &'a Slot,
    old: &'a Place,
    new: &'a Place,
    from: File,
    to: File,
    buffer: Buffer,
    is_mirrored: bool,
}

impl Copier<'_> {
    /// Holds the slot's I/O, and fails if the new drive has missed a write.
    fn pause(&self) -> Result<()> {
        self.slot.device.suspend()?;
        // Such as "2 259:1 259:0 4/4 1 AA 1 core", with a letter for each drive.
        let status = self.slot.device.status()?;
        let health = status.split(' ').nth(5).unwrap_or_default();
        ensure!(
            !self.is_mirrored || health.starts_with('A'),
            "{} has failed a write",
            self.new.disk
        );
        Ok(())
    }

    fn mirror_up_to(&mut self, sectors: u64) -> Result<()> {
        let (new, old) = (
            self.new.address(self.host, 0)?,
            self.old.address(self.host, 0)?,
        );
        let mut table = vec![Target {
            sectors,
            kind: "mirror",
            arguments: format!("core 2 {REGION_SECTORS} nosync 2 {new} {old}"),
        }];
        table.extend(Some(self.old.linear(self.host, sectors)?).filter(|rest| rest.sectors != 0));
        self.is_mirrored = true;
        self.slot.device.swap(&table)
    }

    /// Returns how many bytes could not be read.
    fn step(&mut self, stretch: Range<u64>) -> Result<u64> {
        ensure!(!host::is_interrupted(), "interrupted");
        self.pause()?;
        let buffer = &mut self.buffer.bytes()[..(stretch.end - stretch.start) as usize];
        let read = |buffer: &mut [u8], at| self.from.read_exact_at(buffer, at).is_ok();
        let lost = salvage(&read, buffer, RESERVED + stretch.start);
        ensure!(
            lost == 0 || matches!(Label::read(self.host, &self.old.disk), Ok(Some(_))),
            "{} has stopped answering",
            self.old.disk
        );
        self.to
            .write_all_at(buffer, RESERVED + stretch.start)
            .with_context(|| format!("cannot write to {}", self.new.disk))?;
        match stretch.end / 512 {
            // That is LVM's own area, to which nothing writes meanwhile.
            sectors if sectors < REGION_SECTORS => self.slot.device.resume()?,
            sectors => self.mirror_up_to(sectors)?,
        }
        Ok(lost)
    }

    /// Leaves the slot paused, and both drives alike.
    fn copy(&mut self, member: &Member, advance: impl Fn(u64)) -> Result<Losses> {
        let mut losses = Losses::new();
        let own_area = ("LVM's metadata".to_owned(), 0..member.data_start);
        for (name, stretch) in [&own_area].into_iter().chain(&member.stretches) {
            for start in stretch.clone().step_by(STEP as usize) {
                let end = stretch.end.min(start + STEP);
                *losses.entry(name.clone()).or_default() += self.step(start..end)?;
                advance(end - start);
            }
        }
        losses.retain(|_, bytes| *bytes != 0);
        self.pause()?;
        self.to.sync_data()?;
        Ok(losses)
    }
}

/// Puts `new` in the place of `member`'s drive. `advance` is told of the bytes that are done.
pub fn migrate(host: &Host, member: &Member, new: &Place, advance: impl Fn(u64)) -> Result<Losses> {
    let (slot, old) = (member.slot.as_ref().zip(member.place())).context("the drive has gone")?;
    let mut successor = Label::read(host, &old.disk)?.context("the drive has lost its label")?;
    successor.generation += 1;
    host.run("modprobe", &["dm-mirror"])?;
    extents::send(host, new, &extents::recall(host, slot)?)?;
    let mut copier = Copier {
        host,
        slot,
        old,
        new,
        from: medium::open(host, &old.disk, false)?,
        to: medium::open(host, &new.disk, true)?,
        buffer: Buffer::new(STEP as usize),
        is_mirrored: false,
    };

    let residence = Residence::take(host)?;
    let copied = copier.copy(member, advance);
    let copied = copied.and_then(|losses| successor.write(host, &new.disk).map(|()| losses));
    slot.connect(host, if copied.is_ok() { new } else { old })?;
    drop(residence);

    let losses = copied.or_else(|error| {
        let _ = label::wipe(host, &new.disk);
        extents::send(host, new, &[])?;
        Err(error.context(format!("{} stays in the pool", old.disk)))
    })?;
    successor.succeed(host)?;
    // A failing drive may refuse both. The record above keeps it out of the pool.
    let _ = extents::send(host, old, &[]);
    let _ = label::wipe(host, &old.disk);
    Ok(losses)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_bad_blocks_are_given_up() {
        let bad = [3, 4, 10].map(|block| (block * BLOCK) as u64);
        let read = |buffer: &mut [u8], at: u64| {
            for (index, block) in buffer.chunks_mut(BLOCK).enumerate() {
                block.fill((at as usize / BLOCK + index) as u8);
            }
            !bad.iter()
                .any(|bad| (at..at + buffer.len() as u64).contains(bad))
        };
        let mut buffer = vec![0xff; 9 * BLOCK];
        assert_eq!(salvage(&read, &mut buffer, 2 * BLOCK as u64), 3 * 4096);
        let blocks: Vec<_> = buffer.iter().step_by(BLOCK).copied().collect();
        assert_eq!(blocks, [2, 0, 0, 5, 6, 7, 8, 9, 0]);
    }
}
