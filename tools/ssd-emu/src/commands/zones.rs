// SPDX-License-Identifier: GPL-2.0

//! The zoned namespace command set.

use super::command::{Command, Description, Executed, CHANGES_DATA};
use super::{blocks, read_write};
use crate::constants::entry::{bit, bits, Entry, Layout};
use crate::constants::status::{require, Failure, Status};
use crate::state::controller::Controller;
use crate::state::outcome::Outcome;
use crate::storage::zones::{Action, State, Zones};
use ssd_model::{Op, Profile};

const DESCRIPTOR_SIZE: usize = 64;
const SEQUENTIAL_WRITE_REQUIRED: u8 = 2;

fn zones<'a>(controller: &'a Controller, entry: &Entry) -> Result<&'a Zones, Failure> {
    let zones = controller.namespace(entry)?.zones.as_ref();
    zones.ok_or(Status::INVALID_OPCODE.into())
}

/// The index of the zone whose first block the command names.
fn named_zone(controller: &Controller, entry: &Entry) -> Result<u64, Failure> {
    let first = blocks::checked_blocks(controller, entry, entry.first_block(), 1)?.start;
    let size = zones(controller, entry)?.blocks;
    require(first % size == 0, Status::INVALID_FIELD).map(|()| first / size)
}

pub(super) struct ZoneAppend;

impl Command for ZoneAppend {
    fn describe(&self) -> Description {
        Description(0x7d, "zone-append", CHANGES_DATA)
    }

    fn is_offered(&self, profile: &Profile) -> bool {
        profile.zone_size().is_some()
    }

    fn moves_blocks(&self) -> bool {
        true
    }

    fn execute(&self, controller: &mut Controller, entry: &Entry) -> Executed {
        let (index, zones) = (named_zone(controller, entry)?, zones(controller, entry)?);
        let (first, count) = (zones.write_pointer(index), entry.block_count());
        zones.check_write(index, first, count)?;
        let mut outcome = read_write::write(controller, entry, first..first + count)?;
        outcome.result = first;
        Ok(outcome)
    }
}

pub(super) struct ZoneSend;

impl Command for ZoneSend {
    fn describe(&self) -> Description {
        Description(0x79, "zone-send", CHANGES_DATA)
    }

    fn is_offered(&self, profile: &Profile) -> bool {
        profile.zone_size().is_some()
    }

    fn execute(&self, controller: &mut Controller, entry: &Entry) -> Executed {
        let action = match bits(entry.dword(13), 0, 8) {
            1 => Action::Close,
            2 => Action::Finish,
            3 => Action::Open,
            4 => Action::Reset,
            _ => return Err(Status::INVALID_FIELD.into()),
        };
        let indexes = match bit(entry.dword(13), 8) {
            true => zones(controller, entry)?.all_for(action),
            false => vec![named_zone(controller, entry)?],
        };
        blocks::check_not_read_only(controller)?;

        let mut done = 0;
        for index in indexes {
            let namespace = controller.namespace_mut(entry)?;
            let zones = namespace.zones.as_mut().ok_or(Status::INVALID_OPCODE)?;
            zones.apply(index, action)?;
            if action == Action::Reset {
                let blocks = zones.range(index);
                namespace.zero(blocks.clone())?;
                done = done.max(blocks::finish(controller, entry, Op::Trim, blocks)?.done_at);
            }
        }
        Ok(Outcome::at(done))
    }
}

pub(super) struct ZoneReceive;

impl Command for ZoneReceive {
    fn describe(&self) -> Description {
        Description(0x7a, "zone-receive", 0)
    }

    fn is_offered(&self, profile: &Profile) -> bool {
        profile.zone_size().is_some()
    }

    fn execute(&self, controller: &mut Controller, entry: &Entry) -> Executed {
        let first = blocks::checked_blocks(controller, entry, entry.first_block(), 1)?.start;
        let (zones, options) = (zones(controller, entry)?, entry.dword(13));
        let (is_plain_report, filter) = (bits(options, 0, 8) == 0, bits(options, 8, 8));
        require(is_plain_report && filter <= 7, Status::INVALID_FIELD)?;
        let passes = |state| match state {
            _ if filter == 0 => true,
            State::Full => filter == 5,
            other => filter == other as u32,
        };
        let all = first / zones.blocks..controller.namespace(entry)?.blocks() / zones.blocks;
        let mut matching = all.filter(|&index| passes(zones.get(index).state));

        let len = 4 * (u64::from(entry.dword(12)) + 1);
        let room = (len as usize / DESCRIPTOR_SIZE).saturating_sub(1);
        let listed: Vec<u64> = matching.by_ref().take(room).collect();
        let counts_only_listed = bit(options, 16);
        let unlisted = if counts_only_listed {
            0
        } else {
            matching.count()
        };

        let mut report = Layout::new((1 + listed.len()) * DESCRIPTOR_SIZE);
        report.u64(0, (listed.len() + unlisted) as u64);
        for (index, at) in listed.into_iter().zip((1..).map(|n| n * DESCRIPTOR_SIZE)) {
            report.u8(at, SEQUENTIAL_WRITE_REQUIRED);
            report.u8(at + 1, (zones.get(index).state as u8) << 4);
            report.u64(at + 8, zones.blocks);
            report.u64(at + 16, zones.range(index).start);
            report.u64(at + 24, zones.write_pointer(index));
        }
        controller.reply(entry, &report.0, len)?;
        Ok(Outcome::default())
    }
}
