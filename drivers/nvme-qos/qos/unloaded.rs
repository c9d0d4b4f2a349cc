// SPDX-License-Identifier: GPL-2.0

//! How long commands take when the drive holds nothing else.
//!
//! The least latency seen will not do: a cache hit is faster than flash, and a drive with one
//! queue is never seen empty. So the scheduler probes. It lets the drive run empty, and issues a
//! few of the waiting commands one at a time.

use super::{
    io::{Op, Ticket},
    math::{add, blend, narrow, MILLISECOND, PAGE, SECOND},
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
#[derive(Default)]
pub(super) struct Unloaded {
    /// Reads and writes by size. 0 where unknown.
    latency: [[u32; SIZES]; 2],
    /// A bit for each kind that has had just one sample.
    unconfirmed: u32,
}

impl Unloaded {
    #[inline]
    fn kind(ticket: &Ticket) -> (usize, usize) {
        let size = (ticket.load / PAGE).checked_ilog2().unwrap_or(0) as usize;
        ((ticket.op == Op::Write).into(), size.min(SIZES - 1))
    }

    /// The unloaded latency of a read or write like this one.
    #[inline]
    pub(super) fn of(&self, ticket: &Ticket) -> Option<u64> {
        let (op, size) = Self::kind(ticket);
        let latency = *self.latency.get(op)?.get(size)?;
        (latency != 0).then_some(latency.into())
    }

    /// That of the smallest reads known, or failing those of the smallest writes, or 0.
    pub(super) fn least(&self) -> u64 {
        let mut kinds = self.latency.iter().flatten();
        kinds
            .find(|&&known| known != 0)
            .map_or(0, |&known| known.into())
    }

    pub(super) fn learn(&mut self, ticket: &Ticket, sample: u64) {
        let (op, size) = Self::kind(ticket);
        let Some(known) = self.latency.get_mut(op).and_then(|op| op.get_mut(size)) else {
            return;
        };
        let (old, bit) = (u64::from(*known), 1 << (op * SIZES + size));
        // A stall of the host or the drive can make any one sample far too long.
        let new = if old == 0 {
            self.unconfirmed |= bit;
            sample
        } else if self.unconfirmed & bit != 0 {
            self.unconfirmed &= !bit;
            sample.min(old)
        } else {
            blend(old, sample.min(3 * old), 4)
        };
        *known = narrow(new).max(1);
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
        self.give_up_at = Some(now.saturating_add(patience));
    }

    /// Counts a sample that was issued at `issued`.
    pub(super) fn sampled(&mut self, now: u64, issued: u64) {
        if self.samples == 0 {
            self.first_sample = issued;
        }
        self.samples += 1;
        let late = self.samples >= 2 && now.saturating_sub(self.first_sample) >= SAMPLING_TIME;
        if self.samples >= SAMPLES || late {
            self.finish(now);
        }
    }

    pub(super) fn finish(&mut self, now: u64) {
        if let Some(give_up_at) = self.give_up_at.take() {
            self.last_length = now.min(give_up_at).saturating_sub(self.started);
            self.paid_until = self.paid_until.max(self.started);
            add(
                &mut self.paid_until,
                self.last_length.saturating_mul(RARITY),
            );
        }
    }
}
