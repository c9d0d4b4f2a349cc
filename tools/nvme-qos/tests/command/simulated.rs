// SPDX-License-Identifier: GPL-2.0

//! The model and the solver against the driver's own scheduler, on simulated drives.

use nvme_qos::provision::{
    calibration::trace,
    floor::Floor,
    load::Load,
    model::{predict, predict_with_floors, Limit},
    profile::{Op, Point, Profile},
    solver::Problem,
};
use qos_core::{
    qos::{CgroupId, WHOLE_DRIVE},
    Class, Knob, Policy, Settings,
};
use qos_sim::{Device, Host, Job, JobId, Report, Sim, MICROSECOND, SECOND};

/// Drives, each with the time that it takes to read 4 KiB.
fn drives() -> [(Device, u64); 3] {
    let drive = |dies, read_ns| (Device::dies(dies, read_ns), read_ns);
    [
        (Device::preset("slow-motion"), 4000 * MICROSECOND),
        drive(3, 1000 * MICROSECOND),
        drive(32, 2000 * MICROSECOND),
    ]
}

fn job(load: &Load) -> Job {
    let job = if load.op == Op::Write {
        Job::writer(load.class)
    } else {
        Job::reader(load.class)
    };
    Job {
        depth: load.depth,
        ..job.kib(load.size / 1024)
    }
}

fn loads(text: &str) -> Vec<Load> {
    text.split(' ').map(|word| word.parse().unwrap()).collect()
}

fn calibrate(device: &Device, read_ns: u64, ops: &[Op]) -> Profile {
    let curve = |op: Op, size: u32| {
        let measure = |depth| {
            let load = format!("medium:op={},size={size},depth={depth}", op.name());
            let mut sim = Sim::new(device.clone(), Host::default(), 1);
            let job = sim.start(job(&load.parse().unwrap()));
            sim.run(200 * read_ns);
            let report = sim.run(1000 * read_ns);
            Ok(Point {
                depth,
                iops: report.iops(job),
                p99_us: report.percentile(job, 99.0) as f64 / 1e3,
            })
        };
        trace(op, size, measure).unwrap()
    };
    let curves = |&op: &Op| [4 << 10, 32 << 10, 256 << 10].map(|size| curve(op, size));
    Profile {
        curves: ops.iter().flat_map(curves).collect(),
        ..Profile::default()
    }
}

fn simulate(device: &Device, settings: &Settings, loads: &[Load]) -> (Vec<JobId>, Report) {
    simulate_with(device, settings, loads, &[], 100)
}

/// Beside floors each load has a cgroup, and those with a floor have that `weight`.
fn simulate_with(
    device: &Device,
    settings: &Settings,
    loads: &[Load],
    floors: &[Floor],
    weight: u32,
) -> (Vec<JobId>, Report) {
    let mut sim = Sim::new(device.clone(), Host::default(), 2);
    let per_class = Class::ALL.into_iter().flat_map(|class| {
        [
            Knob::Weight(class),
            Knob::LatencyTarget(class),
            Knob::MaxIops(class),
        ]
    });
    for knob in per_class.chain([Knob::Policy, Knob::Window]) {
        let mut text = String::new();
        settings.show(knob, &mut text).unwrap();
        sim.set(knob, text.split(['[', ']']).nth(1).unwrap_or(&text));
    }
    let start = |(index, load): (usize, &Load)| {
        if floors.is_empty() {
            return sim.start(job(load));
        }
        let floor = floors.get(index).copied().unwrap_or_default();
        let cgroup = sim.add_cgroup(CgroupId::ROOT);
        sim.set_rule(cgroup, |rule| {
            rule.weight = if floor.exists() { weight } else { 100 };
            rule.min_share = (floor.share * f64::from(WHOLE_DRIVE)) as u32;
            rule.min_bps = (floor.requests(load.size) * f64::from(load.size)).ceil() as u64;
        });
        sim.start_program(job(load).within(cgroup))
    };
    let jobs = loads.iter().enumerate().map(start).collect();
    sim.run(10 * SECOND);
    (jobs, sim.run(20 * SECOND))
}

/// The errors that `Documentation/command-provisioning.rst` states.
const BACKLOGGED: f64 = 0.05;
const MIXED_SIZES: f64 = 0.10;
const SHALLOW: f64 = 0.25;
const FEW_SLICES: f64 = 0.30;
const BESIDE_LIGHT: f64 = 0.06;
const LIGHT_LATENCY: f64 = 0.30;
const REST_OF_CLASS: f64 = 0.10;
const FLOOR_BESIDE_WRITES: f64 = 0.03;

#[test]
fn throughput_is_predicted() {
    let usual = Settings::default();
    let (mut wrr, mut narrow, mut capped) = (usual, usual, usual);
    wrr.policy = Policy::Wrr;
    narrow.window_kb = Some(32);
    capped.max_iops[Class::High] = 100;
    #[rustfmt::skip]
    let cases = [
        (usual, BACKLOGGED, "high:size=32k medium:size=32k low:size=32k"),
        (usual, BACKLOGGED, "high:depth=512 medium:depth=512 low:depth=512"),
        (usual, BACKLOGGED, "urgent:size=32k low:size=32k"),
        (narrow, BACKLOGGED, "high low"),
        (capped, BACKLOGGED, "high low:depth=512"),
        (usual, MIXED_SIZES, "high:depth=512 low:size=256k"),
        (usual, MIXED_SIZES, "high:size=64k high:size=16k,depth=256 low:size=128k"),
        (wrr, MIXED_SIZES, "high:depth=512 low:size=32k"),
        (usual, SHALLOW, "high:depth=4 low:depth=4"),
        (usual, SHALLOW, "high:depth=1 low:depth=512"),
        (usual, FEW_SLICES, "medium:depth=1 low:size=128k,depth=16"),
        (usual, SHALLOW, "high:depth=16 low:depth=512"),
    ];
    let mut misses = 0;
    for (index, (device, read_ns)) in drives().into_iter().enumerate() {
        let profile = calibrate(&device, read_ns, &[Op::Read]);
        for (settings, allowed, text) in cases {
            let loads = loads(text);
            let (jobs, report) = simulate(&device, &settings, &loads);
            let outcomes = predict(&profile, &settings, &loads).unwrap();
            for (job, outcome) in jobs.into_iter().zip(outcomes) {
                let error = outcome.iops / report.iops(job) - 1.0;
                misses += u32::from(error.abs() > allowed);
                println!("drive {index}, {text}: {job:?} is off by {error:+.3} of {allowed}");
            }
        }
    }
    assert_eq!(misses, 0);
}

/// A target holds busy tenants back whether their class is below its own or above.
#[test]
fn what_a_target_leaves_the_others_is_predicted() {
    let mut misses = 0;
    for (index, (device, read_ns)) in drives().into_iter().enumerate() {
        let profile = calibrate(&device, read_ns, &[Op::Read]);
        for text in [
            "high:depth=1 low:depth=512",
            "high:depth=1 low:size=128k,depth=16",
            "medium:depth=1 high:depth=512",
        ] {
            let (mut settings, loads) = (Settings::default(), loads(text));
            settings.latency_target_us[loads[0].class] = (8 * read_ns / MICROSECOND) as u32;
            let (jobs, report) = simulate(&device, &settings, &loads);
            let busy = predict(&profile, &settings, &loads).unwrap()[1];
            let error = busy.iops / report.iops(jobs[1]) - 1.0;
            misses += u32::from(error.abs() > SHALLOW || busy.limit != Limit::Target);
            println!(
                "drive {index}, {text}: off by {error:+.3}, {:?}",
                busy.limit
            );
        }
    }
    assert_eq!(misses, 0);
}

/// A drive whose reads take either of two times, as in the benchmark.
fn uneven() -> (Device, u64) {
    let mut device = Device::dies(12, 4000 * MICROSECOND);
    if let Device::Flash(profile) = &mut device {
        profile.flash.upper_read_ns = 8000 * MICROSECOND;
        profile.flash.variability = 0.05;
    }
    (device, 8000 * MICROSECOND)
}

/// The benchmark's sweep: the low class asks for a part of its share.
#[test]
fn a_light_tenant_and_those_beside_it_are_predicted() {
    let mut misses = 0;
    for (index, (device, read_ns)) in drives().into_iter().chain([uneven()]).enumerate() {
        let profile = calibrate(&device, read_ns, &[Op::Read]);
        let deep = loads("high:size=32k,depth=128 medium:size=32k,depth=128");
        for part in [0.2, 0.4, 0.6] {
            let rate = profile.curves[1].peak_iops() / 7.0 * part;
            let mut sim = Sim::new(device.clone(), Host::default(), 2);
            let mut jobs: Vec<_> = deep.iter().map(|load| sim.start(job(load))).collect();
            // Like fio's, its requests come evenly. Several that think alike would come in bursts.
            jobs.push(sim.start(Job {
                think_ns: (1e9 / rate) as u64,
                ..Job::reader(Class::Low).kib(32).depth(1)
            }));
            sim.run(10 * SECOND);
            let report = sim.run(60 * SECOND);
            let light = format!("low:size=32k,rate={:.0}iops", report.iops(jobs[2]));
            let all = [deep.clone(), loads(&light)].concat();
            let outcomes = predict(&profile, &Settings::default(), &all).unwrap();
            let iops = outcomes[0].iops / report.iops(jobs[0]) - 1.0;
            let latency = outcomes[2].mean_us * 1e3 / report.mean(jobs[2]) - 1.0;
            misses += u32::from(iops.abs() > BESIDE_LIGHT || latency.abs() > LIGHT_LATENCY);
            println!("drive {index}, load {part}: throughput {iops:+.3}, latency {latency:+.3}");

            // `calibrate --sizes 32k` shows nothing of small reads.
            let mut one_size = profile.clone();
            one_size.curves.retain(|curve| curve.size == 32 << 10);
            let outcomes = predict(&one_size, &Settings::default(), &all).unwrap();
            let iops = outcomes[0].iops / report.iops(jobs[0]) - 1.0;
            misses += u32::from(iops.abs() > MIXED_SIZES);
            println!("from one size: throughput {iops:+.3}");
        }
    }
    assert_eq!(misses, 0);
}

/// Has `text` solved, and returns the promises that some flood then breaks.
fn broken_promises(device: &Device, profile: &Profile, text: &str) -> Vec<String> {
    let promised = loads(text);
    let problem = Problem::new(profile, &promised, 0.1);
    let plan = problem.solve(Settings::default()).unwrap();
    if !plan.is_kept() {
        return vec![format!("{text} is refused: {:?}", plan.verdicts)];
    }
    let mut floods = vec!["depth=512", "size=32k"];
    floods.extend((!problem.ignores_writes()).then_some("depth=512,op=write"));

    let mut broken = Vec::new();
    for flood in floods {
        let is_free = |class: &&Class| promised.iter().all(|load| load.class != **class);
        let others = Class::ALL[1..].iter().filter(is_free);
        let others = others.map(|class| format!("{}:{flood}", class.name()).parse().unwrap());
        let all: Vec<_> = promised.iter().cloned().chain(others).collect();
        let (jobs, report) = simulate(device, &plan.settings, &all);
        for (load, job) in promised.iter().zip(jobs) {
            let (iops, p99) = (report.iops(job), report.percentile(job, 99.0) / 1000);
            let least = load.min.map_or(0.0, |min| min.requests(load.size));
            let most = load.latency.map_or(u128::MAX, |most| most.as_micros());
            if iops < least || u128::from(p99) > most {
                let tenant = &load.text;
                broken.push(format!(
                    "{text}, flood {flood}: {tenant} has {iops:.0} IOPS, p99 {p99} us"
                ));
            }
        }
    }
    broken
}

/// `slowest` is how many reads the slowest request in the profile takes.
fn keeps_promises(ops: &[Op], slowest: u64) {
    let mut broken = Vec::new();
    for (device, read_ns) in drives() {
        let profile = calibrate(&device, read_ns, ops);
        let [tenth, fifth, third, most] =
            [0.1, 0.2, 0.3, 0.6].map(|part| (profile.curves[0].peak_iops() * part).round());
        let [short, middle, long] = [6, 8, 10].map(|times| times * slowest * read_ns / MICROSECOND);
        for text in [
            format!("low:min={most}iops,depth=512"),
            format!("high:min={tenth}iops medium:min={third}iops low:min={third}iops"),
            format!("high:latency={short}us low:min={fifth}iops"),
            format!("high:latency={long}us,depth=2 medium:min={fifth}iops"),
            format!("medium:latency={middle}us"),
            format!("low:latency={middle}us high:min={third}iops"),
        ] {
            broken.extend(broken_promises(&device, &profile, &text));
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn what_the_solver_accepts_is_kept_under_floods() {
    keeps_promises(&[Op::Read], 1);
}

#[test]
fn with_writes_in_the_profile_latency_is_kept_under_floods_of_writes_too() {
    keeps_promises(&[Op::Read, Op::Write], 4);
}

/// `text` with each `@N` replaced by the bytes a second that N% of the drive are at that size.
fn with_mins(profile: &Profile, text: &str) -> Vec<Load> {
    let load = |word: &str| {
        let Some((plain, percent)) = word.split_once('@') else {
            return word.parse().unwrap();
        };
        let Load { op, size, .. } = plain.parse().unwrap();
        let iops =
            percent.parse::<f64>().unwrap() / 100.0 / profile.response(op, size).unwrap().cost;
        let word = format!("{plain},min={:.0}B/s", iops * f64::from(size));
        word.parse().unwrap()
    };
    text.split(' ').map(load).collect()
}

#[test]
fn what_floors_give_and_take_is_predicted() {
    let mut misses = 0;
    for (index, (device, read_ns)) in drives().into_iter().enumerate() {
        let profile = calibrate(&device, read_ns, &[Op::Read]);
        for (allowed, share, text) in [
            (BACKLOGGED, 0.0, "low:depth=512@60 high:depth=512"),
            (BACKLOGGED, 0.0, "high:depth=512@10 low:depth=512"),
            (
                BACKLOGGED,
                0.5,
                "low:size=32k medium:size=32k high:size=32k",
            ),
            (
                REST_OF_CLASS,
                0.0,
                "high:size=32k@60 high:size=32k low:size=32k",
            ),
            (MIXED_SIZES, 0.0, "low:size=256k@50 high:depth=512"),
            (
                MIXED_SIZES,
                0.0,
                "low:size=32k@90 medium:size=32k@45 high:size=32k",
            ),
        ] {
            let (settings, loads) = (Settings::default(), with_mins(&profile, text));
            let floor = |load: &Load| Floor {
                share: 0.0,
                rate: load.min,
            };
            let mut floors: Vec<_> = loads.iter().map(floor).collect();
            floors[0].share = share;
            let (jobs, report) = simulate_with(&device, &settings, &loads, &floors, 100);
            let outcomes = predict_with_floors(&profile, &settings, &loads, &floors).unwrap();
            for (job, outcome) in jobs.into_iter().zip(outcomes) {
                let error = outcome.iops / report.iops(job) - 1.0;
                misses += u32::from(error.abs() > allowed);
                println!("drive {index}, {text}: {job:?} is off by {error:+.3} of {allowed}");
            }
        }
    }
    assert_eq!(misses, 0);
}

#[test]
fn floors_that_are_admitted_hold_at_the_least_weight() {
    let mut misses = 0;
    for (index, (device, read_ns)) in drives().into_iter().enumerate() {
        let profile = calibrate(&device, read_ns, &[Op::Read, Op::Write]);
        let one_at_a_time = 100.0 / profile.curves[0].parallelism();
        for (fits, text) in [
            (true, "low:unit=a,depth=512@70".into()),
            (
                true,
                "low:unit=a,depth=512@30 medium:unit=b,size=32k@30".into(),
            ),
            (true, "low:unit=a,op=write,size=32k@40".into()),
            (true, format!("low:unit=a,depth=1@{}", one_at_a_time / 2.0)),
            (false, format!("low:unit=a,depth=1@{one_at_a_time}")),
            (
                false,
                "low:unit=a,depth=512@50 medium:unit=b,depth=512@50".into(),
            ),
        ] {
            let (settings, promised) = (Settings::default(), with_mins(&profile, &text));
            let mut problem = Problem::new(&profile, &promised, 0.1);
            let floors = problem.secure(&[]).unwrap();
            let plan = problem.judge(settings).unwrap();
            misses += u32::from(plan.is_kept() != fits);
            println!("drive {index}, {text}: {floors:?} {:?}", plan.verdicts);
            for (allowed, flood) in [
                (0.0, "high:depth=512 low:depth=512"),
                (FLOOR_BESIDE_WRITES, "high:op=write low:size=256k"),
            ] {
                let all = [promised.clone(), loads(flood)].concat();
                let (jobs, report) = simulate_with(&device, &settings, &all, &floors, 1);
                let kept = promised
                    .iter()
                    .zip(jobs)
                    .map(|(load, job)| report.iops(job) / load.min.unwrap().requests(load.size));
                let least = kept.fold(f64::INFINITY, f64::min);
                misses += u32::from((least >= 1.0 - allowed) != fits);
                println!("  beside {flood}: {least:.3} of the promise");
            }
        }
    }
    assert_eq!(misses, 0);
}
