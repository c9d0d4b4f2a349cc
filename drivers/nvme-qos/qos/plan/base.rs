// SPDX-License-Identifier: GPL-2.0

//! Base latencies: how long each kind of command takes on an empty drive.
//!
//! The least latency seen may be a cache hit, and a busy drive never shows it. So now and then the
//! scheduler *probes*: it sends the next few commands one at a time.

use super::super::{
    device::{kind_of, Device, LARGEST_SAMPLE, SAMPLES, SIZES, SMALLEST_WRITE},
    io::{Op, Platform},
    math::{narrow, power_of_two, scale, MILLISECOND, PAGE, SECOND},
    word::Word,
};

/// The first samples may have met commands that the window does not count.
const DISCARDED: u64 = 2;

/// It takes so many samples to overturn a latency that is known.
const CONVINCING: u64 = 5;

/// Some pages take longer than others. Then the mean is of about so many samples.
const AVERAGED: u64 = 32;

/// A probe is given up after this many turns, so that a slow command holds nobody for longer.
const MOST_TURNS: u64 = 6;

/// The drive may have become too slow for that. So the next probe has this long, while the drive
/// works on it and it lacks the samples to tell.
const LONGEST_RETRY: u64 = 64 * MILLISECOND;

/// A probe leaves the drive empty for this long at most, or for so many base latencies. Until one
/// is known, a turn may be far too long.
const LONGEST_IDLE: (u64, u64) = (64 * MILLISECOND, 16);

/// Turns from one probe to the next: while there is something to learn, and otherwise.
const SHORT_INTERVAL: u64 = 8;
const LONG_INTERVAL: u64 = 512;

const SMALLEST_WRITE_SIZE: usize = (SMALLEST_WRITE / PAGE).ilog2() as usize;

const READS: u32 = (1 << SIZES) - 1;

#[derive(Default)]
pub(super) struct Bases {
    /// By [`kind_of`](super::super::device::kind_of); 0 if not measured.
    measured: [u64; 2 * SIZES],
    /// The same, with estimates for those.
    estimates: [u64; 2 * SIZES],
    /// How many samples the smallest read's is the mean of, if they differ.
    averaged: u64,
    /// The fastest read of late while the drive is writing, or 0.
    fastest: u64,
    /// The kinds that were in use at a probe.
    tried: u32,
    /// The size of the reads that the last probe was for, or 0 for any; and the largest ever.
    sampled_size: u64,
    tried_size: u64,
    /// When the probe that is under way began, or the drive last got emptier; and its load then.
    since: Option<u64>,
    load: u64,
    /// When the drive last had a command of it, and how many it still lacked then.
    active: (u64, u64),
    /// The only operation that may go during it, or went during the last.
    subject: Option<Op>,
    /// When the last one ended, and how many turns the next has to wait for at least.
    ended: u64,
    interval: u64,
    /// The last one has changed a latency by much, or left it in doubt.
    is_unsettled: bool,
    /// Reads are cut no smaller than writes.
    pub(super) has_large_slices: bool,
}

impl Bases {
    pub(super) fn is_probing(&self) -> bool {
        self.since.is_some()
    }

    pub(super) fn ended_within(&self, now: u64, time: u64) -> bool {
        now.saturating_sub(self.ended) < time
    }

    pub(super) fn sampled_size(&self) -> u64 {
        self.sampled_size * u64::from(self.is_probing())
    }

    /// Whether only large reads have been measured, and no probe will cut one.
    fn lacks_small_reads(&self) -> bool {
        let mut small = self.measured.iter().take(SMALLEST_WRITE_SIZE + 1);
        self.has_large_slices && self.estimate(0) != 0 && small.all(|&base| base == 0)
    }

    /// Whether the plan's slice has to bring the probe some.
    pub(super) fn needs_small_reads(&self) -> bool {
        self.subject() == Some(Op::Read) && self.lacks_small_reads()
    }

    pub(super) fn subject(&self) -> Option<Op> {
        self.subject.filter(|_| self.is_probing())
    }

    /// The base latencies of the smallest read and the smallest write, or 0.
    pub(super) fn smallest(&self) -> [u64; 2] {
        [0, SIZES].map(|kind| self.base(kind))
    }

    /// The largest read that has taken hardly longer than the smallest.
    pub(super) fn largest_quick_read(&self) -> u64 {
        let limit = self.estimate(0) + self.estimate(0) / 4;
        let mut reads = self.measured.iter().take(SIZES);
        let size = reads.rposition(|&base| base != 0 && base <= limit);
        u64::from(PAGE) << size.unwrap_or(0)
    }

    /// The base latency of the largest read that a probe measures, at least.
    pub(super) fn of_large_read(&self) -> u64 {
        self.base(kind_of(Op::Read, LARGEST_SAMPLE))
    }

    /// The most bytes a second that a command has moved on its own, unless into a cache.
    pub(super) fn best_rate(&self) -> u64 {
        let kinds = self.measured.iter().enumerate();
        let kinds = kinds.filter(|&(_, &base)| base != 0 && base >= self.estimate(0) / 2);
        let rates =
            kinds.map(|(kind, &base)| scale(u64::from(PAGE) << (kind % SIZES), SECOND, base));
        rates.max().unwrap_or(0)
    }

    fn estimate(&self, kind: usize) -> u64 {
        self.estimates.get(kind).copied().unwrap_or(0)
    }

    /// A larger command is no faster, and no slower than in proportion. The estimate is the least
    /// that this allows.
    fn infer(&self, kind: usize) -> u64 {
        let (op, size) = (kind / SIZES, kind % SIZES);
        let row = self
            .measured
            .iter()
            .skip(op * SIZES)
            .take(SIZES)
            .enumerate();
        let known = || row.clone().filter(|&(_, &base)| base != 0);
        let below = known().rfind(|&(other, _)| other <= size);
        match (below, known().find(|&(other, _)| other > size)) {
            // Under a token bucket, a sample may have waited for the command before it.
            (Some((other, &base)), _) if other == size => known()
                .filter(|&(smaller, _)| smaller < size)
                .map(|(smaller, &it)| (it + it / 2) << (size - smaller))
                .fold(base, u64::min),
            (Some((_, &base)), Some((other, &above))) => base.max(above >> (other - size)),
            (Some((_, &base)), None) => base,
            // No probe can tell what is below the smallest slice.
            (None, Some((other, &above))) if op != 0 || self.has_large_slices => {
                above >> (other - size).saturating_sub(SMALLEST_WRITE_SIZE)
            }
            (None, Some((other, &above))) => above >> (other - size),
            (None, None) => 0,
        }
    }

    /// Begins a probe if one is due. `kinds` are in use, some tenant reads as much as `largest` at
    /// once, and the drive `has_changed` if it no longer does what it did at the last one.
    pub(super) fn begin<P: Platform>(
        &mut self,
        device: &Device<P>,
        now: u64,
        turn: u64,
        kinds: u32,
        largest: u64,
        has_changed: bool,
    ) -> bool {
        let largest = power_of_two(largest).min(LARGEST_SAMPLE.into());
        // Where commands are dearer than bytes, small reads would take all samples.
        let mut larger = self
            .measured
            .iter()
            .take(SIZES)
            .skip(kind_of(Op::Read, narrow(largest)));
        let is_untried =
            largest > self.tried_size.max(PAGE.into()) && larger.all(|&base| base == 0);
        let turns = scale(now.saturating_sub(self.ended), 1, turn);
        let (reads, writes) = (kinds & READS != 0, kinds & !READS != 0);
        let [read_base, write_base] = self.smallest();
        let is_unknown = reads && read_base == 0 || writes && write_base == 0;
        let has_cause = is_unknown
            || kinds & !self.tried != 0
            || has_changed
            || self.is_unsettled
            || is_untried
            || reads && self.lacks_small_reads();
        let interval = match has_cause {
            true if is_unknown && kinds & !self.tried != 0 => 0,
            true if reads && read_base == 0 => self.interval.min(4 * SHORT_INTERVAL),
            true => self.interval,
            false => LONG_INTERVAL,
        };
        if self.is_probing() || turns < interval {
            return false;
        }
        // Probes that follow each other closely do so ever more rarely.
        self.interval = match turns < 2 * self.interval {
            true => LONG_INTERVAL.min(2 * self.interval),
            false => SHORT_INTERVAL,
        };
        self.subject = match self.subject {
            _ if reads && read_base == 0 => Some(Op::Read),
            _ if writes && write_base == 0 => Some(Op::Write),
            Some(Op::Read) if writes && !is_untried => None,
            _ => reads.then_some(Op::Read),
        };
        let kinds = match self.subject {
            Some(Op::Read) => kinds & READS,
            _ => kinds,
        };
        (self.since, self.tried) = (Some(now), self.tried | kinds);
        self.sampled_size = if is_untried && self.subject == Some(Op::Read) {
            largest
        } else {
            0
        };
        self.tried_size = self.tried_size.max(self.sampled_size);
        self.load = device.load.0.get();
        device.samples.iter().for_each(|sample| sample.set(0));
        self.active = (now, SAMPLES as u64 + DISCARDED);
        device.probe.0.set(self.active.1);
        true
    }

    /// Gives up a probe that has met commands which the window does not count.
    pub(super) fn cancel<P: Platform>(&mut self, device: &Device<P>) {
        if self.since.take().is_some() {
            device.probe.0.set(0);
            (self.tried, self.interval) = (0, 0);
        }
    }

    /// Learns from a period in which the `fastest` read took so long.
    ///
    /// A drive that `is_writing` from its cache is not empty in a probe, so its reads may be faster
    /// than they were measured.
    pub(super) fn learn<P: Platform>(
        &mut self,
        device: &Device<P>,
        now: u64,
        turn: u64,
        fastest: u64,
        is_writing: bool,
    ) {
        self.end_probe(device, now, turn, is_writing);
        self.fastest = match (is_writing, self.fastest, fastest) {
            (false, ..) => 0,
            (true, known, 0) => known,
            (true, 0, fastest) => fastest,
            (true, known, fastest) => fastest.min(known + known / 512),
        };
        device.plan.flash_latency.set(self.estimate(0) / 5);
        for (kind, published) in device.plan.bases.iter().enumerate() {
            published.set(self.base(kind));
        }
    }

    fn base(&self, kind: usize) -> u64 {
        let (estimate, smallest) = (self.estimate(kind), self.estimate(0));
        if self.fastest == 0 {
            return estimate;
        }
        // A probe may have found the cache full. The fastest pages are well under the mean.
        estimate
            .min(smallest)
            .min((self.fastest + self.fastest / 3).max(smallest / 4))
    }

    /// Ends the probe if it is done or has had its time.
    fn end_probe<P: Platform>(
        &mut self,
        device: &Device<P>,
        now: u64,
        turn: u64,
        is_writing: bool,
    ) {
        let [read_base, write_base] = self.smallest();
        let Some(since) = &mut self.since else {
            return;
        };
        // While the drive works off its queues, those who wait would have waited anyway.
        let load = device.load.0.get();
        if (1..self.load).contains(&load) {
            (*since, self.load) = (now, load);
        }
        let taken = device.samples.iter().filter(|it| it.get() != 0).count() as u64;
        let is_retry = self.is_unsettled && load != 0 && taken < CONVINCING;
        let most = (MOST_TURNS * turn).max(u64::from(is_retry) * LONGEST_RETRY);
        if load != 0 || device.probe.0.get() != self.active.1 {
            self.active = (now, device.probe.0.get());
        }
        let most_idle = LONGEST_IDLE
            .0
            .max(LONGEST_IDLE.1 * read_base.max(write_base));
        let is_idle = now.saturating_sub(self.active.0) >= most_idle;
        if device.is_probing() && now.saturating_sub(*since) < most && !is_idle {
            return;
        }
        device.probe.0.set(0);
        (self.since, self.ended) = (None, now);
        self.is_unsettled = device.samples.iter().all(|sample| sample.get() == 0);
        let (mut sampled, mut has_changed) = (0, false);
        for (kind, base) in self.measured.iter_mut().enumerate() {
            let samples = device.samples.iter().map(Word::get);
            let samples = samples.filter(|&sample| sample != 0 && sample as u8 == kind as u8);
            let latencies = samples.map(|sample| sample >> 8);
            let Some(median) = median(latencies.clone()) else {
                continue;
            };
            // A stall of the host is not the drive's doing.
            let latencies = latencies.filter(|&latency| latency <= 3 * median);
            let count = latencies.clone().count() as u64;
            let found = scale(latencies.clone().sum(), 1, count);
            if is_writing && kind < SIZES && *base != 0 && (found > *base || count >= CONVINCING) {
                *base = found.min(*base + *base / 32);
                continue;
            }
            let is_news = found > *base + *base / 2 || found < *base - *base / 3;
            self.is_unsettled |= is_news && *base != 0;
            if is_news && *base != 0 && count < CONVINCING {
                continue;
            }
            // A write's latency also changes as a cache fills.
            has_changed |= is_news && *base != 0 && (kind == 0 || kind == SIZES && !is_writing);
            let mut weight = if is_news { 0 } else { count };
            if kind == 0 && !is_writing {
                let differ = latencies.filter(|&it| it.abs_diff(found) > found / 5);
                let is_uneven = 2 * differ.count() as u64 > count;
                weight = if is_news { 0 } else { self.averaged.max(count) };
                self.averaged = u64::from(is_uneven) * (weight + count).min(AVERAGED);
                self.is_unsettled |= is_uneven && self.averaged < AVERAGED;
            }
            *base = scale(*base, weight, weight + count) + scale(found, count, weight + count);
            sampled |= 1 << kind;
        }
        if has_changed {
            let kinds = self.measured.iter_mut().enumerate();
            kinds.for_each(|(kind, base)| *base *= u64::from((sampled >> kind) & 1));
            (self.tried, self.tried_size) = (sampled, 0);
        }
        self.estimates = core::array::from_fn(|kind| self.infer(kind));
    }
}

/// The lower median of a few values.
fn median(values: impl Iterator<Item = u64> + Clone) -> Option<u64> {
    let count = values.clone().count();
    let is_high =
        |&value: &u64| 2 * values.clone().filter(|&other| other <= value).count() >= count;
    values.clone().filter(is_high).min()
}
