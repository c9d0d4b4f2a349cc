// SPDX-License-Identifier: GPL-2.0

//! The commands and the bytes a second that saturate the drive.
//!
//! Flash is limited by bytes, and no command costs less than a page. A cloud disk or a slow controller
//! is limited by commands too, and all commands cost the same up to the size at which the limits meet.
//! The window, the charges and the model then count a smaller command as one of that *least size*.

use super::super::{
    math::{blend, power_of_two, scale, ONE, PAGE, SECOND},
    usage::{Traffic, Usage},
};
use core::mem;

/// The least size where bytes have not been seen to cost anything.
const LARGEST: u64 = 1 << 20;

/// A measurement takes a turn, and at least this many commands.
const COMMANDS: u64 = 12;

/// Commands are the limit if small ones saturate the drive at under one part in so many of the bytes
/// that large ones have moved. Flash that serves a mix badly does not lose as much.
const PARTS: u64 = 3;

/// That takes so many measurements in a row. A stall of the host may spoil one.
const CONVINCING: u8 = 3;

/// All are for a second.
#[derive(Clone, Copy, Default)]
struct Rates {
    commands: u64,
    moved: u64,
    /// As `moved`, but with written bytes times their cost.
    bytes: u64,
}

impl Rates {
    fn size(&self) -> u64 {
        scale(self.moved, 1, self.commands)
    }
}

#[derive(Default)]
pub(super) struct Saturation {
    /// They are 0 until the drive has been saturated.
    most: Rates,
    /// The mean size of the commands that have moved the most.
    large: u64,
    /// Large commands have come at a lower rate than small ones, so bytes have a limit of their own.
    has_met_bytes: bool,
    /// The least size, or 0 for a page.
    size: u64,
    /// The last measurement, and how many in a row have shown that commands are the limit.
    last: Rates,
    count: u8,
    /// The one that is under way.
    time: u64,
    traffic: [Traffic; 2],
}

impl Saturation {
    pub(super) fn least_size(&self) -> u64 {
        self.size.max(PAGE.into())
    }

    /// Whether commands count as more than a page.
    pub(super) fn counts_commands(&self) -> bool {
        self.size > PAGE.into()
    }

    /// Forgets them, unless they have shown that commands are the only limit.
    pub(super) fn doubt(&mut self) {
        if self.has_met_bytes || !self.counts_commands() {
            *self = Self::default();
        }
    }

    /// The most bytes a second, as the model counts them.
    pub(super) fn rate(&self) -> Option<u64> {
        let in_commands = self.most.commands.saturating_mul(self.least_size());
        (in_commands != 0).then(|| self.most.bytes.max(in_commands))
    }

    /// The most commands a second, if for all that is known their size does not matter.
    pub(super) fn of_commands_only(&self) -> Option<u64> {
        Some(self.most.commands).filter(|&most| most != 0 && !self.has_met_bytes)
    }

    /// Learns from a period. A written byte costs `write_cost` 256ths of a read one.
    pub(super) fn learn(&mut self, usage: &Usage, period: u64, turn: u64, write_cost: u64) {
        let ([reads, writes], [more_reads, more_writes]) = (self.traffic, usage.traffic());
        let (reads, writes) = (reads.plus(more_reads), writes.plus(more_writes));
        let (all, time) = (reads.plus(writes), self.time.saturating_add(period));
        if all.commands < COMMANDS || time < turn - turn / 8 {
            (self.time, self.traffic) = (time, [reads, writes]);
            return;
        }
        (self.time, self.traffic) = Default::default();
        let written = scale(writes.moved, write_cost, ONE);
        let rates = Rates {
            commands: scale(all.commands, SECOND, time),
            moved: scale(all.moved, SECOND, time),
            bytes: scale(reads.moved.saturating_add(written), SECOND, time),
        };
        let last = mem::replace(&mut self.last, rates);
        self.raise(rates, last);
        if all.saturates(time) {
            self.lower(rates);
        }

        let most = self.most;
        let is_shown = all.saturates(time)
            && rates.commands.abs_diff(most.commands) <= most.commands / 8
            && rates.bytes < most.moved / PARTS
            && rates.size() < self.large / 2;
        self.count = u8::from(is_shown) * self.count.saturating_add(1);
        let commands = rates.commands.max(last.commands);
        // A burst may have shown far more bytes than the drive sustains.
        let part = if commands < most.commands / 4 { 8 } else { 2 };
        self.has_met_bytes |= all.time_in_drive() / 3 >= time / 2
            && commands < most.commands - most.commands / 4
            && rates.bytes > most.bytes / part;
        let size = match self.has_met_bytes {
            true => scale(most.bytes, 1, most.commands).min(LARGEST),
            false => LARGEST,
        };
        let nearest = power_of_two(size + size / 3);
        if self.count >= CONVINCING && nearest > self.size || size < self.size - self.size / 3 {
            self.size = nearest;
        }
    }

    /// Follows what the drive has done twice in a row, as a full token bucket lets a burst pass.
    fn raise(&mut self, rates: Rates, last: Rates) {
        let most = &mut self.most;
        let commands = rates.commands.min(last.commands);
        if commands > most.commands {
            let commands = commands.min(most.commands.saturating_mul(2));
            most.commands = blend(most.commands, commands, 8);
        }
        if rates.commands.max(last.commands) / 5 <= most.commands / 4 {
            most.bytes = most.bytes.max(rates.bytes.min(last.bytes));
            if rates.moved.min(last.moved) > most.moved {
                (most.moved, self.large) = (rates.moved.min(last.moved), rates.size());
            }
        }
    }

    /// A saturated drive has met the limit that it is nearer to.
    fn lower(&mut self, rates: Rates) {
        let most = &mut self.most;
        if most.commands == 0 {
            (*most, self.large) = (rates, rates.size());
        }
        match scale(rates.commands, most.bytes, most.commands) >= rates.bytes {
            true => most.commands = blend(most.commands, rates.commands, 2),
            // What is far above it was a burst, and would soon pass for what large commands can do.
            false if rates.bytes < most.bytes / 2 => most.bytes = rates.bytes.max(most.bytes / 4),
            false => most.bytes = blend(most.bytes, rates.bytes, 4),
        }
        most.moved = most.moved.min(most.bytes);
    }
}
