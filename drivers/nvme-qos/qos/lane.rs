// SPDX-License-Identifier: GPL-2.0

//! All that the scheduler keeps for one class.

use super::{
    cap::Cap,
    io::{ClassStats, Io, Ticket},
    math::MICROSECOND,
    parking::Backlog,
    rotation::Rotation,
};

/// One class.
#[derive(Default)]
pub(super) struct Lane {
    pub(super) rotation: Rotation,
    pub(super) backlog: Backlog,
    pub(super) bps: Cap,
    pub(super) iops: Cap,
    /// Its bytes in the drive.
    pub(super) load: u64,
    /// Its commands in the drive that went out of turn.
    pub(super) express: u32,
    /// When its next discard or write of zeroes may go.
    pub(super) erases_ready_at: u64,
    /// When a read or write of it last completed.
    pub(super) moved_data_at: u64,
    waited: u64,
    wait_ns: u64,
    scheduled: u64,
    drive_ns: u64,
    over_target: u64,
}

impl Lane {
    /// Whether it has nothing waiting and nothing in the drive.
    pub(super) fn is_idle(&self) -> bool {
        self.load == 0 && self.backlog.busy_seats == 0
    }

    /// When the caps let the next request go.
    #[inline]
    pub(super) fn ready_at(&self) -> u64 {
        self.bps.ready_at().max(self.iops.ready_at())
    }

    /// Counts a request that was held until `now`.
    #[inline]
    pub(super) fn count_wait(&mut self, now: u64, io: &Io) {
        self.waited = self.waited.wrapping_add(1);
        self.wait_ns = self.wait_ns.wrapping_add(now.saturating_sub(io.arrived));
    }

    /// Counts a command that was in the drive for `latency`.
    #[inline]
    pub(super) fn count_completion(&mut self, ticket: &Ticket, latency: u64, target: u64) {
        self.scheduled = self.scheduled.wrapping_add(1);
        self.drive_ns = self.drive_ns.wrapping_add(latency);
        let total = || latency.saturating_add(u64::from(ticket.waited_us) * MICROSECOND);
        if target != 0 && total() > target && !ticket.is(Ticket::SLICE) {
            self.over_target = self.over_target.wrapping_add(1);
        }
    }

    pub(super) fn stats(&self, target_unmet: bool) -> ClassStats {
        ClassStats {
            held: self.backlog.requests().into(),
            waited: self.waited,
            wait_ns: self.wait_ns,
            scheduled: self.scheduled,
            drive_ns: self.drive_ns,
            over_target: self.over_target,
            target_unmet: target_unmet.into(),
        }
    }
}
