// SPDX-License-Identifier: GPL-2.0

//! Power states, and the autonomous transitions between them.

use crate::constants::entry::{bits, number};

pub(crate) struct PowerState {
    pub(crate) centiwatts: u16,
    pub(crate) entry_us: u32,
    pub(crate) exit_us: u32,
}

/// State 0 works; the others sleep, and exist only with `controller.apst`.
pub(crate) const STATES: [PowerState; 3] = [
    PowerState {
        centiwatts: 800,
        entry_us: 0,
        exit_us: 0,
    },
    PowerState {
        centiwatts: 5,
        entry_us: 1000,
        exit_us: 1000,
    },
    PowerState {
        centiwatts: 1,
        entry_us: 5000,
        exit_us: 10_000,
    },
];

pub(crate) const TABLE_SIZE: usize = 256;

/// The idle time in nanoseconds after which a table sends the drive on from `state`, and where to.
pub(crate) fn transition(table: &[u8], state: usize) -> Option<(u64, usize)> {
    let entry = number(table.get(8 * state..8 * state + 4)?) as u32;
    let idle_ms = u64::from(bits(entry, 8, 24));
    (idle_ms > 0).then_some((idle_ms * 1_000_000, bits(entry, 3, 5) as usize))
}

#[derive(Default)]
pub(crate) struct Power {
    pub(crate) autonomous: bool,
    /// As the host gave it. It names only states that exist.
    pub(crate) table: Vec<u8>,
    state: usize,
    idle_since: u64,
    awake_at: u64,
}

impl Power {
    pub(crate) fn enter(&mut self, state: usize, now: u64) {
        self.state = state;
        self.busy_until(now);
    }

    pub(crate) fn state_at(&self, now: u64) -> usize {
        let (mut state, mut idle) = (self.state, now.saturating_sub(self.idle_since));
        while let Some((after, next)) = transition(&self.table, state) {
            if !self.autonomous || idle < after || next <= state {
                break;
            }
            (state, idle) = (next, idle - after);
        }
        state
    }

    /// Returns when the drive can start on a request that comes now.
    pub(super) fn wake(&mut self, now: u64) -> u64 {
        let exit_ns = 1000 * u64::from(STATES[self.state_at(now)].exit_us);
        self.state = 0;
        self.awake_at = self.awake_at.max(now + exit_ns);
        self.awake_at
    }

    pub(super) fn busy_until(&mut self, time: u64) {
        self.idle_since = self.idle_since.max(time);
    }
}
