// SPDX-License-Identifier: GPL-2.0

//! Write Zeroes and Dataset Management.

use super::blocks;
use super::command::{Command, Description, Executed, CHANGES_DATA};
use crate::constants::entry::{bit, bits, number, Entry};
use crate::state::controller::Controller;
use crate::state::outcome::Outcome;
use ssd_model::{Op, Profile};

const RANGE_SIZE: usize = 16;

pub(super) struct WriteZeroes;

impl Command for WriteZeroes {
    fn describe(&self) -> Description {
        Description(0x08, "write-zeroes", CHANGES_DATA)
    }

    fn is_offered(&self, profile: &Profile) -> bool {
        profile.controller.write_zeroes
    }

    fn execute(&self, controller: &mut Controller, entry: &Entry) -> Executed {
        let blocks =
            blocks::checked_blocks(controller, entry, entry.first_block(), entry.block_count())?;
        blocks::check_write(controller, entry, &blocks)?;
        let namespace = controller.namespace_mut(entry)?;
        namespace.zero(blocks.clone())?;
        let deallocates = bit(entry.dword(12), 25) && namespace.zones.is_none();
        let op = if deallocates {
            Op::Trim
        } else {
            Op::WriteZeroes
        };
        blocks::advance_zone(controller, entry, &blocks)?;
        blocks::finish(controller, entry, op, blocks)
    }
}

pub(super) struct DatasetManagement;

impl Command for DatasetManagement {
    fn describe(&self) -> Description {
        Description(0x09, "discard", CHANGES_DATA)
    }

    fn is_offered(&self, profile: &Profile) -> bool {
        profile.controller.discard
    }

    fn execute(&self, controller: &mut Controller, entry: &Entry) -> Executed {
        // The command is advice, and only a reset frees the flash of a zone.
        let is_zoned = controller.namespace(entry)?.zones.is_some();
        let deallocates = bit(entry.dword(11), 2) && !is_zoned;
        let count = bits(entry.dword(10), 0, 8) as usize + 1;
        let list = controller.receive(entry, count * RANGE_SIZE)?;
        let ranges = list.chunks(RANGE_SIZE).map(|range| {
            blocks::checked_blocks(controller, entry, number(&range[8..]), number(&range[4..8]))
        });
        let ranges = ranges.collect::<Result<Vec<_>, _>>()?;

        let mut whole = Outcome::default();
        if !deallocates {
            return Ok(whole);
        }
        blocks::check_not_read_only(controller)?;
        for blocks in ranges {
            controller.namespace_mut(entry)?.zero(blocks.clone())?;
            let part = blocks::finish(controller, entry, Op::Trim, blocks)?;
            whole.done_at = whole.done_at.max(part.done_at);
            match (&mut whole.range, part.range) {
                (Some(whole), Some(part)) => whole.bytes += part.bytes,
                (whole, part) => *whole = part,
            }
        }
        Ok(whole)
    }
}
