// SPDX-License-Identifier: GPL-2.0

//! Every row in one form, and the judge of what was measured in it, here or in a guest.

use crate::{
    burst::{self, Step},
    cgroup_rows::{self, Cgroup},
    drives::{Drive, DATACENTER, LARGE_TRANSFER, SLOW_MOTION, WORN},
    promise::{thinker, Kept, KEEP_ROWS, UNTUNED_ROWS},
    rows::{Bench, Shares, Tail, DATABASE, SHARE_ROWS, TAIL_ROWS, TOTAL_ROWS},
    Class, Job, Knob, Program, Sim, MICROSECOND,
};
use qos_core::qos::CgroupId;
use std::collections::HashMap;

/// The tags of a hardware queue. A deeper job would only wait for one.
const DEEPEST: u32 = 1024;

/// The part of the bytes without a scheduler that a [`Goal::Total`] asks for.
pub const LEAST_TOTAL: f64 = 0.85;

/// The largest error and the least busy drive that will do for [`Goal::Weights`].
pub const WEIGHTS_BAR: (f64, f64) = (0.02, 0.90);

/// The index that a [`Goal::Fair`] asks for. Shares that are all 7% off have about this.
pub const LEAST_FAIRNESS: f64 = 0.995;

/// The part of its speed alone that a [`Goal::Protected`] asks for.
pub const LEAST_PROTECTED: f64 = 0.9;

/// How a process outgrows its memory.
#[derive(Clone, Copy, Debug)]
pub enum Hog {
    /// It allocates without end.
    Leaks,
    /// It keeps using more than it may have.
    Thrashes,
}

/// What a row asks for.
#[derive(Clone, Copy, Debug)]
pub enum Goal {
    /// Each job gets its due part of the bytes.
    Shares,
    /// The first job has a short tail under a latency target.
    Target {
        /// The target, in base latencies.
        target: f64,
        /// The longest tail and the least busy drive that will do.
        bar: Tail,
        /// What a background tuned by hand allows, with no scheduler.
        limits: &'static [Tail],
    },
    /// The first job thinks between its reads, and has a short tail with nothing set.
    Untuned {
        /// The longest tail and the least busy drive that will do.
        bar: Tail,
    },
    /// Each job keeps its due part of the speed that it has alone.
    Kept,
    /// The jobs together move nearly as much as with no scheduler.
    Total,
    /// As [`Self::Shares`], to [`WEIGHTS_BAR`].
    Weights,
    /// Jain's index of the jobs' bytes over their dues is near 1.
    Fair {
        /// The least busy drive that will do.
        busy: f64,
    },
    /// The first job starts after the others, and soon has its share.
    Burst,
    /// The first job swaps, and the second keeps nearly all its speed.
    Protected(Hog),
}

/// A row of the benchmark.
#[derive(Clone, Debug)]
pub struct Row {
    /// Its name.
    pub name: &'static str,
    /// What it asks for.
    pub goal: Goal,
    pub(crate) policy: &'static str,
    /// Each with the parts that are its due.
    pub(crate) jobs: Vec<(Job, u32)>,
    pub(crate) places: Vec<String>,
}

/// What was measured over one window.
#[derive(Clone, Debug, Default)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Sample {
    /// The bytes a second of each job.
    pub rates: Vec<f64>,
    /// The fraction of the drive's time in use.
    pub busy: f64,
    /// The first job's 99th percentile in base latencies, if one was taken and a request ended.
    pub p99: Option<f64>,
    /// The [`burst::response`] of a [`Goal::Burst`].
    pub response: Option<f64>,
}

/// The figures that a row is judged by.
#[derive(Debug)]
pub enum Outcome {
    /// Of a [`Goal::Shares`].
    Shares(Shares),
    /// Of a [`Goal::Target`] or a [`Goal::Untuned`].
    Tail {
        /// The figures.
        tail: Tail,
        /// What they must meet.
        bar: Tail,
    },
    /// Of a [`Goal::Kept`].
    Kept(Kept),
    /// Of a [`Goal::Total`]: all bytes, over those with no scheduler.
    Total(f64),
    /// Of a [`Goal::Weights`].
    Weights(Shares),
    /// Of a [`Goal::Fair`].
    Fair {
        /// Jain's index.
        index: f64,
        /// Whether the drive was busy enough.
        is_busy: bool,
    },
    /// Of a [`Goal::Burst`].
    Burst {
        /// In base latencies, if the share arrived.
        response: Option<f64>,
        /// Whether the drive was busy enough.
        is_busy: bool,
    },
    /// Of a [`Goal::Protected`].
    Protected {
        /// The second job's part of its speed alone.
        kept: f64,
        /// The first one's part of the bytes.
        hog: f64,
    },
}

impl Outcome {
    /// Whether the row meets its bar.
    pub fn holds(&self) -> bool {
        match self {
            Self::Shares(shares) => shares.meets(Shares::BAR),
            Self::Tail { tail, bar } => tail.meets(bar),
            Self::Kept(kept) => kept.0.iter().all(|job| job.0.is_finite()) && kept.holds(),
            Self::Total(total) => total.is_finite() && *total >= LEAST_TOTAL,
            Self::Weights(shares) => shares.meets(WEIGHTS_BAR),
            Self::Fair { index, is_busy } => *is_busy && *index >= LEAST_FAIRNESS,
            Self::Burst { response, is_busy } => {
                *is_busy && response.is_some_and(|time| time <= burst::LONGEST)
            }
            Self::Protected { kept, hog } => {
                kept.is_finite() && *kept >= LEAST_PROTECTED && *hog > 0.0
            }
        }
    }
}

impl Row {
    /// Every row whose jobs are in the root cgroup.
    pub fn all() -> Vec<Self> {
        let row = |name, goal, jobs: &[(Job, u32)]| Self {
            name,
            goal,
            policy: "drr",
            jobs: jobs.to_vec(),
            places: Vec::new(),
        };
        let mut all = Vec::new();
        all.extend(SHARE_ROWS.iter().map(|shares| Self {
            policy: shares.policy,
            ..row(shares.name, Goal::Shares, shares.jobs)
        }));
        all.extend(TAIL_ROWS.iter().map(|tail| {
            let goal = Goal::Target {
                target: tail.target,
                bar: tail.bar,
                limits: tail.limits,
            };
            row(tail.name, goal, &[(DATABASE, 0), (tail.background, 0)])
        }));
        let keeps = KEEP_ROWS.iter();
        all.extend(keeps.map(|keeps| row(keeps.name, Goal::Kept, keeps.jobs)));
        all.extend(
            TOTAL_ROWS
                .iter()
                .map(|(name, [one, other])| row(name, Goal::Total, &[(*one, 1), (*other, 1)])),
        );
        all.extend(UNTUNED_ROWS.iter().map(|tail| {
            let jobs = [(thinker(0), 0), (tail.background, 0)];
            row(tail.name, Goal::Untuned { bar: tail.bar }, &jobs)
        }));
        all
    }

    /// Every row whose jobs are in weighted cgroups.
    pub fn in_cgroups() -> Vec<Self> {
        cgroup_rows::all()
    }

    /// The cgroup of each job, as [`Cgroup::along`] takes it. Empty if all are in the root.
    pub fn places(&self) -> &[String] {
        &self.places
    }

    /// The row of that name.
    pub fn named(name: &str) -> Option<Self> {
        let mut rows = Self::all().into_iter().chain(Self::in_cgroups());
        rows.find(|row| row.name == name)
    }

    /// The drive on which the row shows what it is about.
    pub fn drive(&self) -> Drive {
        match (self.name, self.goal) {
            ("keeps/two-dd", _) => LARGE_TRANSFER,
            ("keeps/scanner-first", _) | (_, Goal::Total) => DATACENTER,
            ("fair/2-gc" | "fair/16-gc", _) => WORN,
            _ => SLOW_MOTION,
        }
    }

    /// Its jobs on `drive`, which looks as if it read 4 KiB in `base_ns`.
    pub fn jobs(&self, drive: &Drive, base_ns: u64) -> Vec<Job> {
        let mut jobs: Vec<Job> = self.jobs.iter().map(|&(job, _)| job).collect();
        match self.goal {
            // More dies need more requests to keep them busy.
            Goal::Shares
            | Goal::Target { .. }
            | Goal::Weights
            | Goal::Fair { .. }
            | Goal::Burst => {
                let factor = drive.width().div_ceil(SLOW_MOTION.width());
                for job in jobs.iter_mut().filter(|job| job.depth > 1) {
                    job.depth = (job.depth * factor).min(DEEPEST);
                }
            }
            Goal::Untuned { .. } => jobs[0] = thinker(base_ns),
            Goal::Kept | Goal::Total | Goal::Protected(_) => {}
        }
        jobs
    }

    /// Each job's due, as a fraction.
    pub fn dues(&self) -> Vec<f64> {
        let whole = f64::from(self.jobs.iter().map(|&(_, parts)| parts).sum::<u32>());
        let due = |&(_, parts): &(Job, u32)| f64::from(parts) / whole;
        self.jobs.iter().map(due).collect()
    }

    /// The value of `policy`, if the default will not do. Between readers that is `drr`.
    pub fn policy(&self) -> Option<&'static str> {
        (self.policy != "drr").then_some(self.policy)
    }

    /// The high class's latency target in microseconds, if the row has one.
    pub fn target_us(&self, base_ns: u64) -> Option<u64> {
        match self.goal {
            Goal::Target { target, .. } => Some((target * base_ns as f64) as u64 / MICROSECOND),
            _ => None,
        }
    }

    /// The runs with no scheduler that the row is compared with, as the numbers of their jobs.
    pub fn baseline_runs(&self) -> Vec<Vec<usize>> {
        let jobs = 0..self.jobs.len();
        match self.goal {
            Goal::Kept => jobs.map(|job| vec![job]).collect(),
            Goal::Total => vec![jobs.collect()],
            Goal::Protected(_) => vec![vec![1]],
            _ => Vec::new(),
        }
    }

    /// Makes the row's cgroups, and returns the jobs in them.
    fn programs(&self, sim: &mut Sim, drive: &Drive) -> Vec<Program> {
        let jobs = self.jobs(drive, drive.base_ns).into_iter();
        let mut programs: Vec<Program> = jobs.map(Program::from).collect();
        let mut made = HashMap::<String, CgroupId>::new();
        for (program, place) in programs.iter_mut().zip(&self.places) {
            for Cgroup { path, weight } in Cgroup::along(place).expect("a valid place") {
                program.cgroup = *made.entry(path).or_insert_with(|| {
                    let cgroup = sim.add_cgroup(program.cgroup);
                    sim.set_rule(cgroup, |rule| rule.weight = weight);
                    cgroup
                });
            }
        }
        programs
    }

    /// Runs the row in the simulator.
    pub fn simulate(&self, bench: &Bench, drive: &Drive) -> Sample {
        let mut sim = bench.sim();
        if let Some(policy) = self.policy() {
            sim.set(Knob::Policy, policy);
        }
        if let Some(target) = self.target_us(drive.base_ns) {
            sim.set(Knob::LatencyTarget(Class::High), target);
        }
        // The background is there first.
        let programs = self.programs(&mut sim, drive);
        let is_burst = matches!(self.goal, Goal::Burst);
        let early = programs[usize::from(is_burst)..].iter().rev().copied();
        let mut ids = bench.ramp(&mut sim, early);
        ids.reverse();
        let mut steps = Vec::new();
        if is_burst {
            ids.insert(0, sim.start_program(programs[0]));
            let step = |number| {
                let report = sim.run(burst::STEP * drive.base_ns);
                Step {
                    end: (number * burst::STEP) as f64,
                    own: report.bps(ids[0]),
                    all: ids.iter().map(|&id| report.bps(id)).sum(),
                }
            };
            steps.extend((1..=bench.duration / drive.base_ns / burst::STEP).map(step));
        }
        let report = sim.run(bench.duration);
        let p99 = Tail::of(&report, ids[0], drive.base_ns as f64).p99;
        Sample {
            rates: ids.iter().map(|&id| report.bps(id)).collect(),
            busy: report.busy,
            p99: p99.is_finite().then_some(p99),
            response: burst::response(&steps, self.dues()[0]),
        }
    }

    /// Simulates the [`Self::baseline_runs`], and returns each job's bytes a second.
    pub fn simulate_baseline(&self, bench: &Bench, drive: &Drive) -> Vec<f64> {
        let jobs = self.jobs(drive, drive.base_ns);
        let rates = |run: Vec<usize>| {
            let mut sim = bench.sim();
            sim.set(Knob::Policy, "none");
            let jobs: Vec<Job> = run.into_iter().map(|job| jobs[job]).collect();
            let (ids, report) = bench.measure(&mut sim, &jobs);
            ids.into_iter().map(move |id| report.bps(id))
        };
        self.baseline_runs().into_iter().flat_map(rates).collect()
    }

    /// Judges `sample`. `baseline` has each job's rate in the [`Self::baseline_runs`].
    pub fn judge(&self, sample: &Sample, baseline: &[f64]) -> Outcome {
        let shares = Shares::of(&sample.rates, &self.dues(), sample.busy);
        match self.goal {
            Goal::Shares => Outcome::Shares(shares),
            Goal::Weights => Outcome::Weights(shares),
            Goal::Fair { busy } => {
                let dues = self.dues();
                let parts = || {
                    shares
                        .shares
                        .iter()
                        .zip(&dues)
                        .map(|(share, due)| share / due)
                };
                let squares: f64 = parts().map(|part| part * part).sum();
                Outcome::Fair {
                    index: parts().sum::<f64>().powi(2) / (dues.len() as f64 * squares),
                    is_busy: sample.busy >= busy,
                }
            }
            Goal::Burst => Outcome::Burst {
                response: sample.response,
                is_busy: sample.busy >= WEIGHTS_BAR.1,
            },
            Goal::Protected(_) => Outcome::Protected {
                kept: sample.rates[1] / baseline.iter().sum::<f64>(),
                hog: shares.shares[0],
            },
            Goal::Target { bar, .. } | Goal::Untuned { bar } => {
                let tail = Tail::new(sample.p99.unwrap_or(f64::INFINITY), sample.busy);
                Outcome::Tail { tail, bar }
            }
            Goal::Kept => {
                let kept = sample.rates.iter().zip(baseline).map(|(a, b)| a / b);
                Outcome::Kept(Kept(kept.zip(self.dues()).collect()))
            }
            Goal::Total => {
                Outcome::Total(sample.rates.iter().sum::<f64>() / baseline.iter().sum::<f64>())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{drives::UNEVEN, Host};

    fn holds(row: &str, rates: &[f64], busy: f64, p99: Option<f64>, baseline: &[f64]) -> bool {
        let rates = rates.to_vec();
        let row = Row::named(row).unwrap();
        let sample = Sample {
            rates,
            busy,
            p99,
            response: None,
        };
        row.judge(&sample, baseline).holds()
    }

    #[test]
    fn weights_have_a_stricter_bar_than_classes() {
        let shares = |rates: [f64; 2], busy| holds("cgroup/weights", &rates, busy, None, &[]);
        assert!(shares([80.3, 19.7], 0.9));
        assert!(!shares([80.5, 19.5], 1.0));
        assert!(!shares([80.0, 20.0], 0.89));
    }

    #[test]
    fn fairness_is_relative_to_the_weights() {
        assert!(holds("fair/2-gc", &[75.0, 25.0], 0.5, None, &[]));
        assert!(!holds("fair/2-gc", &[50.0, 50.0], 1.0, None, &[]));
        assert!(holds("fair/2", &[53.0, 47.0], 0.9, None, &[]));
        assert!(!holds("fair/2", &[54.0, 46.0], 0.9, None, &[]));
        assert!(!holds("fair/2", &[50.0, 50.0], 0.89, None, &[]));
        assert!(!holds("fair/2", &[0.0, 0.0], 1.0, None, &[]));
    }

    #[test]
    fn a_hog_that_never_swaps_proves_nothing() {
        let kept = |rates: [f64; 2], alone| holds("hog/leak", &rates, 0.0, None, alone);
        assert!(kept([1.0, 90.0], &[100.0]));
        assert!(!kept([1.0, 89.0], &[100.0]));
        assert!(!kept([0.0, 100.0], &[100.0]));
        assert!(!kept([1.0, 100.0], &[]));
    }

    #[test]
    fn a_simulated_row_has_its_cgroups() {
        let bench = Bench::new(SLOW_MOTION.profile().into(), Host::default(), 1);
        for name in ["cgroup/nested", "burst/deep"] {
            let row = Row::named(name).unwrap();
            let sample = row.simulate(&bench, &SLOW_MOTION);
            assert!(row.judge(&sample, &[]).holds(), "{name}: {sample:?}");
        }
        assert!(!holds("burst/deep", &[80.0, 20.0], 1.0, None, &[]));
    }

    #[test]
    fn a_share_is_judged_relative_to_its_due() {
        let shares = |rates: [f64; 2], busy| holds("seed/s3", &rates, busy, None, &[]);
        assert!(shares([80.9, 19.1], 0.88));
        assert!(!shares([81.1, 18.9], 1.0));
        assert!(!shares([80.0, 20.0], 0.87));
        assert!(!shares([0.0, 0.0], 1.0));
    }

    #[test]
    fn a_tail_needs_a_busy_drive_and_a_request_that_ended() {
        for row in ["tail/large", "untuned/large"] {
            let tail = |p99, busy| holds(row, &[1.0, 1.0], busy, p99, &[]);
            assert!(tail(Some(4.0), 0.85));
            assert!(!tail(Some(4.1), 1.0));
            assert!(!tail(Some(1.0), 0.84));
            assert!(!tail(None, 1.0));
        }
    }

    #[test]
    fn each_keeps_its_due_and_nothing_is_wasted() {
        let kept = |rates: [f64; 2], alone| holds("keeps/equals", &rates, 0.0, None, alone);
        assert!(kept([4.3, 530.0], &[10.0, 1000.0]));
        assert!(!kept([4.2, 1000.0], &[10.0, 1000.0]));
        assert!(!kept([4.5, 450.0], &[10.0, 1000.0]));
        assert!(!kept([4.5, 600.0], &[0.0, 1000.0]));
        assert!(!kept([4.5, 600.0], &[]));
    }

    #[test]
    fn a_total_is_of_all_bytes() {
        let total = |rates: [f64; 2], none| holds("total/mixed", &rates, 0.0, None, none);
        assert!(total([50.0, 36.0], &[90.0, 10.0]));
        assert!(!total([50.0, 34.0], &[90.0, 10.0]));
        assert!(!total([50.0, 36.0], &[]));
    }

    #[test]
    fn only_deep_jobs_grow_with_the_drive() {
        let depths = |row: &str| -> Vec<u32> {
            let jobs = Row::named(row).unwrap().jobs(&UNEVEN, 1);
            jobs.iter().map(|job| job.depth).collect()
        };
        assert_eq!(depths("tail/large"), [1, 32]);
        assert_eq!(depths("hard/flood"), [256, DEEPEST]);
        assert_eq!(depths("keeps/scan"), [1, 16]);
    }

    #[test]
    fn a_simulated_row_has_its_jobs_in_order() {
        let bench = Bench::new(SLOW_MOTION.profile().into(), Host::default(), 1);
        let shares = Row::named("seed/s4").unwrap();
        let sample = shares.simulate(&bench, &SLOW_MOTION);
        assert!(shares.judge(&sample, &[]).holds(), "{sample:?}");

        let keeps = Row::named("keeps/scan").unwrap();
        let alone = keeps.simulate_baseline(&bench, &SLOW_MOTION);
        assert_eq!((alone[1] / alone[0]).round(), 8.0);
    }

    #[test]
    fn every_drive_is_valid() {
        Drive::all().for_each(|drive| drive.profile().validate().unwrap());
    }
}
