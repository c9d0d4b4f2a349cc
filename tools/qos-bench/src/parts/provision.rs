// SPDX-License-Identifier: GPL-2.0

//! What `nvme-qos predict` says, against what then happens.

use super::{
    picture::{svg, Area, COLOURS, GRID, TEXT, TITLE},
    Part,
};
use crate::{
    case::{dilated, Case, DILATION, OURS},
    guest::DriveStats,
    page::{line, literal, rows, thousands, Page},
    store::Record,
};
use anyhow::{ensure, Result};
use plotters::prelude::*;
use qos_sim::drives::{SLOW_MOTION, UNEVEN};
use serde::{Deserialize, Serialize};
use serde_json::Value;

const MOST_ERROR: f64 = 0.05;
const CLASSES: [&str; 3] = ["high", "medium", "low"];
const KIB: u32 = 32;
const DEPTH: u32 = 32;

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Speed {
    iops: f64,
    mean_us: f64,
}

impl Speed {
    /// Of this prediction, in throughput and in latency.
    fn errors(&self, measured: &Self) -> [f64; 2] {
        [
            self.iops / measured.iops - 1.0,
            self.mean_us / measured.mean_us - 1.0,
        ]
    }
}

/// What `measure-provision` prints for a load.
#[derive(Deserialize)]
struct Output {
    peak: f64,
    predicted: Vec<Speed>,
    before: DriveStats,
    after: DriveStats,
    mean_ns: Vec<f64>,
}

#[derive(Serialize, Deserialize)]
pub struct Figures {
    /// The part of its share that the low class asks for.
    load: f64,
    /// The most IOPS in the calibration.
    peak: f64,
    /// Predicted and measured, for as many of the [`CLASSES`] as ran.
    classes: Vec<(Speed, Speed)>,
}

impl Figures {
    /// A class that asks for less than its share never waits in the scheduler. Its latency is that
    /// of the window, which the driver keeps changing, and the paper has no equation for it.
    fn worst(&self) -> f64 {
        let judged = self
            .classes
            .iter()
            .zip(CLASSES)
            .flat_map(|((predicted, measured), class)| {
                let has_latency = class != "low" || self.load == 1.0;
                predicted
                    .errors(measured)
                    .into_iter()
                    .take(1 + usize::from(has_latency))
            });
        judged.map(f64::abs).fold(0.0, f64::max)
    }

    /// Of equations 2 and 3 of the paper, for the high class under the default weights.
    fn worst_of_paper(&self) -> f64 {
        let iops = self.peak * 32.0 / (32.0 + 16.0 + 8.0 * self.load);
        let mean_us = f64::from(DEPTH) / iops * 1e6;
        let errors = Speed { iops, mean_us }.errors(&self.classes[0].1);
        errors[0].abs().max(errors[1].abs())
    }
}

fn loads<'a>(records: &'a [Record<Figures>], row: &str) -> Vec<&'a Figures> {
    let of_row = records.iter().filter(|record| record.case.row == row);
    of_row.map(|record| &record.figures).collect()
}

/// One figure of the first `classes` classes.
fn panel(
    area: &Area,
    title: &str,
    loads: &[&Figures],
    classes: usize,
    figure: fn(&Speed) -> f64,
) -> Result<()> {
    let points = |class: usize| {
        let of_class = loads
            .iter()
            .filter_map(move |one| Some((one.load, one.classes.get(class)?)));
        of_class
            .map(move |(load, (predicted, measured))| (load, figure(predicted), figure(measured)))
    };
    let most = (0..classes)
        .flat_map(points)
        .fold(1.0, |most, point| point.1.max(point.2).max(most));
    let mut chart = ChartBuilder::on(area)
        .caption(title, TITLE)
        .margin(14)
        .x_label_area_size(40)
        .y_label_area_size(50)
        .build_cartesian_2d(0.0..1.0, 0.0..most * 1.1)?;
    (chart.configure_mesh().disable_x_mesh().max_light_lines(0))
        .bold_line_style(GRID)
        .label_style(TEXT)
        .x_labels(6)
        .x_desc("load of the low class; lines are predicted, and rings measured")
        .y_labels(6)
        .y_label_formatter(&|y| thousands(*y))
        .draw()?;
    for (class, colour) in COLOURS.iter().enumerate().take(classes) {
        let style = colour.stroke_width(2);
        chart.draw_series(LineSeries::new(points(class).map(|at| (at.0, at.1)), style))?;
        chart.draw_series(points(class).map(|at| Circle::new((at.0, at.2), 4, style)))?;
    }
    Ok(())
}

pub struct Provision;

impl Part for Provision {
    const NAME: &str = "provision";
    const TITLE: &str = "How good the predictions are";
    type Figures = Figures;

    fn cases() -> Result<Vec<Case>> {
        let (kib, depth) = (KIB.to_string(), DEPTH.to_string());
        let cases = [SLOW_MOTION, UNEVEN].into_iter().flat_map(|drive| {
            let command = dilated(
                &drive,
                None,
                &["--driver", "nvme_qos"],
                "measure-provision",
                &[&kib, &depth],
            );
            let case = Case::new(&format!("provision/{}", drive.name), OURS, command);
            ["0", "20", "40", "60", "80", "100"].map(|percent| case.clone().varied(percent))
        });
        Ok(cases.collect())
    }

    fn reduce(case: &Case, output: Value) -> Result<Figures> {
        let output: Output = serde_json::from_value(output)?;
        let measured = output.mean_ns.iter().enumerate().map(|(slice, mean_ns)| {
            let bytes = output.after.rate_since(&output.before, slice) * DILATION as f64;
            Speed {
                iops: bytes / f64::from(KIB * 1024),
                mean_us: mean_ns / 1000.0,
            }
        });
        let classes: Vec<_> = output.predicted.iter().copied().zip(measured).collect();
        ensure!(!classes.is_empty(), "no class was measured");
        Ok(Figures {
            load: case.variant.parse::<f64>()? / 100.0,
            peak: output.peak,
            classes,
        })
    }

    fn summary(record: &Record<Figures>, _: &[Record<Figures>]) -> String {
        format!("off by at most {:.1}%", record.figures.worst() * 100.0)
    }

    fn misses(records: &[Record<Figures>]) -> Vec<String> {
        let missed = records
            .iter()
            .filter(|record| record.figures.worst() > MOST_ERROR);
        missed
            .map(|one| line(&one.case, &Self::summary(one, &[])))
            .collect()
    }

    fn page(page: &mut Page, records: &[Record<Figures>]) {
        page.text(&format!(
            "The drive is calibrated. Then one fio in each of the three weighted classes reads \
             {KIB} KiB at random, {DEPTH} deep, under the default settings. The low class's *load* \
             is the part of its share that it asks for; at 1 it asks without end. The drive counts \
             the throughput, and fio the mean latency. Both are by the guest's slow clock."
        ));
        page.text(&format!(
            "The target is {:.0}% for every throughput, and for the latency of every class that \
             wants more than it gets. The latency of the low class under a load below 1 is shown, \
             but has no target.",
            MOST_ERROR * 100.0
        ));
        page.picture(
            Self::NAME,
            "Predicted and measured throughput and latency against the low class's load",
        );
        for row in rows(records) {
            let loads = loads(records, row);
            let most = |error: fn(&Figures) -> f64| {
                loads
                    .iter()
                    .map(|one| error(one) * 100.0)
                    .fold(0.0, f64::max)
            };
            page.heading(&literal(row));
            page.text(&format!(
                "The worst error that has a target is {:.1}%. The equations of the paper, given \
                 the same calibration, are off by up to {:.1}% for the high class.",
                most(Figures::worst),
                most(Figures::worst_of_paper)
            ));
            for (index, class) in CLASSES.iter().enumerate() {
                let line = |figures: &&Figures| {
                    let (predicted, measured) = figures.classes.get(index)?;
                    let [iops, latency] = predicted
                        .errors(measured)
                        .map(|e| format!("{:+.1}%", e * 100.0));
                    Some(vec![
                        format!("{:.1}", figures.load),
                        thousands(measured.iops),
                        thousands(predicted.iops),
                        iops,
                        thousands(measured.mean_us),
                        thousands(predicted.mean_us),
                        latency,
                    ])
                };
                page.subheading(&format!("The {class} class"));
                let header = [
                    "Load",
                    "IOPS",
                    "Predicted",
                    "Error",
                    "Latency, µs",
                    "Predicted",
                    "Error",
                ];
                page.table(&header, loads.iter().filter_map(line));
            }
        }
    }

    fn picture(records: &[Record<Figures>]) -> Result<Option<String>> {
        let rows = rows(records);
        let draw = |area: &Area| {
            for (row, areas) in rows
                .iter()
                .zip(area.split_evenly((rows.len(), 2)).chunks(2))
            {
                let loads = loads(records, row);
                panel(&areas[0], &format!("{row}: IOPS"), &loads, 3, |speed| {
                    speed.iops
                })?;
                panel(
                    &areas[1],
                    &format!("{row}: mean latency, µs"),
                    &loads,
                    2,
                    |speed| speed.mean_us,
                )?;
            }
            Ok(())
        };
        svg(32 + 320 * rows.len() as u32, &CLASSES, draw).map(Some)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::parts::page_of;
    use serde_json::json;

    /// Each class does 1,000 reads in a second of the guest, and low waits twice as predicted.
    fn record(percent: &str) -> Record<Figures> {
        let stats = |seconds: u64| {
            let slices = [seconds * 1000 * 32768; 16];
            json!({"time_ns": seconds * DILATION * 1_000_000_000, "dies": 8, "die_busy_ns": 0,
                "namespaces": [{"slice_bytes": slices}]})
        };
        let speed = json!({"iops": 1020, "mean_us": 100});
        let output = json!({"peak": 3000, "predicted": [speed, speed, speed], "before": stats(1),
            "after": stats(3), "mean_ns": [1e5, 1e5, 2e5]});
        let figures = Provision::reduce(&Case::default().varied(percent), output).unwrap();
        Record::made_up("provision/uneven", OURS, percent, figures)
    }

    #[test]
    fn the_low_class_has_a_latency_target_only_at_full_load() {
        let records = [record("40"), record("100")];
        let misses = Provision::misses(&records);
        assert!(matches!(&misses[..], [one] if one.contains("100") && one.ends_with("50.0%")));
        let page = page_of::<Provision>(&records);
        assert!(
            page.contains("0.4 1,000 1,020 +2.0% 200 100 -50.0%"),
            "{page}"
        );
        let picture = Provision::picture(&records).unwrap().unwrap();
        assert_eq!(picture.matches("<circle").count(), 3 + 2 * (3 + 2));
    }
}
