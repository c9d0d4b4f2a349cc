// SPDX-License-Identifier: GPL-2.0

//! From a command in flight to a completion and an interrupt.

use super::{Controller, InFlight};
use crate::commands::Outcome;
use crate::pci::Permissions;
use crate::status::Status;

impl Controller {
    /// Posts a command's completion as soon as its queue has room.
    pub(crate) fn complete(&mut self, command: InFlight) {
        let queues = &mut self.session.queues;
        let id = queues.submission.get(&command.queue);
        let id = id.map(|queue| queue.completion_queue);
        match id.and_then(|id| Some((id, queues.completion.get_mut(&id)?))) {
            Some((id, queue)) => {
                queue.backlog.push_back(command);
                self.post_while_there_is_room(id);
            }
            None => self.retire(&command, None),
        }
    }

    /// Ends a command before its time.
    pub(crate) fn cut_short(&mut self, mut command: InFlight, status: Status, result: u64) {
        command.status = status;
        command.outcome = Outcome {
            extent: command.outcome.extent,
            ..Outcome::with_result(result)
        };
        command.outcome.postpone(self.now, 0);
        self.complete(command);
    }

    /// The host has consumed completions.
    pub(super) fn post_backlog(&mut self, id: u16) {
        let queue = self.session.queues.completion.get(&id);
        if queue.is_some_and(|queue| !queue.backlog.is_empty()) {
            self.post_while_there_is_room(id);
            self.wake_queues_of(id);
        }
    }

    /// Takes up what had to wait while the host had bus mastering off.
    pub(crate) fn set_permissions(&mut self, permissions: Permissions) {
        self.permissions = permissions;
        let ids: Vec<u16> = self.session.queues.completion.keys().copied().collect();
        ids.into_iter().for_each(|id| self.post_backlog(id));
    }

    fn wake_queues_of(&mut self, completion_queue: u16) {
        for (&id, queue) in self.session.queues.submission.range(1..) {
            if queue.completion_queue == completion_queue {
                self.session.arbiter.wake(id, queue.priority);
            }
        }
    }

    fn post_while_there_is_room(&mut self, id: u16) {
        let is_full = |this: &Self| {
            let queue = this.session.queues.completion.get(&id);
            queue.is_none_or(|queue| queue.ring.is_full())
        };
        while self.can_work() {
            let queue = self.session.queues.completion.get(&id);
            if queue.is_none_or(|queue| queue.backlog.is_empty()) {
                return;
            }
            if is_full(self) {
                self.await_room(id);
                if is_full(self) {
                    return;
                }
                self.wake_queues_of(id);
            }
            self.post_one(id);
        }
    }

    fn post_one(&mut self, id: u16) -> Option<()> {
        let session = &mut self.session;
        let queue = session.queues.completion.get_mut(&id)?;
        let command = queue.backlog.pop_front()?;
        let head = match session.queues.submission.get(&command.queue) {
            Some(source) if !command.garbles_head => source.ring.head as u16,
            _ => u16::MAX,
        };
        if let Err(error) = queue.push(&self.memory, &command, head) {
            self.retire(&command, None);
            self.fail(format!("completion queue {id}: {error}"));
            return None;
        }
        if let Some(vector) = queue.vector.filter(|_| command.interrupts) {
            queue.wants_attention = true;
            if !session.vectors_due.contains(&vector) {
                session.vectors_due.push(vector);
            }
        }
        self.retire(&command, Some(self.now));
        Some(())
    }

    fn retire(&mut self, command: &InFlight, posted_at: Option<u64>) {
        self.trace.record(command, posted_at);
        if !command.owns_id {
            return;
        }
        self.session.in_flight.slots_used -= u32::from(command.holds_slot());
        if let Some(queue) = self.session.queues.submission.get_mut(&command.queue) {
            queue.ids_in_use.remove(&command.entry.id());
        }
        if posted_at.is_some() {
            self.count_completion(command);
        }
    }

    /// One interrupt for each vector covers all that was posted in one go.
    pub(super) fn send_interrupts(&mut self) {
        for vector in self.session.vectors_due.drain(..) {
            if self.permissions.msix {
                self.interrupts.raise_vector(vector);
            }
        }
        if self.permissions.pin && self.pin_is_asserted() {
            self.interrupts.raise_pin();
        }
    }

    /// Ends every command of a submission queue, and then the queue.
    pub(crate) fn delete_submission_queue(&mut self, id: u16) {
        let commands = self.session.in_flight.take_all(|c| c.queue == id);
        for command in commands.into_iter().filter(|command| command.owns_id) {
            // Without a fault it has taken effect, which a retry must not repeat in a zone.
            let (status, result) = match command.fault {
                None => (command.status, command.outcome.result),
                Some(_) => (Status::ABORTED_BY_QUEUE_DELETION, 0),
            };
            self.cut_short(command, status, result);
        }
        self.drop_backlog(|command| command.queue == id);
        self.session.arbiter.forget(id);
        if let Some(queue) = self.session.queues.submission.remove(&id) {
            self.wake_queues_of(queue.completion_queue);
        }
    }

    fn drop_backlog(&mut self, wanted: impl Fn(&InFlight) -> bool) {
        let mut dropped = Vec::new();
        for queue in self.session.queues.completion.values_mut() {
            dropped.extend(queue.backlog.iter().filter(|c| wanted(c)).cloned());
            queue.backlog.retain(|command| !wanted(command));
        }
        for command in dropped {
            self.retire(&command, None);
        }
    }

    /// Forgets every command, without a completion.
    pub(super) fn drop_commands(&mut self) {
        self.drop_backlog(|_| true);
        for command in self.session.in_flight.take_all(|_| true) {
            self.retire(&command, None);
        }
    }
}
