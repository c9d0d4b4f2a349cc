// SPDX-License-Identifier: GPL-2.0

//! Measuring the drive: when to probe, when to pause writes, and what to learn from a period.

use super::{
    super::{
        device::Device,
        io::{Op, Platform},
        math::ahead,
        usage::{ClassUsage, Usage},
    },
    base::Bases,
    model::Model,
    promise::MOST_TURNS,
    tree::{Node, Tree, LINGER},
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
    /// Somebody who lags was near the limit of its promise.
    pub(super) took_turns: bool,
}

#[derive(Default)]
pub(super) struct Measurements {
    pub(super) model: Model,
    bases: Bases,
    write_cost: WriteCost,
    /// When the drive was last seen writing.
    wrote: Option<u64>,
    /// A bit for each of the last periods that ended with an empty window.
    emptied: u16,
    /// The least and the most parallelism since the last probe.
    parallelism: Option<(u64, u64)>,
}

impl Measurements {
    pub(super) fn is_probing(&self) -> bool {
        self.bases.is_probing()
    }

    /// Whether writes pause to show what they cost.
    pub(super) fn weighs_writes(&self) -> bool {
        self.write_cost.is_pausing()
    }

    /// Whether reads have to wait for a probe.
    pub(super) fn holds_reads(&self) -> bool {
        self.bases.subject() == Some(Op::Write)
    }

    /// Whether writes have to wait, for that or for a probe.
    pub(super) fn holds_writes(&self) -> bool {
        self.weighs_writes() || self.bases.subject() == Some(Op::Read)
    }

    fn wrote_within(&self, now: u64, time: u64) -> bool {
        self.wrote
            .is_some_and(|wrote| now.saturating_sub(wrote) < time)
    }

    pub(super) fn is_writing(&self, now: u64) -> bool {
        self.wrote_within(now, LINGER)
    }

    /// Whether the cost of writes decides anything: writers are held, and so are readers, or
    /// readers depend on their turns.
    fn do_writes_compete<P: Platform>(
        &self,
        tree: &Tree<P>,
        usage: &Usage,
        period: Period,
    ) -> bool {
        let ([gated_reads, _], [_, writes]) = (usage.gated, usage.traffic());
        let is_held =
            |node: &Node| node.usage.held != 0 && (node.usage.written != 0 || writes.bytes == 0);
        let has_writers = self.wrote_within(period.end, MOST_TURNS * self.model.turn())
            && tree.iter().any(|(_, node)| is_held(node));
        let has_reads = usage.classes.0.iter().any(|class| class.read != 0);
        let has_readers =
            gated_reads.bytes != 0 || period.took_turns && self.model.has_cache && has_reads;
        has_writers && (has_readers || period.was_paused && self.write_cost.is_started())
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
        if !period.was_limited && !was_probing && !self.weighs_writes() {
            self.emptied = (self.emptied << 1) | u16::from(device.load.0.get() == 0);
            self.model.awaits_host = self.emptied.count_ones() >= 2;
        }
        if self.model.bases == [0; 2] {
            self.model.note_latency(usage, length);
        } else if !was_probing && !usage.bypassed {
            self.model.note_stalls(usage, length, is_writing);
            if !period.was_paused {
                self.model.learn(usage, length, is_writing);
            }
            if usage.full != 0 {
                self.model.note_full_window(usage, period.window);
            }
            let is_queueing = usage.full != 0 || reads.plus(writes).is_queued();
            // A narrow window leaves dies idle, but hardly one of writes.
            let is_unhindered = match reads.presence > writes.presence {
                true => !period.was_limited,
                false => ahead(device.write_room.0.get(), 0) > 0,
            };
            let conditions = Conditions {
                now,
                period: length,
                is_saturated: usage.busy >= length - length / 8 && is_queueing && is_unhindered,
                was_paused: period.was_paused,
                compete: self.do_writes_compete(tree, usage, period),
            };
            self.write_cost.learn(&mut self.model, usage, conditions);
        }
        if usage.bypassed {
            self.bases.cancel(device);
            self.write_cost.cancel();
        }
        let old_bases = self.model.bases;
        self.bases.learn(
            device,
            now,
            turn,
            usage.fastest,
            is_writing && self.model.has_cache,
        );
        self.model.bases = self.bases.smallest();
        self.model.largest_quick_read = self.bases.largest_quick_read();
        let is_news = |(&old, &new): (&u64, &u64)| old != 0 && old.abs_diff(new) > old / 2;
        let telling = if self.model.has_cache { 1 } else { 2 };
        if old_bases
            .iter()
            .zip(&self.model.bases)
            .take(telling)
            .any(is_news)
        {
            self.write_cost.restart();
            self.model.forget_rates();
        }

        // The first measurements after a probe still show it.
        let is_early = self.bases.ended_within(now, 4 * turn);
        let has_changed = self.has_changed(usage, was_probing || is_early);
        let busy = tree
            .iter()
            .filter(|(_, node)| node.is_leaf && node.usage.busy != 0);
        let is_contended = usage.full != 0 || busy.count() > 1 && all.area > length;
        if may_probe && is_contended && !usage.bypassed && !was_probing {
            self.bases
                .begin(device, now, turn, usage.kinds, has_changed);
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
        let is_too_fast =
            |class: &ClassUsage| class.base > class.latency.saturating_add(class.latency / 2);
        self.parallelism
            .is_some_and(|(least, most)| least < most / 2)
            || usage.classes.0.iter().any(is_too_fast)
    }
}
