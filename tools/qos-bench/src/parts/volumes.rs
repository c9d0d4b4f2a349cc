// SPDX-License-Identifier: GPL-2.0

//! How long an upgrade pauses a volume, and what a volume adds to a request.

use super::{cost::instructions, median, Part};
use crate::{
    case::{kvm_works, machine, Case, NONE, OURS},
    page::{literal, met, thousands, Page},
    store::{find, Record},
};
use anyhow::{ensure, Context, Result};
use serde::{Deserialize, Serialize};
use serde_json::Value;

const PAUSE: &str = "volumes/pause";
const COST: &str = "volumes/cost";
const LOADS: [&str; 3] = ["read-1", "read-32", "write-32"];

/// Of the pause with a reset.
const MOST_PAUSE: f64 = 0.1;

/// Of the in-tree driver's instructions on the bare disk, under this load.
const MOST_COST: (f64, &str) = (1.3, "read-32");

#[derive(Serialize, Deserialize)]
struct Step {
    name: String,
    ms: f64,
}

/// What `nvme-qos upgrade` reports.
#[derive(Deserialize)]
struct Upgrade {
    steps: Vec<Step>,
    drives: Vec<Value>,
}

#[derive(Serialize, Deserialize)]
pub struct Pause {
    ms: f64,
    longest_ms: f64,
    steps: Vec<Step>,
}

impl Pause {
    /// `waits_ns` are the reader's longest, one for each upgrade.
    fn new(means: &str, upgrades: &[Upgrade], waits_ns: &[f64]) -> Result<Self> {
        let mut drives = upgrades.iter().flat_map(|upgrade| &upgrade.drives);
        ensure!(
            drives.all(|drive| drive["started_by"] == means),
            "not every start was a {means}"
        );
        let step = |(index, step): (usize, &Step)| {
            let times = upgrades
                .iter()
                .filter_map(|one| Some(one.steps.get(index)?.ms));
            Ok(Step {
                name: step.name.clone(),
                ms: median(times)?,
            })
        };
        let steps = upgrades
            .first()
            .context("there was no upgrade")?
            .steps
            .iter();
        Ok(Self {
            ms: median(waits_ns.iter().copied())? / 1e6,
            longest_ms: waits_ns.iter().copied().fold(0.0, f64::max) / 1e6,
            steps: steps.enumerate().map(step).collect::<Result<_>>()?,
        })
    }
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub enum Figures {
    Pause(Pause),
    Instructions(f64),
}

/// For each clock: the pause with a handover over that with a reset, and whether that is judged.
/// TCG's wall clock is not, since most of it goes on translating the module's code.
fn ratios(records: &[Record<Figures>]) -> impl Iterator<Item = (&str, f64, bool)> {
    ["kvm", "tcg", "icount"].into_iter().filter_map(|clock| {
        let ms = |means| match find(records, PAUSE, OURS, &format!("{clock}-{means}"))? {
            Figures::Pause(pause) => Some(pause.ms),
            Figures::Instructions(_) => None,
        };
        Some((clock, ms("handover")? / ms("reset")?, clock != "tcg"))
    })
}

/// The instructions of `load` on the in-tree driver's bare disk, on ours, and on a volume.
fn costs(records: &[Record<Figures>], load: &str) -> Option<[f64; 3]> {
    let count = |contender, on| match find(records, COST, contender, &format!("{on}-{load}"))? {
        Figures::Instructions(count) => Some(*count),
        Figures::Pause(_) => None,
    };
    Some([
        count(NONE, "disk")?,
        count(OURS, "disk")?,
        count(OURS, "volume")?,
    ])
}

pub struct Volumes;

impl Part for Volumes {
    const NAME: &str = "volumes";
    const TITLE: &str = "Figures of volumes and upgrades";
    type Figures = Figures;

    fn cases() -> Result<Vec<Case>> {
        let drive = "--profile instant --set namespace.size=128MiB --set controller.ready_time=1s";
        let options = ["--icount", "--driver", "nvme_qos", "--emu", drive];
        let wall = if kvm_works() { "kvm" } else { "tcg" };
        let mut cases = Vec::new();
        for (clock, options) in [(wall, &options[1..]), ("icount", &options)] {
            let case = Case::new(PAUSE, OURS, machine(options, "measure-pause", &[]));
            cases.extend(["handover", "reset"].map(|means| Case {
                variant: format!("{clock}-{means}"),
                argument: means.into(),
                ..case.clone()
            }));
        }
        let options = ["--icount", "--drive", "size=512M,dbcs=off"];
        for (contender, on) in [(OURS, "disk"), (OURS, "volume"), (NONE, "disk")] {
            let command = machine(&options, "measure-volume", &[contender]);
            let case = Case::new(COST, contender, command);
            cases.extend(LOADS.map(|load| case.clone().varied(&format!("{on}-{load}"))));
        }
        Ok(cases)
    }

    /// A pause is a time, which another machine would lengthen.
    fn machines(_: usize) -> usize {
        1
    }

    fn reduce(case: &Case, output: Value) -> Result<Figures> {
        if case.row == COST {
            return instructions(&output).map(Figures::Instructions);
        }
        let (upgrades, waits): (Vec<Upgrade>, Vec<f64>) = serde_json::from_value(output)?;
        Pause::new(&case.argument, &upgrades, &waits).map(Figures::Pause)
    }

    fn summary(record: &Record<Figures>, _: &[Record<Figures>]) -> String {
        match &record.figures {
            Figures::Instructions(count) => format!("{} instructions", thousands(*count)),
            Figures::Pause(Pause { ms, steps, .. }) => {
                let step = |step: &Step| format!("{} {}", step.name, thousands(step.ms));
                let steps: Vec<_> = steps.iter().map(step).collect();
                format!("{} ms: {}", thousands(*ms), steps.join(", "))
            }
        }
    }

    fn misses(records: &[Record<Figures>]) -> Vec<String> {
        let missed =
            ratios(records).filter(|&(_, ratio, is_judged)| is_judged && ratio > MOST_PAUSE);
        let describe = |(clock, ratio, _)| {
            format!("the pause with a handover ({clock}): {ratio:.3} of that with a reset, at most {MOST_PAUSE}")
        };
        let (most, load) = MOST_COST;
        let ratio = costs(records, load).map(|[in_tree, _, volume]| volume / in_tree);
        let cost = ratio.filter(|&ratio| ratio > most).map(|ratio| {
            format!("a volume under {load}: {ratio:.2} of the in-tree driver's instructions, at most {most}")
        });
        missed.map(describe).chain(cost).collect()
    }

    fn page(page: &mut Page, records: &[Record<Figures>]) {
        page.heading("The pause of an upgrade");
        page.text(
            "In milliseconds, on a drive that takes 1 s to become ready. The first two figures are \
             a reader's waits; the others are medians of the steps of :doc:`upgrade`, by the \
             command's own clock.",
        );
        let pauses = records.iter().filter_map(|record| match &record.figures {
            Figures::Pause(pause) => Some((record.case.variant.split_once('-')?, pause)),
            Figures::Instructions(_) => None,
        });
        let mut header = vec!["Clock", "Start by", "Median", "Longest"];
        let steps = pauses.clone().take(1).flat_map(|(_, pause)| &pause.steps);
        header.extend(steps.map(|step| step.name.as_str()));
        let lines = pauses.map(|((clock, means), pause)| {
            let steps = pause.steps.iter().map(|step| step.ms);
            let times = [pause.ms, pause.longest_ms]
                .into_iter()
                .chain(steps)
                .map(thousands);
            [clock.into(), means.into()]
                .into_iter()
                .chain(times)
                .collect()
        });
        page.table(&header, lines);
        let lines = ratios(records).map(|(clock, ratio, is_judged)| {
            let verdict = met(ratio <= MOST_PAUSE) + if is_judged { "" } else { ", not judged" };
            vec![clock.into(), format!("{ratio:.3}"), verdict]
        });
        page.table(
            &[
                "Clock",
                "Handover over reset",
                &format!("At most {MOST_PAUSE}"),
            ],
            lines,
        );
        page.text(
            "``icount`` is one CPU that takes 1 ns an instruction, and whose clock sees only a \
             part of the drive's second, which shortens the reset. ``kvm`` and ``tcg`` are the \
             wall clock. Under ``tcg`` that includes QEMU's translating the new module's code and \
             discarding the old one's, which no real CPU does.",
        );

        page.heading("Instructions per request");
        let (most, judged) = MOST_COST;
        page.text(&format!(
            "Those of the whole machine, for requests of 4 KiB at the depth in the row's name. The \
             ratio is a volume's to the in-tree driver's bare disk, and is to be at most {most} for \
             ``{judged}``. :doc:`cost` explains it."
        ));
        let line = |load| {
            let [in_tree, disk, volume] = costs(records, load)?;
            let mut line = vec![literal(load)];
            line.extend([in_tree, disk, volume, volume - disk].map(thousands));
            let verdict = (load == judged).then(|| format!(", {}", met(volume / in_tree <= most)));
            line.push(format!(
                "{:.2}×{}",
                volume / in_tree,
                verdict.unwrap_or_default()
            ));
            Some(line)
        };
        let header = ["Load", "In-tree", "Bare disk", "Volume", "Added", "Ratio"];
        page.table(&header, LOADS.into_iter().filter_map(line));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::parts::page_of;
    use serde_json::json;

    fn pause(variant: &str, started_by: &str, ms: f64) -> Result<Record<Figures>> {
        let upgrade = |ms| json!({"steps": [{"name": "load", "ms": ms}], "drives": [{"started_by": started_by}]});
        let output = json!([
            [upgrade(9), upgrade(3), upgrade(5)],
            [0, ms * 1e6, ms * 2e6]
        ]);
        let case = Case::default().varied(variant.split_once('-').unwrap().1);
        Ok(Record::made_up(
            PAUSE,
            OURS,
            variant,
            Volumes::reduce(&case, output)?,
        ))
    }

    #[test]
    fn the_wall_clock_of_tcg_is_shown_but_not_judged() {
        let records = [
            pause("tcg-handover", "handover", 300.0),
            pause("tcg-reset", "reset", 1000.0),
            pause("icount-handover", "handover", 101.0),
            pause("icount-reset", "reset", 1000.0),
        ]
        .map(Result::unwrap);
        assert!(matches!(&Volumes::misses(&records)[..], [one] if one.contains("(icount): 0.101")));
        let page = page_of::<Volumes>(&records);
        assert!(page.contains("tcg handover 300 600 5"), "{page}");
        assert!(page.contains("tcg 0.300 **missed**, not judged"), "{page}");
    }

    #[test]
    fn a_volume_is_judged_against_the_in_tree_driver() {
        let misses = |volume| {
            let counts = [
                (NONE, "disk", 1000.0),
                (OURS, "disk", 900.0),
                (OURS, "volume", volume),
            ];
            let records = counts.map(|(contender, on, count)| {
                let variant = format!("{on}-read-32");
                Record::made_up(COST, contender, &variant, Figures::Instructions(count))
            });
            Volumes::misses(&records).len()
        };
        assert_eq!([misses(1290.0), misses(1310.0)], [0, 1]);
    }

    #[test]
    fn a_handover_that_fell_back_to_a_reset_is_no_figure() {
        assert!(pause("tcg-handover", "reset", 1.0).is_err());
    }
}
