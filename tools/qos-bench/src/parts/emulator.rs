// SPDX-License-Identifier: GPL-2.0

//! `ssd-emu` itself, under the in-tree driver: punctuality, throughput and memory.

use super::{median, percentile, Part};
use crate::{
    case::{machine, Case, NONE},
    page::{line, thousands, Page},
    store::Record,
};
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// Of a command's modelled latency.
const MOST_LATE: f64 = 0.05;
const LEAST_MODEL_RATE: f64 = 1e6;
/// How much more memory a drive of 16 TiB may take than one of 1 GiB, for the same writes.
const MOST_MEMORY: f64 = 1.25;

const MODEL: &str = "build/target/x86_64-unknown-linux-gnu/release/examples/speed";

/// In the order that `measure-emulator` expects.
const DRIVES: [[&str; 2]; 6] = [
    ["--emu", "--profile slow-motion --trace @RUN@/trace"],
    ["--emu", "--profile instant --set namespace.size=64MiB"],
    ["--drive", "size=64M"],
    ["--drive", "size=64M,image=null"],
    ["--emu", "--profile instant"],
    ["--emu", "--profile instant --set namespace.size=16TiB"],
];

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Figures {
    /// All but the first are 99th percentiles.
    Punctuality {
        commands: f64,
        modelled_us: f64,
        late_us: f64,
        late: f64,
        guest_us: f64,
    },
    /// IOPS.
    Throughput { emu: f64, qemu: f64, qemu_null: f64 },
    /// Bytes.
    Memory {
        before: f64,
        written: f64,
        after: f64,
    },
    /// Requests a second.
    Model { rate: f64 },
}

/// A line of the emulator's trace.
#[derive(Deserialize)]
struct Traced {
    fetched_ns: f64,
    due_ns: f64,
    done_ns: f64,
}

fn number(value: &Value, pointer: &str) -> Result<f64> {
    let number = value.pointer(pointer).and_then(Value::as_f64);
    number.with_context(|| format!("there is no figure {pointer}"))
}

fn punctuality(output: &Value) -> Result<Figures> {
    let trace = output["trace"].as_array().context("there is no trace")?;
    let reads = trace.iter().filter(|command| command["op"] == "read");
    let reads: Vec<Traced> = reads.map(Traced::deserialize).collect::<Result<_, _>>()?;
    let p99 = |figure: fn(&Traced) -> f64| {
        percentile(reads.iter().map(figure).collect(), 99.0).context("no read was traced")
    };
    Ok(Figures::Punctuality {
        commands: reads.len() as f64,
        modelled_us: p99(|read| read.due_ns - read.fetched_ns)? / 1000.0,
        late_us: p99(|read| read.done_ns - read.due_ns)? / 1000.0,
        late: p99(|read| (read.done_ns - read.due_ns) / (read.due_ns - read.fetched_ns))?,
        guest_us: number(output, "/fio/jobs/0/read/clat_ns/percentile/99.000000")? / 1000.0,
    })
}

/// Of fio's jobs, in which three drives take turns.
fn throughput(fio: &Value) -> Result<Figures> {
    let iops = |job| Ok(number(job, "/read/iops")? + number(job, "/write/iops")?);
    let jobs = fio["jobs"].as_array().context("fio ran no jobs")?;
    let iops: Vec<f64> = jobs.iter().map(iops).collect::<Result<_>>()?;
    let of = |drive| median(iops.iter().copied().skip(drive).step_by(3));
    Ok(Figures::Throughput {
        emu: of(0)?,
        qemu: of(1)?,
        qemu_null: of(2)?,
    })
}

/// The cells of a table's line, after its first.
fn cells(figures: &Figures) -> Vec<String> {
    match *figures {
        Figures::Punctuality {
            commands,
            modelled_us,
            late_us,
            late,
            guest_us,
        } => {
            let mut cells: Vec<_> = [commands, modelled_us, late_us, guest_us]
                .map(thousands)
                .into();
            cells.insert(3, format!("{:.1}%", late * 100.0));
            cells
        }
        Figures::Throughput {
            emu,
            qemu,
            qemu_null,
        } => {
            let mut cells: Vec<_> = [emu, qemu, qemu_null].map(thousands).into();
            cells.insert(2, format!("{:.2}×", emu / qemu));
            cells
        }
        Figures::Memory {
            before,
            written,
            after,
        } => {
            let mib = |bytes: f64| format!("{:.1} MiB", bytes / f64::from(1 << 20));
            [before, written, after].map(mib).into()
        }
        Figures::Model { rate } => vec![thousands(rate)],
    }
}

pub struct Emulator;

impl Part for Emulator {
    const NAME: &str = "emulator";
    const TITLE: &str = "How good the emulator is";
    type Figures = Figures;

    fn cases() -> Result<Vec<Case>> {
        let options = [&["--driver", "nvme"], DRIVES.as_flattened()].concat();
        let command = machine(&options, "measure-emulator", &[]);
        let mut cases = Vec::new();
        for (what, variants) in [
            ("punctuality", &["1", "8", "128"][..]),
            ("throughput", &["randread-4k", "randwrite-4k", "read-128k"]),
            ("memory", &["1GiB", "16TiB"]),
        ] {
            cases.extend(variants.iter().map(|variant| Case {
                argument: format!("{what} {variant}"),
                ..Case::new(&format!("emulator/{what}"), NONE, command.clone()).varied(variant)
            }));
        }
        let model = Case::new("emulator/model", NONE, vec![MODEL.into()]);
        let presets = ["slow-motion", "femu", "datacenter", "consumer"];
        cases.extend(presets.map(|preset| model.clone().varied(preset)));
        Ok(cases)
    }

    /// These are speeds, which another machine would lower.
    fn machines(_: usize) -> usize {
        1
    }

    fn reduce(case: &Case, output: Value) -> Result<Figures> {
        match case.row.as_str() {
            "emulator/punctuality" => punctuality(&output),
            "emulator/throughput" => throughput(&output),
            "emulator/memory" => Ok(Figures::Memory {
                before: number(&output, "/before/resident_bytes")?,
                written: number(&output, "/after/write_bytes")?,
                after: number(&output, "/after/resident_bytes")?,
            }),
            _ => Ok(serde_json::from_value(output)?),
        }
    }

    fn summary(record: &Record<Figures>, _: &[Record<Figures>]) -> String {
        let cells = cells(&record.figures);
        match record.figures {
            Figures::Punctuality { .. } => format!("{} late at the 99th percentile", cells[3]),
            Figures::Throughput { .. } => format!("{} IOPS, QEMU's drive {}", cells[0], cells[1]),
            Figures::Memory { .. } => format!(
                "{} empty, {} after writing {}",
                cells[0], cells[2], cells[1]
            ),
            Figures::Model { .. } => format!("{} requests a second", cells[0]),
        }
    }

    fn is_judged(_: &Record<Figures>) -> bool {
        true
    }

    fn misses(records: &[Record<Figures>]) -> Vec<String> {
        let smallest = records.iter().find_map(|record| match record.figures {
            Figures::Memory { after, .. } => Some(after),
            _ => None,
        });
        let missed = records.iter().filter(|record| match record.figures {
            Figures::Punctuality { late, .. } => late > MOST_LATE,
            Figures::Throughput { emu, qemu, .. } => emu < qemu,
            Figures::Memory { after, .. } => {
                smallest.is_some_and(|small| after > small * MOST_MEMORY)
            }
            Figures::Model { rate } => rate < LEAST_MODEL_RATE,
        });
        missed
            .map(|one| line(&one.case, &Self::summary(one, &[])))
            .collect()
    }

    fn page(page: &mut Page, records: &[Record<Figures>]) {
        let table = |page: &mut Page, row: &str, header: &[&str]| {
            let of_row = records.iter().filter(|record| record.case.row == row);
            let line = |one: &Record<Figures>| {
                [vec![one.case.variant.clone()], cells(&one.figures)].concat()
            };
            page.table(header, of_row.map(line));
        };
        page.heading("Punctuality");
        page.text(&format!(
            "Random 4 KiB reads of ``slow-motion`` under the in-tree driver, on the host's clock; \
             all figures are 99th percentiles. Late is from the modelled time to posting the \
             completion, by the emulator's trace; the target is {:.0}% of the command's modelled \
             latency. fio also sees the time that QEMU and the guest take.",
            MOST_LATE * 100.0
        ));
        let header = [
            "Depth",
            "Commands",
            "Modelled, µs",
            "Late, µs",
            "Late",
            "Seen by fio, µs",
        ];
        table(page, "emulator/punctuality", &header);

        page.heading("Throughput");
        page.text(
            "IOPS of one job at depth 32, the median of five runs. The target is QEMU's own device \
             on an image in the page cache. On ``null-co`` that device moves no data.",
        );
        let header = [
            "Workload",
            "ssd-emu, instant",
            "QEMU, image",
            "Ratio",
            "QEMU, null-co",
        ];
        table(page, "emulator/throughput", &header);

        page.heading("Memory");
        page.text("What the process holds beside the guest's own memory, before and after random writes of 64 KiB.");
        table(
            page,
            "emulator/memory",
            &["Capacity", "Before", "Written", "After"],
        );

        page.heading("The timing model alone");
        page.text("Random 4 KiB requests, 30% of them writes, on one CPU of the host.");
        table(page, "emulator/model", &["Profile", "Requests a second"]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::parts::page_of;
    use serde_json::json;

    /// As it comes back from the store.
    fn record(row: &str, variant: &str, output: Value) -> Record<Figures> {
        let figures = Emulator::reduce(&Case::new(row, NONE, Vec::new()), output).unwrap();
        let stored = serde_json::from_value(serde_json::to_value(figures).unwrap());
        Record::made_up(row, NONE, variant, stored.unwrap())
    }

    #[test]
    fn each_kind_of_figure_has_its_target() {
        let late = |ns: u32| {
            let read =
                json!({"op": "read", "fetched_ns": 0, "due_ns": 100_000, "done_ns": 100_000 + ns});
            let job = json!({"read": {"clat_ns": {"percentile": {"99.000000": 7000}}}});
            json!({"fio": {"jobs": [job]}, "trace": [{"op": "identify"}, read]})
        };
        let turns = |iops: [u32; 3]| {
            let jobs = iops.map(|iops| json!({"read": {"iops": iops}, "write": {"iops": 0}}));
            json!({"jobs": jobs})
        };
        let held = |mib: u32| json!({"before": {"resident_bytes": 0}, "after": {"write_bytes": 0, "resident_bytes": mib << 20}});
        let records = [
            record("emulator/punctuality", "good", late(5000)),
            record("emulator/punctuality", "bad", late(5100)),
            record("emulator/throughput", "good", turns([20, 10, 30])),
            record("emulator/throughput", "bad", turns([9, 10, 5])),
            record("emulator/memory", "good", held(100)),
            record("emulator/memory", "bad", held(126)),
            record("emulator/model", "good", json!({"rate": 1e6})),
            record("emulator/model", "bad", json!({"rate": 9e5})),
        ];
        let misses = Emulator::misses(&records);
        assert!(
            misses.len() == 4 && misses.iter().all(|miss| miss.contains("bad")),
            "{misses:?}"
        );
        let page = page_of::<Emulator>(&records);
        assert!(
            page.contains("good 1 100 5 5.0% 7") && page.contains("good 20 10 2.00× 30"),
            "{page}"
        );
    }
}
