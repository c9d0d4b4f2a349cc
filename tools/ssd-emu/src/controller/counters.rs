// SPDX-License-Identifier: GPL-2.0

//! What the drive counts, and the snapshot of it that the control socket hands out.

use super::{Controller, InFlight};
use crate::status::Status;
use serde_json::{json, Value};
use ssd_model::Op;
use std::collections::BTreeMap;

/// A host in a loop must not fill the disk with messages.
const LOGGED_VIOLATIONS: usize = 100;

/// Completed commands, and the bytes that they read or wrote.
#[derive(Clone, Copy, Default)]
pub(crate) struct Traffic {
    pub(crate) commands: u64,
    pub(crate) bytes: u64,
}

impl Traffic {
    fn add(&mut self, bytes: u64) {
        self.commands += 1;
        self.bytes += bytes;
    }
}

/// None of these restarts at a reset.
#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) violations: u64,
    pub(crate) violation_log: Vec<String>,
    pub(crate) function_resets: u64,
    pub(crate) aborts: u64,
    pub(crate) flushes: u64,
    pub(crate) reads: Traffic,
    pub(crate) writes: Traffic,
    /// Of submission and of completion queues.
    pub(super) doorbell_writes: [u64; 2],
    pub(super) resets: u64,
    pub(super) shutdowns: u64,
    pub(super) last_shutdown: Option<&'static str>,
    by_queue: BTreeMap<u16, Traffic>,
}

impl Controller {
    pub(crate) fn violation(&mut self, what: String) {
        self.counters.violations += 1;
        if self.counters.violation_log.len() < LOGGED_VIOLATIONS {
            let seconds = self.now as f64 / 1e9;
            log::warn!("violation at {seconds:.6} s: {what}");
            self.counters.violation_log.push(what);
        }
    }

    pub(super) fn count_completion(&mut self, command: &InFlight) {
        let counters = &mut self.counters;
        let queue = counters.by_queue.entry(command.queue).or_default();
        let extent = command.outcome.extent;
        let Some(extent) = extent.filter(|_| command.status == Status::SUCCESS) else {
            return queue.add(0);
        };
        let total = match extent.op {
            Op::Read => &mut counters.reads,
            Op::Write | Op::WriteThrough => &mut counters.writes,
            _ => return queue.add(0),
        };
        total.add(extent.bytes);
        queue.add(extent.bytes);
        let namespace = self.namespaces.get_mut(&command.entry.nsid());
        if let Some(slice) = namespace.and_then(|namespace| namespace.slice_of(extent.block)) {
            slice.add(extent.bytes);
        }
    }

    /// The time for which an average die has been busy.
    pub(crate) fn busy_ns(&mut self) -> u64 {
        self.flash.stats(self.now).die_busy_ns / u64::from(self.flash.dies())
    }

    fn queue_snapshots(&self) -> Vec<Value> {
        let queues = &self.session.queues;
        let describe = |(id, queue): (&u16, &super::queues::SubmissionQueue)| {
            let traffic = self.counters.by_queue.get(id).copied().unwrap_or_default();
            let completion = queues.completion.get(&queue.completion_queue);
            json!({
                "id": id,
                "priority": queue.priority.name(),
                "entries": queue.ring.entries,
                "cq": queue.completion_queue,
                "vector": completion.and_then(|completion| completion.vector),
                "waiting": queue.ring.len(),
                "in_flight": queue.ids_in_use.len(),
                "commands": traffic.commands,
                "bytes": traffic.bytes,
            })
        };
        queues.submission.iter().map(describe).collect()
    }

    fn namespace_snapshots(&self) -> Vec<Value> {
        let describe = |(id, namespace): (&u32, &crate::storage::Namespace)| {
            json!({
                "id": id,
                "size": namespace.size,
                "block_size": namespace.format.block_size,
                "memory_bytes": namespace.memory_used(),
                "unflushed_bytes": namespace.unflushed_bytes(),
                "slice_commands": namespace.slices.map(|slice| slice.commands),
                "slice_bytes": namespace.slices.map(|slice| slice.bytes),
            })
        };
        self.namespaces.iter().map(describe).collect()
    }

    pub(crate) fn snapshot(&mut self) -> Value {
        let flash = self.flash.stats(self.now);
        let (counters, session) = (&self.counters, &self.session);
        let [submission_doorbells, completion_doorbells] = counters.doorbell_writes;
        json!({
            "time_ns": self.now,
            "state": self.state_name(),
            "serial": self.profile.controller.serial,
            "dies": self.flash.dies(),
            "die_busy_ns": flash.die_busy_ns,
            "host_pages": flash.host_pages,
            "gc_pages": flash.gc_pages,
            "erases": flash.erases,
            "write_amplification": flash.write_amplification(),
            "violations": counters.violations,
            "doorbell_writes": submission_doorbells + completion_doorbells,
            "sq_doorbell_writes": submission_doorbells,
            "interrupts": self.interrupts.sent,
            "reads": counters.reads.commands,
            "read_bytes": counters.reads.bytes,
            "writes": counters.writes.commands,
            "write_bytes": counters.writes.bytes,
            "flushes": counters.flushes,
            "in_flight": session.in_flight.slots_used,
            "aborts": counters.aborts,
            "resets": counters.resets,
            "function_resets": counters.function_resets,
            "shutdowns": counters.shutdowns,
            "last_shutdown": counters.last_shutdown,
            "arbitration": session.arbiter.mechanism.name(),
            "weights": session.arbiter.weights(),
            "shadow_doorbells": session.shadow.is_some(),
            "host_memory_bytes": session.host_buffer.as_ref().map_or(0, |buffer| buffer.size),
            "apst": session.power.autonomous,
            "power_state": session.power.state_at(self.now),
            "faults_fired": self.faults.fired,
            "faults_armed": self.faults.armed(),
            "queues": self.queue_snapshots(),
            "namespaces": self.namespace_snapshots(),
        })
    }
}
