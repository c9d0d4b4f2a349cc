// SPDX-License-Identifier: GPL-2.0

//! Any programs on any drive, judged by the promise and by the bound on latency.

use crate::{
    device::{Timing, PAGE},
    rows::unloaded_latency,
    Class, Device, Host, Job, JobId, Knob, Op, Program, Report, Sim, MILLISECOND, SECOND,
};
use qos_core::Settings;

/// The part of its due that everybody is to keep of its speed alone.
pub const PROMISE: f64 = 0.85;

/// The turns before the measurement, and those that are measured.
const RAMP_TURNS: u64 = 200;
const MEASURED_TURNS: u64 = 600;

/// Garbage collection makes turns about so many times as long.
const AGED_TURN: u64 = 16;

/// The long turns that a request can be held for. Its tenant's surplus runs down (16), its shortfall
/// grows until it is served before others (16), and another's pause ends (16); then come a probe
/// (6), a measurement of writes (9) and a wide window (3).
const HELD_TURNS: u64 = 16 + 16 + 16 + 6 + 9 + 3;

/// How long others can save an unused share for.
const SAVED: u64 = 100 * MILLISECOND;

/// No turn is longer.
const LONGEST_TURN: u64 = 250 * MILLISECOND;

/// Programs that compete for a drive.
#[derive(Clone, Debug)]
pub struct Scenario {
    /// The drive.
    pub device: Device,
    /// The machine.
    pub host: Host,
    /// Fixes the run.
    pub seed: u64,
    /// They start in this order.
    pub programs: Vec<Program>,
    /// Caps and latency targets.
    pub settings: Vec<(Knob, u64)>,
}

/// How a program has fared.
#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    /// Its speed over its speed alone.
    pub kept: f64,
    /// Its due, or 0 if a cap or a target takes the place of that.
    pub due: f64,
    /// The longest that a request took.
    pub worst_ns: u64,
    /// The longest that one may take.
    pub bound_ns: u64,
}

impl Outcome {
    /// The part of its due that it has kept. Infinite if it has none.
    pub fn of_due(&self) -> f64 {
        if self.due == 0.0 {
            f64::INFINITY
        } else {
            self.kept / self.due
        }
    }

    /// Whether it has kept what it is promised.
    pub fn keeps_promise(&self) -> bool {
        self.of_due() >= PROMISE
    }

    /// Whether no request has taken too long.
    pub fn keeps_bound(&self) -> bool {
        self.worst_ns <= self.bound_ns
    }
}

/// What a program does with the drive to itself.
#[derive(Clone, Copy, Debug)]
pub struct Alone {
    /// Its bytes a second.
    pub bps: f64,
    /// The longest that a request takes.
    pub worst_ns: u64,
}

impl Scenario {
    /// `programs` under the default settings, on CPUs that are never the bottleneck.
    pub fn new(device: Device, programs: &[Program], seed: u64) -> Self {
        Self {
            device,
            host: Host::default(),
            seed,
            programs: programs.to_vec(),
            settings: Vec::new(),
        }
    }

    /// The limit of the scheduler that it comes under, if any. The manual describes each.
    pub fn limit(&self) -> Option<&'static str> {
        let any = |is_so: fn(&Program) -> bool| self.programs.iter().any(is_so);
        let has_target = self
            .settings
            .iter()
            .any(|(knob, _)| matches!(knob, Knob::LatencyTarget(_)));
        let is_cached = self.device.cache_bytes() != 0 && any(Program::writes);
        let limits = [
            (
                "throttle",
                matches!(
                    self.device,
                    Device::IopsThrottle(_) | Device::BpsThrottle(_)
                ),
            ),
            (
                "garbage collection",
                self.device.is_aged() && any(Program::writes),
            ),
            ("cache and target", is_cached && has_target),
            (
                "cache and commits",
                is_cached && any(|it| it.commits_after != 0),
            ),
            ("short lives", any(|it| it.lifetime_ns != 0)),
        ];
        limits
            .into_iter()
            .find_map(|(name, applies)| applies.then_some(name))
    }

    /// Runs each program alone with no scheduler, and then all together.
    pub fn run(&self) -> Vec<Outcome> {
        self.judge(&self.alone())
    }

    /// The scheduler's turn on this drive, but for garbage collection.
    fn turn(&self) -> u64 {
        (16 * unloaded_latency(&self.device)).clamp(MILLISECOND, LONGEST_TURN)
    }

    /// Its long turn, which also lasts 8 writes, or 4 stalls for garbage collection.
    fn long_turn(&self, alone: &[Alone]) -> u64 {
        if !self.programs.iter().any(Program::writes) {
            return self.turn();
        }
        let stalls = alone
            .iter()
            .map(|alone| alone.worst_ns)
            .filter(|_| self.device.is_aged());
        let write = Timing::new(&self.device).submit(0, Op::Write, 0, PAGE);
        (8 * write)
            .max(4 * stalls.max().unwrap_or(0))
            .clamp(self.turn(), LONGEST_TURN)
    }

    fn measure(&self, sim: &mut Sim, programs: &[Program], backlog: u64) -> (Vec<JobId>, Report) {
        let turn = match (programs.iter().any(Program::writes), programs.len()) {
            (true, _) if self.device.is_aged() => AGED_TURN * self.turn(),
            // One reader alone soon shows its speed.
            (false, 1) => self.turn() / 2,
            _ => self.turn(),
        };
        let start = |&program| {
            sim.run(turn);
            sim.start_program(program)
        };
        let ids = programs.iter().map(start).collect();
        sim.run(backlog + RAMP_TURNS * turn);
        (ids, sim.run(MEASURED_TURNS * turn))
    }

    fn has_its_class(&self, program: &Program) -> bool {
        self.jobs_of(program.job.class).count() == 1
    }

    fn jobs_of(&self, class: Class) -> impl Iterator<Item = Job> + '_ {
        let jobs = self.programs.iter().map(|program| program.job);
        jobs.filter(move |job| job.class == class)
    }

    /// A program that has a class to itself is judged as that class, and any other by its processes.
    pub fn alone(&self) -> Vec<Alone> {
        let alone = |program: &Program| {
            let job = match self.has_its_class(program) {
                true => program.job,
                false => program.job.times(1),
            };
            let mut sim = Sim::new(self.device.clone(), self.host, self.seed);
            sim.set(Knob::Policy, "none");
            let (ids, report) = self.measure(&mut sim, &[Program { job, ..*program }], 0);
            Alone {
                bps: report.bps(ids[0]) * f64::from(program.job.processes / job.processes),
                worst_ns: report.percentile(ids[0], 100.0),
            }
        };
        self.programs.iter().map(alone).collect()
    }

    fn due(&self, program: &Program) -> f64 {
        let weight = |class| match self.jobs_of(class).count() {
            0 => 0.0,
            _ => f64::from(Settings::default().weight(class)),
        };
        let others: f64 = Class::ALL[1..].iter().copied().map(weight).sum();
        let of_class = match program.job.class {
            Class::Urgent if others == 0.0 => 1.0,
            Class::Urgent => 15.0 / 16.0,
            class if weight(Class::Urgent) == 0.0 => weight(class) / others,
            class => weight(class) / others / 16.0,
        };
        let levels = self.jobs_of(program.job.class);
        let levels: u32 = levels
            .map(|job| job.processes * u32::from(8 - job.level))
            .sum();
        match self.has_its_class(program) {
            true => of_class,
            false => of_class * f64::from(8 - program.job.level) / f64::from(levels),
        }
    }

    /// Runs all programs together, and compares them with what they do `alone`.
    pub fn judge(&self, alone: &[Alone]) -> Vec<Outcome> {
        let mut sim = Sim::new(self.device.clone(), self.host, self.seed);
        for &(knob, value) in &self.settings {
            sim.set(knob, value);
        }
        // The first program is alone for a moment, and all that it asks for then is in the drive.
        let backlog = alone.first().map_or(0, |first| first.worst_ns);
        let (ids, report) = self.measure(&mut sim, &self.programs, backlog);
        let turn = self.long_turn(alone);
        let outcome = |((program, id), alone): ((&Program, JobId), &Alone)| {
            let (class, due) = (program.job.class, self.due(program));
            let is_set = |knobs: &[Knob]| self.settings.iter().any(|(it, _)| knobs.contains(it));
            let is_capped = is_set(&[Knob::MaxIops(class), Knob::MaxBps(class)]);
            let cached = if program.writes() {
                self.device.cache_bytes()
            } else {
                0
            };
            let cached = cached as f64 * SECOND as f64 / alone.bps;
            let own_queue = (alone.worst_ns as f64 + cached) / (PROMISE * due);
            Outcome {
                kept: report.bps(id) / alone.bps,
                due: if is_capped || is_set(&[Knob::LatencyTarget(class)]) {
                    0.0
                } else {
                    due
                },
                worst_ns: report.percentile(id, 100.0),
                bound_ns: match is_capped {
                    true => u64::MAX,
                    false => own_queue as u64 + HELD_TURNS * turn + SAVED,
                },
            }
        };
        self.programs
            .iter()
            .zip(ids)
            .zip(alone)
            .map(outcome)
            .collect()
    }
}
