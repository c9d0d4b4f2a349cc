// SPDX-License-Identifier: GPL-2.0

//! Measures a row in a dilated guest, on its drive 0.

mod counters;
mod load;
mod tenants;

use crate::case::{drive_named, guest_ns, BASELINE, OURS};
use anyhow::{Context, Result};
use counters::Counters;
use qos_sim::{
    drives::Drive,
    judge::{Row, Sample},
    Job, SECOND,
};
use serde::{Deserialize, Serialize};
use std::{fs, path::Path, thread::sleep, time::Duration};
use tenants::{Priority, Tenants};

pub use counters::DriveStats;

/// How long the tenants run before they are measured, in base latencies.
const RAMP: u64 = 1500;
/// How long they are measured.
const WINDOW: u64 = 3000;
/// The ramp and the window with no scheduler, which has nothing to learn and takes no turns.
const BASELINE_TIMES: (u64, u64) = (250, 1500);

/// Dirty pages are written back as a row ends, so a limit that is a part of the memory would
/// take minutes. This much still keeps writeback going without a break.
const DIRTY_MIB: u64 = 32;

/// A CPU that is this busy is the bottleneck for some of the time.
pub const MOST_CPU: f64 = 0.85;

/// What a machine or the simulator reports of a row.
#[derive(Default, Serialize, Deserialize)]
pub struct Measured {
    #[serde(flatten)]
    pub sample: Sample,
    /// The fraction of the time that the guest's busiest CPU was in use.
    pub cpu: f64,
}

impl Measured {
    /// A baseline, which has only rates.
    pub fn of_rates(rates: Vec<f64>, cpu: f64) -> Self {
        let sample = Sample {
            rates,
            ..Sample::default()
        };
        Self { sample, cpu }
    }
}

pub fn row_named(row: &str) -> Result<Row> {
    Row::named(row).with_context(|| format!("no row '{row}'"))
}

fn write(path: impl AsRef<Path>, value: impl ToString) -> Result<()> {
    let (path, value) = (path.as_ref(), value.to_string());
    fs::write(path, &value).with_context(|| format!("cannot write '{value}' to {}", path.display()))
}

/// A row on a drive.
struct Trial {
    row: Row,
    drive: Drive,
    base_ns: u64,
    jobs: Vec<Job>,
}

impl Trial {
    fn new(drive: &str, row: &str) -> Result<Self> {
        let (row, drive) = (row_named(row)?, drive_named(drive)?);
        let base_ns = guest_ns(&drive, drive.base_ns);
        Ok(Self {
            jobs: row.jobs(&drive, base_ns),
            row,
            drive,
            base_ns,
        })
    }

    /// Gives iocost the drive's exact model: pages a second, whatever the size and the order.
    fn configure_iocost(&self, disk: &str, qos: &str) -> Result<()> {
        let flash = self.drive.profile().flash;
        let pages = |lower: u64, upper: u64| {
            let mean_ns = (lower + upper.max(lower)) / 2;
            u64::from(self.drive.width()) * SECOND / guest_ns(&self.drive, mean_ns)
        };
        let device = fs::read_to_string(format!("/sys/block/{disk}/dev"))?;
        let mut model = format!("{} ctrl=user model=linear", device.trim());
        for (op, rate) in [
            ('r', pages(flash.read_ns, flash.upper_read_ns)),
            ('w', pages(flash.program_ns, flash.upper_program_ns)),
        ] {
            let bps = rate * flash.page_size;
            model += &format!(" {op}bps={bps} {op}seqiops={rate} {op}randiops={rate}");
        }
        write("/sys/fs/cgroup/io.cost.model", model)?;
        let qos = format!("{} enable=1 ctrl=user {qos}", device.trim());
        write("/sys/fs/cgroup/io.cost.qos", qos)
    }

    /// Applies the row's settings, and returns how `contender` learns of priorities.
    fn configure(&self, contender: &str, disk: &str) -> Result<Priority> {
        let target_us = self.row.target_us(self.base_ns);
        match (contender, target_us) {
            (OURS, _) => {
                let qos = Path::new("/sys/block").join(disk).join("device/qos");
                if let Some(policy) = self.row.policy() {
                    write(qos.join("policy"), policy)?;
                }
                if let Some(target) = target_us {
                    write(qos.join("high/latency_target_us"), target)?;
                }
                return Ok(Priority::Ionice);
            }
            ("bfq-weight", _) => return Ok(Priority::Cgroup("io.bfq.weight")),
            ("iocost-free", Some(target)) => {
                self.configure_iocost(disk, &format!("rpct=99 rlat={target} min=70 max=95"))?;
            }
            ("iocost", _) => self.configure_iocost(disk, "min=95 max=95")?,
            _ => return Ok(Priority::Ionice),
        }
        Ok(Priority::Cgroup("io.weight"))
    }

    /// Runs the jobs with these numbers, and measures all over one window.
    fn run(
        &self,
        jobs: &[usize],
        disk: &str,
        priority: Priority,
        times: (u64, u64),
    ) -> Result<Measured> {
        let [ramp, window] = [times.0, times.1].map(|n| Duration::from_nanos(n * self.base_ns));
        let mut tenants = Tenants::start(self, jobs, disk, priority)?;
        sleep(ramp);
        tenants.begin_window()?;
        let before = Counters::read()?;
        sleep(window);
        let after = Counters::read()?;
        let p99_ns = tenants.stop()?;

        let rate = |&job: &usize| after.drive.rate_since(&before.drive, job);
        Ok(Measured {
            sample: Sample {
                rates: jobs.iter().map(rate).collect(),
                busy: after.drive.busy_since(&before.drive),
                p99: p99_ns.map(|ns| ns as f64 / self.base_ns as f64),
            },
            cpu: after.busiest_cpu_since(&before),
        })
    }

    fn run_baseline(&self, disk: &str) -> Result<Measured> {
        let (mut rates, mut cpu) = (Vec::new(), 0.0);
        for jobs in self.row.baseline_runs() {
            let measured = self.run(&jobs, disk, Priority::Ionice, BASELINE_TIMES)?;
            rates.extend(measured.sample.rates);
            cpu = measured.cpu.max(cpu);
        }
        Ok(Measured::of_rates(rates, cpu))
    }
}

/// Prints a [`Measured`].
pub fn measure(drive: &str, contender: &str, row: &str, disk: &str) -> Result<()> {
    let trial = Trial::new(drive, row)?;
    // This overwrites the disk, so it must fail anywhere but in the test machine.
    Counters::read()?;
    write("/proc/sys/vm/dirty_bytes", DIRTY_MIB << 20)?;
    write("/proc/sys/vm/dirty_background_bytes", (DIRTY_MIB << 20) / 4)?;
    let measured = if contender == BASELINE {
        trial.run_baseline(disk)?
    } else {
        let jobs: Vec<usize> = (0..trial.jobs.len()).collect();
        let times = match contender {
            // It serves one tenant for up to 125 ms at a time.
            "bfq" | "bfq-weight" => (RAMP, 2 * WINDOW),
            // It hands on what a tenant does not use only every 250 ms.
            "iocost" | "iocost-free" => (4 * RAMP, WINDOW),
            _ => (RAMP, WINDOW),
        };
        let priority = trial.configure(contender, disk)?;
        trial.run(&jobs, disk, priority, times)?
    };
    println!("{}", serde_json::to_string(&measured)?);
    Ok(())
}

/// One process of the job with that number, in the slice of the disk with that number.
pub fn tenant(drive: &str, row: &str, job: usize, disk: &Path) -> Result<()> {
    counters::port()?;
    let trial = Trial::new(drive, row)?;
    let slice = trial.drive.profile().capacity() / counters::SLICES;
    let start = job as u64 * slice;
    load::run(
        trial.jobs.get(job).context("no such job")?,
        disk,
        start..start + slice,
    )
}
