// SPDX-License-Identifier: GPL-2.0

//! The figures of `nvme-qos top`.
//!
//! Each queue counts under its own lock, and only for as long as a reader has asked. Otherwise a
//! completion tests one word, and no memory is taken before the first reader comes.

use super::{held::Kernel, iocost, scheduler::Scheduler, slice::Slice};
use crate::{
    abstractions::{block::ReqOp, clock},
    qos::{
        meter::{self, Row, Sample, Timing},
        GroupStats, Op, Platform,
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
        let tenant = match iocost::is_merged(io.tenant) {
            true => slice.part.data().submitter,
            false => io.tenant,
        };
        let sample = Sample {
            tenant: tenant.without_cgroup(),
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

/// The counts of the planner's groups, which it keeps from now on.
pub(crate) fn group_stats(scheduler: &Scheduler) -> Result<KVVec<GroupStats>> {
    // The planner's lock allows no allocation.
    let mut table = match scheduler.with_planner(|planner| planner.keeps_stats()) {
        true => None,
        false => Some(Kernel::table(GroupStats::COUNT).ok_or(ENOMEM)?),
    };
    let mut groups = KVVec::with_capacity(GroupStats::COUNT, GFP_KERNEL)?;
    scheduler.with_planner(|planner| {
        planner.keep_stats(clock::now_ns(), &mut table);
        let mut all = planner.group_stats();
        all.try_for_each(|&group| groups.push_within_capacity(group))
    })?;
    Ok(groups)
}

/// What the smallest read takes on the empty drive, in nanoseconds; 0 until it has been measured.
pub(crate) fn base_latency(scheduler: &Scheduler) -> u64 {
    scheduler.core().base_latency()
}
