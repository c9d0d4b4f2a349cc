// SPDX-License-Identifier: GPL-2.0

//! From a command in flight to a completion and an interrupt.

use super::controller::Controller;
use super::doorbells;
use super::in_flight::InFlight;
use super::outcome::Outcome;
use crate::bus::pci::Permissions;
use crate::constants::status::Status;
use ssd_model::Op;

/// Posts a command's completion as soon as its queue has room.
pub(crate) fn complete(controller: &mut Controller, command: InFlight) {
    let queues = &mut controller.session.queues;
    let id = queues.submission.get(&command.queue);
    let id = id.map(|queue| queue.completion_queue);
    match id.and_then(|id| Some((id, queues.completion.get_mut(&id)?))) {
        Some((id, queue)) => {
            queue.backlog.push_back(command);
            post_while_there_is_room(controller, id);
        }
        None => retire(controller, &command, None),
    }
}

/// Ends a command before its time.
pub(crate) fn cut_short(
    controller: &mut Controller,
    mut command: InFlight,
    status: Status,
    result: u64,
) {
    command.status = status;
    command.outcome = Outcome {
        range: command.outcome.range,
        ..Outcome::with_result(result)
    };
    command.outcome.delay(controller.now, 0);
    complete(controller, command);
}

/// The host has consumed completions.
pub(crate) fn post_backlog(controller: &mut Controller, id: u16) {
    let queue = controller.session.queues.completion.get(&id);
    if queue.is_some_and(|queue| !queue.backlog.is_empty()) {
        post_while_there_is_room(controller, id);
        wake_queues_of(controller, id);
    }
}

/// Takes up what had to wait while the host had bus mastering off.
pub(crate) fn set_permissions(controller: &mut Controller, permissions: Permissions) {
    controller.permissions = permissions;
    let ids: Vec<u16> = controller
        .session
        .queues
        .completion
        .keys()
        .copied()
        .collect();
    ids.into_iter().for_each(|id| post_backlog(controller, id));
}

fn wake_queues_of(controller: &mut Controller, completion_queue: u16) {
    for (&id, queue) in controller.session.queues.submission.range(1..) {
        if queue.completion_queue == completion_queue {
            controller.session.arbiter.wake(id, queue.priority);
        }
    }
}

fn post_while_there_is_room(controller: &mut Controller, id: u16) {
    let is_full = |this: &Controller| {
        let queue = this.session.queues.completion.get(&id);
        queue.is_none_or(|queue| queue.ring.is_full())
    };
    while controller.can_work() {
        let queue = controller.session.queues.completion.get(&id);
        if queue.is_none_or(|queue| queue.backlog.is_empty()) {
            return;
        }
        if is_full(controller) {
            doorbells::await_room(controller, id);
            if is_full(controller) {
                return;
            }
            wake_queues_of(controller, id);
        }
        post_one(controller, id);
    }
}

fn post_one(controller: &mut Controller, id: u16) -> Option<()> {
    let session = &mut controller.session;
    let queue = session.queues.completion.get_mut(&id)?;
    let command = queue.backlog.pop_front()?;
    let head = match session.queues.submission.get(&command.queue) {
        Some(source) if !command.garbles_head => source.ring.head as u16,
        _ => u16::MAX,
    };
    if let Err(error) = queue.push(&controller.memory, &command, head) {
        retire(controller, &command, None);
        controller.fail(format!("completion queue {id}: {error}"));
        return None;
    }
    if let Some(vector) = queue.vector.filter(|_| command.interrupts) {
        queue.wants_attention = true;
        if !session.vectors_due.contains(&vector) {
            session.vectors_due.push(vector);
        }
    }
    retire(controller, &command, Some(controller.now));
    Some(())
}

fn retire(controller: &mut Controller, command: &InFlight, posted_at: Option<u64>) {
    controller.trace.record(command, posted_at);
    if !command.owns_id {
        return;
    }
    controller.session.in_flight.slots_used -= u32::from(command.holds_slot());
    if let Some(queue) = controller.session.queues.submission.get_mut(&command.queue) {
        queue.ids_in_use.remove(&command.entry.id());
    }
    if posted_at.is_some() {
        count_completion(controller, command);
    }
}

/// One interrupt for each vector covers all that was posted in one go.
pub(crate) fn send_interrupts(controller: &mut Controller) {
    for vector in controller.session.vectors_due.drain(..) {
        if controller.permissions.msix {
            controller.interrupts.raise_vector(vector);
        }
    }
    if controller.permissions.pin && controller.pin_is_asserted() {
        controller.interrupts.raise_pin();
    }
}

/// Ends every command of a submission queue, and then the queue.
pub(crate) fn delete_submission_queue(controller: &mut Controller, id: u16) {
    let commands = controller.session.in_flight.take_all(|c| c.queue == id);
    for command in commands.into_iter().filter(|command| command.owns_id) {
        // Without a fault it has taken effect, which a retry must not repeat in a zone.
        let (status, result) = match command.fault {
            None => (command.status, command.outcome.result),
            Some(_) => (Status::ABORTED_BY_QUEUE_DELETION, 0),
        };
        cut_short(controller, command, status, result);
    }
    drop_backlog(controller, |command| command.queue == id);
    controller.session.arbiter.forget(id);
    if let Some(queue) = controller.session.queues.submission.remove(&id) {
        wake_queues_of(controller, queue.completion_queue);
    }
}

fn drop_backlog(controller: &mut Controller, wanted: impl Fn(&InFlight) -> bool) {
    let mut dropped = Vec::new();
    for queue in controller.session.queues.completion.values_mut() {
        dropped.extend(queue.backlog.iter().filter(|c| wanted(c)).cloned());
        queue.backlog.retain(|command| !wanted(command));
    }
    for command in dropped {
        retire(controller, &command, None);
    }
}

/// Forgets every command, without a completion.
pub(crate) fn drop_commands(controller: &mut Controller) {
    drop_backlog(controller, |_| true);
    for command in controller.session.in_flight.take_all(|_| true) {
        retire(controller, &command, None);
    }
}

fn count_completion(controller: &mut Controller, command: &InFlight) {
    let counters = &mut controller.counters;
    let queue = counters.by_queue.entry(command.queue).or_default();
    let range = command.outcome.range;
    let Some(range) = range.filter(|_| command.status == Status::SUCCESS) else {
        return queue.add(0);
    };
    let total = match range.op {
        Op::Read => &mut counters.reads,
        Op::Write | Op::WriteThrough => &mut counters.writes,
        _ => return queue.add(0),
    };
    total.add(range.bytes);
    queue.add(range.bytes);
    let namespace = controller.namespaces.get_mut(&command.entry.nsid());
    if let Some(slice) = namespace.and_then(|namespace| namespace.slice_of(range.block)) {
        slice.add(range.bytes);
    }
}
