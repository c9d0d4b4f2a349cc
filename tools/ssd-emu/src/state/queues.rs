// SPDX-License-Identifier: GPL-2.0

//! Submission and completion queues in host memory.

use super::arbiter::Priority;
use super::in_flight::InFlight;
use crate::bus::memory::{BadAddress, HostMemory};
use crate::constants::entry::Entry;
use rustc_hash::FxHashSet;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

pub(crate) const COMPLETION_SIZE: u64 = 16;

pub(crate) struct Ring {
    base: u64,
    pub(crate) entries: u32,
    pub(super) head: u32,
    pub(super) tail: u32,
}

impl Ring {
    pub(crate) fn new(base: u64, entries: u32) -> Self {
        Self {
            base,
            entries,
            head: 0,
            tail: 0,
        }
    }

    fn distance(&self, from: u32, to: u32) -> u32 {
        (to + self.entries - from) % self.entries
    }

    pub(crate) fn len(&self) -> u32 {
        self.distance(self.head, self.tail)
    }

    pub(super) fn is_full(&self) -> bool {
        self.len() == self.entries - 1
    }

    /// The host adds entries, but must not overrun the head.
    pub(super) fn move_tail(&mut self, tail: u32) -> bool {
        let valid = tail < self.entries && self.distance(self.head, tail) >= self.len();
        self.tail = if valid { tail } else { self.tail };
        valid
    }

    /// The host consumes entries, but only those that were posted.
    pub(super) fn move_head(&mut self, head: u32) -> bool {
        let valid = head < self.entries && self.distance(self.head, head) <= self.len();
        self.head = if valid { head } else { self.head };
        valid
    }

    fn address(&self, index: u32, entry_size: u64) -> u64 {
        self.base.saturating_add(u64::from(index) * entry_size)
    }
}

pub(crate) struct SubmissionQueue {
    pub(crate) ring: Ring,
    pub(crate) completion_queue: u16,
    pub(crate) priority: Priority,
    pub(crate) ids_in_use: FxHashSet<u16>,
}

impl SubmissionQueue {
    pub(crate) fn new(ring: Ring, completion_queue: u16, priority: Priority) -> Self {
        Self {
            ring,
            completion_queue,
            priority,
            ids_in_use: FxHashSet::default(),
        }
    }

    pub(crate) fn peek(&self, memory: &HostMemory) -> Result<Entry, BadAddress> {
        let address = self.ring.address(self.ring.head, Entry::SIZE as u64);
        memory.read_array(address).map(Entry)
    }

    pub(crate) fn pop(&mut self, memory: &HostMemory) -> Result<Entry, BadAddress> {
        let entry = self.peek(memory)?;
        self.ring.head = (self.ring.head + 1) % self.ring.entries;
        Ok(entry)
    }
}

pub(crate) struct CompletionQueue {
    pub(super) ring: Ring,
    /// `None` if the host polls.
    pub(crate) vector: Option<u16>,
    /// Finished commands that wait for room.
    pub(super) backlog: VecDeque<InFlight>,
    /// Holds the interrupt pin up until the host has consumed every entry.
    pub(super) wants_attention: bool,
    phase: bool,
}

impl CompletionQueue {
    pub(crate) fn new(ring: Ring, vector: Option<u16>) -> Self {
        Self {
            ring,
            vector,
            backlog: VecDeque::new(),
            wants_attention: false,
            phase: true,
        }
    }

    pub(super) fn push(
        &mut self,
        memory: &HostMemory,
        command: &InFlight,
        submission_head: u16,
    ) -> Result<(), BadAddress> {
        let address = self.ring.address(self.ring.tail, COMPLETION_SIZE);
        let mut first = [0; 12];
        first[..8].copy_from_slice(&command.outcome.result.to_le_bytes());
        first[8..10].copy_from_slice(&submission_head.to_le_bytes());
        first[10..].copy_from_slice(&command.queue.to_le_bytes());
        memory.write(address, &first)?;
        // The phase goes last: a host that polls takes the entry as soon as it sees it.
        let status = (u32::from(command.status.0) << 1) | u32::from(self.phase);
        memory.store(address + 12, (status << 16) | u32::from(command.entry.id()))?;
        self.ring.tail = (self.ring.tail + 1) % self.ring.entries;
        self.phase ^= self.ring.tail == 0;
        Ok(())
    }
}

#[derive(Default)]
pub(crate) struct Queues {
    pub(crate) submission: BTreeMap<u16, SubmissionQueue>,
    pub(crate) completion: BTreeMap<u16, CompletionQueue>,
    /// An interrupt handler may still acknowledge the last entries of one of these.
    pub(crate) deleted_completion: BTreeSet<u16>,
}

impl Queues {
    /// The queue, if it has a command. One whose completions are stuck has to wait.
    pub(crate) fn fetchable(&self, id: u16) -> Option<&SubmissionQueue> {
        let queue = self.submission.get(&id).filter(|q| q.ring.len() > 0)?;
        let completion = self.completion.get(&queue.completion_queue)?;
        completion.backlog.is_empty().then_some(queue)
    }
}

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
