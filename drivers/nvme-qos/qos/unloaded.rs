// SPDX-License-Identifier: GPL-2.0

//! How long commands take when the drive holds nothing else.
//!
//! The least latency seen will not do: a cache hit is faster than flash, and a drive with one
//! queue is never seen empty. So the scheduler probes. It lets the drive run empty, and issues a
//! few of the waiting commands one at a time.

use super::{
    io::{Io, Op, Ticket},
    math::{blend, narrow, MILLISECOND, PAGE, SECOND},
};

/// Sizes are told apart by powers of two from 4 KiB to 1 MiB.
const SIZES: usize = 9;

/// A probe takes this many samples, which averages out fast and slow pages.
const SAMPLES: u8 = 16;

/// On a slow drive it stops after this long, so that the window is found within two seconds.
const SAMPLING_TIME: u64 = 100 * MILLISECOND;

/// Probes for cause take at most one part in this many of the time.
const RARITY: u64 = 32;

/// Probes without cause take one part in this many, which keeps them out of a 99th percentile.
const ROUTINE_RARITY: u64 = 512;

/// The unloaded latency of each kind of command, in nanoseconds.
#[derive(Clone, Copy, Default)]
pub(super) struct Unloaded {
    /// Reads by size, then writes by size. All 0 before the first sample.
    latency: [u32; 2 * SIZES],
    /// A bit for each kind that has had a sample. The others are guessed.
    sampled: u32,
    /// A bit for each kind that has had two.
    confirmed: u32,
}

impl Unloaded {
    #[inline]
    fn kind(op: Op, bytes: u32) -> usize {
        let size = ((bytes / PAGE) | 1).ilog2() as usize;
        usize::from(op == Op::Write) * SIZES + size.min(SIZES - 1)
    }

    /// Whether more samples of requests like `io` are needed.
    pub(super) fn is_unsure_of(&self, io: &Io) -> bool {
        io.op.moves_data() && self.confirmed & (1 << Self::kind(io.op, io.bytes)) == 0
    }

    fn of_kind(&self, kind: usize) -> u32 {
        self.latency.get(kind).copied().unwrap_or(0)
    }

    /// The unloaded latency of a read or write like this one, and whether that is a guess.
    #[inline]
    pub(super) fn of(&self, ticket: &Ticket) -> (u64, bool) {
        let kind = Self::kind(ticket.op, ticket.load);
        (self.of_kind(kind).into(), self.sampled & (1 << kind) == 0)
    }

    /// That of the smallest read, or 0 before the first sample.
    pub(super) fn least(&self) -> u64 {
        self.of_kind(0).into()
    }

    #[inline(never)]
    pub(super) fn learn(&mut self, ticket: &Ticket, sample: u64) {
        let kind = Self::kind(ticket.op, ticket.load);
        let old = u64::from(self.of_kind(kind));
        let bit = 1 << kind;
        // A stall of the host or the drive can make any one sample far too long.
        let new = match (self.sampled & bit, self.confirmed & bit) {
            (0, _) => sample,
            (_, 0) => sample.min(old),
            _ => blend(old, sample.min(2 * old), 4),
        };
        self.confirmed |= self.sampled & bit;
        self.sampled |= bit;
        for other in 0..2 * SIZES {
            let latency = if other == kind {
                narrow(new)
            } else if self.sampled & (1 << other) == 0 {
                self.guess(other, kind, narrow(new))
            } else {
                continue;
            };
            if let Some(slot) = self.latency.get_mut(other) {
                *slot = latency.max(1);
            }
        }
    }

    /// Guesses at kind `wanted` from the `latency` of kind `known`. Too low a guess is safer than
    /// too high, since the window's trim makes up for it.
    fn guess(&self, wanted: usize, known: usize, latency: u32) -> u32 {
        let own_op = ((1 << SIZES) - 1) << (wanted / SIZES * SIZES);
        if wanted / SIZES != known / SIZES && self.sampled & own_op != 0 {
            return self.of_kind(wanted);
        }
        // A smaller command is as slow on a wide drive, and faster in proportion on a narrow one.
        let halvings = (known % SIZES).saturating_sub(wanted % SIZES);
        latency >> halvings.div_ceil(2)
    }
}

/// Whether a probe is on, and when the next may be.
#[derive(Default)]
pub(super) struct Probe {
    started: u64,
    first_sample: u64,
    /// While one is on, when to give up: a lost command keeps the drive from running empty.
    pub(super) give_up_at: Option<u64>,
    samples: u8,
    /// Those of them that took much longer than expected.
    slow_samples: u8,
    /// When earlier probes are paid for.
    paid_until: u64,
    last_length: u64,
}

impl Probe {
    /// Whether another can be afforded. Up to three may follow each other closely.
    pub(super) fn is_affordable(&self, now: u64) -> bool {
        self.paid_until.saturating_sub(now) <= self.last_length.saturating_mul(2 * RARITY)
    }

    /// Whether the last one is so long ago that another is due without cause.
    pub(super) fn is_stale(&self, now: u64) -> bool {
        now.saturating_sub(self.started) / ROUTINE_RARITY > self.last_length
    }

    /// Starts a probe of a drive whose commands now take `latency`, or 0 if that is unknown.
    pub(super) fn start(&mut self, now: u64, latency: u64) {
        // The longest queue is a few times the mean, and then come the samples.
        let patience = match latency {
            0 => SECOND,
            _ => latency
                .saturating_mul(8 + u64::from(SAMPLES))
                .clamp(10 * MILLISECOND, SECOND),
        };
        self.started = now;
        self.samples = 0;
        self.slow_samples = 0;
        self.give_up_at = Some(now.saturating_add(patience));
    }

    /// Whether the drive has slowed down by more than the last one's few samples could take in.
    pub(super) fn fell_short(&self) -> bool {
        self.samples >= 2 && self.slow_samples == self.samples
    }

    /// Counts a sample that was issued at `issued`, and was to take the `expected` time.
    pub(super) fn sampled(&mut self, now: u64, issued: u64, expected: u64) {
        if self.samples == 0 {
            self.first_sample = issued;
        }
        self.samples += 1;
        self.slow_samples += u8::from(now.saturating_sub(issued) / 5 > expected / 4);
        let late = self.samples >= 2 && now.saturating_sub(self.first_sample) >= SAMPLING_TIME;
        if self.samples >= SAMPLES || late {
            self.finish(now);
        }
    }

    pub(super) fn finish(&mut self, now: u64) {
        if let Some(give_up_at) = self.give_up_at.take() {
            self.last_length = now.min(give_up_at).saturating_sub(self.started);
            let price = self.last_length.saturating_mul(RARITY);
            // Long probes of a drive that was slower then are not held against it now.
            let debt = self
                .paid_until
                .saturating_sub(self.started)
                .min(price.saturating_mul(2));
            self.paid_until = self.started.saturating_add(debt).saturating_add(price);
        }
    }
}
