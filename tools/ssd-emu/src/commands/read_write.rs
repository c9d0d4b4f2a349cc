// SPDX-License-Identifier: GPL-2.0

//! Read and Write.

use super::blocks;
use super::command::{Command, Description, Executed, CHANGES_DATA};
use crate::bus::memory::Access;
use crate::constants::entry::{bit, Entry};
use crate::constants::status::{demand, Failure, Status};
use crate::state::controller::Controller;
use crate::state::faults::Direction;
use ssd_model::Op;
use std::ops::Range;

/// The bounce buffer holds this much data, however large the command.
const BATCH_BYTES: u64 = 128 << 10;

/// Moves `blocks` between the host and the namespace.
fn transfer(
    controller: &mut Controller,
    entry: &Entry,
    blocks: &Range<u64>,
    op: Op,
) -> Result<(), Failure> {
    let format = controller.namespace(entry)?.format;
    let count = blocks.end - blocks.start;
    let access = match op {
        Op::Read => Access::Write,
        _ => Access::Read,
    };
    let mut metadata_at = entry.metadata_pointer();
    if format.metadata > 0 {
        demand!(
            metadata_at != 0 && metadata_at % 4 == 0,
            INVALID_FIELD,
            "the format has metadata, and {metadata_at:#x} is no pointer to it"
        );
        let len = count * format.metadata;
        controller.memory.check(metadata_at, len, access)?;
    }
    let mut buffer = controller.buffer(entry, count * format.block_size, access)?;

    let durable = op == Op::WriteThrough;
    let (memory, bounce) = (&controller.memory, &mut controller.bounce);
    let namespace = controller.namespaces.get_mut(&entry.nsid());
    let namespace = namespace.ok_or(Status::INVALID_NAMESPACE)?;
    let batch = BATCH_BYTES / format.block_size;
    for block in blocks.clone().step_by(batch as usize) {
        let count = batch.min(blocks.end - block);
        let len = (count * (format.block_size + format.metadata)) as usize;
        bounce.resize(bounce.len().max(len), 0);
        let (data, metadata) = bounce[..len].split_at_mut((count * format.block_size) as usize);
        if op == Op::Read {
            namespace.read(block, data, metadata)?;
            buffer.write(memory, data)?;
            memory.write(metadata_at, metadata)?;
        } else {
            buffer.read(memory, data)?;
            memory.read(metadata_at, metadata)?;
            namespace.write(block, data, metadata, durable)?;
        }
        metadata_at += metadata.len() as u64;
    }
    Ok(())
}

/// Writes the command's data to `blocks`, which Zone Append chooses for itself.
pub(super) fn write(controller: &mut Controller, entry: &Entry, blocks: Range<u64>) -> Executed {
    blocks::check_write(controller, entry, &blocks)?;
    let forces_unit_access = bit(entry.dword(12), 30);
    let op = match forces_unit_access || !controller.write_cache_is_on() {
        true => Op::WriteThrough,
        false => Op::Write,
    };
    transfer(controller, entry, &blocks, op)?;
    blocks::advance_zone(controller, entry, &blocks)?;
    blocks::finish(controller, entry, op, blocks)
}

pub(super) struct Read;

impl Command for Read {
    fn describe(&self) -> Description {
        Description(0x02, "read", 0)
    }

    fn moves_blocks(&self) -> bool {
        true
    }

    fn execute(&self, controller: &mut Controller, entry: &Entry) -> Executed {
        let blocks =
            blocks::checked_blocks(controller, entry, entry.first_block(), entry.block_count())?;
        blocks::check_media(controller, entry, &blocks, Direction::Read)?;
        transfer(controller, entry, &blocks, Op::Read)?;
        blocks::finish(controller, entry, Op::Read, blocks)
    }
}

pub(super) struct Write;

impl Command for Write {
    fn describe(&self) -> Description {
        Description(0x01, "write", CHANGES_DATA)
    }

    fn moves_blocks(&self) -> bool {
        true
    }

    fn execute(&self, controller: &mut Controller, entry: &Entry) -> Executed {
        let blocks =
            blocks::checked_blocks(controller, entry, entry.first_block(), entry.block_count())?;
        write(controller, entry, blocks)
    }
}
