// SPDX-License-Identifier: GPL-2.0

//! Instructions, doorbells, interrupts and memory, on a drive that does no work.

use super::{median, Part};
use crate::{
    case::{machine, Case, CONTENDERS, NONE, OURS},
    page::{literal, met, rows, thousands, Page},
    store::{find, Record},
};
use anyhow::{ensure, Context, Result};
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// Without shadow doorbells, like most real drives; with all the queues that anyone asks for.
pub const NULL_DRIVE: &str = "image=null,size=64G,dbcs=off,max_ioqpairs=256,msix_qsize=257";

const MEMORY: &str = "cost/memory";
const MOST_MEMORY: f64 = 1.3;
const MOST_COMPETING_SIGNALS: f64 = 1.1;

/// A line of `tools/bench/workloads`, which the guest and `tools/bench/drive` read too.
pub struct Workload {
    pub row: &'static str,
    is_nested: bool,
    target: &'static str,
    tenants: &'static str,
}

impl Workload {
    pub fn all() -> impl Iterator<Item = Self> {
        let lines = include_str!("../../../bench/workloads").lines();
        lines
            .filter(|line| !line.starts_with('#'))
            .filter_map(|line| {
                let mut words = line.split_whitespace();
                Some(Self {
                    row: words.next()?,
                    is_nested: words.next()?.starts_with("nested"),
                    target: words.next()?,
                    tenants: words.next()?,
                })
            })
    }

    pub fn suits(&self, contender: &str) -> bool {
        match self.tenants.split_once('=') {
            Some(("direct", _)) => contender == OURS,
            _ if self.is_nested => [OURS, NONE].contains(&contender),
            Some(("readers", _)) => [OURS, NONE].contains(&contender),
            _ => !["bfq-weight", "iocost-free"].contains(&contender),
        }
    }
}

/// The median of the instructions for a request, from the replies of QEMU that the guest's
/// `sample_instructions` collects.
pub fn instructions(replies: &Value) -> Result<f64> {
    let replies = replies.as_array().context("there are no samples")?;
    let sample = |pair: &[Value]| {
        let stats = &pair[1]["return"][0]["stats"];
        let requests = stats["rd_operations"].as_f64()? + stats["wr_operations"].as_f64()?;
        Some((pair[0]["return"]["icount"].as_f64()?, requests))
    };
    let samples: Option<Vec<_>> = replies.chunks_exact(2).map(sample).collect();
    let samples = samples.context("QEMU's counts are missing")?;
    let interval = |ends: &[(f64, f64)]| (ends[1].0 - ends[0].0) / (ends[1].1 - ends[0].1);
    let median = median(samples.windows(2).map(interval))?;
    ensure!(median.is_finite(), "no request ended");
    Ok(median.round())
}

/// For one request.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Work {
    instructions: f64,
    doorbells: f64,
    interrupts: f64,
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub enum Figures {
    Work(Work),
    Memory { kib: f64 },
}

fn work(records: &[Record<Figures>], row: &str, contender: &str) -> Option<Work> {
    match find(records, row, contender, "")? {
        Figures::Work(work) => Some(*work),
        Figures::Memory { .. } => None,
    }
}

/// KiB with 2 CPUs, for each further one, and with 64.
fn memory(records: &[Record<Figures>], contender: &str) -> Option<[f64; 3]> {
    let kib = |cpus| match find(records, MEMORY, contender, cpus)? {
        Figures::Memory { kib } => Some(*kib),
        Figures::Work(_) => None,
    };
    let (few, many) = (kib("2-cpus")?, kib("64-cpus")?);
    Some([few, (many - few) / 62.0, many])
}

struct Target {
    what: String,
    ratio: f64,
    most: f64,
    is_met: bool,
}

impl Target {
    fn new(what: String, ratio: f64, most: f64) -> Self {
        let is_met = ratio <= most;
        Self {
            what,
            ratio,
            most,
            is_met,
        }
    }

    /// Signals vary with the host's timing, so they are judged to one decimal.
    fn signals(what: String, ours: f64, theirs: f64, most: f64) -> Option<Self> {
        let ratio = ours / theirs.max(0.0001);
        (ours + theirs > 0.0).then(|| Self {
            is_met: (ratio * 10.0).round() <= (most * 10.0).round(),
            ..Self::new(what, ratio, most)
        })
    }
}

/// Nothing if the row has none, or one of its two sides was not measured.
fn row_targets(records: &[Record<Figures>], workload: &Workload) -> Option<Vec<Target>> {
    let (row, target) = (workload.row, workload.target);
    let (most, base, to) = match (target.split_once('@'), target.split_once(':')) {
        (Some((most, own)), _) => (most, (own, OURS), format!(", to our ``{own}``")),
        (_, Some((most, other))) => (most, (other, NONE), format!(", to the in-tree ``{other}``")),
        _ => (target, (row, NONE), String::new()),
    };
    let (ours, base) = (work(records, row, OURS)?, work(records, base.0, base.1)?);
    let (what, ratio) = (
        format!("``{row}`` instructions{to}"),
        ours.instructions / base.instructions,
    );
    let mut targets = vec![Target::new(what, ratio, most.parse().ok()?)];
    let most = match workload.tenants.split(',').next() {
        Some("unset") => Some(1.0),
        Some("high") => Some(MOST_COMPETING_SIGNALS),
        _ => None,
    };
    if let Some(most) = most {
        let signals =
            |name, ours, base| Target::signals(format!("``{row}`` {name}"), ours, base, most);
        targets.extend(signals("doorbells", ours.doorbells, base.doorbells));
        targets.extend(signals("interrupts", ours.interrupts, base.interrupts));
    }
    Some(targets)
}

fn targets(records: &[Record<Figures>]) -> Vec<Target> {
    let of_rows = Workload::all().filter_map(|workload| row_targets(records, &workload));
    let of_memory = memory(records, OURS).zip(memory(records, NONE));
    let of_memory = of_memory.map(|([.., ours], [.., theirs])| {
        Target::new("memory with 64 CPUs".into(), ours / theirs, MOST_MEMORY)
    });
    of_rows.flatten().chain(of_memory).collect()
}

pub struct Cost;

impl Part for Cost {
    const NAME: &str = "cost";
    const TITLE: &str = "Cost figures";
    type Figures = Figures;

    fn cases() -> Result<Vec<Case>> {
        let mut cases = Vec::new();
        for contender in CONTENDERS {
            let options = ["--icount", "--drive", NULL_DRIVE];
            let command = machine(&options, "measure-cost", &[contender]);
            let suitable = Workload::all().filter(|workload| workload.suits(contender));
            cases.extend(suitable.map(|one| Case::new(one.row, contender, command.clone())));
        }
        for (contender, cpus) in [(OURS, "2"), (OURS, "64"), (NONE, "2"), (NONE, "64")] {
            // Both drivers and the block layer allocate for the CPUs that are offline too.
            let drives = ["--drive", NULL_DRIVE].repeat(4);
            let options = [&["--cpus", cpus, "--append", "maxcpus=2"][..], &drives].concat();
            let command = machine(&options, "measure-memory", &[contender]);
            cases.push(Case::new(MEMORY, contender, command).varied(&format!("{cpus}-cpus")));
        }
        Ok(cases)
    }

    /// A machine has one CPU, and what it counts does not depend on its speed.
    fn machines(jobs: usize) -> usize {
        jobs.saturating_mul(2)
    }

    fn reduce(case: &Case, mut output: Value) -> Result<Figures> {
        if case.row != MEMORY {
            output["instructions"] = instructions(&output["samples"])?.into();
        }
        Ok(serde_json::from_value(output)?)
    }

    fn summary(record: &Record<Figures>, _: &[Record<Figures>]) -> String {
        match record.figures {
            Figures::Memory { kib } => format!("{} KiB a controller", thousands(kib)),
            Figures::Work(work) => format!(
                "{} instructions, {:.3} doorbells, {:.3} interrupts a request",
                thousands(work.instructions),
                work.doorbells,
                work.interrupts
            ),
        }
    }

    fn misses(records: &[Record<Figures>]) -> Vec<String> {
        let missed = targets(records).into_iter().filter(|target| !target.is_met);
        let describe = |Target {
                            what, ratio, most, ..
                        }| {
            format!("{}: {ratio:.2}×, at most {most:.2}×", what.replace('`', ""))
        };
        missed.map(describe).collect()
    }

    fn page(page: &mut Page, records: &[Record<Figures>]) {
        page.text(
            "The drive is QEMU's ``nvme`` device with nothing behind it. ``tools/bench/workloads`` \
             defines the rows. Ratios are to the in-tree driver with no scheduler.",
        );
        page.heading("Instructions per request");
        page.text(
            "Those of the whole machine: the application, the kernel, its threads and interrupts.",
        );
        page.grid(&rows(records), &CONTENDERS, |row, contender| {
            let count = work(records, row, contender)?.instructions;
            let base = work(records, row, NONE);
            let ratio = base.map(|base| format!(" ({:.2}×)", count / base.instructions));
            Some(thousands(count) + &ratio.unwrap_or_default())
        });

        page.heading("Doorbell writes and interrupts per request");
        page.grid(&rows(records), &CONTENDERS, |row, contender| {
            let work = work(records, row, contender)?;
            Some(format!("{:.2}, {:.2}", work.doorbells, work.interrupts))
        });

        page.heading("Memory per controller");
        page.text("In KiB, with one namespace. Of the 64 CPUs, 62 are offline.");
        let line = |name: &str| {
            let figures = memory(records, name)?.map(thousands);
            Some([literal(name)].into_iter().chain(figures).collect())
        };
        let header = ["Driver", "2 CPUs", "Each further CPU", "64 CPUs"];
        page.table(&header, [OURS, NONE].into_iter().filter_map(line));

        page.heading("Targets");
        let line = |target: Target| {
            let [ratio, most] = [target.ratio, target.most].map(|times| format!("{times:.2}×"));
            vec![target.what, ratio, most, met(target.is_met)]
        };
        page.text("Doorbells and interrupts are judged to one decimal.");
        let header = ["Figure", "Ratio", "At most", "Verdict"];
        page.table(&header, targets(records).into_iter().map(line));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::parts::page_of;
    use serde_json::json;

    fn record(
        row: &str,
        contender: &'static str,
        instructions: f64,
        doorbells: f64,
    ) -> Record<Figures> {
        let work = Work {
            instructions,
            doorbells,
            interrupts: 0.0,
        };
        Record::made_up(row, contender, "", Figures::Work(work))
    }

    #[test]
    fn instructions_are_the_median_of_the_intervals() {
        let replies = |counts: &[(u32, u32)]| -> Value {
            let pair = |&(icount, reads): &(u32, u32)| {
                let stats = json!({"stats": {"rd_operations": reads, "wr_operations": 7}});
                [
                    json!({"return": {"icount": icount}}),
                    json!({"return": [stats]}),
                ]
            };
            counts.iter().flat_map(pair).collect()
        };
        let counts = [(0, 0), (9000, 10), (10000, 20), (11200, 30)];
        assert_eq!(instructions(&replies(&counts)).unwrap(), 120.0);
        assert!(instructions(&replies(&[(0, 5), (100, 5)])).is_err());
    }

    #[test]
    fn each_target_has_its_own_base() {
        let records = [
            record("cost/read-32", OURS, 940.0, 1.04),
            record("cost/read-32", NONE, 1000.0, 1.0),
            record("cost/read-1", OURS, 1010.0, 1.06),
            record("cost/read-1", NONE, 1000.0, 1.0),
            record("cost/direct-32", OURS, 210.0, 9.0),
            record("cost/rivals-32", OURS, 990.0, 1.16),
            record("cost/rivals-32", NONE, 1000.0, 1.0),
            record("cost/two", OURS, 2000.0, 1.0),
            record("cost/thousand", OURS, 2220.0, 1.0),
            record("cost/classes", OURS, 9999.0, 1.0),
        ];
        assert_eq!(
            Cost::misses(&records),
            [
                "cost/read-1 instructions: 1.01×, at most 1.00×",
                "cost/read-1 doorbells: 1.06×, at most 1.00×",
                "cost/direct-32 instructions, to the in-tree cost/read-32: 0.21×, at most 0.20×",
                "cost/rivals-32 doorbells: 1.16×, at most 1.10×",
                "cost/thousand instructions, to our cost/two: 1.11×, at most 1.05×",
            ]
        );
        assert!(page_of::<Cost>(&records).contains("``cost/read-32`` 940 (0.94×) 1,000 (1.00×)"));
    }

    #[test]
    fn memory_is_judged_at_64_cpus() {
        let kib = |contender, cpus, kib| {
            Record::made_up(MEMORY, contender, cpus, Figures::Memory { kib })
        };
        let records = [
            kib(OURS, "2-cpus", 100.0),
            kib(OURS, "64-cpus", 560.0),
            kib(NONE, "2-cpus", 360.0),
            kib(NONE, "64-cpus", 420.0),
        ];
        assert_eq!(
            Cost::misses(&records),
            ["memory with 64 CPUs: 1.33×, at most 1.30×"]
        );
    }
}
