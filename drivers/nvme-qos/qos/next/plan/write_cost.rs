// SPDX-License-Identifier: GPL-2.0

//! What writes cost.
//!
//! Their latency does not tell: a cache hides it, and garbage collection comes later. So the cost
//! is taken to be the speed that they take from readers. Now and then writes pause, and what the
//! readers gain is the part of the drive that the writes had.

use super::{
    super::{
        class::PerClass,
        math::{scale, SECOND},
        usage::{ClassUsage, Usage},
    },
    model::Model,
    tree::WHOLE,
};

/// The turns of a pause: those for the drive to finish its writes, and all.
const SETTLING: u64 = 2;
const PAUSE: u64 = 5;

/// The turns between two pauses, at first and at most.
const INTERVAL: (u64, u64) = (6, 192);

#[derive(Clone, Copy, Default)]
struct Stretch {
    time: u64,
    written: u64,
    classes: PerClass<ClassUsage>,
}

impl Stretch {
    fn add(&mut self, usage: &Usage, period: u64) {
        let [_, writes] = usage.traffic();
        self.time = self.time.saturating_add(period);
        self.written = self.written.saturating_add(writes.bytes);
        for (ours, theirs) in self.classes.0.iter_mut().zip(&usage.classes.0) {
            ours.add(theirs);
        }
    }

    /// The sum of the classes' speeds at reading and flushing, each over its speed alone.
    fn speed(&self, model: &Model) -> u64 {
        let capacity = scale(model.read_rate(), self.time, SECOND);
        let speed = |class: &ClassUsage| {
            scale(class.read, WHOLE, capacity).max(scale(class.base, WHOLE, class.latency))
        };
        self.classes
            .0
            .iter()
            .map(speed)
            .fold(0, u64::saturating_add)
    }
}

#[derive(Default)]
pub(super) struct WriteCost {
    writing: Stretch,
    pausing: Stretch,
    /// When the pause that is under way began.
    since: Option<u64>,
    /// The turns of writing before the next.
    interval: u64,
}

/// A cache that has been full says nothing by its pauses for so many turns, as it may still drain.
const DRAINING: u64 = 256;

/// The drain is measured over this many turns, if the cache is found full at least that often.
const FULL_TURNS: u64 = 8;

/// Between two times at which a cache is full, it takes what it drains.
#[derive(Default)]
pub(super) struct Drain {
    /// When it was last full.
    full_at: Option<u64>,
    /// What has happened since a time at which it was.
    stretch: Stretch,
}

impl Drain {
    pub(super) fn may_be_draining(&self, now: u64, turn: u64) -> bool {
        self.full_at
            .is_some_and(|at| now.saturating_sub(at) < DRAINING * turn)
    }

    /// Learns from a period, at the end of which writes had `room` left or not.
    pub(super) fn learn(
        &mut self,
        model: &mut Model,
        usage: &Usage,
        now: u64,
        period: u64,
        has_room: bool,
    ) {
        let [reads, writes] = usage.traffic();
        let is_full =
            has_room && usage.busy >= period - period / 8 && reads.presence <= writes.presence;
        let most = FULL_TURNS * model.turn();
        match self
            .full_at
            .filter(|&at| now.saturating_sub(at) <= most.max(2 * period))
        {
            Some(_) => self.stretch.add(usage, period),
            None => self.stretch = Stretch::default(),
        }
        if !is_full {
            return;
        }
        self.full_at = Some(now);
        if self.stretch.time >= most && self.stretch.written != 0 {
            let stretch = core::mem::take(&mut self.stretch);
            let read = stretch
                .classes
                .0
                .iter()
                .fold(0, |sum: u64, class| sum.saturating_add(class.read));
            let reading =
                scale(read, SECOND, model.read_rate()).min(stretch.time - stretch.time / 4);
            model.set_write_rate(scale(stretch.written, SECOND, stretch.time - reading));
        }
    }
}

impl WriteCost {
    pub(super) fn is_started(&self) -> bool {
        self.writing.time != 0
    }

    pub(super) fn is_pausing(&self) -> bool {
        self.since.is_some()
    }

    /// Learns from a period, in which writers `compete` with readers or not.
    pub(super) fn learn(
        &mut self,
        model: &mut Model,
        usage: &Usage,
        now: u64,
        period: u64,
        compete: bool,
        may_be_draining: bool,
    ) {
        let turn = model.turn();
        let Some(since) = self.since else {
            if compete {
                self.writing.add(usage, period);
            }
            if compete && self.writing.time >= self.interval.max(INTERVAL.0) * turn {
                self.since = Some(now);
            }
            return;
        };
        let paused = now.saturating_sub(since);
        if paused > SETTLING * turn + period / 2 {
            self.pausing.add(usage, period);
        }
        if paused + period / 2 < PAUSE * turn {
            return;
        }
        let (with, without) = (self.writing.speed(model), self.pausing.speed(model));
        if without != 0 && self.writing.written != 0 {
            let taken = scale(without.saturating_sub(with), WHOLE, without).max(WHOLE / 64);
            let written = scale(self.writing.written, SECOND, self.writing.time);
            let found = scale(written, WHOLE, taken);
            if found < model.write_rate || !may_be_draining || model.write_rate == 0 {
                model.set_write_rate(found);
            }
        }
        let interval = INTERVAL.1.min(2 * self.interval.max(INTERVAL.0));
        *self = Self {
            interval,
            ..Self::default()
        };
    }
}
