// SPDX-License-Identifier: GPL-2.0

//! Takes a part from its cases to its page.

use crate::{
    case::{kvm_works, Case, BASELINE},
    page::Page,
    parts::Part,
    selection::Selection,
    store::{Record, Store},
};
use anyhow::{ensure, Context, Result};
use serde_json::{Deserializer, Value};
use std::{
    fs,
    io::{self, BufReader, Read, Write},
    path::PathBuf,
    process::{Command, Stdio},
    sync::Mutex,
    thread,
};

pub struct Runner {
    pub selection: Selection,
    pub store: Store,
    /// Where the pages go.
    pub pages: PathBuf,
    pub jobs: usize,
    pub resume: bool,
    pub report_only: bool,
    pub commit: String,
    pub setup: String,
}

/// The kernel, QEMU and the host.
pub fn describe_setup() -> Result<String> {
    let release = fs::read_to_string("build/kernel/release")
        .context("there is no test kernel here: run 'make bench' in the checkout")?;
    let qemu = Command::new("qemu-system-x86_64").arg("--version").output();
    let qemu = String::from_utf8(qemu.context("cannot run QEMU")?.stdout)?;
    let cpu = fs::read_to_string("/proc/cpuinfo")?;
    let model = cpu.lines().find_map(|line| line.strip_prefix("model name"));
    Ok(format!(
        "Linux {} in QEMU {} ({}), on {} CPUs of type {}",
        release.trim(),
        qemu.split_whitespace().nth(3).unwrap_or("?"),
        if kvm_works() { "KVM" } else { "TCG" },
        thread::available_parallelism()?,
        model.unwrap_or("?").trim_start_matches([' ', '\t', ':']),
    ))
}

/// Groups `cases` by their commands, with at most `most` in a group.
fn batches<'a>(cases: &[&'a Case], most: usize) -> Vec<Vec<&'a Case>> {
    let mut batches: Vec<Vec<&Case>> = Vec::new();
    for &case in cases {
        let fits = |batch: &&mut Vec<&Case>| batch[0].command == case.command && batch.len() < most;
        match batches.iter_mut().find(fits) {
            Some(batch) => batch.push(case),
            None => batches.push(vec![case]),
        }
    }
    batches
}

impl Runner {
    /// Returns what nvme-qos misses in the chosen cases, or nothing if the part has none of them.
    pub fn run<P: Part>(&self) -> Result<Option<Vec<String>>> {
        let cases = P::cases()?;
        let chosen = self.selection.choose(&cases);
        if chosen.is_empty() {
            return Ok(None);
        }
        if !self.report_only {
            self.measure::<P>(&cases, &chosen)?;
        }

        let is_shown = |record: &Record<_>| !record.case.optional;
        let mut records = self.store.load(P::NAME, &cases)?;
        records.retain(is_shown);
        if records.is_empty() && self.report_only {
            return Ok(None);
        }
        let absent = cases.iter().filter(|case| !case.optional).count() - records.len();
        if absent == 0 || self.report_only {
            self.write_page::<P>(&records, absent)?;
        }
        records.retain(|record| !P::is_judged(record) || chosen.contains(&&record.case));
        Ok(Some(P::misses(&records)))
    }

    fn measure<P: Part>(&self, cases: &[Case], chosen: &[&Case]) -> Result<()> {
        let mut wanted = chosen.to_vec();
        if self.resume {
            for record in self.store.load::<P::Figures>(P::NAME, cases)? {
                if !record.is_ours() || record.commit == self.commit {
                    wanted.retain(|&case| *case != record.case);
                }
            }
        }
        // The baselines go first, so that the others can be shown as they come.
        let is_baseline = |case: &&Case| case.contender == BASELINE;
        let (baselines, others): (Vec<_>, Vec<_>) = wanted.into_iter().partition(is_baseline);
        self.measure_at_once::<P>(cases, &baselines)?;
        self.measure_at_once::<P>(cases, &others)
    }

    fn measure_at_once<P: Part>(&self, cases: &[Case], wanted: &[&Case]) -> Result<()> {
        let machines = P::machines(self.jobs).min(wanted.len()).max(1);
        let most = match P::DIVISIBLE {
            true => wanted.len().div_ceil(machines),
            false => usize::MAX,
        };
        let queue = Mutex::new(batches(wanted, most).into_iter());
        let failures = Mutex::new(Vec::new());
        let next = || queue.lock().unwrap().next();
        let work = || {
            while let Some(batch) = next() {
                if let Err(error) = self.measure_batch::<P>(cases, &batch) {
                    failures.lock().unwrap().push(format!("{error:#}"));
                }
            }
        };
        thread::scope(|scope| (0..machines).for_each(|_| drop(scope.spawn(work))));
        let failures = failures.into_inner().unwrap();
        ensure!(
            failures.is_empty(),
            "a machine of the part '{}' failed: {}",
            P::NAME,
            failures.join("; ")
        );
        Ok(())
    }

    fn measure_batch<P: Part>(&self, cases: &[Case], batch: &[&Case]) -> Result<()> {
        let command = &batch[0].command;
        P::prepare(batch[0])?;
        let mut child = Command::new(&command[0])
            .args(&command[1..])
            .args(batch.iter().map(|case| &case.argument))
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .spawn()
            .with_context(|| format!("cannot run {}", command[0]))?;
        let mut output = BufReader::new(child.stdout.take().context("no pipe")?);
        let collected = self.collect::<P>(cases, batch, &mut output);
        // Left to end by itself, a machine cleans up and reports what its kernel logged.
        io::copy(&mut output, &mut io::sink())?;
        let status = child.wait()?;
        collected?;
        ensure!(status.success(), "{}: {status}", batch[0].contender);
        Ok(())
    }

    fn collect<P: Part>(&self, cases: &[Case], batch: &[&Case], output: impl Read) -> Result<()> {
        let mut values = Deserializer::from_reader(output).into_iter::<Value>();
        for &case in batch {
            let figures = (values.next().context("it gave no result"))
                .and_then(|value| P::reduce(case, value?))
                .with_context(|| format!("{} under {}", case.row, case.contender))?;
            let record = Record {
                case: case.clone(),
                commit: self.commit.clone(),
                setup: self.setup.clone(),
                figures,
            };
            self.store.save(P::NAME, &record)?;
            let summary = P::summary(&record, &self.store.load(P::NAME, cases)?);
            writeln!(io::stdout(), "{}", crate::page::line(case, &summary))?;
        }
        Ok(())
    }

    fn write_page<P: Part>(&self, records: &[Record<P::Figures>], absent: usize) -> Result<()> {
        let path = self.pages.join(format!("bench-{}.rst", P::NAME));
        let mut page = Page::new(P::TITLE, P::NAME, absent);
        P::page(&mut page, records);
        page.sources(records);
        fs::write(&path, page.finish())?;
        if let Some(picture) = P::picture(records)? {
            fs::write(path.with_extension("svg"), picture)?;
        }
        Ok(writeln!(io::stdout(), "Wrote {}", path.display())?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        case::{NONE, OURS},
        selection::Arguments,
    };
    use std::path::Path;

    /// Its machine prints each row's number, and fails at 13. Ours misses with an odd one.
    struct Numbers;

    impl Part for Numbers {
        const NAME: &str = "numbers";
        const TITLE: &str = "Numbers";
        type Figures = u32;

        fn cases() -> Result<Vec<Case>> {
            let script = "for row; do [ $row != 13 ] || exit 1; echo $row; done";
            let command = ["sh", "-c", script, "sh"].map(String::from).to_vec();
            let mut cases = [("1", OURS), ("2", OURS), ("2", NONE), ("13", OURS)]
                .map(|(row, contender)| Case::new(row, contender, command.clone()));
            cases[3].optional = true;
            Ok(cases.into())
        }

        fn summary(record: &Record<u32>, _: &[Record<u32>]) -> String {
            record.figures.to_string()
        }

        fn misses(records: &[Record<u32>]) -> Vec<String> {
            let odd = records.iter().filter(|record| record.figures % 2 == 1);
            odd.map(|record| record.case.row.clone()).collect()
        }

        fn page(page: &mut Page, records: &[Record<u32>]) {
            page.text(&format!("{} figures", records.len()));
        }
    }

    fn runner(directory: &Path, rows: &str, commit: &str) -> Runner {
        let choice = Arguments {
            rows: rows.into(),
            ..Arguments::default()
        };
        Runner {
            selection: Selection::new(&choice).unwrap(),
            store: Store::new(directory),
            pages: directory.into(),
            jobs: 2,
            resume: false,
            report_only: false,
            commit: commit.into(),
            setup: "a test".into(),
        }
    }

    fn commits(runner: &Runner) -> Vec<String> {
        let cases = Numbers::cases().unwrap();
        let records = runner.store.load::<u32>("numbers", &cases).unwrap();
        records.into_iter().map(|record| record.commit).collect()
    }

    #[test]
    fn a_page_is_written_once_partial_runs_add_up() {
        let directory = tempfile::tempdir().unwrap();
        let page = || fs::read_to_string(directory.path().join("bench-numbers.rst"));
        let run = |rows, commit| runner(directory.path(), rows, commit).run::<Numbers>();
        assert_eq!(run("1", "first").unwrap().unwrap(), ["1"]);
        assert!(page().is_err());
        assert!(run("2", "second").unwrap().unwrap().is_empty());
        let page = page().unwrap();
        assert!(["3 figures", "first", "second"]
            .iter()
            .all(|text| page.contains(text)));
        assert!(run("3", "third").unwrap().is_none());
    }

    #[test]
    fn a_report_says_how_much_is_absent() {
        let directory = tempfile::tempdir().unwrap();
        let report = Runner {
            report_only: true,
            ..runner(directory.path(), "", "later")
        };
        assert!(report.run::<Numbers>().unwrap().is_none());
        runner(directory.path(), "2", "first")
            .run::<Numbers>()
            .unwrap();
        report.run::<Numbers>().unwrap();
        let page = fs::read_to_string(directory.path().join("bench-numbers.rst")).unwrap();
        assert!(page.contains("not measured yet: 1.") && !page.contains("later"));
    }

    #[test]
    fn resuming_measures_only_ours_again() {
        let directory = tempfile::tempdir().unwrap();
        runner(directory.path(), "2", "old")
            .run::<Numbers>()
            .unwrap();
        let resumed = Runner {
            resume: true,
            ..runner(directory.path(), "", "new")
        };
        resumed.run::<Numbers>().unwrap();
        assert_eq!(commits(&resumed), ["new", "new", "old"]);
    }

    #[test]
    fn a_machine_that_fails_keeps_what_it_had_measured() {
        let directory = tempfile::tempdir().unwrap();
        let runner = runner(directory.path(), "1*", "first");
        let error = runner.run::<Numbers>().unwrap_err().to_string();
        assert!(
            error.ends_with("13 under nvme-qos: it gave no result"),
            "{error}"
        );
        assert_eq!(commits(&runner), ["first"]);
    }

    #[test]
    fn cases_share_a_machine_up_to_a_limit() {
        let cases = ["a", "b", "a", "a"].map(|name| Case::new(name, OURS, vec![name.into()]));
        let batches = batches(&cases.each_ref(), 2);
        assert_eq!(batches.iter().map(Vec::len).collect::<Vec<_>>(), [2, 1, 1]);
    }
}
