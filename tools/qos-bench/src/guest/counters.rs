// SPDX-License-Identifier: GPL-2.0

//! What the drive and the guest's CPUs have done so far.

use anyhow::{Context, Result};
use serde::Deserialize;
use std::{
    fs::{self, File},
    io::{BufRead, BufReader, Write},
    time::Instant,
};

/// `ssd-emu` counts the bytes of a namespace in so many slices.
pub const SLICES: u64 = 16;

/// The unit of `/proc/stat`.
const TICKS_A_SECOND: f64 = 100.0;

/// The reply of `ssd-emu` to `stats`. Its times are the host's.
#[derive(Deserialize)]
pub struct DriveStats {
    time_ns: u64,
    dies: u64,
    die_busy_ns: u64,
    namespaces: [Namespace; 1],
}

#[derive(Deserialize)]
struct Namespace {
    slice_bytes: [u64; SLICES as usize],
}

impl DriveStats {
    /// The bytes a second in `slice`.
    pub fn rate_since(&self, before: &Self, slice: usize) -> f64 {
        let bytes = |stats: &Self| stats.namespaces[0].slice_bytes[slice];
        (bytes(self) - bytes(before)) as f64 * 1e9 / (self.time_ns - before.time_ns) as f64
    }

    pub fn nanoseconds_since(&self, before: &Self) -> u64 {
        self.time_ns - before.time_ns
    }

    pub fn busy_since(&self, before: &Self) -> f64 {
        let time = self.dies * (self.time_ns - before.time_ns);
        (self.die_busy_ns - before.die_busy_ns) as f64 / time as f64
    }
}

/// The node of the port to the emulator's control socket.
pub fn port() -> Result<String> {
    let port = fs::read_to_string("/run/port-drive0");
    let port =
        port.context("this runs only in a guest of tools/vm/run whose drive 0 is an ssd-emu")?;
    Ok(port.trim().into())
}

/// For how many ticks each CPU of `/proc/stat` has been idle, waiting for I/O or not.
fn idle_ticks(stat: &str) -> Vec<f64> {
    let cpus = stat
        .lines()
        .skip(1)
        .take_while(|line| line.starts_with("cpu"));
    let idle = |line: &str| {
        let fields = line.split_whitespace().skip(4).take(2);
        fields.filter_map(|ticks| ticks.parse::<f64>().ok()).sum()
    };
    cpus.map(idle).collect()
}

pub struct Counters {
    pub drive: DriveStats,
    idle_ticks: Vec<f64>,
    time: Instant,
}

impl Counters {
    pub fn read() -> Result<Self> {
        let mut port = File::options().read(true).write(true).open(port()?)?;
        port.write_all(b"stats\n")?;
        let mut reply = String::new();
        BufReader::new(port).read_line(&mut reply)?;
        Ok(Self {
            drive: serde_json::from_str(&reply).context("the drive's statistics")?,
            idle_ticks: idle_ticks(&fs::read_to_string("/proc/stat")?),
            time: Instant::now(),
        })
    }

    /// The fraction of the time that the busiest CPU was in use.
    pub fn busiest_cpu_since(&self, before: &Self) -> f64 {
        let ticks = (self.time - before.time).as_secs_f64() * TICKS_A_SECOND;
        let cpus = self.idle_ticks.iter().zip(&before.idle_ticks);
        cpus.map(|(now, then)| 1.0 - (now - then) / ticks)
            .fold(0.0, f64::max)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn waiting_for_the_drive_is_idle_time() {
        let stat = "cpu  9 9 9 37 44 9\ncpu0 1 2 3 30 40 5\ncpu1 1 2 3 7 4 5\nintr 1 2 3 4 5 6\n";
        assert_eq!(super::idle_ticks(stat), [70.0, 11.0]);
    }
}
