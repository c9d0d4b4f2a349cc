// SPDX-License-Identifier: GPL-2.0

//! What a queue counts.

use super::{
    meter::Meter,
    slice::{InFlight, Slice},
};
use crate::{
    abstractions::block::SECTOR_SHIFT,
    qos::{Class, PerClass},
};

/// The requests of one kind that have succeeded.
#[derive(Clone, Copy, Default)]
pub(crate) struct Done {
    pub(crate) requests: u64,
    pub(crate) sectors: u64,
}

impl Done {
    fn plus(self, other: Self) -> Self {
        Self {
            requests: self.requests.wrapping_add(other.requests),
            sectors: self.sectors.wrapping_add(other.sectors),
        }
    }
}

/// What a class has done on one queue.
#[derive(Clone, Copy, Default)]
pub(crate) struct Counters {
    pub(crate) reads: Done,
    pub(crate) writes: Done,
    pub(crate) others: Done,
    pub(crate) in_drive: u64,
}

impl Counters {
    /// Counts a command that succeeded. A sliced request counts once.
    #[inline(always)]
    fn count(&mut self, slice: &Slice) {
        let done = match (slice.part.is_transfer(), slice.part.writes()) {
            (true, false) => &mut self.reads,
            (true, true) => &mut self.writes,
            (false, _) => &mut self.others,
        };
        *done = done.plus(Done {
            requests: (slice.offset == 0).into(),
            sectors: (slice.bytes >> SECTOR_SHIFT).into(),
        });
    }

    pub(crate) fn plus(self, other: Self) -> Self {
        Self {
            reads: self.reads.plus(other.reads),
            writes: self.writes.plus(other.writes),
            others: self.others.plus(other.others),
            in_drive: self.in_drive.wrapping_add(other.in_drive),
        }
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
    pub(super) fn begin(&mut self, class: Class, threaded: bool) {
        let counters = &mut self.classes[class];
        counters.in_drive = counters.in_drive.wrapping_add(1);
        self.threaded = self.threaded.wrapping_add(threaded.into());
    }

    #[inline(always)]
    pub(super) fn end(&mut self, command: &InFlight, succeeded: bool) {
        let counters = &mut self.classes[command.slice.class()];
        counters.in_drive = counters.in_drive.wrapping_sub(1);
        if succeeded {
            counters.count(&command.slice);
            self.meter.note(&command.slice);
        }
        self.threaded = self.threaded.wrapping_sub(command.threaded.into());
    }
}
