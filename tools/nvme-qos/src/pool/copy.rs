// SPDX-License-Identifier: GPL-2.0

//! Copies a member to another drive while its volumes are in use.
//!
//! `pvmove` must write to the old drive, which a failing one refuses, and it passes over read
//! errors in silence. The `clone` target stands still for as long as any volume is busy. Here the
//! slot pauses while one step is copied, and from then on mirrors that step's writes.

use super::{
    extents,
    label::{Label, RESERVED},
    lvm::Member,
    medium::{self, Buffer, BLOCK},
    progress::Progress,
    replacement::{Flushes, Replacement},
    slot::{self, Slot},
};
use crate::{
    host::{self, Host},
    live::residence::Residence,
};
use anyhow::{ensure, Context, Result};
use rustix::fs::{flock, FlockOperation};
use std::{
    fs::{self, File},
    ops::Range,
    os::unix::{fs::FileExt, process::CommandExt},
    process::{Child, Command, Stdio},
};

const STEP: u64 = 16 << 20;

/// How much is erased between two looks for Ctrl-C.
const ERASE_STEP: u64 = 1 << 30;

/// Stands for the part of the slot that comes before all volumes.
const METADATA: &str = "LVM's metadata";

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

/// The parts of `range` that are in use, each with its volume and no longer than a step.
fn steps(progress: &Progress, range: Range<u64>) -> Vec<(String, Range<u64>)> {
    let mut steps = Vec::new();
    for (name, stretch) in &progress.stretches {
        let end = stretch.end.min(range.end);
        for start in (stretch.start.max(range.start)..end).step_by(STEP as usize) {
            steps.push((name.clone(), start..end.min(start + STEP)));
        }
    }
    steps
}

/// A `pool start` that waits for the turn. If this process is killed, it settles the slot.
struct Standby(Child);

impl Standby {
    fn spawn(host: &Host, pool: &str) -> Result<Self> {
        let mut command = Command::new("/proc/self/exe");
        command.arg0("nvme-qos").arg("--root").arg(host.path("/"));
        command
            .args(["pool", "start", "--standby", pool])
            .process_group(0);
        command.stdin(Stdio::null()).stdout(Stdio::null());
        let child = command.stderr(Stdio::null()).spawn();
        child.map(Self).context("cannot run a second nvme-qos")
    }
}

impl Drop for Standby {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// While the file is open, LVM's own commands wait before they change the pool.
fn hold_lvm(host: &Host, pool: &str) -> Result<File> {
    let directory = host.path("/run/lock/lvm");
    fs::create_dir_all(&directory)?;
    let lock = File::create(directory.join(format!("V_{pool}")))?;
    flock(&lock, FlockOperation::LockShared)?;
    Ok(lock)
}

struct Copier<'a> {
    host: &'a Host,
    replacement: &'a mut Replacement,
    slot: &'a Slot,
    new_has_failed: bool,
}

impl Copier<'_> {
    /// Copies `stretch` in a pause. Without one, the new drive takes over the whole slot.
    fn step(&mut self, stretch: Option<&(String, Range<u64>)>, buffer: &mut Buffer) -> Result<()> {
        ensure!(!host::is_interrupted(), "interrupted");
        let (host, replacement) = (self.host, &mut *self.replacement);
        let old = replacement.old_place()?.disk.clone();
        let new = replacement.new_place()?.disk.clone();
        let (from, to) = (
            medium::open(host, &old, false)?,
            medium::open(host, &new, true)?,
        );
        let pause = replacement.pause(host, self.slot)?;
        ensure!(!pause.new_has_failed, "{new} has failed a request");
        if pause.old_has_failed {
            replacement.advance(host)?;
        }
        if let Some((name, stretch)) = stretch {
            let buffer = &mut buffer.bytes()[..(stretch.end - stretch.start) as usize];
            let read = |buffer: &mut [u8], at| from.read_exact_at(buffer, at).is_ok();
            let lost = salvage(&read, buffer, RESERVED + stretch.start);
            ensure!(
                lost == 0 || matches!(Label::read(host, &old), Ok(Some(_))),
                "{old} has stopped answering"
            );
            to.write_all_at(buffer, RESERVED + stretch.start)
                .inspect_err(|_| self.new_has_failed = true)
                .with_context(|| format!("cannot write to {new}"))?;
            let copied = &mut replacement.progress.copied;
            copied.bytes = stretch.end;
            if lost != 0 {
                *copied.losses.entry(name.clone()).or_default() += lost;
            }
        } else {
            replacement.progress.copied.bytes = replacement.progress.bytes;
            replacement.advance(host)?;
        }
        drop(pause);
        self.slot.device.swap(&replacement.table(host, true)?)
    }

    fn copy(&mut self, report: impl Fn(u64, u64)) -> Result<()> {
        let progress = &self.replacement.progress;
        let total: u64 = progress.volumes_in(0..progress.bytes).values().sum();
        let steps = steps(progress, progress.copied.bytes..progress.bytes);
        let mut left: u64 = steps.iter().map(|(_, step)| step.end - step.start).sum();
        let mut buffer = Buffer::new(STEP as usize);
        for step in &steps {
            report(total - left, total);
            self.step(Some(step), &mut buffer)?;
            let checkpoint = self.replacement.checkpoint(self.host);
            checkpoint.inspect_err(|_| self.new_has_failed = true)?;
            left -= step.1.end - step.1.start;
        }
        self.step(None, &mut buffer)
    }
}

/// Has the progress say where the volumes lie now.
pub fn survey(progress: &mut Progress, member: &Member) {
    progress.stretches = vec![(METADATA.into(), 0..member.data_start)];
    progress.stretches.extend_from_slice(&member.stretches);
}

/// The volumes among `names`.
pub fn without_metadata(mut names: Vec<String>) -> Vec<String> {
    names.retain(|name| name != METADATA);
    names
}

/// Copies what is left, and leaves the slot settled. `report` gets the bytes done, and all.
pub fn forward(
    host: &Host,
    replacement: &mut Replacement,
    report: impl Fn(u64, u64),
) -> Result<()> {
    let slot = replacement.slot(host).context("the pool has stopped")?;
    let _lvm = hold_lvm(host, replacement.pool()).context("cannot take LVM's lock")?;
    host.run("modprobe", &["dm-mirror"])?;
    let classes = extents::recall(host, &slot)?;
    extents::send(host, replacement.new_place()?, &classes)?;
    let _standby = Standby::spawn(host, replacement.pool())?;
    let _residence = Residence::take(host)?;
    replacement.commit(host, |_| {})?;
    Flushes::record(host, replacement)?;
    let mut copier = Copier {
        host,
        replacement,
        slot: &slot,
        new_has_failed: false,
    };
    let Err(error) = copier.copy(report) else {
        return Ok(());
    };
    match copier
        .replacement
        .finalize(host, &slot, copier.new_has_failed)
    {
        Ok(()) => Err(error),
        Err(second) => Err(second.context(format!("{error:#}"))),
    }
}

/// Takes the slot away, and gives the old drive what only the new one has.
pub fn back(host: &Host, replacement: &Replacement) -> Result<()> {
    slot::remove(host, replacement.slot(host).as_slice())?;
    let (old, progress) = (&replacement.old_place()?.disk, &replacement.progress);
    let Some(new) = replacement.new.as_ref().map(|new| &new.disk) else {
        return Ok(());
    };
    let (from, to) = (
        medium::open(host, new, false)?,
        medium::open(host, old, true)?,
    );
    let mut buffer = Buffer::new(STEP as usize);
    for (_, step) in steps(progress, 0..progress.moved.bytes) {
        ensure!(!host::is_interrupted(), "interrupted");
        let buffer = &mut buffer.bytes()[..(step.end - step.start) as usize];
        from.read_exact_at(buffer, RESERVED + step.start)
            .with_context(|| format!("cannot read {new}"))?;
        to.write_all_at(buffer, RESERVED + step.start)
            .with_context(|| format!("cannot write to {old}"))?;
    }
    to.sync_data()
        .with_context(|| format!("cannot write to {old}"))
}

/// Has the new drive take over with zeros for what is left, as the old drive is gone.
pub fn give_up_the_rest(host: &Host, replacement: &mut Replacement) -> Result<()> {
    let (new, progress) = (&replacement.new_place()?.disk, &replacement.progress);
    let rest = progress.copied.bytes..progress.bytes;
    let to = medium::open(host, new, true)?;
    for start in rest.clone().step_by(ERASE_STEP as usize) {
        ensure!(!host::is_interrupted(), "interrupted");
        medium::erase_at(&to, RESERVED + start, ERASE_STEP.min(rest.end - start))
            .with_context(|| format!("cannot write to {new}"))?;
    }
    replacement.commit(host, |progress| {
        for (name, bytes) in progress.volumes_in(rest) {
            *progress.copied.losses.entry(name).or_default() += bytes;
        }
        progress.copied.bytes = progress.bytes;
        progress.moved = progress.copied.clone();
    })?;
    replacement.start(host)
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
