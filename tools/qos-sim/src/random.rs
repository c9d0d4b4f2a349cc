// SPDX-License-Identifier: GPL-2.0

//! Random programs on random drives.

use crate::{
    rows::unloaded_latency,
    scenario::{Outcome, Scenario},
    Class, Device, Host, Job, Knob, Op, Program, MICROSECOND, MILLISECOND, SECOND,
};
use fastrand::Rng;
use ssd_model::{profile::Placement, Profile};
use std::{
    collections::BTreeMap,
    io::{self, Write},
    ops::Range,
};

/// A number from `least` to `most`, spread evenly on a log scale.
fn spread(random: &mut Rng, least: u64, most: u64) -> u64 {
    (least as f64 * (most as f64 / least as f64).powf(random.f64())).round() as u64
}

fn flash(random: &mut Rng, has_cache: bool) -> Profile {
    let (dies, read_ns) = (
        spread(random, 2, 64),
        spread(random, 60, 2000) * MICROSECOND,
    );
    let mut profile = Profile::simple(dies as u32, read_ns, read_ns * random.u64(2..=8));
    profile.seed = random.u64(..);
    profile.flash.variability = 0.1 * random.f64();
    profile.controller.overhead_ns = random.u64(read_ns / 16..=read_ns / 4);
    // Large enough never to collect garbage.
    profile.namespaces[0].size = 16 << 30;
    if has_cache {
        // As on real drives, a cache drains to whichever die is next.
        profile.ftl.placement = Placement::RoundRobin;
        profile.flash.write_buffer = dies * spread(random, 16, 256) * 4096;
        profile.controller.volatile_cache = profile.flash.write_buffer * u64::from(random.bool());
    }
    profile
}

/// A small drive, since its scenarios are long.
fn aged(random: &mut Rng) -> Device {
    let read_ns = spread(random, 200, 600) * MICROSECOND;
    let mut profile = Profile::simple(spread(random, 4, 8) as u32, read_ns, 3 * read_ns);
    profile.flash.pages_per_block = 32;
    profile.flash.write_buffer = random.u64(..3) << 19;
    profile.ftl.placement = Placement::RoundRobin;
    profile.namespaces[0].size = 256 << 20;
    Device::from(profile).aged()
}

fn device(random: &mut Rng) -> Device {
    match random.u8(..20) {
        0..8 => flash(random, false).into(),
        8..13 => flash(random, true).into(),
        13..15 => Device::preset("consumer"),
        15 => Device::preset("datacenter"),
        16 => aged(random),
        17 => Device::IopsThrottle(spread(random, 1000, 16_000)),
        18 => Device::BpsThrottle(spread(random, 32, 256) << 20),
        _ => Device::Pool {
            servers: spread(random, 2, 32) as u32,
            page_ns: spread(random, 60, 1000) * MICROSECOND,
        },
    }
}

fn program(random: &mut Rng, unloaded: u64) -> Program {
    let class = [Class::High, Class::Medium, Class::Medium, Class::Low][random.usize(..4)];
    let mut job = Job::reader(class);
    job.op = if random.u8(..3) == 0 {
        Op::Write
    } else {
        Op::Read
    };
    job.level = if random.u8(..4) == 0 {
        random.u8(..8)
    } else {
        job.level
    };
    job = match random.u8(..3) {
        0 => job
            .kib(32 << random.u32(..6))
            .depth(1 << random.u32(..5))
            .sequential(),
        1 => job.kib(4 << random.u32(..3)).depth(4 << random.u32(..6)),
        _ => job
            .kib(4 << random.u32(..3))
            .depth(1)
            .times(spread(random, 1, 16) as u32),
    };
    if job.depth == 1 && random.bool() {
        job.think_ns = spread(random, unloaded / 4, 16 * unloaded);
    }
    let is_database = job.depth == 1 && job.op == Op::Read && !job.sequential;
    Program {
        job,
        is_irregular: true,
        commits_after: if is_database && random.u8(..3) == 0 {
            random.u32(4..64)
        } else {
            0
        },
        lifetime_ns: if random.u8(..8) == 0 {
            spread(random, 1000, 8000) * unloaded
        } else {
            0
        },
        cgroup: qos_core::qos::CgroupId::ROOT,
    }
}

/// Two to four programs on a drive, now and then under a cap or a latency target.
pub fn scenario(seed: u64) -> Scenario {
    let mut random = Rng::with_seed(seed);
    let device = device(&mut random);
    let unloaded = unloaded_latency(&device);
    let count = [2, 2, 3, 4][random.usize(..4)];
    let programs: Vec<_> = (0..count).map(|_| program(&mut random, unloaded)).collect();
    let class = programs[0].job.class;
    let setting = match random.u8(..10) {
        0 => Some((
            Knob::MaxIops(class),
            SECOND / spread(&mut random, unloaded, 32 * unloaded),
        )),
        1 => Some((
            Knob::LatencyTarget(class),
            spread(&mut random, unloaded / 2, 16 * unloaded) / MICROSECOND,
        )),
        _ => None,
    };
    Scenario {
        host: Host {
            cpus: random.usize(1..=8),
            ..Host::default()
        },
        settings: setting.into_iter().collect(),
        ..Scenario::new(device, &programs, seed)
    }
}

/// How the scenarios under one [limit](Scenario::limit) have gone.
#[derive(Clone, Copy, Debug)]
pub struct Summary {
    /// How many there were.
    pub count: u32,
    /// In how many somebody missed the promise.
    pub missed: u32,
    /// In how many a request took longer than the bound.
    pub late: u32,
    /// The least part of a due that was kept.
    pub least: f64,
    /// The longest latency, over its bound.
    pub longest: f64,
}

impl Default for Summary {
    fn default() -> Self {
        Self {
            count: 0,
            missed: 0,
            late: 0,
            least: f64::INFINITY,
            longest: 0.0,
        }
    }
}

impl Summary {
    /// Counts a scenario.
    pub fn add(&mut self, outcomes: &[Outcome]) {
        self.count += 1;
        self.missed += u32::from(!outcomes.iter().all(Outcome::keeps_promise));
        self.late += u32::from(!outcomes.iter().all(Outcome::keeps_bound));
        for outcome in outcomes {
            self.least = self.least.min(outcome.of_due());
            self.longest = self
                .longest
                .max(outcome.worst_ns as f64 / outcome.bound_ns as f64);
        }
    }
}

fn describe(scenario: &Scenario, outcomes: &[Outcome], out: &mut impl Write) -> io::Result<()> {
    write!(out, "seed {}: {}", scenario.seed, scenario.device)?;
    for (knob, value) in &scenario.settings {
        write!(out, "; {knob:?} {value}")?;
    }
    writeln!(out, "; limit: {}", scenario.limit().unwrap_or("none"))?;
    for (program, it) in scenario.programs.iter().zip(outcomes) {
        let verdict = if it.keeps_promise() { "" } else { "MISSES" };
        write!(
            out,
            "  {verdict:6} {:3.0}% of {:3.0}%  {program}",
            it.kept * 100.0,
            it.due * 100.0
        )?;
        if !it.keeps_bound() {
            write!(
                out,
                "; LATE, {} ms of {}",
                it.worst_ns / MILLISECOND,
                it.bound_ns / MILLISECOND
            )?;
        }
        writeln!(out)?;
    }
    Ok(())
}

/// Runs the scenarios of `seeds`. Prints those that miss, and then a summary for each limit.
pub fn sweep(seeds: Range<u64>, out: &mut impl Write) -> io::Result<()> {
    let mut summaries: BTreeMap<_, Summary> = BTreeMap::new();
    for scenario in seeds.map(scenario) {
        let outcomes = scenario.run();
        summaries
            .entry(scenario.limit())
            .or_default()
            .add(&outcomes);
        if !outcomes
            .iter()
            .all(|it| it.keeps_promise() && it.keeps_bound())
        {
            describe(&scenario, &outcomes, out)?;
        }
    }
    writeln!(
        out,
        "limit               scenarios  missed  least of due  late  longest of bound"
    )?;
    for (limit, it) in summaries {
        writeln!(
            out,
            "{:19} {:9} {:7} {:12.0}% {:5} {:16.0}%",
            limit.unwrap_or("none"),
            it.count,
            it.missed,
            it.least.min(1.0) * 100.0,
            it.late,
            it.longest * 100.0
        )?;
    }
    Ok(())
}
