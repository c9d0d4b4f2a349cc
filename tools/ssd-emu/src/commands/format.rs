// SPDX-License-Identifier: GPL-2.0

//! Format NVM. Every kind of erase zeroes the namespace.

use super::blocks;
use super::command::{Command, Description, Executed, CHANGES_DATA, CHANGES_NAMESPACE};
use crate::constants::entry::{bits, Entry, ALL_NAMESPACES};
use crate::constants::status::{require, Status};
use crate::state::controller::Controller;
use crate::state::outcome::Outcome;
use ssd_model::{Op, Request};

/// The host should let the namespace's other commands finish first.
const RUNS_ALONE: u32 = 1 << 16;

pub(super) struct FormatNvm;

impl Command for FormatNvm {
    fn describe(&self) -> Description {
        let effects = CHANGES_DATA | CHANGES_NAMESPACE | RUNS_ALONE;
        Description(0x80, "format", effects)
    }

    fn execute(&self, controller: &mut Controller, entry: &Entry) -> Executed {
        let options = entry.dword(10);
        require(bits(options, 9, 3) <= 1, Status::INVALID_FIELD)?;
        let inline_metadata_or_protection = bits(options, 4, 4) != 0;
        require(!inline_metadata_or_protection, Status::INVALID_FORMAT)?;
        blocks::check_not_read_only(controller)?;

        let mut chosen = Vec::new();
        for (&nsid, namespace) in &controller.namespaces {
            if [nsid, ALL_NAMESPACES].contains(&entry.nsid()) {
                let format = namespace.formats.get(bits(options, 0, 4) as usize);
                let format = format.filter(|format| namespace.size % format.block_size == 0);
                chosen.push((nsid, *format.ok_or(Status::INVALID_FORMAT)?));
            }
        }
        require(!chosen.is_empty(), Status::INVALID_NAMESPACE)?;

        let mut done = 0;
        for (nsid, format) in chosen {
            let Some(namespace) = controller.namespaces.get_mut(&nsid) else {
                continue;
            };
            namespace.erase_and_format(format)?;
            let request = Request::new(Op::Trim, namespace.flash_offset, namespace.size);
            done = done.max(controller.time(request));
            controller.reshaped.insert(nsid);
        }
        Ok(Outcome::at(done))
    }
}
