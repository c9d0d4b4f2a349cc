// SPDX-License-Identifier: GPL-2.0

//! From a submission queue to a command in flight.

use super::inject;
use crate::commands::command::Command;
use crate::commands::table;
use crate::constants::entry::Entry;
use crate::constants::status::{demand, Failure, Status};
use crate::state::arbiter::{Mechanism, QUANTUM};
use crate::state::completion;
use crate::state::controller::Controller;
use crate::state::faults::{CommandFault, Effect, OnAbort};
use crate::state::in_flight::InFlight;
use crate::state::outcome::Outcome;

pub(crate) fn next_deadline(controller: &Controller) -> Option<u64> {
    let deadlines = [
        controller.session.in_flight.next_due(),
        controller.pause_end(),
    ];
    deadlines
        .into_iter()
        .flatten()
        .min()
        .filter(|_| controller.can_work())
}

pub(crate) fn run(controller: &mut Controller) {
    while controller.can_work() {
        if let Some(command) = controller.session.in_flight.pop_due(controller.now) {
            completion::complete(controller, command);
        } else if let Some(queue) = pick_queue(controller) {
            fetch(controller, queue);
        } else {
            break;
        }
    }
    completion::send_interrupts(controller);
}

/// The admin queue always goes first, so that an abort gets into a drive that is full.
fn pick_queue(controller: &mut Controller) -> Option<u16> {
    if controller.pause_end().is_some() {
        return None;
    }
    let session = &mut controller.session;
    if session.queues.fetchable(0).is_some() {
        return Some(0);
    }
    if session.in_flight.slots_used >= controller.profile.controller.max_in_flight {
        return None;
    }
    let by_bytes = session.arbiter.mechanism == Mechanism::Drr;
    session.arbiter.pick(|id| {
        let queue = session.queues.fetchable(id)?;
        let bytes = || {
            let entry = queue.peek(&controller.memory).ok()?;
            let command = table::find(&controller.profile, id, entry.opcode())?;
            let namespace = controller.namespaces.get(&entry.nsid())?;
            let bytes = entry.block_count() * namespace.format.block_size;
            command.moves_blocks().then_some(bytes)
        };
        Some(by_bytes.then(bytes).flatten().unwrap_or(QUANTUM))
    })
}

fn fetch(controller: &mut Controller, id: u16) {
    let Some(queue) = controller.session.queues.submission.get_mut(&id) else {
        return;
    };
    let entry = match queue.pop(&controller.memory) {
        Ok(entry) => entry,
        Err(error) => return controller.fail(format!("submission queue {id}: {error}")),
    };
    let handler = table::find(&controller.profile, id, entry.opcode());
    let mut command = InFlight {
        entry,
        name: handler.map_or("unknown", Command::name),
        queue: id,
        priority: queue.priority,
        fetched_at: controller.now,
        status: Status::SUCCESS,
        outcome: Outcome::default(),
        fault: None,
        on_abort: OnAbort::Fails,
        owns_id: queue.ids_in_use.insert(entry.id()),
        interrupts: true,
        garbles_head: false,
    };
    controller.session.in_flight.slots_used += u32::from(command.holds_slot());

    let fault = controller.faults.fire(id, command.name, &entry);
    command.fault = fault.as_ref().map(|fault| fault.name);
    match fault.map(|fault| fault.effect) {
        None => execute(controller, handler, &mut command),
        Some(Effect::Command(fault)) => {
            return execute_with_fault(controller, handler, command, fault)
        }
        Some(Effect::Drive(fault)) => {
            inject::apply(controller, fault);
            if !controller.is_running() {
                return controller.trace.record(&command, None);
            }
            execute(controller, handler, &mut command);
        }
    }
    controller.session.in_flight.add(command);
}

fn check_header(controller: &Controller, command: &InFlight) -> Result<(), Failure> {
    let entry: &Entry = &command.entry;
    demand!(command.owns_id, COMMAND_ID_CONFLICT, "its id is in use");
    demand!(!entry.is_fused(), INVALID_FIELD, "it is fused");
    let takes_sgl = command.queue != 0 && controller.profile.controller.sgl;
    let kind = entry.pointer_kind();
    demand!(
        kind == 0 || (kind == 1 && takes_sgl),
        INVALID_FIELD,
        "PSDT {kind} is not supported on this queue"
    );
    Ok(())
}

fn execute(controller: &mut Controller, handler: Option<&dyn Command>, command: &mut InFlight) {
    let executed = check_header(controller, command).and_then(|()| {
        let handler = handler.ok_or(Status::INVALID_OPCODE)?;
        handler.execute(controller, &command.entry)
    });
    match executed {
        Ok(outcome) => command.outcome = outcome,
        Err(failure) => reject(controller, command, failure),
    }
}

fn reject(controller: &mut Controller, command: &mut InFlight, failure: Failure) {
    command.status = failure.status;
    // Hosts try optional admin commands to see whether they work, which is no error to log.
    if command.queue != 0 || failure.violation.is_some() {
        controller.health.record_error(command, failure.block);
    }
    if let Some(what) = failure.violation {
        let (name, id, queue) = (command.name, command.entry.id(), command.queue);
        controller.violation(format!("{name} {id:#06x} on queue {queue}: {what}"));
    }
}

fn execute_with_fault(
    controller: &mut Controller,
    handler: Option<&dyn Command>,
    mut command: InFlight,
    fault: CommandFault,
) {
    if !matches!(fault, CommandFault::LostCommand(_) | CommandFault::Error(_)) {
        execute(controller, handler, &mut command);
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
            command.outcome.delay(controller.now, delay);
            command.on_abort = abort;
        }
        CommandFault::DuplicateCompletion { delay } => {
            phantom.outcome.delay(controller.now, delay);
            controller.session.in_flight.add(command);
            command = phantom;
        }
        CommandFault::UnknownCompletion { id } => {
            let id = id.unwrap_or_else(|| unused_id(controller, command.queue));
            phantom.entry.0[2..4].copy_from_slice(&id.to_le_bytes());
            controller.session.in_flight.add(phantom);
        }
        CommandFault::LostInterrupt => command.interrupts = false,
        CommandFault::BadHead => command.garbles_head = true,
        CommandFault::Error(status) => {
            command.status = status;
            controller.health.record_error(&command, 0);
        }
    }
    controller.session.in_flight.add(command);
}

fn unused_id(controller: &Controller, queue: u16) -> u16 {
    let queue = controller.session.queues.submission.get(&queue);
    let is_free = |id: &u16| queue.is_none_or(|queue| !queue.ids_in_use.contains(id));
    (0..u16::MAX).rev().find(is_free).unwrap_or(u16::MAX)
}
