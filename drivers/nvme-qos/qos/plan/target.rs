// SPDX-License-Identifier: GPL-2.0

//! Latency targets that a user has set. They take the window over from the planner.
//!
//! Two misses close together narrow it by as much as they missed, and a run of hits widens it by a
//! step. It never stays so narrow that the others lose their promise: the target is then unmet.

use super::{
    super::{
        device::Device,
        io::Platform,
        math::{scale, ONE, PAGE},
        rules::TARGETS,
        usage::{TargetUsage, Usage},
    },
    times::LINGER,
};

/// One miss in so many requests is about what the 99th percentile allows for.
const CLOSE: u64 = 128;

/// Each time that a wider window fails, it takes more hits to try again, up to so many.
const MOST_PATIENCE: u64 = 8192;

/// Whether a target is met is judged over so many requests.
const REVIEW: u64 = 256;

/// What is aimed at in place of an unmet target, in base latencies.
const FALLBACK_BASES: u64 = 3;

#[derive(Clone, Copy, Default)]
struct Record {
    /// Until when those who have it count as present.
    present_until: u64,
    /// Since the last change or [`CLOSE`] requests ago, and since the last review.
    recent: TargetUsage,
    reviewed: TargetUsage,
    /// What is aimed at in place of the target, if that is unmet.
    fallback: Option<u64>,
}

/// What the period that has ended was like.
#[derive(Clone, Copy)]
pub(super) struct Conditions {
    pub(super) now: u64,
    pub(super) window: u64,
    /// Where the search begins.
    pub(super) usual: u64,
    /// The size that its commands can be cut to.
    pub(super) command: u64,
    /// Requests have waited for it.
    pub(super) binds: bool,
    /// It keeps them from their promise.
    pub(super) is_too_narrow: bool,
}

#[derive(Default)]
pub(super) struct Targets {
    records: [Record; TARGETS],
    /// The window, once the search has left the usual one.
    window: Option<u64>,
    usual: u64,
    /// When the drive will have worked off what an earlier one has let in.
    settled: u64,
    /// Requests in a row that were well within the goal, and the slowest since the last change, in
    /// 256ths of that.
    hits: u64,
    peak: u64,
    /// The least hits that it takes to widen; 0 until that has first been done.
    patience: u64,
    has_missed: bool,
    /// Requests in a row that took under a quarter of their goal.
    easy: u64,
}

impl Targets {
    /// The shortest latency that is aimed at for anybody who is present.
    pub(super) fn goal<P: Platform>(&self, device: &Device<P>, now: u64) -> Option<u64> {
        let records = (0..).zip(&self.records);
        let present = records.filter(|(_, record)| record.present_until > now);
        present
            .map(|(number, _)| self.goal_of(device, number))
            .min()
    }

    /// What is aimed at for the target with this `number`.
    pub(super) fn goal_of<P: Platform>(&self, device: &Device<P>, number: u8) -> u64 {
        // Trials of a wider window need a margin.
        let target = device.target(number) - device.target(number) / 16;
        self.fallback(number).unwrap_or(target)
    }

    fn fallback(&self, number: u8) -> Option<u64> {
        self.records.get(usize::from(number))?.fallback
    }

    pub(super) fn reset(&mut self) {
        *self = Self::default();
    }

    /// Whether they have long been met by far, so that the window need not follow closely.
    pub(super) fn are_easy(&self) -> bool {
        self.easy >= REVIEW
    }

    /// Has the search begin anew.
    pub(super) fn forget_window(&mut self) {
        (self.patience, self.has_missed) = (0, false);
        self.change(None);
    }

    pub(super) fn window(&self) -> Option<u64> {
        // The drive may seem wider than it first did, for good or for a while.
        self.window
            .filter(|&window| self.has_missed || window > self.usual)
    }

    pub(super) fn is_unmet(&self, number: u8) -> bool {
        self.fallback(number).is_some()
    }

    /// Has misses not count until `then`, as something else causes them.
    pub(super) fn excuse_until(&mut self, then: u64) {
        self.settled = self.settled.max(then);
    }

    pub(super) fn learn<P: Platform>(&mut self, device: &Device<P>, usage: &Usage, it: Conditions) {
        let mut narrower = it.window;
        let step = (it.window / 16).max(it.command);
        for (number, seen) in (0..).zip(&usage.targets) {
            let goal = self.goal_of(device, number);
            let record = self.records.get_mut(usize::from(number));
            let Some(record) = record.filter(|_| seen.judged != 0 && goal != 0) else {
                continue;
            };
            record.present_until = it.now.saturating_add(LINGER);
            record.review(seen, device.target(number));
            self.easy = match seen.slowest < goal / 4 {
                true => self.easy.saturating_add(seen.judged),
                false => 0,
            };
            if it.now < self.settled || !it.binds && goal >= record.base() {
                continue;
            }
            let peak = scale(seen.slowest, ONE, goal);
            (self.hits, self.peak) = match peak <= ONE - ONE / 8 {
                true => (self.hits.saturating_add(seen.judged), self.peak.max(peak)),
                false => (0, ONE - ONE / 8),
            };
            let Some(latency) = record.missed_by(seen, goal) else {
                continue;
            };
            // An unmet target is not worth running a drive one page at a time.
            let pages = if record.fallback.is_some() { 3 } else { 2 };
            let least = (2 * it.command).max(pages * u64::from(PAGE));
            if it.is_too_narrow || it.window < least || goal < record.base() {
                let fallback = (FALLBACK_BASES * record.base()).max(goal + goal / 4);
                if record.fallback.replace(fallback).is_none() {
                    self.window = None;
                }
                continue;
            }
            // Going down again is quicker than coming back up.
            let fitting = scale(it.window, goal + goal / 4, latency);
            let fitting = fitting.max(it.window / 4).max(least - it.command);
            let fitting = fitting.min(it.window.saturating_sub(step));
            // The last step halves the throughput, so two stalls of the host must not decide it.
            let is_sure = record.reviewed.missed > 3;
            narrower = narrower.min(if is_sure { fitting } else { fitting.max(least) });
            self.excuse_until(it.now.saturating_add(latency.saturating_mul(2)));
        }
        if self.goal(device, it.now).is_none() {
            return;
        }
        self.has_missed |= narrower < it.window;
        self.usual = it.usual;
        // The further they are within the goal, the fewer hits it takes.
        let enough = scale(2 * CLOSE, self.peak.pow(3), ONE.pow(3)).clamp(CLOSE / 8, CLOSE);
        let commands = |window| scale(window, 1, it.command).max(1);
        let wider = commands(it.window.saturating_add(step));
        let is_likely_to_miss = scale(self.peak, wider, commands(it.window)) >= ONE;
        let enough = if is_likely_to_miss { 4 * CLOSE } else { enough };
        if narrower < it.window && self.patience == 0 {
            self.change(Some(narrower).filter(|_| it.window <= it.usual + it.usual / 4));
        } else if narrower < it.window {
            self.patience = (4 * self.patience).clamp(4 * CLOSE, MOST_PATIENCE);
            self.change(Some(narrower));
        } else if it.is_too_narrow || self.hits >= enough.max(self.patience) {
            let step = step.max(it.window / 2 * u64::from(self.peak <= ONE / 2));
            self.patience = self.patience.max(CLOSE / 4);
            self.change(Some(it.window.saturating_add(step)));
        }
    }

    fn change(&mut self, window: Option<u64>) {
        (self.window, self.hits, self.peak) = (window, 0, 0);
        for record in &mut self.records {
            record.recent = TargetUsage::default();
        }
    }
}

impl Record {
    /// The mean base latency of its requests.
    fn base(&self) -> u64 {
        scale(self.reviewed.judged_base, 1, self.reviewed.judged)
    }

    /// Goes back to the target once that is met.
    fn review(&mut self, seen: &TargetUsage, target: u64) {
        if self.reviewed.judged >= REVIEW {
            let is_met = self.reviewed.over_target <= self.reviewed.judged / CLOSE;
            // What made it impossible may have passed.
            let least = FALLBACK_BASES * self.base();
            let nearer = self.fallback.map(|goal| (goal - goal / 8).max(least));
            self.fallback = nearer.filter(|&goal| !is_met && goal > target);
            self.reviewed = TargetUsage::default();
        }
        self.reviewed.add(seen);
    }

    /// The latency of recent misses, if there have been too many.
    fn missed_by(&mut self, seen: &TargetUsage, goal: u64) -> Option<u64> {
        self.recent.add(seen);
        let TargetUsage {
            judged,
            missed,
            slowest,
            ..
        } = self.recent;
        // The first few requests decide at once if they are far off.
        let is_missed =
            missed >= 2 && missed > judged / (2 * CLOSE) || judged <= 2 && slowest / 2 > goal;
        if is_missed || judged >= 2 * CLOSE || missed == 0 && judged > 2 {
            self.recent = TargetUsage {
                judged: 3 * u64::from(!is_missed),
                ..TargetUsage::default()
            };
        }
        is_missed.then_some(slowest)
    }
}
