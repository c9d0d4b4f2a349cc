// SPDX-License-Identifier: GPL-2.0

//! What a queue counts.

use super::slice::{InFlight, Slice};
use crate::{
    abstractions::block::ReqOp,
    qos::{Class, Op, PerClass},
    sched::{
        meter::{Ended, Meter},
        stats::Counters,
    },
};

fn ended(slice: &Slice) -> Ended {
    let data = slice.part.data();
    Ended {
        tenant: data.io.tenant,
        submitter: data.submitter,
        op: match slice.part.op() {
            ReqOp::Read => Op::Read,
            ReqOp::Write => Op::Write,
            _ => data.io.op,
        },
        bytes: slice.bytes,
        is_last: slice.is_last(),
        ticket: slice.ticket,
        started: slice.part.started_ns(),
    }
}

/// The counts of a queue's commands.
#[derive(Default)]
pub(super) struct Stats {
    classes: PerClass<Counters>,
    pub(super) meter: Meter,
    /// How many a polling thread is to reap.
    threaded: u32,
}

impl Stats {
    pub(super) fn of(&self, class: Class) -> Counters {
        self.classes[class]
    }

    #[inline]
    pub(super) fn has_threaded(&self) -> bool {
        self.threaded != 0
    }

    #[inline(always)]
    pub(super) fn begin(&mut self, class: Class, threaded: bool, count: u16) {
        let counters = &mut self.classes[class];
        counters.in_drive = counters.in_drive.wrapping_add(count.into());
        let threaded = u32::from(threaded) * u32::from(count);
        self.threaded = self.threaded.wrapping_add(threaded);
    }

    #[inline(always)]
    pub(super) fn end(&mut self, command: &InFlight, succeeded: bool) {
        let counters = &mut self.classes[command.slice.class()];
        counters.in_drive = counters.in_drive.wrapping_sub(1);
        if succeeded {
            let slice = &command.slice;
            let op = match (slice.part.is_transfer(), slice.part.writes()) {
                (true, false) => Op::Read,
                (true, true) => Op::Write,
                (false, _) => Op::Flush,
            };
            counters.count(op, slice.bytes, slice.offset == 0);
            self.meter.note(|| ended(slice));
        }
        self.threaded = self.threaded.wrapping_sub(command.threaded.into());
    }
}
