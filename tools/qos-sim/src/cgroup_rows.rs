// SPDX-License-Identifier: GPL-2.0

//! The rows whose jobs are in weighted cgroups.

use crate::{
    judge::{Goal, Hog, Row},
    promise::{scan, thinker, COPY, READER},
    rows::Tail,
    Class, Job,
};

const DEEP: Job = Job::reader(Class::Medium);
const WRITER: Job = Job::writer(Class::Medium);

/// A cgroup on the way from the root to a job.
#[derive(Debug, PartialEq)]
pub struct Cgroup {
    /// From the root, such as `a/x`.
    pub path: String,
    /// Its weight among its siblings.
    pub weight: u32,
}

impl Cgroup {
    /// Those of a place such as `a:100/x:300`, from the top down. Nothing if it is malformed.
    pub fn along(place: &str) -> Option<Vec<Self>> {
        let mut names = Vec::new();
        let step = |step| {
            let (name, weight) = str::split_once(step, ':')?;
            names.push(name);
            Some(Self {
                path: names.join("/"),
                weight: weight.parse().ok()?,
            })
        };
        place.split('/').map(step).collect()
    }
}

/// Each job has its place, and the parts that are its due.
fn row(name: &'static str, goal: Goal, jobs: &[(&str, Job, u32)]) -> Row {
    Row {
        name,
        goal,
        policy: "drr",
        jobs: jobs.iter().map(|&(_, job, parts)| (job, parts)).collect(),
        places: jobs.iter().map(|&(place, ..)| place.into()).collect(),
    }
}

/// Each job has a cgroup of its own below the root, with that weight.
fn siblings(name: &'static str, goal: Goal, jobs: impl IntoIterator<Item = (Job, u32)>) -> Row {
    let jobs: Vec<_> = jobs.into_iter().collect();
    let place = |(name, (_, weight)): (char, &(Job, u32))| format!("{name}:{weight}");
    Row {
        places: ('a'..).zip(&jobs).map(place).collect(),
        jobs,
        ..row(name, goal, &[])
    }
}

fn scenarios() -> Vec<Row> {
    let crowd = DEEP.depth(32).times(8);
    let low = Job::reader(Class::Low);
    let copy = Job {
        class: Class::Medium,
        ..COPY
    };
    let bar = Tail::new(4.0, 0.85);
    vec![
        siblings("cgroup/weights", Goal::Weights, [(DEEP, 400), (DEEP, 100)]),
        siblings("cgroup/crowd", Goal::Weights, [(DEEP, 100), (crowd, 100)]),
        row(
            "cgroup/nested",
            Goal::Weights,
            &[
                ("a:100/x:100", DEEP, 1),
                ("a:100/y:300", DEEP, 3),
                ("b:100", DEEP, 4),
            ],
        ),
        row(
            "cgroup/rogue",
            Goal::Weights,
            &[("a:100", DEEP, 3), ("b:100", DEEP, 2), ("b:100", low, 1)],
        ),
        siblings(
            "cgroup/tail",
            Goal::Untuned { bar },
            [(thinker(0), 1000), (scan(DEEP), 10)],
        ),
        siblings(
            "cgroup/shallow",
            Goal::Kept,
            [(READER, 200), (scan(DEEP), 100)],
        ),
        siblings("cgroup/buffered", Goal::Kept, [(READER, 200), (copy, 100)]),
    ]
}

/// After isol-bench. No weight is above 1,000, which is the most that bfq takes.
fn fairness() -> Vec<Row> {
    let (small, large) = (DEEP.depth(32), DEEP.kib(64).depth(8));
    let busy = Goal::Fair { busy: 0.9 };
    // A die that collects holds up whoever writes next, under any scheduler.
    let collecting = Goal::Fair { busy: 0.0 };
    let writers = [(WRITER.depth(32), 300), (WRITER.depth(32), 100)];
    let sizes = [(small, 100), (large, 100)];
    vec![
        siblings("fair/2", busy, [(DEEP, 100), (small, 100)]),
        siblings("fair/16", busy, (1..=16).map(|step| (small, 50 * step))),
        siblings("fair/2-sizes", busy, sizes),
        siblings("fair/16-sizes", busy, sizes.repeat(8)),
        siblings("fair/2-gc", collecting, writers),
        siblings("fair/16-gc", collecting, writers.repeat(8)),
    ]
}

pub(crate) fn all() -> Vec<Row> {
    let priority =
        |name, weight, other| siblings(name, Goal::Kept, [(DEEP.depth(4), weight), (DEEP, other)]);
    // The simulator has no memory, so there a hog is only what it swaps out.
    let hog = |name, hog| siblings(name, Goal::Protected(hog), [(WRITER, 50), (READER, 1000)]);
    let others = vec![
        priority("priority/1", 100, 100),
        priority("priority/4", 400, 100),
        priority("priority/16", 800, 50),
        siblings("burst/deep", Goal::Burst, [(DEEP, 400), (DEEP, 100)]),
        hog("hog/leak", Hog::Leaks),
        hog("hog/thrash", Hog::Thrashes),
    ];
    [scenarios(), fairness(), others].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_place_names_every_cgroup_above_it() {
        let cgroups = Cgroup::along("a:100/x:300").unwrap();
        let pairs: Vec<_> = cgroups.iter().map(|it| (&*it.path, it.weight)).collect();
        assert_eq!(pairs, [("a", 100), ("a/x", 300)]);
        assert_eq!(Cgroup::along("a:100/x"), None);
    }
}
