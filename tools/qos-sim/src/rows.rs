// SPDX-License-Identifier: GPL-2.0

//! The rows of `make bench`, for any drive.

use crate::{
    device::Timing, Class, Device, Host, Job, JobId, Knob, Op, Program, Report, Sim, MICROSECOND,
    SECOND,
};

const HIGH: Job = Job::reader(Class::High);
const MEDIUM: Job = Job::reader(Class::Medium);
const LOW: Job = Job::reader(Class::Low);

/// More than the jobs of any row keep outstanding.
const MOST_OUTSTANDING: u64 = 8192;

/// What a drive of 256 dies does in a row. That takes seconds to simulate.
const MOST_REQUESTS: u64 = 256 * 20_000;

/// The tenant that the tail rows protect.
pub const DATABASE: Job = HIGH.depth(1);

/// Jobs that compete for shares.
pub struct ShareRow {
    /// Its name.
    pub name: &'static str,
    /// The value of `policy`.
    pub policy: &'static str,
    /// Each job, with the parts of the bytes that are its due.
    pub jobs: &'static [(Job, u32)],
}

const fn drr(name: &'static str, jobs: &'static [(Job, u32)]) -> ShareRow {
    ShareRow {
        name,
        policy: "drr",
        jobs,
    }
}

const fn wrr(name: &'static str, jobs: &'static [(Job, u32)]) -> ShareRow {
    ShareRow {
        policy: "wrr",
        ..drr(name, jobs)
    }
}

/// Every share row.
pub const SHARE_ROWS: &[ShareRow] = &[
    drr("seed/s1", &[(HIGH, 2), (MEDIUM.kib(8), 1)]),
    drr("seed/s2", &[(HIGH, 1), (HIGH, 1)]),
    drr("seed/s3", &[(HIGH, 4), (LOW.kib(8), 1)]),
    drr("seed/s4", &[(LOW, 1), (HIGH.kib(8), 4)]),
    drr(
        "seed/s5",
        &[(HIGH.mixed_kib(4, 8), 1), (HIGH.mixed_kib(8, 16), 1)],
    ),
    wrr("wrr/s1", &[(HIGH, 1), (MEDIUM.kib(8), 1)]),
    wrr("wrr/s3", &[(HIGH, 2), (LOW.kib(8), 1)]),
    drr("hard/three", &[(HIGH, 4), (MEDIUM, 2), (LOW, 1)]),
    drr("hard/two-cpus", &[(HIGH.on_cpu(0), 4), (LOW.on_cpu(1), 1)]),
    drr("hard/large", &[(HIGH, 4), (LOW.kib(128).depth(16), 1)]),
    drr("hard/flood", &[(HIGH, 4), (LOW.depth(1024).times(4), 1)]),
    drr("hard/alone", &[(LOW, 1)]),
];

/// A background job beside [`DATABASE`].
pub struct TailRow {
    /// Its name.
    pub name: &'static str,
    /// The background.
    pub background: Job,
    /// The latency target, in unloaded latencies.
    pub target: f64,
    /// The longest tail and the least busy drive that will do.
    pub bar: Tail,
    /// What a background tuned by hand allows on `slow-motion`, with no scheduler.
    pub limits: &'static [Tail],
}

/// Every tail row.
pub const TAIL_ROWS: &[TailRow] = &[
    TailRow {
        name: "tail/large",
        background: LOW.kib(128).depth(16).sequential(),
        target: 3.5,
        bar: Tail::new(4.0, 0.85),
        limits: &[Tail::new(3.0, 0.91)],
    },
    TailRow {
        name: "tail/small",
        background: LOW,
        target: 7.5,
        bar: Tail::new(8.0, 0.70),
        limits: &[Tail::new(4.9, 0.63), Tail::new(8.4, 0.79)],
    },
    TailRow {
        name: "tail/writer",
        background: Job::writer(Class::Low).kib(128).depth(8).sequential(),
        target: 10.0,
        bar: Tail::new(10.0, 0.80),
        limits: &[Tail::new(5.3, 0.89)],
    },
];

/// Equal tenants of unlike shapes, which a narrow window would make waste a wide drive.
pub const TOTAL_ROWS: &[(&str, [Job; 2])] = &[
    (
        "total/mixed",
        [MEDIUM.kib(128).depth(32).times(2), MEDIUM.depth(4).times(4)],
    ),
    (
        "total/readers",
        [
            MEDIUM.kib(8).depth(1).times(32),
            MEDIUM.kib(128).depth(16).sequential(),
        ],
    ),
];

/// Where the rows run.
pub struct Bench {
    /// The drive.
    pub device: Device,
    /// The machine.
    pub host: Host,
    /// Fixes the run.
    pub seed: u64,
    /// The time measured. A third as much goes before it.
    pub duration: u64,
    /// Obsolete, like the module parameter of that name.
    pub lease_iops: u32,
}

/// How a share row went.
#[derive(Debug)]
pub struct Shares {
    /// The part of the bytes that each job got.
    pub shares: Vec<f64>,
    /// How often the planner's lock was taken for each request.
    pub holds: f64,
    /// The largest difference from a due share, relative to that share.
    pub error: f64,
    /// The fraction of the drive's time in use.
    pub busy: f64,
}

impl Shares {
    /// The largest error and the least busy drive that will do.
    pub const BAR: (f64, f64) = (0.05, 0.88);
    /// Those to aim for.
    pub const AIM: (f64, f64) = (0.01, 0.96);

    /// From each job's rate and its due fraction.
    pub(crate) fn of(rates: &[f64], dues: &[f64], busy: f64) -> Self {
        let total: f64 = rates.iter().sum();
        let shares: Vec<f64> = rates.iter().map(|rate| rate / total).collect();
        let error = |(share, due): (&f64, &f64)| f64::abs(share / due - 1.0);
        Self {
            error: match total > 0.0 {
                true => shares.iter().zip(dues).map(error).fold(0.0, f64::max),
                false => 1.0,
            },
            shares,
            holds: 0.0,
            busy,
        }
    }

    /// Whether it meets [`Self::BAR`] or [`Self::AIM`].
    pub fn meets(&self, (error, busy): (f64, f64)) -> bool {
        self.error <= error && self.busy >= busy
    }
}

/// How a tail row went.
#[derive(Clone, Copy, Debug)]
pub struct Tail {
    /// The 99th percentile of [`DATABASE`], in unloaded latencies. Infinite if no request ended.
    pub p99: f64,
    /// The fraction of the drive's time in use.
    pub busy: f64,
}

impl Tail {
    pub(crate) const fn new(p99: f64, busy: f64) -> Self {
        Self { p99, busy }
    }

    /// Whether it is as short as `bar`, on a drive as busy.
    pub fn meets(&self, bar: &Self) -> bool {
        self.p99 <= bar.p99 && self.busy >= bar.busy
    }

    pub(crate) fn of(report: &Report, job: JobId, unloaded: f64) -> Self {
        Self {
            p99: match report.percentile(job, 99.0) {
                u64::MAX => f64::INFINITY,
                p99 => p99 as f64 / unloaded,
            },
            busy: report.busy,
        }
    }
}

impl Bench {
    /// Measures for 6 s, or on a fast drive for 20,000 unloaded latencies.
    pub fn new(device: Device, host: Host, seed: u64) -> Self {
        let duration = (6 * SECOND).min(20_000 * unloaded_latency(&device));
        Self {
            device,
            host,
            seed,
            duration,
            lease_iops: qos_core::LEASE_IOPS,
        }
    }

    /// Makes sure that a row ends soon, by measuring a very wide drive for less long.
    ///
    /// The error says why no row can be measured on this drive.
    pub fn bounded(mut self) -> Result<Self, String> {
        if self.device.is_instant() && self.host.request_ns == 0 {
            return Err("the drive takes no time, so the clock would stand still; \
                        choose another, or add --noisy"
                .into());
        }
        let unloaded = unloaded_latency(&self.device);
        if unloaded > self.duration {
            return Err(format!(
                "the drive takes {:.1} s for one read of 4 KiB, and a row lasts {} s; \
                 choose a faster one",
                unloaded as f64 / SECOND as f64,
                self.duration / SECOND
            ));
        }
        let at_once = self.device.parallelism().min(MOST_OUTSTANDING);
        self.duration = self.duration.min(MOST_REQUESTS * unloaded / at_once);
        Ok(self)
    }

    /// An idle simulation.
    pub fn sim(&self) -> Sim {
        Sim::new(self.device.clone(), self.host, self.seed)
    }

    /// Starts `jobs` a moment apart, as fio does, and measures them after the ramp.
    pub fn measure(&self, sim: &mut Sim, jobs: &[Job]) -> (Vec<JobId>, Report) {
        let ids = self.ramp(sim, jobs.iter().map(|&job| job.into()));
        (ids, sim.run(self.duration))
    }

    /// Starts `programs` a moment apart, and lets them settle.
    pub(crate) fn ramp(
        &self,
        sim: &mut Sim,
        programs: impl Iterator<Item = Program>,
    ) -> Vec<JobId> {
        let start = |program| {
            sim.run(self.duration / 1000);
            sim.start_program(program)
        };
        let ids = programs.map(start).collect();
        sim.run(self.duration / 3);
        ids
    }

    /// Runs jobs, each with the parts of the bytes that are its due, under `policy`.
    pub fn shares(&self, policy: &str, jobs: &[(Job, u32)]) -> Shares {
        let mut sim = self.sim();
        sim.set(Knob::Policy, policy);
        let (jobs, parts): (Vec<Job>, Vec<u32>) = jobs.iter().copied().unzip();
        let (ids, report) = self.measure(&mut sim, &jobs);
        let rates: Vec<f64> = ids.iter().map(|&id| report.bps(id)).collect();
        let whole = f64::from(parts.iter().sum::<u32>());
        let dues: Vec<f64> = parts.iter().map(|&part| f64::from(part) / whole).collect();
        Shares {
            holds: report.holds(),
            ..Shares::of(&rates, &dues, report.busy)
        }
    }

    /// Runs [`DATABASE`] beside `background`, with a target in unloaded latencies or 0 for none.
    pub fn tail(&self, policy: &str, background: Job, target: f64) -> Tail {
        let unloaded = unloaded_latency(&self.device) as f64;
        let mut sim = self.sim();
        sim.set(Knob::Policy, policy);
        let target_us = (target * unloaded) as u64 / MICROSECOND;
        sim.set(Knob::LatencyTarget(Class::High), target_us);
        let (ids, report) = self.measure(&mut sim, &[background, DATABASE]);
        Tail::of(&report, ids[1], unloaded)
    }
}

/// The mean time for one 4 KiB read after another.
pub fn unloaded_latency(device: &Device) -> u64 {
    const READS: u64 = 4096;
    let mut drive = Timing::new(device);
    let mut read_all = |start| {
        (0..READS).fold(start, |now, page| {
            drive.submit(now, Op::Read, page * 37 * 4096, 4096)
        })
    };
    // The first pass uses up what a throttle has saved.
    let warm = read_all(0);
    ((read_all(warm) - warm) / READS).max(MICROSECOND)
}
