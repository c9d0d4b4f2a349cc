// SPDX-License-Identifier: GPL-2.0

//! From a submission queue to a command in flight.

use super::arbiter::{Mechanism, QUANTUM};
use super::{Controller, InFlight};
use crate::commands::{self, Command, Outcome};
use crate::entry::Entry;
use crate::faults::{CommandFault, Effect, OnAbort};
use crate::status::{demand, Failure, Status};

impl Controller {
    pub(super) fn can_work(&self) -> bool {
        self.is_running() && self.permissions.bus_master
    }

    pub(crate) fn next_deadline(&self) -> Option<u64> {
        let deadlines = [self.session.in_flight.next_due(), self.pause_end()];
        deadlines
            .into_iter()
            .flatten()
            .min()
            .filter(|_| self.can_work())
    }

    pub(crate) fn run(&mut self) {
        while self.can_work() {
            if let Some(command) = self.session.in_flight.pop_due(self.now) {
                self.complete(command);
            } else if let Some(queue) = self.pick_queue() {
                self.fetch(queue);
            } else {
                break;
            }
        }
        self.send_interrupts();
    }

    /// The admin queue always goes first, so that an abort gets into a drive that is full.
    fn pick_queue(&mut self) -> Option<u16> {
        if self.pause_end().is_some() {
            return None;
        }
        let session = &mut self.session;
        if session.queues.fetchable(0).is_some() {
            return Some(0);
        }
        if session.in_flight.slots_used >= self.profile.controller.max_in_flight {
            return None;
        }
        let by_bytes = session.arbiter.mechanism == Mechanism::Drr;
        session.arbiter.pick(|id| {
            let queue = session.queues.fetchable(id)?;
            let bytes = || {
                let entry = queue.peek(&self.memory).ok()?;
                let command = commands::find(&self.profile, id, entry.opcode())?;
                let namespace = self.namespaces.get(&entry.nsid())?;
                let bytes = entry.block_count() * namespace.format.block_size;
                command.moves_blocks().then_some(bytes)
            };
            Some(by_bytes.then(bytes).flatten().unwrap_or(QUANTUM))
        })
    }

    fn fetch(&mut self, id: u16) {
        let Some(queue) = self.session.queues.submission.get_mut(&id) else {
            return;
        };
        let entry = match queue.pop(&self.memory) {
            Ok(entry) => entry,
            Err(error) => return self.fail(format!("submission queue {id}: {error}")),
        };
        let handler = commands::find(&self.profile, id, entry.opcode());
        let mut command = InFlight {
            entry,
            name: handler.map_or("unknown", Command::name),
            queue: id,
            priority: queue.priority,
            fetched_at: self.now,
            status: Status::SUCCESS,
            outcome: Outcome::default(),
            fault: None,
            on_abort: OnAbort::Fails,
            owns_id: queue.ids_in_use.insert(entry.id()),
            interrupts: true,
            garbles_head: false,
        };
        self.session.in_flight.slots_used += u32::from(command.holds_slot());

        let fault = self.faults.strike(id, command.name, &entry);
        command.fault = fault.as_ref().map(|fault| fault.name);
        match fault.map(|fault| fault.effect) {
            None => self.execute(handler, &mut command),
            Some(Effect::Command(fault)) => return self.execute_badly(handler, command, fault),
            Some(Effect::Drive(fault)) => {
                self.suffer(fault);
                if !self.is_running() {
                    return self.trace.record(&command, None);
                }
                self.execute(handler, &mut command);
            }
        }
        self.session.in_flight.add(command);
    }

    fn check_header(&self, command: &InFlight) -> Result<(), Failure> {
        let entry: &Entry = &command.entry;
        demand!(command.owns_id, COMMAND_ID_CONFLICT, "its id is in use");
        demand!(!entry.is_fused(), INVALID_FIELD, "it is fused");
        let takes_sgl = command.queue != 0 && self.profile.controller.sgl;
        let kind = entry.pointer_kind();
        demand!(
            kind == 0 || (kind == 1 && takes_sgl),
            INVALID_FIELD,
            "PSDT {kind} is not supported on this queue"
        );
        Ok(())
    }

    fn execute(&mut self, handler: Option<&dyn Command>, command: &mut InFlight) {
        let executed = self.check_header(command).and_then(|()| {
            let handler = handler.ok_or(Status::INVALID_OPCODE)?;
            handler.execute(self, &command.entry)
        });
        match executed {
            Ok(outcome) => command.outcome = outcome,
            Err(failure) => self.reject(command, failure),
        }
    }

    fn reject(&mut self, command: &mut InFlight, failure: Failure) {
        command.status = failure.status;
        // Hosts try optional admin commands to see whether they work, which is no error to log.
        if command.queue != 0 || failure.violation.is_some() {
            self.health.record_error(command, failure.block);
        }
        if let Some(what) = failure.violation {
            let (name, id, queue) = (command.name, command.entry.id(), command.queue);
            self.violation(format!("{name} {id:#06x} on queue {queue}: {what}"));
        }
    }

    fn execute_badly(
        &mut self,
        handler: Option<&dyn Command>,
        mut command: InFlight,
        fault: CommandFault,
    ) {
        if !matches!(fault, CommandFault::LostCommand(_) | CommandFault::Error(_)) {
            self.execute(handler, &mut command);
        }
        let mut phantom = InFlight {
            owns_id: false,
            ..command.clone()
        };
        match fault {
            CommandFault::LostCommand(abort) | CommandFault::LostCompletion(abort) => {
                command.outcome.hold();
                command.on_abort = abort;
            }
            CommandFault::LateCompletion { delay, abort } => {
                command.outcome.postpone(self.now, delay);
                command.on_abort = abort;
            }
            CommandFault::DuplicateCompletion { delay } => {
                phantom.outcome.postpone(self.now, delay);
                self.session.in_flight.add(command);
                command = phantom;
            }
            CommandFault::UnknownCompletion { id } => {
                let id = id.unwrap_or_else(|| self.unused_id(command.queue));
                phantom.entry.0[2..4].copy_from_slice(&id.to_le_bytes());
                self.session.in_flight.add(phantom);
            }
            CommandFault::LostInterrupt => command.interrupts = false,
            CommandFault::BadHead => command.garbles_head = true,
            CommandFault::Error(status) => {
                command.status = status;
                self.health.record_error(&command, 0);
            }
        }
        self.session.in_flight.add(command);
    }

    fn unused_id(&self, queue: u16) -> u16 {
        let queue = self.session.queues.submission.get(&queue);
        let is_free = |id: &u16| queue.is_none_or(|queue| !queue.ids_in_use.contains(id));
        (0..u16::MAX).rev().find(is_free).unwrap_or(u16::MAX)
    }
}
