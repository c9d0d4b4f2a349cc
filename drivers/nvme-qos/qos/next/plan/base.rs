// SPDX-License-Identifier: GPL-2.0

//! Base latencies: how long each kind of command takes on an empty drive.
//!
//! The least latency seen may be a cache hit, and a busy drive never shows it. So now and then the
//! scheduler *probes*: it sends the next few commands one at a time.

use super::super::{
    device::{Device, SAMPLES, SIZES},
    io::Platform,
    math::{scale, Word},
};

/// The first samples may have met commands that the window does not count.
const DISCARDED: u64 = 2;

/// A probe is given up after this many turns, so that a slow command holds nobody for longer.
const MOST_TURNS: u64 = 6;

/// Turns from one probe to the next: while there is something to learn, and otherwise.
const SHORT_INTERVAL: u64 = 8;
const LONG_INTERVAL: u64 = 512;

const READS: u32 = (1 << SIZES) - 1;

#[derive(Default)]
pub(super) struct Bases {
    /// By [`kind_of`](super::super::device::kind_of); 0 if not measured.
    measured: [u64; 2 * SIZES],
    /// The fastest read of late while the drive is writing, or 0.
    fastest: u64,
    /// The kinds that were in use at a probe.
    tried: u32,
    /// When the probe that is under way began.
    since: Option<u64>,
    /// Writes wait during it, or waited during the last.
    is_for_reads: bool,
    /// When the last one ended, and how many turns the next has to wait for at least.
    ended: u64,
    interval: u64,
    /// The last one has changed a latency by much.
    is_unsettled: bool,
}

impl Bases {
    pub(super) fn is_probing(&self) -> bool {
        self.since.is_some()
    }

    pub(super) fn is_for_reads(&self) -> bool {
        self.is_probing() && self.is_for_reads
    }

    /// The base latencies of the smallest read and the smallest write, or 0.
    pub(super) fn smallest(&self) -> [u64; 2] {
        [0, SIZES].map(|kind| self.base(kind))
    }

    /// A larger command is no faster, and no slower than in proportion. The estimate is the least
    /// that this allows.
    fn estimate(&self, kind: usize) -> u64 {
        let (op, size) = (kind / SIZES, kind % SIZES);
        let row = self
            .measured
            .iter()
            .skip(op * SIZES)
            .take(SIZES)
            .enumerate();
        let known = || row.clone().filter(|&(_, &base)| base != 0);
        let below = known().filter(|&(other, _)| other <= size).last();
        match (below, known().find(|&(other, _)| other > size)) {
            (Some((other, &base)), _) if other == size => base,
            (Some((_, &base)), Some((other, &above))) => base.max(above >> (other - size)),
            (Some((_, &base)), None) => base,
            (None, Some((other, &above))) => above >> (other - size).saturating_sub(2 * op),
            (None, None) => 0,
        }
    }

    /// Begins a probe if one is due. `kinds` are in use, and the drive `has_changed` if it no
    /// longer does what it did at the last one.
    pub(super) fn begin<P: Platform>(
        &mut self,
        device: &Device<P>,
        now: u64,
        turn: u64,
        kinds: u32,
        has_changed: bool,
    ) -> bool {
        let turns = scale(now.saturating_sub(self.ended), 1, turn);
        let (reads, writes) = (kinds & READS != 0, kinds & !READS != 0);
        let [read_base, write_base] = self.smallest();
        let is_unknown = reads && read_base == 0 || writes && write_base == 0;
        let has_cause = is_unknown || kinds & !self.tried != 0 || has_changed || self.is_unsettled;
        if self.is_probing()
            || turns
                < if has_cause {
                    self.interval
                } else {
                    LONG_INTERVAL
                }
        {
            return false;
        }
        // Probes that follow each other closely do so ever more rarely.
        self.interval = match turns < 2 * self.interval {
            true => LONG_INTERVAL.min(2 * self.interval),
            false => SHORT_INTERVAL,
        };
        self.is_for_reads = reads && (read_base == 0 || !self.is_for_reads && write_base != 0);
        let kinds = if self.is_for_reads {
            kinds & READS
        } else {
            kinds
        };
        (self.since, self.tried) = (Some(now), self.tried | kinds);
        device.samples.iter().for_each(|sample| sample.set(0));
        device.probe.0.set(SAMPLES as u64 + DISCARDED);
        true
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
        self.end_probe(device, now, turn);
        self.fastest = match (is_writing, self.fastest, fastest) {
            (false, ..) => 0,
            (true, known, 0) => known,
            (true, 0, fastest) => fastest,
            (true, known, fastest) => fastest.min(known + known / 32),
        };
        device.plan.flash_latency.set(self.estimate(0) / 5);
        for (kind, published) in device.plan.bases.iter().enumerate() {
            published.set(self.base(kind));
        }
    }

    fn base(&self, kind: usize) -> u64 {
        let (estimate, smallest) = (self.estimate(kind), self.estimate(0));
        if kind >= SIZES || self.fastest == 0 {
            return estimate;
        }
        // The fastest pages of a drive are well under its mean.
        let excess = smallest.saturating_sub((self.fastest + self.fastest / 3).max(smallest / 4));
        estimate.saturating_sub(excess).max(estimate / 4)
    }

    /// Ends the probe if it is done or has had its time.
    fn end_probe<P: Platform>(&mut self, device: &Device<P>, now: u64, turn: u64) {
        let Some(since) = self.since else {
            return;
        };
        if device.is_probing() && now.saturating_sub(since) < MOST_TURNS * turn {
            return;
        }
        device.probe.0.set(0);
        (self.since, self.ended) = (None, now);
        self.is_unsettled = device.samples.iter().all(|sample| sample.get() == 0);
        for (kind, base) in self.measured.iter_mut().enumerate() {
            let samples = device.samples.iter().map(Word::get);
            let samples = samples.filter(|&sample| sample != 0 && sample as u8 == kind as u8);
            let latencies = samples.map(|sample| sample >> 8);
            if latencies.clone().next().is_none() {
                continue;
            }
            // A stall of the host is not the drive's doing.
            let cap = 3 * latencies.clone().sum::<u64>() / latencies.clone().count() as u64;
            let latencies = latencies.filter(|&latency| latency <= cap);
            let found = scale(latencies.clone().sum(), 1, latencies.count() as u64);
            let is_news = found > *base + *base / 2 || found < *base - *base / 3;
            self.is_unsettled |= is_news && *base != 0;
            *base = if is_news { found } else { (*base + found) / 2 };
        }
    }
}
