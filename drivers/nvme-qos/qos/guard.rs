// SPDX-License-Identifier: GPL-2.0

//! Holds one class's latency target by limiting the classes below it.
//!
//! The limit is an allowance of bytes in the drive, which goes out in two slices: few large
//! slices spread over the dies evenly, where many small ones pile up on one. The allowance moves
//! on a ladder with four rungs to a doubling. Two misses close together take it down by as much as
//! they missed; a run of hits takes it up a rung, and a rung that failed is tried ever more rarely.

use super::{
    bypass::LINGER,
    math::{blend, narrow, scale, MICROSECOND, PAGE},
};

/// Two misses with fewer hits than this between them fail a rung: that is the 99th percentile.
const CLOSE: u16 = 100;

/// A miss is paid off by this many hits, which keeps trials well inside the 1% of misses.
const HITS_PER_MISS: u16 = 160;

/// A burst of misses is not held against the allowance for longer than this many hits.
const MAX_DEBT: u16 = 4 * HITS_PER_MISS;

/// Hits before a step up: enough to see the slow end of the distribution.
const PATIENCE: u16 = 64;

/// Hits before a leap of several rungs, where all of them were well within the target.
const HASTE: u16 = 32;

/// Hits that end the first, steep search.
const FOUND: u16 = 8;

/// Hits before a failed rung is tried again. A trial costs two misses.
const FIRST_RETRY: u16 = 256;
const LAST_RETRY: u16 = 8192;

/// Whether a target is met is judged over this many requests.
const REVIEW: u16 = 256;

/// The top of the ladder, in pages, where it limits nothing: 1 GiB.
const TOP: u32 = 1 << 18;

/// How far apart the rungs are around `pages`.
fn spacing(pages: u32) -> u32 {
    1 << pages.checked_ilog2().unwrap_or(0).saturating_sub(2)
}

/// The highest rung that is at most `pages`.
fn rung(pages: u32) -> u32 {
    let pages = pages.clamp(1, TOP);
    pages & !(spacing(pages) - 1)
}

fn rung_above(pages: u32) -> u32 {
    rung(pages + spacing(pages))
}

/// The control loop of one latency target. Times are in nanoseconds.
#[derive(Default)]
pub(super) struct Guard {
    /// 0 for none.
    target: u64,
    /// What the loop steers by: the target, or more while that is impossible.
    goal: u64,
    /// Until when the protected class counts as active.
    active_until: u64,
    /// Commands issued before this ran under another allowance.
    changed: u64,
    /// When the last sample came.
    sampled: u64,
    /// When the next write of a lower class may go.
    writes_ready_at: u64,
    /// The allowance.
    pages: u32,
    /// The most of it that was used lately, or 0 if none was since the last change.
    used: u32,
    /// The rung that failed last, and how many hits must come before it is tried.
    failed: u32,
    retry: u16,
    /// Hits since the last change, and the slowest of them.
    hits: u16,
    peak: u32,
    /// Hits to go until the last miss is forgotten, and its latency.
    owed: u16,
    miss: u32,
    /// Hits still owed for all misses. Only without this debt is more risked.
    debt: u16,
    /// The least latency of the protected class lately, which no allowance improves on.
    base: u32,
    /// The logarithm of `base` when the target was last found impossible.
    hopeless_at: u8,
    /// Some allowance has been seen to work. Until then a single miss counts, and in full.
    found: bool,
    /// The longest time without any completion since the last sample, and its mean over hits.
    silence: u32,
    usual_silence: u32,
    reviewed: u16,
    reviewed_misses: u16,
    /// The allowance has held something back since the last change.
    pub(super) binds: bool,
}

impl Guard {
    pub(super) fn set_target(&mut self, microseconds: u32) {
        let target = u64::from(microseconds) * MICROSECOND;
        if target != self.target {
            *self = Self {
                target,
                goal: target,
                pages: TOP,
                base: u32::MAX,
                ..Self::default()
            };
        }
    }

    pub(super) fn target(&self) -> u64 {
        self.target
    }

    pub(super) fn is_unmet(&self) -> bool {
        self.goal != self.target
    }

    /// Notes a request of the protected class.
    #[inline]
    pub(super) fn touch(&mut self, now: u64) {
        if self.target != 0 {
            self.active_until = now.saturating_add(LINGER / 2);
        }
    }

    #[inline]
    pub(super) fn is_active(&self, now: u64) -> bool {
        now < self.active_until
    }

    /// Whether the protected class asks so seldom that another's command should stand in for it.
    /// Samples closer together than this would all see the same queue.
    pub(super) fn wants_stand_in(&self, now: u64) -> bool {
        self.is_active(now) && now.saturating_sub(self.sampled) > self.goal / 2
    }

    /// Notes that lower classes have `bytes` in the drive.
    pub(super) fn loaded(&mut self, now: u64, bytes: u64) {
        if self.used == 0 {
            // Only now has what went out under the old allowance drained.
            self.changed = now;
        }
        let pages = narrow(bytes / u64::from(PAGE)).max(1);
        self.used = pages.max(self.used - self.used / 8);
    }

    /// The bytes that lower classes may have in the drive.
    pub(super) fn allowance(&self) -> u32 {
        self.pages * PAGE
    }

    pub(super) fn writes_ready_at(&self) -> u64 {
        self.writes_ready_at
    }

    /// Whether writes have used up what pacing lets them save.
    pub(super) fn is_pacing(&self, now: u64) -> bool {
        self.writes_ready_at > now.saturating_sub(self.goal / 8)
    }

    /// Paces the writes of lower classes. A cache completes them long before the dies are done,
    /// so each counts as taking at least half the goal.
    pub(super) fn pace(&mut self, now: u64, bytes: u32) {
        let start = self.writes_ready_at.max(now.saturating_sub(self.goal / 4));
        let time = scale(self.goal / 2, bytes.into(), self.allowance().into());
        self.writes_ready_at = start.saturating_add(time);
    }

    /// Judges a request of the protected class against the target itself.
    pub(super) fn review(&mut self, latency: u64) {
        self.base = self.base.min(narrow(latency));
        self.reviewed += 1;
        self.reviewed_misses += u16::from(latency > self.target);
        if self.reviewed < REVIEW {
            return;
        }
        let is_much_faster = self.base < (1 << self.hopeless_at) / 2;
        if self.reviewed_misses <= REVIEW / 100 || is_much_faster {
            self.hopeless_at = 0;
            self.goal = self.target;
        } else if u64::from(self.base) < self.target {
            // What made the target impossible may have passed.
            self.goal = (self.goal - self.goal / 8).max(self.target);
        }
        self.base = narrow(latency);
        self.reviewed = 0;
        self.reviewed_misses = 0;
    }

    /// Notes that the drive completed nothing for `time`.
    #[inline]
    pub(super) fn heard_after(&mut self, time: u64) {
        self.silence = self.silence.max(narrow(time));
    }

    /// Whether a miss is down to the host or the drive standing still, which no allowance helps.
    /// After writes it may be garbage collection, though, and fewer writes do help that.
    fn is_stall(&self, now: u64, latency: u64, silence: u32) -> bool {
        self.hits >= FOUND
            && silence / 2 > self.usual_silence
            && latency.saturating_sub(silence.into()) <= self.goal
            && (self.writes_ready_at == 0 || now.saturating_sub(self.writes_ready_at) > LINGER)
    }

    /// Steers by a request that began at `began`.
    pub(super) fn steer(&mut self, now: u64, began: u64, may_widen: bool) {
        let silence = core::mem::take(&mut self.silence);
        if began < self.changed || self.used == 0 {
            return;
        }
        self.sampled = now;
        let latency = now.saturating_sub(began);
        if latency <= self.goal {
            self.usual_silence = narrow(blend(self.usual_silence.into(), silence.into(), 4));
            self.owed = self.owed.saturating_sub(1);
            self.debt = self.debt.saturating_sub(1);
            self.peak = self.peak.max(narrow(latency));
            self.hits = self.hits.saturating_add(may_widen.into());
            self.found |= self.hits >= FOUND;
            return self.widen(now);
        }
        if self.is_stall(now, latency, silence) {
            return;
        }
        self.debt = (self.debt + HITS_PER_MISS).min(MAX_DEBT);
        if !self.found && latency / 2 > self.goal {
            self.cut(now, latency);
        } else if self.owed == 0 {
            self.owed = CLOSE;
            self.miss = narrow(latency);
        } else {
            // The lesser of the two, since one may be a stall that no allowance would have helped.
            self.cut(now, latency.min(self.miss.into()));
        }
    }

    fn widen(&mut self, now: u64) {
        if !self.binds || self.hits < HASTE {
            return;
        }
        let next = rung_above(self.pages);
        // Where the slowest hit would have taken seven eighths of the goal.
        let fitting = scale(self.pages.into(), self.goal / 8 * 7, self.peak.into());
        let fitting = rung(narrow(fitting).min(self.pages * 2));
        let below_failed = self.pages < self.failed;
        let pages = if below_failed && next >= self.failed {
            (self.hits >= self.retry && self.debt == 0).then_some(next)
        } else if fitting > next.min(self.pages * 2 - 1) && self.pages != self.failed {
            let limit = if below_failed { self.failed - 1 } else { TOP };
            Some(rung(fitting.min(limit)))
        } else {
            let safe = self.debt == 0 || u64::from(self.peak) < self.goal / 4 * 3;
            (self.hits >= PATIENCE && safe).then_some(next)
        };
        if let Some(pages) = pages {
            self.change(now, pages);
        }
    }

    fn cut(&mut self, now: u64, latency: u64) {
        let base = u64::from(self.base);
        self.owed = 0;
        if self.pages == 1 {
            // Starving the others any further would buy nothing.
            self.goal = (self.goal.saturating_add(self.goal / 2)).max(base * 3);
            self.hopeless_at = self.base.checked_ilog2().unwrap_or(0) as u8;
            self.failed = 0;
            self.debt = 0;
            return self.change(now, self.pages);
        }
        // An allowance that is not used up says nothing about the load that caused the miss.
        let from = self.pages.min(rung(self.used.max(2)));
        self.retry = match from == self.failed {
            true => (self.retry * 2).min(LAST_RETRY),
            false => FIRST_RETRY,
        };
        self.failed = from;
        // Under a heavy load even the least latency includes a queue.
        let base = base.min(self.goal / 3);
        let fitting = scale(from.into(), self.goal - base, latency - base);
        // One rung above the estimate: going down again is quicker than coming back up.
        let pages = rung_above(rung(narrow(fitting).max(if self.found {
            from / 4
        } else {
            1
        })));
        self.change(now, pages.min(rung(from - 1)));
    }

    fn change(&mut self, now: u64, pages: u32) {
        self.pages = pages;
        self.changed = now;
        self.hits = 0;
        self.used = 0;
        self.peak = 0;
        self.binds = false;
    }
}
