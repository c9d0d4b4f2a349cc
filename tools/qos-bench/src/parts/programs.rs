// SPDX-License-Identifier: GPL-2.0

//! Real programs on real file systems, as `tools/bench/guest/programs` runs them.

use super::{isolation::CPU_NOTE, Part};
use crate::{
    case::{dilated, Case, CONTENDERS},
    guest::MOST_CPU,
    page::{bold_if, distinct, line, literal, ratio, rows, thousands, Page},
    store::{find, Record},
};
use anyhow::{ensure, Context, Result};
use qos_sim::{drives::SLOW_MOTION, judge::Outcome, promise::Kept};
use serde::{Deserialize, Serialize};
use std::{path::Path, process::Command};

const SCRIPT: &str = "tools/bench/guest/programs";
const IMAGE: &str = "build/programs.img";
const FILE_SYSTEMS: [&str; 2] = ["ext4", "xfs"];

#[derive(Serialize, Deserialize)]
pub struct Figures {
    cpu_busy: f64,
    tenants: Vec<Tenant>,
}

#[derive(Serialize, Deserialize)]
struct Tenant {
    name: String,
    due: f64,
    alone: f64,
    together: f64,
    unit: String,
}

impl Tenant {
    fn kept(&self) -> f64 {
        self.together / self.alone
    }

    fn speeds(&self) -> String {
        let (scale, unit) = match self.unit.as_str() {
            "B/s" => (1e6, "MB/s"),
            unit => (1.0, unit),
        };
        let [together, alone] = [self.together, self.alone].map(|rate| thousands(rate / scale));
        format!("{together} of {alone} {unit}")
    }
}

impl Figures {
    fn holds(&self) -> bool {
        let kept = self.tenants.iter().map(|one| (one.kept(), one.due));
        Outcome::Kept(Kept(kept.collect())).holds()
    }

    fn text(&self) -> String {
        let mark = if self.cpu_busy > MOST_CPU { " †" } else { "" };
        ratio(self.tenants.iter().map(Tenant::kept), 0) + mark
    }

    fn speeds(&self) -> String {
        let speeds: Vec<_> = self.tenants.iter().map(Tenant::speeds).collect();
        speeds.join("; ")
    }
}

pub struct Programs;

impl Part for Programs {
    const NAME: &str = "programs";
    const TITLE: &str = "Real programs";
    const DIVISIBLE: bool = true;
    type Figures = Figures;

    fn cases() -> Result<Vec<Case>> {
        let list = Command::new(SCRIPT)
            .arg("--list")
            .output()
            .context(SCRIPT)?;
        ensure!(list.status.success(), "{SCRIPT} --list: {}", list.status);
        let list = String::from_utf8(list.stdout)?;
        let mut cases = Vec::new();
        // The programs have only `ionice`, which the contenders that go by cgroups do not see.
        for contender in CONTENDERS
            .into_iter()
            .take_while(|&name| name != "bfq-weight")
        {
            let command = dilated(
                &SLOW_MOTION,
                Some(IMAGE),
                &[],
                "measure-programs",
                &[contender],
            );
            for row in list.lines() {
                cases.extend(FILE_SYSTEMS.map(|fs| Case {
                    argument: format!("{row} {fs}"),
                    ..Case::new(&format!("programs/{row}"), contender, command.clone()).varied(fs)
                }));
            }
        }
        Ok(cases)
    }

    fn prepare(_: &Case) -> Result<()> {
        ensure!(
            Path::new(IMAGE).exists(),
            "{IMAGE} is missing: run 'make programs'"
        );
        Ok(())
    }

    fn summary(Record { figures, .. }: &Record<Figures>, _: &[Record<Figures>]) -> String {
        let verdict = if figures.holds() { "meets" } else { "misses" };
        format!(
            "{:10}{verdict} the bar: {}",
            figures.text(),
            figures.speeds()
        )
    }

    fn misses(records: &[Record<Figures>]) -> Vec<String> {
        let missed = records
            .iter()
            .filter(|one| one.is_ours() && !one.figures.holds());
        missed
            .map(|one| line(&one.case, &one.figures.text()))
            .collect()
    }

    fn page(page: &mut Page, records: &[Record<Figures>]) {
        page.text(&format!(
            "Two programs from Debian's packages share the drive of :doc:`bench-isolation`, with \
             nothing set but ``ionice``; in ``select-dump`` the server's cgroup has a class \
             (:doc:`cgroups`). A figure is each one's percentage of the speed that it \
             has alone under the same scheduler. Bold meets the bar: each keeps 85% of its due, \
             and the percentages add up to 95. {CPU_NOTE}"
        ));
        let describe = |Record { case, figures, .. }: &Record<Figures>| {
            let names: Vec<_> = figures
                .tenants
                .iter()
                .map(|one| one.name.as_str())
                .collect();
            let dues = figures.tenants.iter().map(|one| one.due);
            vec![literal(&case.row), ratio(dues, 0), names.join("; ")]
        };
        page.table(
            &["Row", "Due", "Programs"],
            distinct(records.iter().map(describe)),
        );
        for fs in distinct(records.iter().map(|record| record.case.variant.as_str())) {
            page.heading(&format!("On {fs}"));
            page.grid(&rows(records), &CONTENDERS, |row, contender| {
                let figures = find(records, row, contender, fs)?;
                Some(bold_if(figures.holds(), figures.text()))
            });
            let ours = records
                .iter()
                .filter(|one| one.is_ours() && one.case.variant == fs);
            let speeds = ours.map(|one| vec![literal(&one.case.row), one.figures.speeds()]);
            page.table(&["Row", "Together and alone under nvme-qos"], speeds);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{case::OURS, parts::page_of};
    use serde_json::json;

    fn record(contender: &'static str, reads: u32) -> Record<Figures> {
        let output = json!({"row": "reader-cp", "fs": "xfs", "cpu_busy": 0.2, "tenants": [
            {"name": "reader", "due": 0.667, "alone": 10000, "together": reads, "unit": "reads/s"},
            {"name": "cp", "due": 0.333, "alone": 80e6, "together": 40e6, "unit": "B/s"},
        ]});
        let figures = Programs::reduce(&Case::default(), output).unwrap();
        Record::made_up("programs/reader-cp", contender, "xfs", figures)
    }

    #[test]
    fn programs_are_held_to_the_promise() {
        let records = [record(OURS, 5700), record("bfq", 300)];
        let page = page_of::<Programs>(&records);
        assert!(
            page.contains("``programs/reader-cp`` **57:50** 3:50"),
            "{page}"
        );
        assert!(
            page.contains("5,700 of 10,000 reads/s; 40 of 80 MB/s"),
            "{page}"
        );
        assert!(Programs::misses(&records).is_empty());
        assert_eq!(Programs::misses(&[record(OURS, 5600)]).len(), 1);
    }
}
