// SPDX-License-Identifier: GPL-2.0

//! What a flush, a discard or a write of zeroes costs.
//!
//! Their size does not tell: one drive discards a gigabyte in no time, and the next stops for a
//! second. So each is charged when it completes, for the reading and writing that the drive would
//! have done meanwhile and did not.

use super::{
    io::{Io, Op, Ticket},
    math::{add, blend, narrow, scale, PAGE},
};

/// The usual rate is a mean over about this many commands.
const MEMORY: u32 = 4096;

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
    fn recent(&mut self, op: Op) -> &mut u32 {
        let [flush, discard, zeroes] = &mut self.recent;
        match op {
            Op::Discard => discard,
            Op::WriteZeroes => zeroes,
            _ => flush,
        }
    }

    /// How much of the window `io` takes: what its like cost, or at first its size.
    pub(super) fn load(&mut self, io: &Io) -> u32 {
        match *self.recent(io.op) {
            0 => io.bytes.max(PAGE),
            recent => recent.max(PAGE),
        }
    }

    /// Counts a command in, and returns the odometer.
    pub(super) fn issue(&mut self) -> u32 {
        self.in_flight = self.in_flight.saturating_add(1);
        self.odometer
    }

    /// Counts a completed read or write.
    #[inline]
    pub(super) fn data_moved(&mut self, now: u64, ticket: &Ticket) {
        self.odometer = self.odometer.wrapping_add(ticket.load / PAGE);
        if self.in_flight != 0 {
            return;
        }
        add(
            &mut self.usual_time,
            now.saturating_sub(self.counted_until.max(ticket.issued)),
        );
        add(&mut self.usual_bytes, ticket.load.into());
        self.counted_until = now;
        self.usual_commands += 1;
        if self.usual_commands == MEMORY {
            self.usual_commands /= 2;
            self.usual_time /= 2;
            self.usual_bytes /= 2;
        }
    }

    /// Counts a command out, and returns the bytes that it displaced.
    ///
    /// `unloaded` is the latency of one small command, to go by until the usual rate is known.
    pub(super) fn complete(
        &mut self,
        now: u64,
        ticket: &Ticket,
        measured: bool,
        unloaded: u64,
    ) -> u32 {
        let company = self.in_flight.max(1);
        self.in_flight = company - 1;
        self.counted_until = now;
        let latency = now.saturating_sub(ticket.issued);
        let usual = match (self.usual_time, unloaded) {
            _ if !measured => return 0,
            (0, 0) => ticket.load.into(),
            (0, _) => scale(latency, PAGE.into(), unloaded),
            (time, _) => scale(latency, self.usual_bytes, time),
        };
        let moved = u64::from(self.odometer.wrapping_sub(ticket.mark)) * u64::from(PAGE);
        let displaced = usual.saturating_sub(moved) / u64::from(company);
        let recent = self.recent(ticket.op);
        let weight = if *recent == 0 { 1 } else { 4 };
        *recent = narrow(blend((*recent).into(), displaced, weight)).max(1);
        narrow(displaced)
    }
}
