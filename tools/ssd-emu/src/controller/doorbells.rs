// SPDX-License-Identifier: GPL-2.0

//! Doorbells, as registers and as their shadows in host memory.

use super::events::Event;
use super::life_cycle::State;
use super::Controller;
use crate::memory::BadAddress;

/// Where the host keeps the doorbell values, and where we say which of them we want to hear of.
///
/// Only the I/O queues use them: Linux leaves the admin queue's shadow stale.
#[derive(Clone, Copy)]
pub(crate) struct ShadowDoorbells {
    pub(crate) values: u64,
    pub(crate) event_indexes: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Side {
    Submission,
    Completion,
}

impl Controller {
    pub(super) fn ring_doorbell(&mut self, offset: u64, value: u32) {
        let stride = self.profile.controller.doorbell_stride;
        let index = offset / stride;
        let side = [Side::Submission, Side::Completion][index as usize % 2];
        let id = (index / 2) as u16;
        self.counters.doorbell_writes[side as usize] += 1;
        if !self.is_running() {
            // A driver may reap completions after it has stopped the controller.
            if side == Side::Submission && !self.host_is_unaware() {
                let state = self.state_name();
                self.violation(format!("doorbell of submission queue {id} while {state}"));
            }
            return;
        }

        let queues = &self.session.queues;
        let exists = match side {
            Side::Submission => queues.submission.contains_key(&id),
            Side::Completion => queues.completion.contains_key(&id),
        };
        let just_deleted = side == Side::Completion && queues.deleted_completion.contains(&id);
        if offset % stride != 0 || !(exists || just_deleted) {
            self.violation(format!("doorbell {offset:#x} belongs to no queue"));
            return self.raise_event(Event::INVALID_DOORBELL);
        }
        if !exists {
            return;
        }
        match self.shadow_of(id, side) {
            Some(shadow) => self.read_shadow(id, side, shadow),
            None => self.move_pointer(id, side, value),
        }
        if side == Side::Completion {
            self.post_backlog(id);
        }
    }

    fn move_pointer(&mut self, id: u16, side: Side, value: u32) {
        let queues = &mut self.session.queues;
        let (valid, name) = match side {
            Side::Submission => {
                let Some(queue) = queues.submission.get_mut(&id) else {
                    return;
                };
                if id != 0 {
                    self.session.arbiter.wake(id, queue.priority);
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
            self.violation(format!("{value} is impossible as the {name} queue {id}"));
            self.raise_event(Event::INVALID_DOORBELL_VALUE);
        }
    }

    /// The two words of one doorbell.
    fn shadow_of(&self, id: u16, side: Side) -> Option<ShadowDoorbells> {
        let offset = (2 * u64::from(id) + side as u64) * self.profile.controller.doorbell_stride;
        let shadow = self.session.shadow.filter(|_| id != 0)?;
        Some(ShadowDoorbells {
            values: shadow.values.saturating_add(offset),
            event_indexes: shadow.event_indexes.saturating_add(offset),
        })
    }

    /// Reads a shadow doorbell and asks for a register write when it next changes.
    fn subscribe(&self, shadow: ShadowDoorbells) -> Result<u32, BadAddress> {
        let mut value = self.memory.load(shadow.values)?;
        // The host may move on before it sees the event index. It can do so once for each entry.
        for _ in 0..self.profile.controller.queue_entries {
            self.memory.store(shadow.event_indexes, value)?;
            let seen = std::mem::replace(&mut value, self.memory.load(shadow.values)?);
            if seen == value {
                break;
            }
        }
        Ok(value)
    }

    fn read_shadow(&mut self, id: u16, side: Side, shadow: ShadowDoorbells) {
        // Consumed completions are news only to a full queue and to the interrupt pin.
        let value = match side == Side::Completion && self.permissions.msix {
            true => self.memory.load(shadow.values),
            false => self.subscribe(shadow),
        };
        self.apply_shadow(id, side, value);
    }

    fn apply_shadow(&mut self, id: u16, side: Side, value: Result<u32, BadAddress>) {
        match value {
            Ok(value) => self.move_pointer(id, side, value),
            Err(error) => self.fail(format!("shadow doorbell of queue {id}: {error}")),
        }
    }

    /// Looks whether the host has made room in a completion queue that seems full.
    pub(super) fn await_room(&mut self, id: u16) {
        if let Some(shadow) = self.shadow_of(id, Side::Completion) {
            self.apply_shadow(id, Side::Completion, self.subscribe(shadow));
        }
    }

    /// Sets both words of a shadow doorbell, if there is one, for a queue that starts to use it.
    pub(crate) fn prime_shadow(&self, id: u16, side: Side, value: u32) -> Result<(), BadAddress> {
        self.shadow_of(id, side).map_or(Ok(()), |shadow| {
            self.memory.store(shadow.values, value)?;
            self.memory.store(shadow.event_indexes, value)
        })
    }

    pub(crate) fn prime_all_shadows(&self) -> Result<(), BadAddress> {
        for (&id, queue) in &self.session.queues.submission {
            self.prime_shadow(id, Side::Submission, queue.ring.tail)?;
        }
        for (&id, queue) in &self.session.queues.completion {
            self.prime_shadow(id, Side::Completion, queue.ring.head)?;
        }
        Ok(())
    }

    pub(crate) fn pin_is_asserted(&self) -> bool {
        let mut queues = self.session.queues.completion.values();
        !self.permissions.msix
            && self.life.state == State::Running
            && self.session.interrupt_mask & 1 == 0
            && queues.any(|queue| queue.wants_attention)
    }
}
