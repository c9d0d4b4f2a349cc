// SPDX-License-Identifier: GPL-2.0

//! What the commands on a range of blocks have in common.

use super::command::Executed;
use crate::constants::entry::Entry;
use crate::constants::status::{require, Failure, Status};
use crate::state::controller::Controller;
use crate::state::faults::{Direction, Warning};
use crate::state::outcome::{BlockRange, Outcome};
use ssd_model::{Op, Request};
use std::ops::Range;

/// `count` blocks from `first`, if the command's namespace has them.
pub(super) fn checked_blocks(
    controller: &Controller,
    entry: &Entry,
    first: u64,
    count: u64,
) -> Result<Range<u64>, Failure> {
    let size = controller.namespace(entry)?.blocks();
    let end = first.checked_add(count).filter(|&end| end <= size);
    end.map(|end| first..end).ok_or_else(|| {
        let what = format!("{count} blocks from {first} are beyond the {size} that there are");
        controller.blame(entry.nsid(), Status::LBA_OUT_OF_RANGE, what)
    })
}

pub(super) fn check_media(
    controller: &Controller,
    entry: &Entry,
    blocks: &Range<u64>,
    direction: Direction,
) -> Result<(), Failure> {
    let status = match direction {
        Direction::Read => Status::UNRECOVERED_READ_ERROR,
        _ => Status::WRITE_FAULT,
    };
    let bad = controller
        .faults
        .first_bad_block(entry.nsid(), blocks, direction);
    bad.map_or(Ok(()), |block| {
        Err(Failure {
            block,
            ..status.into()
        })
    })
}

pub(super) fn check_not_read_only(controller: &Controller) -> Result<(), Failure> {
    let is_writable = !controller.health.has(Warning::ReadOnly);
    require(is_writable, Status::WRITE_TO_READ_ONLY)
}

/// Whether the drive's health, the media and the zones allow a write.
pub(super) fn check_write(
    controller: &Controller,
    entry: &Entry,
    blocks: &Range<u64>,
) -> Result<(), Failure> {
    check_not_read_only(controller)?;
    if let Some(zones) = &controller.namespace(entry)?.zones {
        let count = blocks.end - blocks.start;
        zones.check_write(blocks.start / zones.blocks, blocks.start, count)?;
    }
    check_media(controller, entry, blocks, Direction::Write)
}

pub(super) fn advance_zone(
    controller: &mut Controller,
    entry: &Entry,
    blocks: &Range<u64>,
) -> Result<(), Status> {
    if let Some(zones) = &mut controller.namespace_mut(entry)?.zones {
        zones.advance(blocks);
    }
    Ok(())
}

/// Succeeds when the flash would have done `op` on `blocks`.
pub(super) fn finish(
    controller: &mut Controller,
    entry: &Entry,
    op: Op,
    blocks: Range<u64>,
) -> Executed {
    let namespace = controller.namespace(entry)?;
    let size = namespace.format.block_size;
    let (block, bytes) = (blocks.start, (blocks.end - blocks.start) * size);
    let request = Request::new(op, namespace.flash_offset + block * size, bytes);
    Ok(Outcome {
        range: Some(BlockRange { op, block, bytes }),
        ..Outcome::at(controller.time(request))
    })
}
