// SPDX-License-Identifier: GPL-2.0

//! What the scheduler promises, checked in the simulator. One topic a module.

mod cgroups;
mod costs;
mod fast;
mod floods;
mod latency;
mod limits;
mod pollers;
mod program;
mod promise;
mod scenarios;
mod shares;
mod window;

use qos_sim::{rows::Bench, Class, Device, Host, Job};

const URGENT: Job = Job::reader(Class::Urgent);
const HIGH: Job = Job::reader(Class::High);
const MEDIUM: Job = Job::reader(Class::Medium);
const LOW: Job = Job::reader(Class::Low);

/// The part of its due that everybody is to keep of its speed alone.
const PROMISE: f64 = 0.85;

/// 8 dies that read 4 KiB in 4 ms: 2,000 reads a second.
fn slow_motion() -> Bench {
    on(Device::preset("slow-motion"))
}

/// A drive that is always exactly as fast, so that rates can be checked closely.
fn throttled() -> Bench {
    on(Device::IopsThrottle(2000))
}

fn on(device: Device) -> Bench {
    Bench::new(device, Host::default(), 1)
}

/// `device` on a quiet and a noisy host, with `seeds` seeds each.
fn on_both_hosts(device: Device, seeds: u64) -> impl Iterator<Item = Bench> {
    let runs = (0..seeds).flat_map(|seed| [(Host::default(), seed), (Host::noisy(), seed)]);
    runs.map(move |(host, seed)| Bench::new(device.clone(), host, seed))
}

fn solo_iops(bench: &Bench, job: Job) -> f64 {
    let (ids, report) = bench.measure(&mut bench.sim(), &[job]);
    report.iops(ids[0])
}

#[track_caller]
fn assert_near(value: f64, due: f64, percent: f64) {
    let error = (value / due - 1.0).abs() * 100.0;
    assert!(error <= percent, "{value:.4} is {error:.1}% from {due:.4}");
}

#[track_caller]
fn assert_at_least<T: PartialOrd + std::fmt::Debug>(value: T, least: T) {
    assert!(value >= least, "{value:?} is under {least:?}");
}

#[track_caller]
fn assert_at_most<T: PartialOrd + std::fmt::Debug>(value: T, most: T) {
    assert!(value <= most, "{value:?} is over {most:?}");
}
