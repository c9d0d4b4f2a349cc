// SPDX-License-Identifier: GPL-2.0

//! Where the instructions of [`super::cost`] go, by kernel symbol.

use super::{
    cost::{Workload, NULL_DRIVE},
    Part,
};
use crate::{
    case::{machine, Case, NONE, OURS},
    page::{literal, thousands, Page},
    store::{Record, RESULTS},
};
use anyhow::{ensure, Context, Result};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::{collections::HashMap, fs, process::Command};

const PLUGIN: &str = "build/target/release/libguest_profile.so";
const USUAL_ROWS: [&str; 3] = ["cost/read-1", "cost/read-32", "cost/classes"];
const SHOWN: usize = 12;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Place {
    Driver,
    Kernel,
    UserSpace,
}

#[derive(Serialize, Deserialize)]
pub struct Symbol {
    name: String,
    place: Place,
    /// For one request.
    instructions: f64,
}

/// Where the plugin and the guest leave their files.
fn directory(contender: &str) -> String {
    format!("{RESULTS}/symbols/{contender}")
}

/// Demangled, with no path before the name of a type.
fn shorten(symbol: &str) -> String {
    let name = format!("{:#}", rustc_demangle::demangle(symbol));
    let pieces = name.split_inclusive(|c: char| !c.is_alphanumeric() && c != '_' && c != ':');
    let from_last_type = |path: &'_ str| -> String {
        let mut starts = path.rmatch_indices("::").map(|(at, _)| at + 2);
        let start = starts.find(|&at| at > 2 && path[at..].starts_with(char::is_uppercase));
        path[start.unwrap_or(0)..].into()
    };
    pieces.map(from_last_type).collect()
}

/// The functions of `/proc/kallsyms` by address, after a first entry for all below them.
fn functions(kallsyms: &str) -> Vec<(u64, &str, Place)> {
    let mut functions = vec![(0, "(user space)", Place::UserSpace)];
    functions.extend(kallsyms.lines().filter_map(|line| {
        let mut words = line.split_whitespace();
        let (address, kind, name) = (words.next()?, words.next()?, words.next()?);
        let place = match words.next() {
            Some(module) if module.starts_with("[nvme") => Place::Driver,
            _ => Place::Kernel,
        };
        let is_code = matches!(kind, "t" | "T" | "W") && !name.starts_with("__pfx_");
        is_code.then_some((u64::from_str_radix(address, 16).ok()?, name, place))
    }));
    functions.sort_by_key(|function| function.0);
    functions
}

/// The busiest first. A line of `counts` has a block's address, its runs and its instructions.
fn attribute(kallsyms: &str, counts: &str) -> Result<Vec<Symbol>> {
    let functions = functions(kallsyms);
    let (mut totals, mut calls) = (HashMap::new(), HashMap::new());
    for line in counts.lines() {
        let words: Vec<_> = line.split(' ').collect();
        let [address, runs, length] = words.try_into().ok().context("a malformed count")?;
        let (address, runs) = (u64::from_str_radix(address, 16)?, runs.parse::<u64>()?);
        let index = functions.partition_point(|function| function.0 <= address) - 1;
        *totals.entry(index).or_insert(0) += runs * length.parse::<u64>()?;
        if functions[index].0 == address {
            *calls.entry(functions[index].1).or_insert(0) += runs;
        }
    }
    // A request starts twice if it is parked, and ends two bios if it is merged.
    let requests = calls
        .get("blk_mq_start_request")
        .min(calls.get("bio_endio"));
    let requests = *requests.context("no request ended")? as f64;
    let symbol = |(index, total): (usize, u64)| Symbol {
        name: shorten(functions[index].1),
        place: functions[index].2,
        instructions: total as f64 / requests,
    };
    let mut symbols: Vec<_> = totals.into_iter().map(symbol).collect();
    symbols.sort_by(|a, b| b.instructions.total_cmp(&a.instructions));
    Ok(symbols)
}

/// In the driver, in the rest of the kernel, in user space, and in all.
fn totals(symbols: &[Symbol]) -> [String; 4] {
    let [driver, kernel, user] = [Place::Driver, Place::Kernel, Place::UserSpace].map(|place| {
        let here = symbols.iter().filter(|symbol| symbol.place == place);
        here.map(|symbol| symbol.instructions).sum::<f64>()
    });
    [driver, kernel, user, driver + kernel + user].map(thousands)
}

pub struct Symbols;

impl Part for Symbols {
    const NAME: &str = "symbols";
    const TITLE: &str = "Where the instructions go";
    type Figures = Vec<Symbol>;

    fn cases() -> Result<Vec<Case>> {
        let mut cases = Vec::new();
        for workload in Workload::all() {
            for contender in [OURS, NONE].into_iter().filter(|name| workload.suits(name)) {
                let directory = directory(contender);
                let plugin = format!("{PLUGIN},out={directory}/counts");
                let options = [
                    "--icount", "--drive", NULL_DRIVE, "--qemu", "-plugin", "--qemu", &plugin,
                ];
                let command = machine(&options, "measure-symbols", &[&directory, contender]);
                cases.push(Case {
                    optional: !USUAL_ROWS.contains(&workload.row),
                    ..Case::new(workload.row, contender, command)
                });
            }
        }
        Ok(cases)
    }

    /// `make tools` links statically, and so leaves the plugin out.
    fn prepare(case: &Case) -> Result<()> {
        let status = Command::new("cargo")
            .args([
                "build",
                "--quiet",
                "--release",
                "--package",
                "guest-profile",
            ])
            .args(["--manifest-path", "tools/Cargo.toml"])
            .status()?;
        ensure!(status.success(), "cannot build the plugin");
        Ok(fs::create_dir_all(directory(case.contender))?)
    }

    /// The guest prints the stem of its two files.
    fn reduce(_: &Case, output: Value) -> Result<Vec<Symbol>> {
        let stem = output.as_str().context("the guest named no files")?;
        let read = |kind| fs::read_to_string(format!("{stem}.{kind}")).context(stem.to_owned());
        attribute(&read("symbols")?, &read("counts")?)
    }

    fn summary(record: &Record<Vec<Symbol>>, _: &[Record<Vec<Symbol>>]) -> String {
        let [driver, kernel, user, _] = totals(&record.figures);
        let mut text = format!(
            "{driver} in the driver, {kernel} in the rest of the kernel, {user} in user space"
        );
        for symbol in record.figures.iter().take(5 * SHOWN) {
            text += &format!("\n  {:7}{}", thousands(symbol.instructions), symbol.name);
        }
        text
    }

    /// There is no target here to miss.
    fn misses(_: &[Record<Vec<Symbol>>]) -> Vec<String> {
        Vec::new()
    }

    fn page(page: &mut Page, records: &[Record<Vec<Symbol>>]) {
        page.text(
            "Instructions per request in the rows of :doc:`bench-cost`, counted by a QEMU plugin. \
             A driver's figure leaves out what it calls in the rest of the kernel.",
        );
        let line = |Record { case, figures, .. }: &Record<Vec<Symbol>>| {
            let names = [literal(&case.row), case.contender.into()];
            names.into_iter().chain(totals(figures)).collect()
        };
        let header = [
            "Row",
            "Driver",
            "In the driver",
            "Rest of the kernel",
            "User space",
            "All",
        ];
        page.table(&header, records.iter().map(line));
        for record in records.iter().filter(|record| record.is_ours()) {
            page.heading(&format!("nvme-qos in {}", literal(&record.case.row)));
            for (place, title) in [
                (Place::Driver, "In the driver"),
                (Place::Kernel, "In the rest of the kernel"),
            ] {
                let is_shown =
                    |symbol: &&Symbol| symbol.place == place && symbol.instructions >= 1.0;
                let busiest = record.figures.iter().filter(is_shown).take(SHOWN);
                let lines =
                    busiest.map(|one| vec![thousands(one.instructions), literal(&one.name)]);
                page.table(&["Instructions", title], lines);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::parts::page_of;

    #[test]
    fn a_type_loses_its_path_and_a_function_does_not() {
        for (long, short) in [
            (
                "<a::io::Queue<b::Ring> as c::Ops>::queue_rq",
                "<Queue<Ring> as Ops>::queue_rq",
            ),
            ("_RNvNtCs1234_8nvme_qos2io6submit", "nvme_qos::io::submit"),
            ("bio_endio", "bio_endio"),
        ] {
            assert_eq!(shorten(long), short);
        }
    }

    #[test]
    fn blocks_are_counted_for_the_function_that_they_are_in() {
        let kallsyms = "f200 T bio_endio\nf100 T blk_mq_start_request\nf280 d data\n\
                        f2f0 t __pfx_reap\t[nvme_qos]\nf300 t reap\t[nvme_qos]\n";
        let counts = "0400 10 7\nf100 20 2\nf200 10 3\nf290 5 2\nf310 100 5\n";
        let symbols = attribute(kallsyms, counts).unwrap();
        let page = page_of::<Symbols>(&[Record::made_up("cost/read-1", OURS, "", symbols)]);
        for text in [
            "``cost/read-1`` nvme-qos 50 8 7 65",
            "50 ``reap``",
            "4 ``bio_endio``",
        ] {
            assert!(page.contains(text), "{text} in {page}");
        }
        assert!(attribute(kallsyms, "f100 20 2\n").is_err());
    }
}
