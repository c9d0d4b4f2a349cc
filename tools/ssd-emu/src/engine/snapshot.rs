// SPDX-License-Identifier: GPL-2.0

//! The figures that the control socket hands out.

use crate::state::controller::Controller;
use crate::state::queues::SubmissionQueue;
use crate::storage::namespace::Namespace;
use serde_json::{json, Value};

fn queue_snapshots(controller: &Controller) -> Vec<Value> {
    let queues = &controller.session.queues;
    let describe = |(id, queue): (&u16, &SubmissionQueue)| {
        let traffic = controller
            .counters
            .by_queue
            .get(id)
            .copied()
            .unwrap_or_default();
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

fn namespace_snapshots(controller: &Controller) -> Vec<Value> {
    let describe = |(id, namespace): (&u32, &Namespace)| {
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
    controller.namespaces.iter().map(describe).collect()
}

pub(super) fn snapshot(controller: &mut Controller) -> Value {
    let flash = controller.flash.stats(controller.now);
    let (counters, session) = (&controller.counters, &controller.session);
    let [submission_doorbells, completion_doorbells] = counters.doorbell_writes;
    json!({
        "time_ns": controller.now,
        "state": controller.state_name(),
        "serial": controller.profile.controller.serial,
        "dies": controller.flash.dies(),
        "die_busy_ns": flash.die_busy_ns,
        "host_pages": flash.host_pages,
        "gc_pages": flash.gc_pages,
        "erases": flash.erases,
        "write_amplification": flash.write_amplification(),
        "violations": counters.violations,
        "doorbell_writes": submission_doorbells + completion_doorbells,
        "sq_doorbell_writes": submission_doorbells,
        "interrupts": controller.interrupts.sent,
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
        "power_state": session.power.state_at(controller.now),
        "faults_fired": controller.faults.fired,
        "faults_armed": controller.faults.armed(),
        "queues": queue_snapshots(controller),
        "namespaces": namespace_snapshots(controller),
    })
}
