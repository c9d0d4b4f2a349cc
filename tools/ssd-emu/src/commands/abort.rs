// SPDX-License-Identifier: GPL-2.0

//! Abort. A healthy command has taken effect already, so only one that is stuck can be aborted.

use super::command::{Command, Description, Executed};
use crate::constants::entry::{bits, Entry};
use crate::constants::ids::EVENT_REQUEST;
use crate::constants::status::Status;
use crate::state::completion;
use crate::state::controller::Controller;
use crate::state::faults::OnAbort;
use crate::state::in_flight::InFlight;
use crate::state::outcome::Outcome;

const NOT_ABORTED: u32 = 1;

pub(super) struct Abort;

impl Command for Abort {
    fn describe(&self) -> Description {
        Description(0x08, "abort", 0)
    }

    fn execute(&self, controller: &mut Controller, entry: &Entry) -> Executed {
        controller.counters.aborts += 1;
        let [queue, id] = [0, 16].map(|low| bits(entry.dword(10), low, 16) as u16);
        let is_target = |command: &InFlight| command.queue == queue && command.entry.id() == id;
        let in_flight = &mut controller.session.in_flight;
        let behaviour = match in_flight.iter().find(|command| is_target(command)) {
            Some(target) if queue == 0 && target.entry.opcode() == EVENT_REQUEST => OnAbort::Works,
            Some(target) => target.on_abort,
            None => OnAbort::Fails,
        };
        match behaviour {
            OnAbort::Fails => Ok(Outcome::with_result(NOT_ABORTED)),
            OnAbort::Hangs => Ok(Outcome::held()),
            OnAbort::Works => {
                if let Some(target) = in_flight.take(is_target) {
                    completion::cut_short(controller, target, Status::ABORT_REQUESTED, 0);
                }
                Ok(Outcome::default())
            }
        }
    }
}
