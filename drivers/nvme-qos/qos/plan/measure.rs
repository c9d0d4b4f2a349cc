// SPDX-License-Identifier: GPL-2.0

//! Measuring the drive: when to probe, when to pause writes, and what to learn from a period.

use super::{
    super::{
        device::{Device, SMALLEST_WRITE},
        io::{Op, Platform},
        math::ahead,
        usage::{ClassUsage, Usage},
    },
    base::Bases,
    model::Model,
    saturation::Saturation,
    times::{LINGER, MOST_TURNS},
    tree::Tree,
    write_cost::{Conditions, WriteCost},
};

/// The period that has ended.
#[derive(Clone, Copy)]
pub(super) struct Period {
    pub(super) end: u64,
    pub(super) length: u64,
    pub(super) window: u64,
    pub(super) was_paused: bool,
    /// A narrow window or a pause has held requests back.
    pub(super) was_limited: bool,
    /// Somebody who lags has lately been near the limit of its promise.
    pub(super) took_turns: bool,
    /// The cost of writes is not set.
    pub(super) learns_cost: bool,
    /// No setting speaks of bytes as they are.
    pub(super) learns_saturation: bool,
    /// A class with a latency target was present.
    pub(super) had_target: bool,
}

#[derive(Default)]
pub(super) struct Measurements {
    pub(super) model: Model,
    bases: Bases,
    write_cost: WriteCost,
    /// When the drive was last seen writing.
    wrote: Option<u64>,
    /// A bit for each of the last periods that ended with an empty drive.
    emptied: u16,
    /// The least and the most parallelism since the last probe.
    parallelism: Option<(u64, u64)>,
}

impl Measurements {
    pub(super) fn is_probing(&self) -> bool {
        self.bases.is_probing()
    }

    /// Whether anybody waits for a measurement.
    pub(super) fn is_measuring(&self) -> bool {
        self.is_probing() || self.weighs_writes()
    }

    /// Whether the window has to be wide, so that the drive can show its rates.
    pub(super) fn needs_room(&self) -> bool {
        self.write_cost.is_first()
    }

    /// Whether writes or reads pause to show what writes cost.
    fn weighs_writes(&self) -> bool {
        self.write_cost.held().is_some()
    }

    pub(super) fn use_large_slices(&mut self) {
        (self.model.has_large_slices, self.bases.has_large_slices) = (true, true);
    }

    /// The size of the reads that the probe is to measure, or 0 for any.
    pub(super) fn sampled_size(&self) -> u64 {
        self.bases.sampled_size()
    }

    /// What becomes of `slice` for the sake of the reads that a probe is to measure.
    pub(super) fn sampled_slice(&self, slice: u64) -> u64 {
        match self.bases.needs_small_reads() {
            true => SMALLEST_WRITE.into(),
            false => slice.max(self.sampled_size()),
        }
    }

    /// Whether reads have to wait, for that or for a probe.
    pub(super) fn holds_reads(&self) -> bool {
        self.write_cost.held() == Some(Op::Read) || self.bases.subject() == Some(Op::Write)
    }

    /// Whether writes have to wait, for that or for a probe.
    pub(super) fn holds_writes(&self) -> bool {
        self.write_cost.held() == Some(Op::Write) || self.bases.subject() == Some(Op::Read)
    }

    fn wrote_within(&self, now: u64, time: u64) -> bool {
        self.wrote
            .is_some_and(|wrote| now.saturating_sub(wrote) < time)
    }

    pub(super) fn is_writing(&self, now: u64) -> bool {
        self.wrote_within(now, LINGER)
    }

    /// Learns from a period, and begins a probe if one is due and it `may_probe`.
    pub(super) fn learn<P: Platform>(
        &mut self,
        device: &Device<P>,
        tree: &Tree<P>,
        usage: &Usage,
        period: Period,
        may_probe: bool,
    ) {
        let ([reads, writes], all) = (usage.traffic(), tree.root().usage);
        let (now, length) = (period.end, period.length);
        let (was_probing, turn) = (self.is_probing(), self.model.turn());
        if writes.bytes > reads.bytes / 64 || all.dataless > length / 64 {
            self.wrote = Some(now);
        }
        let is_writing = self.is_writing(now);
        let busy = tree
            .awake()
            .filter(|(_, node)| node.is_leaf && node.usage.busy != 0);
        let is_contended = usage.full != 0 || busy.count() > 1 && all.area > length;
        if !period.was_paused && !was_probing && !self.weighs_writes() {
            self.emptied = (self.emptied << 1) | u16::from(usage.in_drive == 0);
            self.model.awaits_host = self.emptied.count_ones() >= 2;
        }
        self.model.is_bounded = period.had_target;
        self.model.note_latency(usage, length);
        let least_size = self.model.saturation.least_size();
        if !period.learns_saturation {
            self.model.saturation = Saturation::default();
        }
        if self.model.bases != [0; 2] && !was_probing && !usage.bypassed {
            self.model.note_cache(usage);
            // A cache can take many seconds to drain.
            if self
                .model
                .note_stalls(usage, length, period.window, is_writing)
            {
                self.wrote = Some(now);
            }
            if !period.was_paused {
                self.model.learn(usage, length, is_writing);
            }
            if period.learns_saturation {
                self.model.note_saturation(usage, length, is_writing);
            }
            if usage.full != 0 {
                self.model.note_full_window(usage, period.window);
            }
            // Light readers depend on the cost only for the pace of writes into a cache.
            let has_readers = usage.gated[0].bytes > reads.bytes / 2
                || period.took_turns && self.model.has_cache && reads.bytes != 0;
            let has_writers = self.wrote_within(now, MOST_TURNS * turn);
            let conditions = Conditions {
                period: length,
                was_limited: period.was_limited,
                was_paced: ahead(device.write_room.0.get(), 0) <= 0,
                is_writing,
                compete: period.learns_cost && is_contended && has_readers && has_writers,
            };
            self.write_cost.learn(&mut self.model, usage, conditions);
        }
        if usage.bypassed {
            self.bases.cancel(device);
            self.write_cost = WriteCost::default();
        }
        let [old_base, _] = self.model.bases;
        self.bases.learn(
            device,
            now,
            turn,
            usage.fastest,
            is_writing && self.model.has_cache,
        );
        self.model.bases = self.bases.smallest();
        self.model.quick_read = self.bases.largest_quick_read();
        self.model.single_rate = self.bases.best_rate();
        self.model.large_base = self.bases.of_large_read();
        // Latencies also change as a cache fills and drains.
        let is_news = old_base != 0 && old_base.abs_diff(self.model.bases[0]) > old_base / 2;
        let is_news = is_news && !(is_writing && self.model.has_cache);
        if is_news {
            self.model.saturation.doubt();
        }
        if is_news || least_size != self.model.saturation.least_size() {
            self.write_cost = WriteCost::default();
            self.model.forget_rates();
        }

        // The first measurements after a probe still show it.
        let is_early = self.bases.ended_within(now, 4 * turn);
        let has_changed = self.has_changed(usage, was_probing || is_early);
        if may_probe && is_contended && !usage.bypassed && !was_probing && !self.weighs_writes() {
            let readers = tree
                .awake()
                .filter(|(_, node)| node.is_leaf && node.usage.read != 0);
            let largest = readers.map(|(_, node)| node.size).max();
            let largest = largest.filter(|_| !period.had_target).unwrap_or(0);
            self.bases
                .begin(device, now, turn, usage.kinds, largest, has_changed);
        }
    }

    /// Whether the drive no longer does what it did at the last probe.
    fn has_changed(&mut self, usage: &Usage, was_probing: bool) -> bool {
        if was_probing {
            self.parallelism = None;
        } else if usage.full != 0 && self.model.parallelism != 0 {
            let ((least, most), now) = (
                self.parallelism.unwrap_or((u64::MAX, 0)),
                self.model.parallelism,
            );
            self.parallelism = Some((least.min(now), most.max(now)));
        }
        // A probe may have met a cache that was draining.
        let margin = if self.model.has_cache { 6 } else { 2 };
        let is_too_fast =
            |class: &ClassUsage| class.base > class.latency.saturating_add(class.latency / margin);
        self.parallelism
            .is_some_and(|(least, most)| least < most / 2)
            || usage.classes.0.iter().any(is_too_fast)
    }
}
