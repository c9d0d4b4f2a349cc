// SPDX-License-Identifier: GPL-2.0

//! How often many CPUs meet at the scheduler's lock, which a small machine cannot show.

use crate::{Class, Device, Host, Job, Sim, MICROSECOND, MILLISECOND};

/// With 80 µs to a read this many make 78,000 requests a second, and 10 million on 128 CPUs.
const SERVERS_PER_CPU: f64 = 6.25;

/// How a machine of some size fares. A lone tenant has a thread on every CPU; competing ones are a
/// high and a low process on each.
#[derive(Debug)]
pub struct Scale {
    /// Requests a second of the competing tenants.
    pub iops: f64,
    /// How far the low class is from its share, relative to that share.
    pub error: f64,
    /// How often the lock is taken for each request of the lone tenant.
    pub lone_holds: f64,
    /// The same for the competing tenants. Each hold writes several shared cache lines.
    pub competing_holds: f64,
}

impl Scale {
    /// Runs both loads on `cpus` CPUs and a drive that grows with them.
    pub fn measure(cpus: u16, seed: u64) -> Self {
        let device = Device::Pool {
            servers: (f64::from(cpus) * SERVERS_PER_CPU).ceil() as u32,
            page_ns: 80 * MICROSECOND,
        };
        let host = Host {
            cpus: cpus.into(),
            request_ns: 2 * MICROSECOND,
            batch_ns: 2 * MICROSECOND,
            ..Host::default()
        };
        let run = |jobs: &[Job]| {
            let mut sim = Sim::new(device.clone(), host, seed);
            let ids: Vec<_> = jobs
                .iter()
                .map(|job| sim.start(job.times(cpus.into())))
                .collect();
            sim.run(40 * MILLISECOND);
            (ids, sim.run(20 * MILLISECOND))
        };
        let (_, lone) = run(&[Job {
            threads: true,
            ..Job::reader(Class::Medium)
        }]);
        let (ids, both) = run(&[Class::High, Class::Low].map(Job::reader));
        Self {
            iops: ids.iter().map(|&id| both.iops(id)).sum(),
            error: (both.share(ids[1]) / 0.2 - 1.0).abs(),
            lone_holds: lone.lock_holds as f64 / lone.requests() as f64,
            competing_holds: both.lock_holds as f64 / both.requests() as f64,
        }
    }
}
