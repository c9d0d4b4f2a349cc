// SPDX-License-Identifier: GPL-2.0

//! What the drive did over a stretch long enough to average over.

use super::{
    credit::Standing,
    io::{Op, Ticket},
    math::{add, scale, MICROSECOND, MILLISECOND},
};

/// Fewer completions than this make too noisy a rate.
const MIN_COMMANDS: u64 = 48;

/// Keeps the divisions at the end of an epoch off the cost of a request.
const MIN_LENGTH: u64 = MILLISECOND;

/// A slow drive ends an epoch after this long, with whatever it has.
const LONG: u64 = 200 * MILLISECOND;

/// The reads, or the writes, of an epoch.
#[derive(Clone, Copy, Default)]
pub(super) struct Flow {
    pub(super) bytes: u64,
    pub(super) commands: u32,
    /// Those of them that met no queue in the drive.
    pub(super) unqueued: u32,
}

impl Flow {
    fn merge(&mut self, other: &Self) {
        add(&mut self.bytes, other.bytes);
        self.commands = self.commands.wrapping_add(other.commands);
        self.unqueued = self.unqueued.wrapping_add(other.unqueued);
    }
}

/// Sums over the reads and writes that completed since `start`.
#[derive(Clone, Copy, Default)]
pub(super) struct Epoch {
    pub(super) start: u64,
    /// For how long the drive was empty.
    pub(super) idle: u64,
    /// For how long commands without data kept it from other work.
    pub(super) stolen: u64,
    pub(super) commands: u64,
    pub(super) latency: u64,
    /// The latency of the commands of tenants that lag behind their share.
    pub(super) lagging_latency: u64,
    /// The same with each weighed by its size, in bytes times microseconds.
    pub(super) lagging_volume: u64,
    /// The latency of the commands whose unloaded latency is a guess.
    pub(super) guessed_latency: u64,
    /// What `latency` would have been without load.
    pub(super) unloaded_latency: u64,
    pub(super) reads: Flow,
    pub(super) writes: Flow,
    /// A request had to wait for the window.
    pub(super) window_full: bool,
    /// A request had to wait for the sake of a latency target.
    pub(super) guarded: bool,
    /// The drive is still filling up after a probe.
    pub(super) follows_probe: bool,
    /// The last probe found the drive slower than it was known to be.
    pub(super) has_slowed: bool,
    /// The most credit that a tenant was seen to leave unused.
    pub(super) standing: Standing,
    /// The least usual depth of a tenant that lost credit.
    pub(super) least_depth: Option<u16>,
    /// Requests of lagging tenants, and the sum of the usual depth of their tenants.
    pub(super) lagging_requests: u32,
    pub(super) lagging_depths: u32,
}

impl Epoch {
    pub(super) fn starting(now: u64) -> Self {
        Self {
            start: now,
            ..Self::default()
        }
    }

    #[inline]
    pub(super) fn record(
        &mut self,
        ticket: &Ticket,
        latency: u64,
        (unloaded, guessed): (u64, bool),
    ) {
        let flow = if ticket.op == Op::Read {
            &mut self.reads
        } else {
            &mut self.writes
        };
        add(&mut flow.bytes, ticket.load.into());
        add(&mut self.commands, 1);
        add(&mut self.latency, latency);
        if ticket.is(Ticket::LAGGING) {
            add(&mut self.lagging_latency, latency);
            add(
                &mut self.lagging_volume,
                (latency / MICROSECOND).saturating_mul(ticket.load.into()),
            );
        }
        // Much faster than unloaded is a cache hit, which says nothing about the dies.
        let unqueued = latency.abs_diff(unloaded) < unloaded / 2;
        flow.commands = flow.commands.wrapping_add(1);
        flow.unqueued = flow.unqueued.wrapping_add(unqueued.into());
        add(&mut self.unloaded_latency, unloaded);
        if guessed {
            add(&mut self.guessed_latency, latency);
        }
    }

    /// Adds what a desk has recorded.
    pub(super) fn merge(&mut self, other: &Self) {
        self.reads.merge(&other.reads);
        self.writes.merge(&other.writes);
        add(&mut self.commands, other.commands);
        add(&mut self.latency, other.latency);
        add(&mut self.guessed_latency, other.guessed_latency);
        add(&mut self.unloaded_latency, other.unloaded_latency);
        self.window_full |= other.window_full;
    }

    /// Notes how a tenant stood that had nothing held, and usually `depth` commands in the drive.
    #[inline]
    pub(super) fn saw(&mut self, standing: Standing, depth: u16) {
        self.standing = self.standing.max(standing);
        if standing >= Standing::Lagging {
            self.lagging_requests = self.lagging_requests.saturating_add(1);
            self.lagging_depths = self.lagging_depths.saturating_add(u32::from(depth) + 1);
        }
        if standing == Standing::Shallow {
            self.least_depth = Some(depth.min(self.least_depth.unwrap_or(u16::MAX)));
        }
    }

    /// Whether it is long enough, with `in_flight` commands in the drive.
    #[inline]
    pub(super) fn is_over(&self, now: u64, in_flight: u32) -> bool {
        let length = now.wrapping_sub(self.start);
        length >= MIN_LENGTH
            && self.commands > in_flight.into()
            && (self.commands >= MIN_COMMANDS || length >= LONG)
    }

    pub(super) fn bytes(&self) -> u64 {
        self.reads.bytes.saturating_add(self.writes.bytes)
    }

    /// The percentage of commands that met no queue. Reads count if there are enough of them,
    /// since a write cache answers at once however busy the dies are.
    pub(super) fn unqueued_percent(&self) -> u64 {
        let enough_reads =
            self.reads.commands >= self.writes.commands / 16 && self.reads.commands != 0;
        let flow = if enough_reads {
            self.reads
        } else {
            self.writes
        };
        scale(flow.unqueued.into(), 100, flow.commands.into())
    }

    /// Whether every command met a queue. A handful of reads may all do so by chance.
    pub(super) fn all_queued(&self) -> bool {
        self.reads.unqueued == 0 && (self.reads.commands >= 16 || self.writes.unqueued == 0)
    }

    /// What the reads would have come to, had nothing held up a few of them for very long.
    ///
    /// Where commands only queue behind each other, latency grows as the fraction that meets no
    /// queue shrinks, and their product stays under 1.5. Garbage collection breaks that.
    pub(super) fn undisturbed_read_bytes(&self) -> u64 {
        let unqueued = scale(self.reads.bytes, self.unqueued_percent(), 150);
        scale(unqueued, self.latency, self.unloaded_latency).max(self.reads.bytes)
    }
}
