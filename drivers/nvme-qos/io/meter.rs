// SPDX-License-Identifier: GPL-2.0

//! The figures of `nvme-qos top`.
//!
//! Each queue counts under its own lock, and only for as long as a reader has asked. Otherwise a
//! completion tests one word, and no memory is taken before the first reader comes.

use super::{scheduler::Scheduler, slice::Slice};
use crate::{
    abi::ProgressRecord,
    abstractions::{block::ReqOp, clock},
    qos::{
        meter::{self, Row, Sample, Timing},
        Op,
    },
};
use kernel::prelude::*;

/// One queue's counts.
#[derive(Default)]
pub(super) struct Meter {
    /// When counting stops; 0 once it has.
    until: u64,
    rows: KVVec<Row>,
}

impl Meter {
    pub(super) fn row(&self, index: usize) -> Option<Row> {
        self.rows.get(index).copied()
    }

    /// Counts at least `until` then. It takes `rows` if it has none.
    pub(super) fn extend(&mut self, until: u64, rows: &mut KVVec<Row>) {
        if self.rows.is_empty() {
            core::mem::swap(&mut self.rows, rows);
        }
        self.until = self.until.max(until);
    }

    /// Counts a command that has succeeded, if anybody looks.
    #[inline(always)]
    pub(super) fn note(&mut self, slice: &Slice) {
        if self.until != 0 {
            self.record(slice);
        }
    }

    #[cold]
    #[inline(never)]
    fn record(&mut self, slice: &Slice) {
        let now = clock::now_ns();
        if now > self.until {
            self.until = 0;
            return;
        }
        let bypassed = |started| Timing {
            waited: 0,
            in_drive: now.saturating_sub(started),
        };
        let io = &slice.part.data().io;
        let sample = Sample {
            tenant: io.tenant,
            op: match slice.part.op() {
                ReqOp::Read => Op::Read,
                ReqOp::Write => Op::Write,
                _ => io.op,
            },
            bytes: slice.bytes,
            is_last: slice.is_last(),
            timing: match &slice.ticket {
                Some(ticket) => Some(Timing::of(ticket, now)),
                None => slice.part.started_ns().map(bypassed),
            },
        };
        meter::record(&mut self.rows, now, &sample);
    }
}

/// Fills `records` as far as they go, and returns how many tenants there are.
pub(crate) fn read_progress(scheduler: &Scheduler, records: &mut [ProgressRecord]) -> usize {
    scheduler.with_planner(|planner| {
        for (record, (tenant, it)) in records.iter_mut().zip(planner.progress()) {
            *record = [tenant.bits(), it.since, it.active_ns, it.alone_ns];
        }
        planner.progress().count()
    })
}

/// What the smallest read takes on the empty drive, in nanoseconds; 0 until it has been measured.
pub(crate) fn base_latency(scheduler: &Scheduler) -> u64 {
    scheduler.core().base_latency()
}
