// SPDX-License-Identifier: GPL-2.0

//! How often many CPUs meet in the scheduler, which a small machine cannot show.

use crate::{Class, Device, Gauge, Host, Job, Sim, MICROSECOND, MILLISECOND};

/// With 80 µs to a read this many make 78,000 requests a second, and 10 million on 128 CPUs.
const SERVERS_PER_CPU: f64 = 6.25;

const SETTLING: u64 = 200 * MILLISECOND;

const MEASURING: u64 = 100 * MILLISECOND;

/// How a machine of some size fares. A lone tenant has a thread on every CPU; competing ones are a
/// high and a low process on each.
#[derive(Debug)]
pub struct Scale {
    /// Requests a second of the competing tenants.
    pub iops: f64,
    /// How far the low class is from its share, relative to that share.
    pub error: f64,
    /// How often the planner's lock is taken for each request of the lone tenant.
    pub lone_holds: f64,
    /// The same for the competing tenants.
    pub holds: f64,
    /// Shared cache lines written for each of their requests.
    pub shared_writes: f64,
    /// For how long the host holds a lock for each of them, with every line in its own cache.
    pub held_ns: f64,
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
        let mut sim = Sim::new(device.clone(), host, seed);
        sim.start(Job {
            threads: true,
            ..Job::reader(Class::Medium).times(cpus.into())
        });
        sim.run(30 * MILLISECOND);
        let lone = sim.run(10 * MILLISECOND);

        let mut sim = Sim::new(device, host, seed);
        let ids =
            [Class::High, Class::Low].map(|class| sim.start(Job::reader(class).times(cpus.into())));
        sim.run(SETTLING);
        sim.gauge_lock(Gauge::Lines);
        let both = sim.run(MEASURING);
        sim.gauge_lock(Gauge::Time);
        let timed = sim.run(MEASURING / 4);
        Self {
            iops: ids.iter().map(|&id| both.iops(id)).sum(),
            error: (both.share(ids[1]) / 0.2 - 1.0).abs(),
            lone_holds: lone.holds(),
            holds: both.holds(),
            shared_writes: both.lock.shared_writes() / both.requests() as f64,
            held_ns: timed.lock.held_ns as f64 / timed.requests() as f64,
        }
    }
}
