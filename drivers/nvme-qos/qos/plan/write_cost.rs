// SPDX-License-Identifier: GPL-2.0

//! What writes cost: how fast the drive reads, over how fast it writes.
//!
//! Their latency does not tell: a cache hides it, and garbage collection comes later. Nor does a
//! mix, which many drives serve worse than either part. So while both compete, now and then the
//! writes pause, and then the reads. Any other time at which one of them has the drive counts too.

use super::{
    super::{
        io::Op,
        math::{scale, ONE, SECOND},
        usage::Usage,
    },
    model::Model,
};

/// The turns of a pause: the least and the most for the drive to finish what it has, and those that
/// are measured.
const SETTLING: (u64, u64) = (1, 6);
const MEASURED: u64 = 3;

/// The turns between two pauses, at first and at most.
const INTERVAL: (u64, u64) = (4, 192);

/// Readers wait until a cache has drained, so it is filled for just two measurements in so many.
const FILLING: u64 = 32;

/// Some periods in which the drive has mostly done one thing.
#[derive(Clone, Copy, Default)]
struct Stretch {
    time: u64,
    bytes: u64,
    commands: u64,
    /// It could have done more in one of them.
    had_room: bool,
}

impl Stretch {
    /// Adds a period. Once it has lasted for `length`, returns its rate and whether the drive had
    /// room, and begins anew.
    fn add(
        &mut self,
        bytes: u64,
        commands: u64,
        time: u64,
        had_room: bool,
        length: u64,
    ) -> Option<(u64, bool)> {
        self.time = self.time.saturating_add(time);
        self.bytes = self.bytes.saturating_add(bytes);
        self.commands = self.commands.saturating_add(commands);
        self.had_room |= had_room;
        let ended =
            (self.time.saturating_add(time / 2) >= length).then(|| core::mem::take(self))?;
        // The first command may have been nearly done as it began.
        let bytes = ended.bytes - scale(ended.bytes, ended.had_room.into(), ended.commands);
        Some((scale(bytes, SECOND, ended.time), ended.had_room))
    }
}

/// The period that has ended, as far as it matters here.
#[derive(Clone, Copy)]
pub(super) struct Conditions {
    pub(super) period: u64,
    /// A narrow window or a pause has held requests back.
    pub(super) was_limited: bool,
    /// Writes have waited for their pace.
    pub(super) was_paced: bool,
    /// The drive has lately had writes.
    pub(super) is_writing: bool,
    /// Reads and writes are in each other's way.
    pub(super) compete: bool,
}

#[derive(Default)]
pub(super) struct WriteCost {
    reading: Stretch,
    writing: Stretch,
    /// In the last period, writes saturated the drive; and they competed with reads.
    was_full: bool,
    competed: bool,
    /// What has to wait.
    held: Option<Op>,
    /// For how long it has, or else for how long both have competed since.
    elapsed: u64,
    /// How many measurements there have been.
    count: u64,
    /// The one that is under way is of reads only.
    spares_cache: bool,
}

impl WriteCost {
    pub(super) fn held(&self) -> Option<Op> {
        self.held
    }

    /// Whether the first measurement is under way, or soon will be.
    pub(super) fn is_first(&self) -> bool {
        (self.held.is_some() || self.competed) && self.count == 0
    }

    pub(super) fn learn(&mut self, model: &mut Model, usage: &Usage, it: Conditions) {
        let (turn, [reads, writes]) = (model.turn(), usage.traffic());
        let waited = self.elapsed.saturating_add(it.period / 2);
        let is_settled = self.held.is_none() || waited > SETTLING.0 * turn;
        let is_quiet = scale(writes.bytes, model.write_cost(), ONE) <= reads.bytes / 16
            // A large write may take longer than a period.
            && (writes.bytes != 0 || usage.writes_in_drive == 0);
        let is_reading = match self.held {
            Some(Op::Write) => {
                is_settled && is_quiet || waited > SETTLING.1 * turn || self.reading.time != 0
            }
            _ => is_quiet && it.is_writing && reads.bytes != 0,
        };
        let has_read_rate = is_reading && self.learn_from_reads(model, usage, it, is_quiet);
        let has_write_rate = self.learn_from_writes(model, usage, it, is_settled);
        self.competed = it.compete;
        if self.held.is_some() || it.compete {
            self.elapsed = self.elapsed.saturating_add(it.period);
        }

        let is_overdue = self.elapsed > (SETTLING.1 + MEASURED) * model.long_turn();
        let is_filling =
            model.has_cache && !model.knows_write_rate && writes.time_in_drive() >= it.period / 2;
        let is_idle = is_settled && !is_filling && !self.was_full && self.writing.time == 0;
        self.held = match self.held {
            None if self.elapsed >= self.interval(model) * turn => {
                self.spares_cache = model.has_cache
                    && model.knows_write_rate
                    && !self.was_full
                    && self.count % FILLING > 1;
                self.reading = Stretch::default();
                Some(Op::Write)
            }
            Some(Op::Write) if has_read_rate => (!self.spares_cache).then_some(Op::Read),
            Some(Op::Read) if has_write_rate || is_overdue || is_idle => None,
            _ => return,
        };
        self.count = self.count.saturating_add(self.held.is_none().into());
        (self.elapsed, self.writing) = (0, Stretch::default());
    }

    /// The turns until the next measurement. Where latencies tell the cost, it is only a check.
    fn interval(&self, model: &Model) -> u64 {
        match self.count {
            0 => INTERVAL.0,
            count @ 1..=2 if model.may_be_at_work() => INTERVAL.0 << (2 * count),
            _ => INTERVAL.1,
        }
    }

    /// Returns whether that has ended a stretch.
    fn learn_from_reads(
        &mut self,
        model: &mut Model,
        usage: &Usage,
        it: Conditions,
        is_quiet: bool,
    ) -> bool {
        let [reads, _] = usage.traffic();
        let had_room = !reads.saturates(it.period) || it.was_limited || !is_quiet;
        let ended = self.reading.add(
            reads.bytes,
            reads.commands,
            it.period,
            had_room,
            MEASURED * model.turn(),
        );
        ended
            .inspect(|&(rate, had_room)| model.set_read_rate(rate, had_room))
            .is_some()
    }

    /// The same for writes. A pause has to be `is_settled`.
    fn learn_from_writes(
        &mut self,
        model: &mut Model,
        usage: &Usage,
        it: Conditions,
        is_settled: bool,
    ) -> bool {
        let [reads, writes] = usage.traffic();
        let is_full = match (writes.bytes, model.has_cache) {
            (0, _) => self.was_full && reads.bytes == 0 && usage.busy >= it.period - it.period / 8,
            (_, false) => writes.saturates(it.period) && !it.was_paced,
            (bytes, true) => {
                // Room comes in bursts, under garbage collection and for a shallow writer.
                let may_burst = model.stalls() || self.held == Some(Op::Read);
                writes.time_in_drive() >= it.period - it.period / 8
                    && writes.presence / 2 > writes.service
                    && (writes.unqueued <= bytes / 8 || may_burst)
                    && (model.bases[1] != 0 || usage.absorbed == 0)
            }
        };
        let was_full = core::mem::replace(&mut self.was_full, is_full);
        let as_written = scale(reads.bytes, ONE, model.write_cost());
        let is_pure = match self.held {
            Some(op) => op == Op::Read && is_settled,
            None => scale(reads.bytes, SECOND, model.read_rate()) <= it.period / 8,
        };
        let is_telling = is_pure && is_full && was_full;
        // A cache takes what it drains only while it is full, and garbage collection comes in bursts.
        // Any other drive can do at least what it does.
        let is_least = !model.has_cache
            && is_settled
            && (!model.stalls() || model.write_rate == 0)
            && as_written <= writes.bytes;
        let had_room = !is_telling || it.was_limited && !model.has_cache;
        let (bytes, time) = match usage.busy.min(it.period) {
            busy if !is_telling
                && usage.express[1].bytes == 0
                && busy < it.period - it.period / 8 =>
            {
                (writes.bytes, busy)
            }
            _ => (writes.bytes.saturating_add(as_written), it.period),
        };
        if !is_telling && !is_least {
            if model.has_cache {
                self.writing = Stretch::default();
            }
            return false;
        }
        // Writes that stand still may be waiting for a flush, after which the cache is empty.
        let length = if bytes == 0 {
            u64::MAX
        } else {
            MEASURED * model.long_turn()
        };
        let ended = self
            .writing
            .add(bytes, writes.commands, time, had_room, length);
        ended
            .inspect(|&(rate, had_room)| model.set_write_rate(rate, had_room))
            .is_some()
    }
}
