// SPDX-License-Identifier: GPL-2.0

//! The kept speed that `top` shows, against each tenant's rate alone, on simulated drives.

use qos_core::Owner;
use qos_sim::{
    rows::{unloaded_latency, Bench},
    Class, Device, Host, Job, Knob, Sim, MICROSECOND, SECOND,
};

const HIGH: Job = Job::reader(Class::High);
const READER: Job = Job::reader(Class::Medium).depth(1);
const LOW: Job = Job::reader(Class::Low);
const SCAN: Job = LOW.kib(128).depth(16).sequential();

/// Each tenant's active time and time alone, in the order in which they were started.
fn counts(sim: &Sim) -> Vec<[f64; 2]> {
    let mut all = sim.progress();
    all.sort_by_key(|(tenant, _)| match tenant.owner() {
        Owner::Process(pid) => pid,
        _ => unreachable!(),
    });
    let times = all
        .iter()
        .map(|(_, it)| [it.active_ns as f64, it.alone_ns as f64]);
    times.collect()
}

/// The estimate and the truth for each of `jobs`, with a `cap` on the low class's requests.
fn kept(bench: &Bench, jobs: &[Job], cap: u64) -> Vec<(f64, f64)> {
    let mut sim = bench.sim();
    sim.set(Knob::MaxIops(Class::Low), cap);
    let (ids, _) = bench.measure(&mut sim, jobs);
    let before = counts(&sim);
    let report = sim.run(bench.duration);
    let growths = before.into_iter().zip(counts(&sim));
    let estimates = growths.map(|(old, new)| (new[1] - old[1]) / (new[0] - old[0]));
    let truths = ids.iter().zip(jobs).map(|(&id, &job)| {
        let (ids, alone) = bench.measure(&mut bench.sim(), &[job]);
        report.bps(id) / alone.bps(ids[0])
    });
    estimates.zip(truths).collect()
}

/// The error that `Documentation/command.rst` states, in parts of the speed alone.
const ERROR: f64 = 0.06;

#[test]
fn the_estimate_is_near_the_truth() {
    let drives = [
        Device::preset("slow-motion"),
        Device::dies(3, 1000 * MICROSECOND),
        Device::dies(32, 2000 * MICROSECOND),
    ];
    let dd = |job: Job| job.kib(1024).depth(1).sequential();
    let writer = Job::writer(Class::Low).kib(128).depth(8).sequential();
    let mut misses = 0;
    for (index, device) in drives.into_iter().enumerate() {
        let base = unloaded_latency(&device);
        let mut bench = Bench::new(device, Host::default(), 1);
        bench.duration = 3000 * base;
        let thinker = Job {
            think_ns: 4 * base,
            ..READER
        };
        for (name, jobs, cap) in [
            ("reader, scan", [READER, SCAN], 0),
            ("thinking reader, scan", [thinker, SCAN], 0),
            ("two deep readers", [HIGH, LOW], 0),
            ("depth 4, deep", [HIGH.depth(4), LOW], 0),
            ("depth 16, deep", [HIGH.depth(16), LOW], 0),
            ("two dd", [dd(HIGH), dd(LOW)], 0),
            ("reader, writer", [READER, writer], 0),
            (
                "reader, capped reader",
                [READER, LOW.depth(1)],
                SECOND / base / 4,
            ),
        ] {
            let kept = kept(&bench, &jobs, cap);
            let is_near = |(estimate, truth): &&(f64, f64)| (estimate - truth).abs() <= ERROR;
            misses += jobs.len() - kept.iter().filter(is_near).count();
            println!("drive {index}, {name}: {kept:.3?}");
        }
    }
    assert_eq!(misses, 0);
}
