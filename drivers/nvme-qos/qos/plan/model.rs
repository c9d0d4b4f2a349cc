// SPDX-License-Identifier: GPL-2.0

//! What the planner has measured of the drive. Bytes are counted as in [`Saturation`].

use super::{
    super::{
        device::{LARGEST_SAMPLE, SMALLEST_WRITE},
        math::{blend, scale, MICROSECOND, MILLISECOND, ONE, PAGE, SECOND},
        usage::{GroupUsage, Traffic, Usage},
    },
    saturation::Saturation,
};

/// A turn lasts this many base latencies, so that little of it goes to filling the drive.
const TURN_BASES: u64 = 16;
const TURN: (u64, u64) = (MILLISECOND, 250 * MILLISECOND);

/// No queue within a wide window is longer than so many base latencies.
const STALL_BASES: u64 = 96;
const STALL_TURN: u64 = 4;

/// A stall is remembered for about so long, or so many turns if that is less.
const STALL_MEMORY: (u64, u64) = (4 * SECOND, 64);

/// A thousand reads: beyond the worst write amplification.
const MOST_WRITE_COST: u64 = 1000;

/// About how long the host takes to submit or to reap a plug's 32 requests. No flash is as quick.
const HOST_LATENCY: u64 = 50 * MICROSECOND;

/// A measurement takes at least this many commands.
const COMMANDS: u64 = 32;

/// Writes into a cache that never fills hardly use the window, so that measurements come too seldom
/// to wait for. Pauses begin after so many turns all the same.
const READY_TURNS: u64 = 64;

/// What was under way while the window was in use, summed over some periods.
#[derive(Clone, Copy, Default)]
struct Stretch {
    time: u64,
    reads: Traffic,
    writes: Traffic,
    gated: Traffic,
    /// The window was full at some time.
    was_full: bool,
    was_writing: bool,
    /// It began with larger commands in the drive.
    is_mixed: bool,
}

#[derive(Default)]
pub(super) struct Model {
    /// The base latencies of the smallest read and the smallest write, or 0.
    pub(super) bases: [u64; 2],
    /// The largest read that has taken hardly longer, and the base latency of the largest sample.
    pub(super) quick_read: u64,
    pub(super) large_base: u64,
    /// The most bytes a second that commands have moved one at a time.
    pub(super) single_rate: u64,
    pub(super) saturation: Saturation,
    /// The mean latency in the drive, for want of those.
    pub(super) latency: u64,
    /// The bytes that the drive works on at once: by Little's law, throughput times base latency.
    pub(super) parallelism: u64,
    /// The part of the bytes in the window that are written, in 256ths.
    written: u64,
    /// How long it keeps commands waiting when it stalls, as for garbage collection, or 0.
    pub(super) stall: u64,
    /// How long the last slow flush took, less the time since.
    flush: u64,
    /// A crowd makes turns at least this long.
    pub(super) least_turn: u64,
    /// The size of the command that a byte in the window is part of, on average.
    pub(super) size: u64,
    /// Bytes a second of the present mix.
    pub(super) throughput: u64,
    /// The most bytes a second that it reads, and that it writes.
    read_rate: u64,
    pub(super) write_rate: u64,
    /// Reads alone have saturated it, and writes alone. Until then its rates may be higher.
    knows_read_rate: bool,
    pub(super) knows_write_rate: bool,
    /// Mostly writes have stood in long queues, so the rate that it has shown is close to its best.
    has_queued_writes: bool,
    /// A latency target keeps it from showing more, so the rates that it has shown have to do.
    pub(super) is_bounded: bool,
    /// How often it has been measured, and how often with a full window.
    stretches: u8,
    measurements: u8,
    /// The sum of the periods in which the window has been used.
    tried_for: u64,
    /// It has taken writes faster than it reads, which no flash can.
    pub(super) has_cache: bool,
    /// It has read far faster than its base latency too, as a token bucket does that has filled.
    has_bursts: bool,
    /// It has lately been found with nothing to do.
    pub(super) awaits_host: bool,
    /// Reads are cut no smaller than writes.
    pub(super) has_large_slices: bool,
    stretch: Stretch,
}

impl Model {
    /// How long one side has the drive for, when they take turns.
    pub(super) fn turn(&self) -> u64 {
        self.own_turn().max(self.least_turn.min(TURN.1))
    }

    /// The same without a crowd.
    pub(super) fn own_turn(&self) -> u64 {
        let turn = match self.bases {
            [0, 0] => self.latency,
            [0, write] => write.saturating_mul(TURN_BASES / 2).max(self.latency),
            [read, _] => read.saturating_mul(TURN_BASES),
        };
        turn.max(STALL_TURN * self.stall).clamp(TURN.0, TURN.1)
    }

    /// The turn of one that has the drive to itself, which is longer where writes take long to leave.
    pub(super) fn long_turn(&self) -> u64 {
        let turn = self.bases[1].saturating_mul(TURN_BASES / 2);
        turn.clamp(self.turn(), TURN.1)
    }

    /// Whether it has shown what it can do, which a narrow window would hide.
    pub(super) fn is_measured(&self) -> bool {
        self.measurements >= 3
    }

    /// Whether it has, or has had its chance to. Pauses would put that off.
    pub(super) fn is_ready(&self) -> bool {
        self.is_measured() || self.stretches >= 8 || self.tried_for >= READY_TURNS * self.turn()
    }

    /// The latency that the host causes by its batches, where that is more than the drive's and the
    /// drive waits for it. Else 0. To hold requests shortens none of it, and makes the host slower.
    pub(super) fn host_latency(&self) -> u64 {
        match self.awaits_host && (1..HOST_LATENCY).contains(&self.bases[0]) {
            true => HOST_LATENCY,
            false => 0,
        }
    }

    /// Whether it may be at work on writes that it has completed.
    pub(super) fn may_be_at_work(&self) -> bool {
        self.has_cache || self.stalls()
    }

    /// Whether its stalls are longer than a turn would be.
    pub(super) fn stalls(&self) -> bool {
        self.stall > TURN_BASES * self.bases[0]
    }

    /// The bytes that it can work on at once if all commands are small.
    pub(super) fn stripe(&self) -> u64 {
        let [read_base, write_base] = self.bases;
        let reading = scale(self.read_rate(), read_base, SECOND);
        let writing = scale(self.write_rate, write_base.max(read_base), SECOND);
        match (reading, writing) {
            (0, only) | (only, 0) => only,
            _ if self.written > ONE / 2 => writing,
            _ => reading,
        }
    }

    /// The largest read that takes hardly longer than the smallest. Cutting one gains nothing.
    pub(super) fn largest_quick_read(&self) -> u64 {
        // A token bucket lets a large read pass, and has the next one wait for it.
        let most = self.saturation.rate().map_or(u64::MAX, |rate| {
            let at_once = scale(rate, self.bases[0], SECOND).max(self.saturation.least_size());
            at_once.saturating_mul(4)
        });
        self.quick_read.min(most)
    }

    /// The bytes in reads of this `size` that keep it busy, if one of them is not spread over it.
    pub(super) fn in_large_reads(&self, size: u64) -> u64 {
        let base = scale(self.large_base, size, LARGEST_SAMPLE.into());
        scale(self.read_rate(), base, SECOND)
    }

    /// The most commands a second, if their size may not matter.
    pub(super) fn command_limit(&self) -> Option<u64> {
        // On flash, no command alone is much faster than the saturated drive.
        let is_faster = self
            .saturation
            .rate()
            .is_some_and(|rate| rate < self.single_rate / 2);
        let is_told = is_faster && !self.may_be_at_work() && !self.is_bounded;
        self.saturation.of_commands_only().filter(|_| is_told)
    }

    /// Bytes a second. Whatever can be written can be read as fast.
    pub(super) fn read_rate(&self) -> u64 {
        let one_at_a_time = match self.bases {
            [0, _] => 0,
            [base, _] => scale(self.saturation.least_size(), SECOND, base),
        };
        let by_writes = match self.knows_read_rate {
            true => self.write_rate,
            false => scale(self.write_rate, self.plain_write_cost(), ONE),
        };
        let rate = self.read_rate.max(by_writes).max(one_at_a_time);
        // Far more than saturates it was a burst.
        let limit = self.saturation.rate().filter(|&limit| limit < rate / 2);
        limit.unwrap_or(rate)
    }

    /// What a written byte costs if a write keeps the drive busy for just as long as it takes.
    pub(super) fn plain_write_cost(&self) -> u64 {
        match self.bases {
            [read, write] if read != 0 && !self.has_cache => scale(write, ONE, read).max(ONE),
            _ => ONE,
        }
        .min(MOST_WRITE_COST * ONE)
    }

    /// What a written byte costs, in 256ths of a read one.
    pub(super) fn write_cost(&self) -> u64 {
        let plain = self.plain_write_cost();
        let measured = scale(self.read_rate(), ONE, self.write_rate);
        // Latencies are known more closely than rates, so they decide where both agree.
        match self.write_rate == 0
            || !self.knows_write_rate && measured > plain
            || measured.abs_diff(plain) <= plain / 4
        {
            true => plain,
            false => measured.min(MOST_WRITE_COST * ONE),
        }
    }

    /// Looks for signs of a cache in a period.
    pub(super) fn note_cache(&mut self, usage: &Usage) {
        let [reads, writes] = usage.traffic();
        let (quick, latency) = (self.bases[0] / 2, scale(reads.presence, 1, reads.bytes));
        if (1..quick).contains(&latency) && !core::mem::replace(&mut self.has_bursts, true) {
            self.has_cache = false;
        }
        let overtake = latency >= quick && usage.absorbed >= writes.commands - writes.commands / 4;
        let is_shown = usage.absorbed != 0 && (overtake || !self.has_bursts);
        // What it has seemed to write so far may have gone no further than the cache.
        if is_shown && !core::mem::replace(&mut self.has_cache, true) {
            (self.write_rate, self.knows_write_rate) = (0, false);
        }
    }

    /// Learns of its limits from a period.
    pub(super) fn note_saturation(&mut self, usage: &Usage, period: u64, is_writing: bool) {
        let (turn, cost) = (self.turn(), self.plain_write_cost());
        // Without reads a cache goes unseen. It then passes for a burst.
        let [read_base, write_base] = self.bases;
        let is_direct = write_base != 0 && write_base >= read_base / 2 && !self.may_be_at_work();
        if !is_writing || is_direct {
            self.saturation.learn(usage, period, turn, cost);
        } else if self.may_be_at_work() {
            // What it does on its own may have passed for a limit.
            self.saturation.doubt();
        }
    }

    /// The drive is not what it was.
    pub(super) fn forget_rates(&mut self) {
        (self.read_rate, self.write_rate, self.knows_read_rate) = (0, 0, false);
        (self.knows_write_rate, self.has_cache, self.stall) = (false, false, 0);
        // A narrow window would keep it from showing what it can do now.
        (self.measurements, self.stretches, self.tried_for) = (0, 0, 0);
        self.has_queued_writes = false;
    }

    /// Takes a measurement of how fast it reads, which is only the least if it `had_room`.
    pub(super) fn set_read_rate(&mut self, rate: u64, had_room: bool) {
        // A stall of the host may have spoiled a low one.
        self.read_rate = match had_room || !self.knows_read_rate {
            true => self.read_rate.max(rate),
            false => blend(self.read_rate, rate, 8).max(rate),
        };
        self.knows_read_rate |= !had_room;
    }

    /// The same for writes.
    pub(super) fn set_write_rate(&mut self, rate: u64, had_room: bool) {
        // Costs are averaged and not rates, which one lucky measurement could make huge.
        let inverse = |value: u64| scale(1 << 60, 1, value.max(1));
        let known = self.write_rate;
        // A handover makes a measurement a little low.
        let is_doubtful = (known / 2..known).contains(&rate) && !self.stalls();
        self.write_rate = match (had_room, self.knows_write_rate) {
            (true, _) => known.max(rate),
            (false, false) => rate,
            (false, true) => inverse(blend(
                inverse(known),
                inverse(rate),
                if is_doubtful { 8 } else { 2 },
            )),
        };
        self.knows_write_rate |= !had_room;
    }

    /// How long the whole drive takes for `usage`, in requests of this `size`, at least.
    pub(super) fn time_for(&self, usage: &GroupUsage, size: u64) -> u64 {
        // Most of a crowd have done nothing.
        if usage.bytes() == 0 {
            return usage.dataless;
        }
        // Until it has been saturated, it may be faster than it has shown.
        let knows_reads = self.knows_read_rate || self.is_bounded;
        let is_close = self.has_queued_writes && self.write_rate != 0 && !self.may_be_at_work();
        let usage = GroupUsage {
            read: usage.read >> u32::from(!knows_reads),
            written: match usage.written {
                bytes if knows_reads || self.knows_write_rate => bytes,
                bytes if is_close => bytes - bytes / 8,
                bytes => bytes / 2,
            },
            ..*usage
        };
        let by_commands = self.command_limit().map_or(u64::MAX, |limit| {
            scale(usage.requests, SECOND, limit).saturating_add(usage.dataless)
        });
        self.time_as_shown(&usage, size).min(by_commands)
    }

    /// The same at the rates that the drive has shown, which is the likelier figure.
    pub(super) fn time_as_shown(&self, usage: &GroupUsage, size: u64) -> u64 {
        let written = scale(usage.written, self.write_cost(), ONE);
        let mut bytes = usage.read.saturating_add(written);
        if self.saturation.counts_commands() {
            let least = usage.requests.saturating_mul(self.saturation.least_size());
            bytes = bytes.max(scale(bytes, least, usage.bytes()));
        }
        // Where commands are dearer than bytes, large ones are faster than the mix has shown.
        let one_at_a_time = match self.bases {
            [0, _] => 0,
            [base, _] => scale(size.min(self.largest_quick_read()), SECOND, base + base / 4),
        };
        match self.read_rate().max(one_at_a_time) {
            0 => usage.dataless,
            rate => scale(bytes, SECOND, rate).saturating_add(usage.dataless),
        }
    }

    /// Notes how slow the drive is, for as long as the base latency of reads is not known.
    pub(super) fn note_latency(&mut self, usage: &Usage, period: u64) {
        let [reads, writes] = usage.traffic();
        let all = reads.plus(writes);
        self.latency = match all.bytes {
            // A cache can make writes far quicker than any read.
            _ if self.bases != [0; 2] => {
                scale(reads.presence, 1, reads.bytes).max(self.latency / 2)
            }
            0 => self.latency.max(2 * usage.busy.min(period)),
            bytes => self.latency.max(all.presence / bytes),
        };
    }

    /// A window of many reads that meet no queue is all at work, though a host that is slow to
    /// fill it again keeps the throughput from showing that.
    pub(super) fn note_full_window(&mut self, usage: &Usage, window: u64) {
        let [reads, _] = usage.gated;
        let is_many = reads.commands >= COMMANDS && window / 4 >= self.size;
        if is_many && reads.unqueued >= reads.bytes - reads.bytes / 4 {
            self.parallelism = self.parallelism.max(window / 2);
        }
    }

    /// Notes that no command is larger than `slice` from now on.
    pub(super) fn cut_to(&mut self, slice: u64) {
        if slice.max(self.smallest_slice()) <= self.size - self.size / 5 {
            self.parallelism = self
                .stripe()
                .max(scale(self.parallelism, slice, self.size))
                .min(self.parallelism);
            (self.size, self.stretch) = (
                slice.max(self.smallest_slice()),
                Stretch {
                    is_mixed: true,
                    ..Stretch::default()
                },
            );
        }
    }

    pub(super) fn smallest_slice(&self) -> u64 {
        match self.has_large_slices {
            true => SMALLEST_WRITE.into(),
            false => scale(SMALLEST_WRITE.into(), self.written, ONE),
        }
    }

    /// Notes how the drive has taken the writes of a period, and returns whether it has stalled.
    pub(super) fn note_stalls(
        &mut self,
        usage: &Usage,
        period: u64,
        window: u64,
        is_writing: bool,
    ) -> bool {
        let [reads, writes] = usage.traffic();
        let all = reads.plus(writes);
        // A long queue keeps all commands waiting alike.
        let base = scale(all.service, 1, all.bytes).max(self.bases[0]);
        let [read_base, write_base] = self.bases;
        let on_one_die = scale(read_base.max(write_base), 2 * window, PAGE.into());
        let slowest = if self.has_cache {
            base
        } else {
            base.max(write_base - write_base / 3)
        };
        let bound = on_one_die.clamp(
            base.saturating_mul(STALL_BASES / 2),
            slowest.saturating_mul(STALL_BASES),
        );
        let usual = scale(all.presence, 5, all.bytes.saturating_mul(4)).max(bound);
        // Commands also wait while a flush empties the cache.
        self.flush = usage.slowest_flush.max(self.flush.saturating_sub(period));
        let usual = usual.max(self.flush.saturating_mul(2) * u64::from(self.has_cache));
        let is_stall = is_writing && (write_base != 0 || self.has_cache) && usage.slowest > usual;
        self.stall = match is_stall && usage.slowest > self.stall {
            // One event, such as the flush of a full cache, is no garbage collection.
            true => blend(
                self.stall,
                usage.slowest.min(usual.saturating_add(8 * self.stall)),
                8,
            ),
            false => self.stall.saturating_sub(
                scale(
                    self.stall,
                    period,
                    STALL_MEMORY.0.min(STALL_MEMORY.1 * self.turn()),
                )
                .saturating_add(1),
            ),
        };
        is_stall
    }

    /// Learns from a period.
    pub(super) fn learn(&mut self, usage: &Usage, period: u64, is_writing: bool) {
        let busy = usage.busy.min(period);
        let [reads, writes] = usage.gated;
        // Those that go express do more while the window is empty.
        let [express_reads, express_writes] = match busy >= period - period / 8 {
            true => usage.express,
            false => Default::default(),
        };
        if reads.plus(writes).commands != 0 {
            self.tried_for = self.tried_for.saturating_add(period);
        }
        let stretch = &mut self.stretch;
        stretch.gated = stretch.gated.plus(reads).plus(writes);
        stretch.time = stretch.time.saturating_add(busy);
        stretch.reads = stretch.reads.plus(reads).plus(express_reads);
        stretch.writes = stretch.writes.plus(writes).plus(express_writes);
        stretch.was_full |= usage.full != 0;
        stretch.was_writing |= is_writing;
        let (all, time) = (stretch.reads.plus(stretch.writes), stretch.time);
        let enough = if self.measurements != 0 { COMMANDS } else { 2 };
        if all.commands >= enough && time >= self.turn() - self.turn() / 8
            || time >= 4 * self.turn() && all.commands != 0
        {
            let stretch = core::mem::take(&mut self.stretch);
            if !stretch.is_mixed {
                self.measure(&stretch);
            }
        }
    }

    fn measure(&mut self, stretch: &Stretch) {
        let Stretch {
            time,
            reads,
            writes,
            was_full,
            ..
        } = *stretch;
        let all = reads.plus(writes);
        let was_full = was_full || all.is_queued();
        // Only a full window or long queues show that the drive can do no more.
        let follow = |mean: u64, sample: u64| match sample {
            _ if sample > mean.saturating_mul(2) => sample,
            _ if sample < mean - mean / 3 && was_full => blend(mean, sample, 2),
            _ if sample > mean || was_full => blend(mean, sample, 4),
            _ => mean,
        };
        self.written = blend(
            self.written,
            scale(writes.bytes, ONE, all.bytes),
            if self.size == 0 { 1 } else { 4 },
        );
        self.size = blend(
            self.size,
            scale(stretch.gated.squares, PAGE.into(), stretch.gated.bytes),
            if self.size == 0 { 1 } else { 4 },
        );
        self.parallelism = follow(self.parallelism, scale(all.service, 1, time));
        if !self.has_cache || writes.bytes <= reads.bytes {
            self.throughput = follow(self.throughput, scale(all.bytes, SECOND, time));
        }

        let read_rate = scale(reads.bytes, SECOND, time);
        // Beside writes, reads end in bursts.
        let margin = if stretch.was_writing {
            self.read_rate / 8
        } else {
            0
        };
        if read_rate > self.read_rate.saturating_add(margin) {
            self.read_rate = follow(self.read_rate, read_rate);
        } else if all.presence / 2 > all.service && !stretch.was_writing {
            // The shorter its queues, the more of the drive is idle.
            let most = read_rate.saturating_add(scale(read_rate, all.service, all.presence));
            self.read_rate = blend(self.read_rate, most.min(self.read_rate), 4);
        }
        self.stretches = self.stretches.saturating_add(1);
        self.measurements = self.measurements.saturating_add(was_full.into());
        self.knows_read_rate |= was_full && !stretch.was_writing;
        if reads.bytes <= writes.bytes / 4 {
            // Queues may only have seemed long while a base latency was not known.
            let has_room = writes.presence - writes.presence / 3 < writes.service;
            self.has_queued_writes = writes.is_queued() || self.has_queued_writes && !has_room;
        }
    }
}
