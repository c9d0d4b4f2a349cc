// SPDX-License-Identifier: GPL-2.0

//! Doorbells, as registers and as their shadows in host memory.

use super::controller::Controller;
use super::events::AsyncEvent;
use super::notify;
use super::queues::{ShadowDoorbells, Side};
use crate::bus::memory::BadAddress;

pub(crate) fn move_pointer(controller: &mut Controller, id: u16, side: Side, value: u32) {
    let queues = &mut controller.session.queues;
    let (valid, name) = match side {
        Side::Submission => {
            let Some(queue) = queues.submission.get_mut(&id) else {
                return;
            };
            if id != 0 {
                controller.session.arbiter.wake(id, queue.priority);
            }
            (queue.ring.move_tail(value), "tail of submission")
        }
        Side::Completion => {
            let Some(queue) = queues.completion.get_mut(&id) else {
                return;
            };
            let valid = queue.ring.move_head(value);
            queue.wants_attention &= queue.ring.len() > 0;
            (valid, "head of completion")
        }
    };
    if !valid {
        controller.violation(format!("{value} is impossible as the {name} queue {id}"));
        notify::raise_event(controller, AsyncEvent::INVALID_DOORBELL_VALUE);
    }
}

/// The two words of one doorbell.
pub(crate) fn shadow_of(controller: &Controller, id: u16, side: Side) -> Option<ShadowDoorbells> {
    let offset = (2 * u64::from(id) + side as u64) * controller.profile.controller.doorbell_stride;
    let shadow = controller.session.shadow.filter(|_| id != 0)?;
    Some(ShadowDoorbells {
        values: shadow.values.saturating_add(offset),
        event_indexes: shadow.event_indexes.saturating_add(offset),
    })
}

/// Reads a shadow doorbell and asks for a register write when it next changes.
fn subscribe(controller: &Controller, shadow: ShadowDoorbells) -> Result<u32, BadAddress> {
    let mut value = controller.memory.load(shadow.values)?;
    // The host may move on before it sees the event index. It can do so once for each entry.
    for _ in 0..controller.profile.controller.queue_entries {
        controller.memory.store(shadow.event_indexes, value)?;
        let seen = std::mem::replace(&mut value, controller.memory.load(shadow.values)?);
        if seen == value {
            break;
        }
    }
    Ok(value)
}

pub(crate) fn read_shadow(
    controller: &mut Controller,
    id: u16,
    side: Side,
    shadow: ShadowDoorbells,
) {
    // Consumed completions are news only to a full queue and to the interrupt pin.
    let value = match side == Side::Completion && controller.permissions.msix {
        true => controller.memory.load(shadow.values),
        false => subscribe(controller, shadow),
    };
    apply_shadow(controller, id, side, value);
}

fn apply_shadow(controller: &mut Controller, id: u16, side: Side, value: Result<u32, BadAddress>) {
    match value {
        Ok(value) => move_pointer(controller, id, side, value),
        Err(error) => controller.fail(format!("shadow doorbell of queue {id}: {error}")),
    }
}

/// Looks whether the host has made room in a completion queue that seems full.
pub(super) fn await_room(controller: &mut Controller, id: u16) {
    if let Some(shadow) = shadow_of(controller, id, Side::Completion) {
        apply_shadow(
            controller,
            id,
            Side::Completion,
            subscribe(controller, shadow),
        );
    }
}

/// Sets both words of a shadow doorbell, if there is one, for a queue that starts to use it.
pub(crate) fn prime_shadow(
    controller: &Controller,
    id: u16,
    side: Side,
    value: u32,
) -> Result<(), BadAddress> {
    shadow_of(controller, id, side).map_or(Ok(()), |shadow| {
        controller.memory.store(shadow.values, value)?;
        controller.memory.store(shadow.event_indexes, value)
    })
}

pub(crate) fn prime_all_shadows(controller: &Controller) -> Result<(), BadAddress> {
    for (&id, queue) in &controller.session.queues.submission {
        prime_shadow(controller, id, Side::Submission, queue.ring.tail)?;
    }
    for (&id, queue) in &controller.session.queues.completion {
        prime_shadow(controller, id, Side::Completion, queue.ring.head)?;
    }
    Ok(())
}
