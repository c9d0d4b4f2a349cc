// SPDX-License-Identifier: GPL-2.0

//! What a flush, a discard or a write of zeroes costs.
//!
//! Their size does not tell: one drive discards a gigabyte in no time, and the next stops for a
//! second. So each is charged what its like cost lately, and on completion that is corrected to
//! the reading and writing that the drive would have done meanwhile and did not.

use super::{
    epoch::Epoch,
    io::{Io, Op, Ticket},
    math::{add, blend, narrow, scale, PAGE},
};

/// The usual rate is a mean over about this many commands.
const MEMORY: u32 = 4096;

/// The first of its kind is charged its size up to this, which fills most windows.
const FIRST_ESTIMATE: u32 = 1 << 20;

/// Watches how fast data moves while no command without data is in the drive.
#[derive(Default)]
pub(super) struct Dataless {
    in_flight: u32,
    /// Pages read and written, wrapping.
    odometer: u32,
    /// Up to when `usual_time` is counted.
    counted_until: u64,
    usual_time: u64,
    usual_bytes: u64,
    usual_commands: u32,
    /// What a flush, a discard and a write of zeroes have cost lately, or 0.
    recent: [u32; 3],
}

impl Dataless {
    fn kind(op: Op) -> usize {
        match op {
            Op::Discard => 1,
            Op::WriteZeroes => 2,
            _ => 0,
        }
    }

    /// What `io` is likely to cost, in bytes read.
    pub(super) fn estimate(&self, io: &Io) -> u32 {
        let recent = self
            .recent
            .get(Self::kind(io.op))
            .filter(|&&cost| cost != 0);
        recent
            .map_or(io.bytes.min(FIRST_ESTIMATE), |&cost| cost)
            .max(PAGE)
    }

    /// Counts a command in, and returns the odometer.
    pub(super) fn issue(&mut self) -> u32 {
        self.in_flight = self.in_flight.saturating_add(1);
        self.odometer
    }

    /// Counts a completed read or write.
    #[inline]
    pub(super) fn data_moved(&mut self, now: u64, ticket: &Ticket) {
        self.count(now, ticket.issued, ticket.load, 1);
    }

    /// Counts what a desk has completed, with the drive never empty.
    pub(super) fn leases_moved(&mut self, now: u64, epoch: &Epoch) {
        if epoch.commands != 0 {
            self.count(now, 0, narrow(epoch.bytes()), narrow(epoch.commands));
        }
    }

    #[inline]
    fn count(&mut self, now: u64, issued: u64, load: u32, commands: u32) {
        self.odometer = self.odometer.wrapping_add(load / PAGE);
        if self.in_flight != 0 {
            return;
        }
        add(
            &mut self.usual_time,
            now.saturating_sub(self.counted_until.max(issued)),
        );
        add(&mut self.usual_bytes, load.into());
        self.counted_until = now;
        self.usual_commands = self.usual_commands.wrapping_add(commands);
        if self.usual_commands >= MEMORY {
            self.usual_commands /= 2;
            self.usual_time /= 2;
            self.usual_bytes /= 2;
        }
    }

    /// How long the drive usually takes over `bytes`.
    pub(super) fn usual_time_for(&self, bytes: u32) -> u64 {
        scale(bytes.into(), self.usual_time, self.usual_bytes)
    }

    /// Counts a command out, and returns the bytes that it displaced.
    ///
    /// `unloaded` is the latency of a small read, to go by until the usual rate is known.
    pub(super) fn complete(&mut self, now: u64, ticket: &Ticket, unloaded: u64) -> u32 {
        let company = self.in_flight.max(1);
        self.in_flight = company - 1;
        self.counted_until = now;
        let latency = now.saturating_sub(ticket.issued);
        let usual = match (self.usual_time, unloaded) {
            (0, 0) => ticket.load.into(),
            (0, _) => scale(latency, PAGE.into(), unloaded),
            (time, _) => scale(latency, self.usual_bytes, time),
        };
        let moved = u64::from(self.odometer.wrapping_sub(ticket.mark)) * u64::from(PAGE);
        narrow(scale(usual.saturating_sub(moved), 1, company.into()))
    }

    /// Notes what a command turned out to cost.
    pub(super) fn learn(&mut self, op: Op, cost: u32) {
        if let Some(recent) = self.recent.get_mut(Self::kind(op)) {
            let weight = if *recent == 0 { 1 } else { 4 };
            *recent = narrow(blend((*recent).into(), cost.into(), weight)).max(1);
        }
    }
}
