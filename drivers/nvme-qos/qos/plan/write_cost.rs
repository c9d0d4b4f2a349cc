// SPDX-License-Identifier: GPL-2.0

//! What writes cost.
//!
//! Their latency does not tell: a cache hides it, and garbage collection comes later. But while the
//! drive is saturated, the time that reads do not account for has gone to the writes. That takes
//! knowing how fast it reads, so now and then writes pause.
//!
//! A cache can keep the dies busy while the drive seems idle. Then the writes are taken to have had
//! the part of the drive that the readers gain in such a pause.

use super::{
    super::{
        class::PerClass,
        math::{scale, ONE, SECOND},
        usage::{ClassUsage, Usage},
    },
    model::Model,
    tree::WHOLE,
};

/// The turns of a pause: the least and the most for the drive to finish its writes, and those that
/// are measured.
const SETTLING: (u64, u64) = (2, 6);
const MEASURED: u64 = 3;

/// The turns between two pauses, at first and at most.
const INTERVAL: (u64, u64) = (4, 192);

/// A saturated drive is measured over this many turns at least, and at most.
const SATURATED: (u64, u64) = (4, 32);

/// A full cache is taken to keep the dies busy for so many turns.
const CACHED: u64 = 8;

/// A cache that has been full says nothing by its pauses for so many turns, as it may still drain.
const DRAINING: u64 = 256;

#[derive(Clone, Copy, Default)]
struct Stretch {
    time: u64,
    read: u64,
    written: u64,
    classes: PerClass<ClassUsage>,
}

impl Stretch {
    fn add(&mut self, usage: &Usage, period: u64) {
        let [reads, writes] = usage.traffic();
        self.time = self.time.saturating_add(period);
        self.read = self.read.saturating_add(reads.bytes);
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
        let speeds = self.classes.0.iter().map(speed);
        speeds.fold(0, u64::saturating_add)
    }
}

/// The period that has ended, as far as it matters here.
#[derive(Clone, Copy)]
pub(super) struct Conditions {
    pub(super) now: u64,
    pub(super) period: u64,
    /// The drive has had all that it could do.
    pub(super) is_saturated: bool,
    pub(super) was_paused: bool,
    /// The cost of writes decides anything.
    pub(super) compete: bool,
}

#[derive(Default)]
pub(super) struct WriteCost {
    /// While the drive was saturated and writing, and when it last was.
    saturated: Stretch,
    saturated_at: Option<u64>,
    /// Since then.
    unconfirmed: Stretch,
    /// Since the last pause, and in the one that is under way.
    writing: Stretch,
    pausing: Stretch,
    /// Readers have saturated the drive throughout that.
    is_read_saturated: bool,
    /// When it began.
    since: Option<u64>,
    /// The turns of writing before the next.
    interval: u64,
}

impl WriteCost {
    pub(super) fn is_started(&self) -> bool {
        self.writing.time != 0
    }

    pub(super) fn is_pausing(&self) -> bool {
        self.since.is_some()
    }

    /// Begins anew, as the drive no longer does what it did.
    pub(super) fn restart(&mut self) {
        (self.saturated, self.interval) = (Stretch::default(), 0);
    }

    /// Gives up a pause, which nothing else would end while a tenant has the bypass.
    pub(super) fn cancel(&mut self) {
        if self.since.take().is_some() {
            (self.writing, self.pausing) = Default::default();
        }
    }

    pub(super) fn learn(&mut self, model: &mut Model, usage: &Usage, it: Conditions) {
        match self.since {
            Some(since) => self.learn_from_pause(model, usage, it, it.now.saturating_sub(since)),
            None => self.learn_from_writes(model, usage, it),
        }
    }

    fn learn_from_writes(&mut self, model: &mut Model, usage: &Usage, it: Conditions) {
        let (turn, [reads, writes]) = (model.turn(), usage.traffic());
        let is_saturated = it.is_saturated && (writes.bytes != 0 || it.compete);
        // A pause ends the writes of a short turn.
        let is_saturated =
            is_saturated || it.was_paused && !model.has_cache && writes.presence > reads.presence;
        // Between two times at which a cache is full, it takes what it drains.
        let is_recent = |at| it.now.saturating_sub(at) <= it.period.max(CACHED * turn);
        if !model.has_cache {
            self.unconfirmed = Stretch::default();
            self.unconfirmed.add(usage, usage.busy.min(it.period));
        } else if self.saturated_at.is_some_and(is_recent) {
            self.unconfirmed.add(usage, it.period);
        } else {
            self.unconfirmed = Stretch::default();
        }
        if is_saturated {
            let Stretch {
                time,
                read,
                written,
                ..
            } = core::mem::take(&mut self.unconfirmed);
            let sum = &mut self.saturated;
            sum.time = sum.time.saturating_add(time);
            sum.read = sum.read.saturating_add(read);
            sum.written = sum.written.saturating_add(written);
            self.saturated_at = Some(it.now);
            self.account(model);
        }
        if it.compete {
            self.writing.add(usage, it.period);
            let interval = match model.may_be_at_work() {
                true => self.interval.max(INTERVAL.0),
                // Its latencies tell enough to begin with.
                false => INTERVAL.1,
            };
            if self.writing.time >= interval * turn {
                (self.since, self.is_read_saturated) = (Some(it.now), true);
            }
        }
    }

    /// Puts the time of a saturated drive that reads do not account for down to the writes.
    fn account(&mut self, model: &mut Model) {
        let Stretch {
            time,
            read,
            written,
            ..
        } = self.saturated;
        if time >= SATURATED.0 * model.turn() && written != 0 {
            let reading = scale(read, SECOND, model.read_rate()).min(time - time / 64);
            let rate = scale(written, SECOND, time - reading);
            let as_written = scale(read, ONE, model.plain_write_cost());
            model.write_rate = match model.knows_read_rate {
                true => rate,
                false => rate.min(scale(written.saturating_add(as_written), SECOND, time)),
            };
        }
        // What a cache has taken in must soon be forgotten, and garbage collection must not.
        let memory = if model.has_cache && !model.stalls() {
            CACHED
        } else {
            SATURATED.1
        };
        if time >= memory * model.turn() {
            let older = &mut self.saturated;
            (older.time, older.read, older.written) = (time / 2, read / 2, written / 2);
        }
    }

    fn learn_from_pause(&mut self, model: &mut Model, usage: &Usage, it: Conditions, paused: u64) {
        let (turn, [reads, writes]) = (model.turn(), usage.traffic());
        let before = paused.saturating_sub(it.period / 2);
        let is_quiet = scale(writes.bytes, model.write_cost(), ONE) <= reads.bytes / 8;
        if self.pausing.time != 0
            || before > SETTLING.1 * turn
            || before > SETTLING.0 * turn && is_quiet
        {
            self.pausing.add(usage, it.period);
            self.is_read_saturated &= it.is_saturated;
        }
        if self.pausing.time + it.period / 2 < MEASURED * turn {
            return;
        }
        self.interval = INTERVAL.1.min(4 * self.interval.max(INTERVAL.0));
        if self.is_read_saturated {
            let Stretch {
                time,
                read,
                written,
                ..
            } = self.pausing;
            let bytes = read.saturating_add(scale(written, model.write_cost(), ONE));
            if !model.set_read_rate(scale(bytes, SECOND, time)) {
                self.interval = self.interval.min(INTERVAL.1 / 4);
            }
            self.account(model);
        } else {
            self.compare(model, it.now);
        }
        (self.writing, self.pausing, self.since) = Default::default();
    }

    /// Takes what readers have gained in a pause for the part of the drive that writes had.
    fn compare(&self, model: &mut Model, now: u64) {
        let (with, without) = (self.writing.speed(model), self.pausing.speed(model));
        // Readers that are still slow show only that the cache has not drained.
        if without < WHOLE - WHOLE / 4 || self.writing.written == 0 {
            return;
        }
        let taken = scale(without.saturating_sub(with), WHOLE, without).max(WHOLE / 64);
        let written = scale(self.writing.written, SECOND, self.writing.time);
        let found = scale(written, WHOLE, taken);
        let is_recent = |at| now.saturating_sub(at) < DRAINING * model.turn();
        if found < model.write_rate
            || !self.saturated_at.is_some_and(is_recent)
            || model.write_rate == 0
        {
            model.set_write_rate(found);
        }
    }
}
