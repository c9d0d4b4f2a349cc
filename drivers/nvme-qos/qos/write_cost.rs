// SPDX-License-Identifier: GPL-2.0

//! What a written byte costs under `policy=time`.
//!
//! The latency of a write does not tell: a cache hides it, and garbage collection comes later. The
//! cost is taken to be the reading that it displaces. Writes are paused now and then to see how
//! fast the readers go by themselves, and what they fall short of that is put down to the writes.
//!
//! A cache also lets writes through however narrow the window. So while writes do displace reads,
//! they wait for a reader that lags behind its share, even if the window has room.

use super::{
    credit::Standing,
    epoch::Epoch,
    math::{add, blend, narrow, scale, MILLISECOND, ONE, SECOND},
};

/// A write costs at least what a read does.
const MIN_PERCENT: u32 = 100;

/// Five hundred reads: ten times slower to program, and fifty times amplified.
const MAX_PERCENT: u32 = 50_000;

/// Beyond this much, writes do pay for dies that they leave idle, since readers would lose it.
const MAX_EXCUSED_PERCENT: u64 = 6;

/// Garbage collection narrows the window, so a pause shows readers up to this much too slow.
const COLLECTION_MARGIN_PERCENT: u64 = 8;

/// The cost is a mean over about this long, to span several garbage collections.
const MEMORY: u64 = 2 * SECOND;

/// A pause goes on until reads are as fast in one such stretch as in the one before.
const STRETCH: u64 = 150 * MILLISECOND;

/// But writers never wait longer than this.
const LONGEST_WAIT: u64 = 2 * SECOND;

/// Readers count as gone when they have had nothing in the drive for this long.
const READERS_GONE: u64 = 10 * MILLISECOND;

/// Routine pauses take one part in this many of the time.
const RARITY: u64 = 64;

/// Those for cause take at most one part in this many.
const RARITY_FOR_CAUSE: u64 = 8;

/// The estimate, and what holds writes back.
#[derive(Default)]
pub(super) struct WriteCost {
    percent: u32,
    /// Bytes a second that the readers get by themselves, or 0 if that is out of date.
    solo_rate: u64,
    /// The least that they would have got without garbage collection, late in this pause.
    inferred_rate: u64,
    /// Sums since the last pause, or over the current stretch of one.
    time: u64,
    read: u64,
    written: u64,
    /// What `read` would have been without garbage collection.
    undisturbed: u64,
    /// The part of `read` that met no queue.
    unqueued: u64,
    /// That part of `solo_rate`, in percent.
    solo_unqueued: u32,
    /// When the last pause began, and how long it lasted.
    paused_at: u64,
    pause_length: u32,
    paused: bool,
    /// The drive has changed since the last pause began.
    is_stale: bool,
    /// The drive has been seen to collect garbage, and has not been calm since.
    collects: bool,
    /// A write displaces more than its size in reads.
    displaces: bool,
    /// The first settled estimate after the last pause, or 0.
    first_percent: u32,
    reads_in_flight: u32,
    last_read: u64,
    /// When the readers last asked for anything like as much as in the pause.
    last_eager: u64,
    /// The most reads in the drive during the last pause.
    solo_depth: u32,
    /// The cost of the writes that may go before a reader is next seen to keep up.
    headroom: u32,
}

impl WriteCost {
    pub(super) fn percent(&self) -> u32 {
        self.percent.max(MIN_PERCENT)
    }

    /// When the next write may go.
    #[inline]
    pub(super) fn writes_ready_at(&self) -> u64 {
        if !self.paused && (!self.displaces || self.headroom != 0) {
            return 0;
        }
        let patience = if self.reads_in_flight == 0 {
            READERS_GONE
        } else {
            LONGEST_WAIT
        };
        let given_up = self.last_read.saturating_add(patience);
        match self.paused {
            true => given_up.min(self.paused_at.saturating_add(LONGEST_WAIT)),
            false => given_up,
        }
    }

    /// Notes how the tenant of a read stands. `credit` is what the classes may save up.
    pub(super) fn reader_seen(&mut self, standing: Standing, credit: u32) {
        self.headroom = match standing {
            Standing::Served => credit / 2,
            // So little that the reader loses no credit even if the writer has a small weight.
            Standing::Owed => credit / 16,
            _ => self.headroom.min(credit / 16),
        };
    }

    pub(super) fn read_issued(&mut self, now: u64, waited: bool) {
        self.reads_in_flight = self.reads_in_flight.saturating_add(1);
        self.last_read = now;
        if self.paused {
            self.solo_depth = self.solo_depth.max(self.reads_in_flight);
        }
        if waited || self.reads_in_flight > self.solo_depth / 4 {
            self.last_eager = now;
        } else if now.saturating_sub(self.last_eager) > 2 * STRETCH {
            self.solo_rate = 0;
            self.displaces = false;
        }
    }

    pub(super) fn read_completed(&mut self, now: u64) {
        self.reads_in_flight = self.reads_in_flight.saturating_sub(1);
        self.last_read = now;
    }

    pub(super) fn write_issued(&mut self, now: u64, cost: u32) {
        self.headroom = self.headroom.saturating_sub(cost);
        if self.paused && now >= self.writes_ready_at() {
            // The drive has not caught up with earlier writes.
            self.solo_rate = self.solo_rate.max(self.inferred_rate);
            self.resume(now);
        }
    }

    fn is_disturbed(&self) -> bool {
        self.undisturbed / 5 > self.read / 4
    }

    /// Chance alone disturbs a few dies with deep queues for seconds, but not this much.
    fn is_much_disturbed(&self) -> bool {
        self.undisturbed / 2 > self.read
    }

    fn restart_sums(&mut self) {
        self.sums().into_iter().for_each(|sum| *sum = 0);
    }

    fn sums(&mut self) -> [&mut u64; 5] {
        let Self {
            time,
            read,
            written,
            undisturbed,
            unqueued,
            ..
        } = self;
        [time, read, written, undisturbed, unqueued]
    }

    fn unqueued_percent(&self) -> u32 {
        narrow(scale(self.unqueued, 100 * ONE, self.read))
    }

    fn resume(&mut self, now: u64) {
        self.paused = false;
        self.inferred_rate = 0;
        self.pause_length = narrow(now.saturating_sub(self.paused_at).max(STRETCH));
        self.first_percent = 0;
        self.restart_sums();
    }

    /// Learns from an epoch that ends `now`.
    pub(super) fn learn(&mut self, now: u64, epoch: &Epoch) {
        self.is_stale |= epoch.has_slowed;
        let readers_gone =
            self.reads_in_flight == 0 && now.saturating_sub(self.last_read) > READERS_GONE;
        if epoch.follows_probe || readers_gone && !self.paused {
            return;
        }
        add(&mut self.time, now.saturating_sub(epoch.start));
        add(&mut self.read, epoch.reads.bytes);
        add(&mut self.written, epoch.writes.bytes);
        add(&mut self.undisturbed, epoch.undisturbed_read_bytes());
        let reads = epoch.reads;
        add(
            &mut self.unqueued,
            scale(reads.bytes, reads.unqueued.into(), reads.commands.into()),
        );
        if self.time < STRETCH {
            return;
        }
        let read_rate = scale(self.read, SECOND, self.time);
        if self.paused {
            // One stretch alone may hold a stall of the host, or the burst that follows it.
            let alike = read_rate.abs_diff(self.solo_rate) <= self.solo_rate / 16;
            let settled = self.written == 0 && alike && !self.is_disturbed();
            let weight = if settled { 2 } else { 1 };
            self.solo_rate = blend(self.solo_rate, read_rate, weight);
            let unqueued = self.unqueued_percent().into();
            self.solo_unqueued = narrow(blend(self.solo_unqueued.into(), unqueued, weight));
            if now.saturating_sub(self.paused_at) > LONGEST_WAIT / 2 {
                let rate = match self.is_much_disturbed() {
                    true => scale(self.undisturbed, SECOND, self.time),
                    false => read_rate,
                };
                self.inferred_rate = match self.inferred_rate {
                    0 => rate,
                    least => least.min(rate),
                };
            }
            self.restart_sums();
            if settled {
                self.resume(now);
            }
            return;
        }
        if self.written != 0 {
            self.estimate(now, read_rate);
        }
        if self.time > MEMORY {
            self.sums().into_iter().for_each(|sum| *sum /= 2);
        }
    }

    fn estimate(&mut self, now: u64, read_rate: u64) {
        // Time for which dies are idle, now or in the pause, is not time that writes take.
        let busy = |unqueued: u32| 100 * ONE - (u64::from(unqueued) * 2 / 3).min(100 * ONE);
        self.collects =
            self.is_much_disturbed() || self.collects && self.undisturbed / 7 > self.read / 6;
        let due = match self.collects {
            true => (100 + COLLECTION_MARGIN_PERCENT) * ONE,
            false => scale(
                100 * ONE,
                busy(self.unqueued_percent()),
                busy(self.solo_unqueued),
            )
            .clamp(
                (100 - MAX_EXCUSED_PERCENT) * ONE,
                (100 + MAX_EXCUSED_PERCENT) * ONE,
            ),
        };
        let shortfall = scale(self.solo_rate, due, 100 * ONE).saturating_sub(read_rate);
        let percent = scale(shortfall, 100, scale(self.written, SECOND, self.time));
        let percent = narrow(percent).min(MAX_PERCENT);
        self.displaces = percent > MIN_PERCENT;
        if self.solo_rate != 0 {
            self.percent = percent;
        }
        if self.first_percent == 0 && self.time > MEMORY / 2 {
            self.first_percent = self.percent();
        }
        // Readers that ask for less than they did make writes look ever dearer.
        let runaway =
            percent == MAX_PERCENT || self.first_percent != 0 && percent / 2 > self.first_percent;
        let rarity = if runaway || self.is_stale || read_rate > self.solo_rate {
            RARITY_FOR_CAUSE
        } else {
            RARITY
        };
        if now.saturating_sub(self.paused_at) >= u64::from(self.pause_length) * rarity {
            self.paused = true;
            self.is_stale = false;
            self.solo_depth = 0;
            self.paused_at = now;
            self.solo_rate = 0;
            self.restart_sums();
        }
    }
}
