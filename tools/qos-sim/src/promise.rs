// SPDX-License-Identifier: GPL-2.0

//! The rows of the promise: what programs keep of their speed, and their tails, with nothing set.

use crate::{
    rows::{unloaded_latency, Bench, Tail},
    Class, Job, Knob,
};

const HIGH: Job = Job::reader(Class::High);
const MEDIUM: Job = Job::reader(Class::Medium);
const LOW: Job = Job::reader(Class::Low);

/// A program with one read in flight.
pub(crate) const READER: Job = MEDIUM.depth(1);

/// Writeback, as a copy causes it.
pub(crate) const COPY: Job = Job {
    buffered: true,
    ..WRITER.kib(1024)
};

const WRITER: Job = Job::writer(Class::Low).kib(128).depth(8).sequential();

/// A reader that thinks for seven and a half unloaded latencies between reads.
pub(crate) const fn thinker(unloaded: u64) -> Job {
    Job {
        think_ns: unloaded * 15 / 2,
        ..READER
    }
}

pub(crate) const fn scan(job: Job) -> Job {
    job.kib(128).depth(16).sequential()
}

const fn dd(job: Job) -> Job {
    job.kib(1024).depth(1).sequential()
}

/// Jobs that compete, each with its parts of the drive.
pub struct KeepRow {
    /// Its name.
    pub name: &'static str,
    /// The jobs.
    pub jobs: &'static [(Job, u32)],
}

const fn keeps(name: &'static str, jobs: &'static [(Job, u32)]) -> KeepRow {
    KeepRow { name, jobs }
}

/// Every row of kept speed.
pub const KEEP_ROWS: &[KeepRow] = &[
    keeps("keeps/scan", &[(READER, 2), (scan(LOW), 1)]),
    keeps("keeps/equals", &[(READER, 1), (scan(MEDIUM), 1)]),
    keeps("keeps/deep", &[(READER, 2), (LOW, 1)]),
    keeps("keeps/copy", &[(READER, 2), (COPY, 1)]),
    keeps("keeps/two-dd", &[(dd(HIGH), 4), (dd(LOW), 1)]),
    keeps(
        "keeps/scanner-first",
        &[(HIGH.kib(128).depth(32), 4), (LOW.depth(4).times(4), 1)],
    ),
    keeps(
        "keeps/backends",
        &[(READER.kib(8).times(8), 2), (scan(LOW).depth(2), 1)],
    ),
    keeps(
        "keeps/three",
        &[(HIGH.depth(1), 4), (READER.kib(128), 2), (scan(LOW), 1)],
    ),
    keeps("keeps/low-reader", &[(LOW.depth(1), 1), (HIGH, 4)]),
    keeps(
        "keeps/writer",
        &[(MEDIUM, 1), (Job::writer(Class::Medium), 1)],
    ),
];

/// A background job beside a reader that thinks.
pub struct UntunedRow {
    /// Its name.
    pub name: &'static str,
    /// The background.
    pub background: Job,
    /// The longest tail and the least busy drive that will do.
    pub bar: Tail,
}

const fn untuned(name: &'static str, background: Job, p99: f64, busy: f64) -> UntunedRow {
    UntunedRow {
        name,
        background,
        bar: Tail { p99, busy },
    }
}

/// Every row of tails with no target.
pub const UNTUNED_ROWS: &[UntunedRow] = &[
    untuned("untuned/large", scan(LOW), 4.0, 0.85),
    untuned("untuned/small", LOW, 8.0, 0.70),
    untuned("untuned/writer", WRITER, 10.0, 0.80),
    untuned("untuned/buffered", COPY, 10.0, 0.80),
    untuned("untuned/no-ionice", scan(MEDIUM), 8.0, 0.85),
];

/// What each job of a row has kept of the speed that it has alone, and what was its due.
#[derive(Debug)]
pub struct Kept(pub Vec<(f64, f64)>);

impl Kept {
    /// Runs `jobs` together under the default settings, and each alone with no scheduler.
    pub fn measure(bench: &Bench, jobs: &[(Job, u32)]) -> Self {
        // The background is there first.
        let started: Vec<Job> = jobs.iter().rev().map(|&(job, _)| job).collect();
        let (ids, report) = bench.measure(&mut bench.sim(), &started);
        let whole = f64::from(jobs.iter().map(|&(_, parts)| parts).sum::<u32>());
        let kept = ids.iter().rev().zip(jobs).map(|(&id, &(job, parts))| {
            let mut sim = bench.sim();
            sim.set(Knob::Policy, "none");
            let (ids, alone) = bench.measure(&mut sim, &[job]);
            (report.bps(id) / alone.bps(ids[0]), f64::from(parts) / whole)
        });
        Self(kept.collect())
    }

    /// Whether each has kept 85% of its due, and all together 95% of a whole.
    pub fn holds(&self) -> bool {
        let sum: f64 = self.0.iter().map(|&(kept, _)| kept).sum();
        sum >= 0.95 && self.0.iter().all(|&(kept, due)| kept >= 0.85 * due)
    }
}

impl UntunedRow {
    /// The tail of a reader that thinks for seven and a half unloaded latencies between reads.
    pub fn measure(&self, bench: &Bench) -> Tail {
        let unloaded = unloaded_latency(&bench.device);
        let reader = thinker(unloaded);
        let (ids, report) = bench.measure(&mut bench.sim(), &[self.background, reader]);
        Tail::of(&report, ids[1], unloaded as f64)
    }

    /// Whether `tail` meets the bar.
    pub fn holds(&self, tail: &Tail) -> bool {
        tail.meets(&self.bar)
    }
}
