// SPDX-License-Identifier: GPL-2.0

//! Creating and deleting I/O queues.

use super::command::{Command, Description, Executed};
use crate::bus::memory::Access;
use crate::constants::entry::{bit, bits, Entry};
use crate::constants::feature;
use crate::constants::status::{demand, Failure};
use crate::state::arbiter::Priority;
use crate::state::completion;
use crate::state::controller::Controller;
use crate::state::doorbells;
use crate::state::outcome::Outcome;
use crate::state::queues::{CompletionQueue, Ring, Side, SubmissionQueue, COMPLETION_SIZE};

fn queue_id(entry: &Entry) -> u16 {
    bits(entry.dword(10), 0, 16) as u16
}

/// Checks what both kinds of queue have in common.
fn new_ring(controller: &Controller, entry: &Entry, side: Side) -> Result<Ring, Failure> {
    let (id, base) = (queue_id(entry), entry.prp1());
    let entries = bits(entry.dword(10), 16, 16) + 1;
    let queues = &controller.session.queues;
    let (exists, entry_size, access) = match side {
        Side::Submission => (
            queues.submission.contains_key(&id),
            Entry::SIZE as u64,
            Access::Read,
        ),
        Side::Completion => (
            queues.completion.contains_key(&id),
            COMPLETION_SIZE,
            Access::Write,
        ),
    };
    let granted = controller.feature(feature::QUEUE_COUNT, 0);
    let granted = bits(granted, 16 * side as u32, 16) + 1;
    demand!(
        !exists && u32::from(id) <= granted,
        INVALID_QUEUE_ID,
        "queue {id} exists, or is beyond the {granted} granted"
    );
    let most = controller.profile.controller.queue_entries;
    demand!(
        (2..=most).contains(&entries),
        INVALID_QUEUE_SIZE,
        "{entries} entries are not from 2 to {most}"
    );
    demand!(
        controller.entry_sizes_are_valid(),
        INVALID_QUEUE_SIZE,
        "CC.IOSQES is not 6, or CC.IOCQES not 4"
    );
    demand!(
        bit(entry.dword(11), 0),
        INVALID_FIELD,
        "the queue is not contiguous"
    );
    demand!(
        base % controller.page_size() == 0,
        INVALID_PRP_OFFSET,
        "the queue at {base:#x} is not aligned to a page"
    );
    let len = u64::from(entries) * entry_size;
    controller.memory.check(base, len, access)?;
    doorbells::prime_shadow(controller, id, side, 0)?;
    Ok(Ring::new(base, entries))
}

pub(super) struct CreateCompletionQueue;

impl Command for CreateCompletionQueue {
    fn describe(&self) -> Description {
        Description(0x05, "create-cq", 0)
    }

    fn execute(&self, controller: &mut Controller, entry: &Entry) -> Executed {
        let ring = new_ring(controller, entry, Side::Completion)?;
        let vector = bit(entry.dword(11), 1).then_some(bits(entry.dword(11), 16, 16) as u16);
        let vectors = controller.profile.controller.vectors.max(1);
        demand!(
            vector.is_none_or(|vector| vector < vectors),
            INVALID_VECTOR,
            "its vector is not one of the {vectors} that there are"
        );
        let queues = &mut controller.session.queues.completion;
        queues.insert(queue_id(entry), CompletionQueue::new(ring, vector));
        Ok(Outcome::default())
    }
}

pub(super) struct CreateSubmissionQueue;

impl Command for CreateSubmissionQueue {
    fn describe(&self) -> Description {
        Description(0x01, "create-sq", 0)
    }

    fn execute(&self, controller: &mut Controller, entry: &Entry) -> Executed {
        let ring = new_ring(controller, entry, Side::Submission)?;
        let completion = bits(entry.dword(11), 16, 16) as u16;
        let queues = &mut controller.session.queues;
        demand!(
            completion != 0 && queues.completion.contains_key(&completion),
            INVALID_COMPLETION_QUEUE,
            "there is no I/O completion queue {completion}"
        );
        let priority = Priority::from_field(bits(entry.dword(11), 1, 2));
        let queue = SubmissionQueue::new(ring, completion, priority);
        queues.submission.insert(queue_id(entry), queue);
        Ok(Outcome::default())
    }
}

pub(super) struct DeleteSubmissionQueue;

impl Command for DeleteSubmissionQueue {
    fn describe(&self) -> Description {
        Description(0x00, "delete-sq", 0)
    }

    fn execute(&self, controller: &mut Controller, entry: &Entry) -> Executed {
        let id = queue_id(entry);
        demand!(
            id != 0 && controller.session.queues.submission.contains_key(&id),
            INVALID_QUEUE_ID,
            "there is no I/O submission queue {id}"
        );
        completion::delete_submission_queue(controller, id);
        Ok(Outcome::default())
    }
}

pub(super) struct DeleteCompletionQueue;

impl Command for DeleteCompletionQueue {
    fn describe(&self) -> Description {
        Description(0x04, "delete-cq", 0)
    }

    fn execute(&self, controller: &mut Controller, entry: &Entry) -> Executed {
        let (id, queues) = (queue_id(entry), &mut controller.session.queues);
        demand!(
            id != 0 && queues.completion.contains_key(&id),
            INVALID_QUEUE_ID,
            "there is no I/O completion queue {id}"
        );
        demand!(
            queues.submission.values().all(|q| q.completion_queue != id),
            INVALID_QUEUE_DELETION,
            "a submission queue still uses completion queue {id}"
        );
        queues.completion.remove(&id);
        queues.deleted_completion.insert(id);
        Ok(Outcome::default())
    }
}
