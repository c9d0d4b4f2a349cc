// SPDX-License-Identifier: GPL-2.0

//! Slows the flash down while it runs, for a guest whose CPUs cannot keep it busy.

use ssd_model::{Drive, Request, Stats};

/// The most that the flash can be slowed down by.
const SLOWEST: u64 = 1000;

/// The readings of one clock when the pace last changed.
#[derive(Default)]
struct Origin {
    time: u64,
    die_busy_ns: u64,
}

/// The timing model, on a clock of its own that runs `factor` times slower than the drive's.
pub(crate) struct PacedFlash {
    model: Drive,
    factor: u64,
    outer: Origin,
    inner: Origin,
}

impl PacedFlash {
    pub(super) fn new(model: Drive) -> Self {
        Self {
            model,
            factor: 1,
            outer: Origin::default(),
            inner: Origin::default(),
        }
    }

    pub(crate) fn dies(&self) -> u32 {
        self.model.dies()
    }

    fn inner_time(&self, now: u64) -> u64 {
        self.inner.time + (now - self.outer.time) / self.factor
    }

    /// As [`Drive::submit`].
    pub(super) fn submit(&mut self, now: u64, request: Request) -> u64 {
        let start = self.inner_time(now);
        now + (self.model.submit(start, request) - start) * self.factor
    }

    /// As [`Drive::stats`].
    pub(crate) fn stats(&mut self, now: u64) -> Stats {
        let stats = self.model.stats(self.inner_time(now));
        let busy_since = stats.die_busy_ns.saturating_sub(self.inner.die_busy_ns);
        Stats {
            die_busy_ns: self.outer.die_busy_ns + busy_since * self.factor,
            ..stats
        }
    }

    /// Commands that were already fetched keep their completion times.
    pub(super) fn slow_down(&mut self, now: u64, factor: u64) -> Result<(), String> {
        if !(1..=SLOWEST).contains(&factor) {
            return Err(format!("factor must be 1 to {SLOWEST}, not {factor}"));
        }
        let (outer_busy, time) = (self.stats(now).die_busy_ns, self.inner_time(now));
        self.inner = Origin {
            time,
            die_busy_ns: self.model.stats(time).die_busy_ns,
        };
        self.outer = Origin {
            time: now,
            die_busy_ns: outer_busy,
        };
        self.factor = factor;
        Ok(())
    }
}
