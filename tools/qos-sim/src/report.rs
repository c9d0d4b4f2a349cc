// SPDX-License-Identifier: GPL-2.0

//! What was measured over one stretch of a run.

use crate::{JobId, LockUse, SECOND};

#[derive(Clone, Default)]
pub(crate) struct Tally {
    pub(crate) bytes: u64,
    /// Of each request that ended, from its submission by the process.
    pub(crate) latencies: Vec<u64>,
}

/// The figures of one [`Sim::run`](crate::Sim::run).
pub struct Report {
    pub(crate) jobs: Vec<Tally>,
    pub(crate) duration: u64,
    /// The fraction of the drive's time in use.
    pub busy: f64,
    /// How the driver would have used what the CPUs share.
    pub lock: LockUse,
}

impl Report {
    /// The part of all bytes that went to `job`.
    pub fn share(&self, job: JobId) -> f64 {
        let total: u64 = self.jobs.iter().map(|job| job.bytes).sum();
        self.jobs[job.0].bytes as f64 / total as f64
    }

    /// The bytes a second of `job`.
    pub fn bps(&self, job: JobId) -> f64 {
        self.per_second(self.jobs[job.0].bytes)
    }

    /// The requests a second of `job`.
    pub fn iops(&self, job: JobId) -> f64 {
        self.per_second(self.jobs[job.0].latencies.len() as u64)
    }

    /// The requests of all jobs.
    pub fn requests(&self) -> u64 {
        self.jobs.iter().map(|job| job.latencies.len() as u64).sum()
    }

    /// How often the planner's lock was taken for each request.
    pub fn holds(&self) -> f64 {
        self.lock.holds as f64 / self.requests() as f64
    }

    /// The mean latency of `job`.
    pub fn mean(&self, job: JobId) -> f64 {
        let latencies = &self.jobs[job.0].latencies;
        latencies.iter().sum::<u64>() as f64 / latencies.len() as f64
    }

    /// The latency that `percent` of the requests of `job` kept to; `u64::MAX` if none ended.
    pub fn percentile(&self, job: JobId, percent: f64) -> u64 {
        let mut latencies = self.jobs[job.0].latencies.clone();
        if latencies.is_empty() {
            return u64::MAX;
        }
        let rank = (latencies.len() as f64 * percent / 100.0).ceil() as usize;
        *latencies.select_nth_unstable(rank.max(1) - 1).1
    }

    fn per_second(&self, count: u64) -> f64 {
        count as f64 * SECOND as f64 / self.duration as f64
    }
}
