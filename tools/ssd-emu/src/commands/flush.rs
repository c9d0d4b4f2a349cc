// SPDX-License-Identifier: GPL-2.0

//! Flush.

use super::command::{Command, Description, Executed};
use crate::constants::entry::{Entry, ALL_NAMESPACES};
use crate::state::controller::Controller;
use crate::state::outcome::Outcome;
use ssd_model::Request;

pub(super) struct Flush;

impl Command for Flush {
    fn describe(&self) -> Description {
        Description(0x00, "flush", 0)
    }

    fn execute(&self, controller: &mut Controller, entry: &Entry) -> Executed {
        if entry.nsid() == ALL_NAMESPACES {
            controller.namespaces.values_mut().for_each(|ns| ns.flush());
        } else {
            controller.namespace(entry)?;
            controller.namespace_mut(entry)?.flush();
        }
        controller.counters.flushes += 1;
        Ok(Outcome::at(controller.time(Request::flush())))
    }
}
