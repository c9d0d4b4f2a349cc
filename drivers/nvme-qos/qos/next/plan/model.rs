// SPDX-License-Identifier: GPL-2.0

//! What the planner has measured of the drive.

use super::super::{
    device::SMALLEST_WRITE,
    math::{blend, scale, MILLISECOND, ONE, PAGE, SECOND},
    usage::{GroupUsage, Traffic, Usage},
};

/// A turn lasts this many base latencies, so that little of it goes to filling the drive.
const TURN_BASES: u64 = 16;
const TURN: (u64, u64) = (MILLISECOND, 250 * MILLISECOND);

/// No queue within a wide window is longer than so many base latencies.
const STALL_BASES: u64 = 96;
const STALL_TURN: u64 = 4;
const STALL_MEMORY: u64 = 4 * SECOND;

/// A thousand reads: beyond the worst write amplification.
const MOST_WRITE_COST: u64 = 1000;

/// A measurement takes at least this many commands.
const COMMANDS: u64 = 32;

/// What was under way while the window was in use, summed over some periods.
#[derive(Clone, Copy, Default)]
struct Stretch {
    time: u64,
    reads: Traffic,
    writes: Traffic,
    gated: Traffic,
    /// The window was full at some time.
    was_full: bool,
    /// Something besides a wide window has held requests back.
    was_limited: bool,
    was_writing: bool,
    /// It began with larger commands in the drive.
    is_mixed: bool,
}

#[derive(Default)]
pub(super) struct Model {
    /// The base latencies of the smallest read and the smallest write, or 0.
    pub(super) bases: [u64; 2],
    /// The mean latency in the drive, for want of those.
    latency: u64,
    /// The bytes that the drive works on at once: by Little's law, throughput times base latency.
    pub(super) parallelism: u64,
    /// The part of the bytes in the window that are written, in 256ths.
    written: u64,
    /// How long it keeps commands waiting when it stalls, as for garbage collection, or 0.
    pub(super) stall: u64,
    /// The mean size of a command in the window.
    pub(super) size: u64,
    /// Bytes a second of the present mix.
    pub(super) throughput: u64,
    /// The most bytes a second that it reads, and that it writes.
    read_rate: u64,
    pub(super) write_rate: u64,
    /// It has been seen with a full and wide window.
    pub(super) is_measured: bool,
    /// It has taken writes faster than it reads, which no flash can.
    pub(super) has_cache: bool,
    stretch: Stretch,
}

impl Model {
    /// How long one side has the drive for, when they take turns.
    pub(super) fn turn(&self) -> u64 {
        let turn = match self.bases {
            [0, 0] => self.latency,
            [0, write] => write.saturating_mul(TURN_BASES / 2),
            [read, _] => read.saturating_mul(TURN_BASES),
        };
        turn.max(STALL_TURN * self.stall).clamp(TURN.0, TURN.1)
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

    /// Bytes a second. Whatever can be written can be read as fast.
    pub(super) fn read_rate(&self) -> u64 {
        let [base, _] = self.bases;
        let one_at_a_time = if base == 0 {
            0
        } else {
            scale(PAGE.into(), SECOND, base)
        };
        self.read_rate.max(self.write_rate).max(one_at_a_time)
    }

    /// What a written byte costs, in 256ths of a read one.
    pub(super) fn write_cost(&self) -> u64 {
        match self.write_rate {
            0 => ONE,
            rate => scale(self.read_rate(), ONE, rate).min(MOST_WRITE_COST * ONE),
        }
    }

    /// Takes a measurement of how fast it writes.
    pub(super) fn set_write_rate(&mut self, rate: u64) {
        // Costs are averaged and not rates, which one lucky measurement could make huge.
        let inverse = |value: u64| scale(1 << 60, 1, value.max(1));
        self.write_rate = match self.write_rate {
            0 => rate,
            known => inverse(blend(inverse(known), inverse(rate), 2)),
        };
    }

    /// How long the whole drive takes for `usage`.
    pub(super) fn time_for(&self, usage: &GroupUsage) -> u64 {
        let bytes = usage
            .read
            .saturating_add(scale(usage.written, self.write_cost(), ONE));
        match self.read_rate() {
            0 => usage.busy,
            rate => scale(bytes, SECOND, rate).saturating_add(usage.dataless),
        }
    }

    /// Notes how slow the drive is, as long as no base latency is known.
    pub(super) fn note_latency(&mut self, usage: &Usage, period: u64) {
        let [reads, writes] = usage.traffic();
        let all = reads.plus(writes);
        self.latency = match all.bytes {
            0 => self.latency.max(2 * period),
            bytes => self.latency.max(all.presence / bytes),
        };
    }

    /// Notes that no command is larger than `slice` from now on.
    pub(super) fn cut_to(&mut self, slice: u64) {
        if 2 * slice.max(self.smallest_slice()) <= self.size {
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

    fn smallest_slice(&self) -> u64 {
        scale(SMALLEST_WRITE.into(), self.written, ONE)
    }

    /// Learns from a period. It `was_limited` by a narrow window or a pause.
    pub(super) fn learn(
        &mut self,
        usage: &Usage,
        period: u64,
        is_writing: bool,
        was_limited: bool,
    ) {
        let busy = usage.busy.min(period);
        let [reads, writes] = usage.traffic();
        let all = reads.plus(writes);
        // A long queue keeps all commands waiting alike.
        let usual =
            scale(all.presence, 5, all.bytes.saturating_mul(4)).max(STALL_BASES * self.bases[0]);
        let is_stall = is_writing && usage.slowest > usual;
        self.stall = match is_stall && usage.slowest > self.stall {
            true => blend(self.stall, usage.slowest, 8),
            false => self
                .stall
                .saturating_sub(scale(self.stall, period, STALL_MEMORY) + 1),
        };
        let [reads, writes] = usage.gated;
        // Those that go express do more while the window is empty.
        let [express_reads, express_writes] = match busy >= period - period / 8 {
            true => usage.express,
            false => Default::default(),
        };
        self.has_cache |= usage.absorbed != 0;
        let stretch = &mut self.stretch;
        stretch.gated = stretch.gated.plus(reads).plus(writes);
        stretch.time = stretch.time.saturating_add(busy);
        stretch.reads = stretch.reads.plus(reads).plus(express_reads);
        stretch.writes = stretch.writes.plus(writes).plus(express_writes);
        stretch.was_full |= usage.full != 0;
        stretch.was_limited |= was_limited;
        stretch.was_writing |= is_writing;
        let (all, time) = (stretch.reads.plus(stretch.writes), stretch.time);
        let enough = if self.is_measured { COMMANDS } else { 2 };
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
        let was_full = was_full || all.presence / 3 > all.service;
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
            scale(stretch.gated.bytes, 1, stretch.gated.commands),
            if self.size == 0 { 1 } else { 4 },
        );
        self.parallelism = follow(self.parallelism, scale(all.service, 1, time));
        if !self.has_cache || writes.bytes <= reads.bytes {
            self.throughput = follow(self.throughput, scale(all.bytes, SECOND, time));
        }

        let [read_rate, write_rate] =
            [reads, writes].map(|traffic| scale(traffic.bytes, SECOND, time));
        if read_rate > self.read_rate {
            self.read_rate = follow(self.read_rate, read_rate);
        } else if all.presence / 2 > all.service && !stretch.was_writing {
            // A narrow window leaves up to a third of the drive idle.
            let most = if stretch.was_limited {
                read_rate + read_rate / 2
            } else {
                read_rate
            };
            self.read_rate = blend(self.read_rate, most.min(self.read_rate), 4);
        }
        if was_full && !self.has_cache && reads.presence <= writes.presence / 3 {
            self.set_write_rate(write_rate);
        }
        self.is_measured |= was_full;
    }
}
