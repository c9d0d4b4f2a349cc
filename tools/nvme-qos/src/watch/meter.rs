// SPDX-License-Identifier: GPL-2.0

//! Reads the driver's meter, and adds up what has grown on all queues.

use crate::{
    drive::Drive,
    host::{checked, Host},
};
use anyhow::{Context, Result};
use nvme_abi::{MeterQuery, READ_METER};
use qos_core::{
    meter::{bucket_range, Row, BUCKETS, METER_ROWS},
    Class, PerClass, Tenant,
};
use std::{
    collections::HashMap,
    fs::File,
    os::fd::AsRawFd,
    time::{Duration, Instant},
};

/// Rows by their place in the driver.
type Snapshot = HashMap<u64, Row>;

/// What a class or tenant has got in an interval.
#[derive(Clone, Debug, Default)]
pub struct Totals {
    pub requests: f64,
    pub read_bytes: f64,
    pub written_bytes: f64,
    pub held: f64,
    pub wait_ns: f64,
    pub drive_ns: f64,
    pub latencies: Vec<f64>,
}

impl Totals {
    fn add(&mut self, old: &Row, new: &Row) {
        let growth = |field: fn(&Row) -> u64| field(new).wrapping_sub(field(old)) as f64;
        self.requests += growth(|row| row.requests);
        self.read_bytes += growth(|row| row.read_bytes);
        self.written_bytes += growth(|row| row.written_bytes);
        self.held += growth(|row| row.held);
        self.wait_ns += growth(|row| row.wait_ns);
        self.drive_ns += growth(|row| row.drive_ns);
        self.latencies.resize(BUCKETS, 0.0);
        for (sum, (new, old)) in self
            .latencies
            .iter_mut()
            .zip(new.latencies.iter().zip(old.latencies))
        {
            *sum += f64::from(new.wrapping_sub(old));
        }
    }

    /// `sum` for each request whose times are known.
    pub fn mean(&self, sum: f64) -> Option<f64> {
        let timed: f64 = self.latencies.iter().sum();
        (timed > 0.0).then(|| sum / timed)
    }

    /// The microseconds that `fraction` of the requests kept to.
    pub fn quantile(&self, fraction: f64) -> Option<f64> {
        let mut rank = self.latencies.iter().sum::<f64>() * fraction;
        for (bucket, &count) in self.latencies.iter().enumerate() {
            if count > 0.0 && rank <= count {
                let range = bucket_range(bucket);
                return Some(range.start as f64 + (range.end - range.start) as f64 * rank / count);
            }
            rank -= count;
        }
        None
    }
}

/// What has happened between two readings.
#[derive(Default)]
pub struct Interval {
    pub seconds: f64,
    pub classes: PerClass<Totals>,
    pub tenants: Vec<(Tenant, Totals)>,
}

impl Interval {
    pub fn between(old: &Snapshot, new: &Snapshot, seconds: f64) -> Self {
        let mut interval = Self {
            seconds,
            ..Self::default()
        };
        for (place, row) in new {
            let before = old.get(place).filter(|before| before.since == row.since);
            if before == Some(row) {
                continue;
            }
            let totals = if place % (METER_ROWS as u64) < Class::ALL.len() as u64 {
                &mut interval.classes[row.tenant.class()]
            } else {
                let tenants = &mut interval.tenants;
                let known = tenants.iter().position(|(tenant, _)| *tenant == row.tenant);
                let index = known.unwrap_or(tenants.len());
                tenants.extend(known.is_none().then(|| (row.tenant, Totals::default())));
                &mut tenants[index].1
            };
            totals.add(before.unwrap_or(&Row::EMPTY), row);
        }
        interval
    }
}

pub struct Meter {
    file: File,
    name: String,
    lease: Duration,
    latest: (Instant, Snapshot),
}

impl Meter {
    pub fn start(host: &Host, drive: &Drive, lease: Duration) -> Result<Self> {
        let node = host.path("/dev").join(&drive.name);
        let mut meter = Self {
            file: File::open(&node).with_context(|| format!("cannot open {}", node.display()))?,
            name: drive.name.clone(),
            lease,
            latest: (Instant::now(), Snapshot::new()),
        };
        meter.read().map(|_| meter)
    }

    fn snapshot(&self) -> std::io::Result<Snapshot> {
        let mut records = Vec::<[u64; 1 + Row::WORDS]>::new();
        let mut count = self.latest.1.len();
        loop {
            records.resize(count + METER_ROWS, [0; 1 + Row::WORDS]);
            let query = MeterQuery {
                address: records.as_mut_ptr() as u64,
                room: records.len() as u32,
                lease_ms: self.lease.as_millis() as u32,
            };
            // SAFETY: The driver writes at most `room` records, for which there is room.
            let result = unsafe { libc::ioctl(self.file.as_raw_fd(), READ_METER, &query) };
            count = checked(result.into())? as usize;
            if let Some(filled) = records.get(..count) {
                return Ok(filled
                    .iter()
                    .map(|[place, words @ ..]| (*place, Row::from_words(words)))
                    .collect());
            }
        }
    }

    /// What has happened since the last call.
    pub fn read(&mut self) -> Result<Interval> {
        let new = self
            .snapshot()
            .with_context(|| format!("cannot read the figures of {}", self.name))?;
        let (then, old) = std::mem::replace(&mut self.latest, (Instant::now(), new));
        Ok(Interval::between(
            &old,
            &self.latest.1,
            (self.latest.0 - then).as_secs_f64(),
        ))
    }
}
