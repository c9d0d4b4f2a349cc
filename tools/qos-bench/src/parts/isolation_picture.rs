// SPDX-License-Identifier: GPL-2.0

//! The picture of the isolation page: kept speed, shares, and tails.

use super::{
    isolation::Judged,
    picture::{svg, Area, COLOURS, GRID, TEXT, TITLE},
};
use crate::{case::CONTENDERS, page::distinct};
use anyhow::Result;
use plotters::prelude::*;
use qos_sim::{judge::Outcome, rows::Tail};

/// A longer tail is drawn at the top of its panel.
const LONGEST_TAIL: f64 = 1000.0;
const MEETS_BAR: RGBColor = RGBColor(0xdf, 0xf2, 0xdf);

fn place(judged: &Judged) -> usize {
    let mut names = CONTENDERS.iter();
    names
        .position(|&name| name == judged.case.contender)
        .unwrap_or(0)
}

/// A group of bars for each row that has a `figure`: a percentage, and the one to mark.
fn bars(
    area: &Area,
    title: &str,
    judged: &[Judged],
    figure: fn(&Judged) -> Option<(f64, f64)>,
) -> Result<()> {
    let shown: Vec<_> = judged
        .iter()
        .filter_map(|one| Some((one, figure(one)?)))
        .collect();
    let rows = distinct(shown.iter().map(|(one, _)| one.row.name));
    let places = distinct(shown.iter().map(|(one, _)| place(one)));
    let mut chart = ChartBuilder::on(area)
        .caption(title, TITLE)
        .margin(10)
        .x_label_area_size(24)
        .y_label_area_size(40)
        .build_cartesian_2d(-0.5..rows.len().max(1) as f64 - 0.5, 0.0..105.0)?;
    let label = |x: &f64| match rows.get(*x as usize) {
        Some(row) if x.fract() == 0.0 => row.to_string(),
        _ => String::new(),
    };
    (chart.configure_mesh().disable_x_mesh().max_light_lines(0))
        .bold_line_style(GRID)
        .label_style(("sans-serif", 13))
        .x_labels(rows.len() + 1)
        .x_label_formatter(&label)
        .y_labels(6)
        .y_label_formatter(&|y| format!("{y:.0}%"))
        .draw()?;
    let width = 0.8 / places.len() as f64;
    for (one, (percent, mark)) in shown {
        let group = rows.iter().take_while(|&&row| row != one.row.name).count() as f64;
        let before = places.iter().filter(|&&other| other < place(one)).count();
        let left = group - 0.4 + width * before as f64;
        let corners = [(left, 0.0), (left + width * 0.9, percent.min(105.0))];
        chart.draw_series([Rectangle::new(corners, COLOURS[place(one)].filled())])?;
        chart.draw_series([PathElement::new(
            [(group - 0.45, mark), (group + 0.45, mark)],
            BLACK,
        )])?;
    }
    Ok(())
}

/// One row's tails, on a logarithmic axis, against how busy the drive stayed.
fn tails(area: &Area, tails: &[(&Judged, Tail, Tail)]) -> Result<()> {
    let (first, _, bar) = tails[0];
    let mut chart = ChartBuilder::on(area)
        .caption(first.row.name, TEXT)
        .margin(10)
        .margin_right(20)
        .x_label_area_size(24)
        .y_label_area_size(44)
        .build_cartesian_2d(0.0..100.0, (1.0..LONGEST_TAIL).log_scale())?;
    let point = |tail: Tail| {
        (
            tail.busy.min(1.0) * 100.0,
            tail.p99.clamp(1.0, LONGEST_TAIL),
        )
    };
    chart.draw_series([Rectangle::new(
        [point(bar), (100.0, 1.0)],
        MEETS_BAR.filled(),
    )])?;
    (chart.configure_mesh().max_light_lines(0))
        .bold_line_style(GRID)
        .label_style(TEXT)
        .x_labels(3)
        .x_label_formatter(&|x| format!("{x:.0}%"))
        .y_labels(4)
        .y_label_formatter(&|y| format!("{y:.0}×"))
        .draw()?;
    let dot = |&(one, tail, _): &(&Judged, Tail, Tail)| {
        Circle::new(point(tail), 5, COLOURS[place(one)].mix(0.85).filled())
    };
    chart.draw_series(tails.iter().rev().map(dot))?;
    Ok(())
}

pub fn draw(judged: &[Judged]) -> Result<String> {
    svg(1000, &CONTENDERS, |area| {
        let (top, bottom) = area.split_vertically(500);
        let top = top.split_evenly((2, 1));
        let title = "The least that any tenant keeps of its due speed (the black line is the bar)";
        bars(&top[0], title, judged, |one| match &one.outcome {
            Outcome::Kept(kept) => {
                let of_due = kept.0.iter().map(|(kept, due)| kept / due * 100.0);
                Some((of_due.fold(f64::INFINITY, f64::min), 85.0))
            }
            _ => None,
        })?;
        let title = "The first tenant's share of the bytes (the black line is its due)";
        bars(&top[1], title, judged, |one| match &one.outcome {
            Outcome::Shares(shares) if shares.shares.len() > 1 => {
                Some((shares.shares[0] * 100.0, one.row.dues()[0] * 100.0))
            }
            _ => None,
        })?;

        let title =
            "99th percentile in base latencies, against die time in use (green meets the bar)";
        let all = judged.iter().filter_map(|one| match one.outcome {
            Outcome::Tail { tail, bar } => Some((one, tail, bar)),
            _ => None,
        });
        let rows = distinct(all.clone().map(|(one, ..)| one.row.name));
        let panels = bottom.titled(title, TITLE)?;
        let panels = panels.split_evenly((rows.len().div_ceil(4).max(2), 4));
        for (row, panel) in rows.into_iter().zip(&panels) {
            let of_row: Vec<_> = all
                .clone()
                .filter(|(one, ..)| one.row.name == row)
                .collect();
            tails(panel, &of_row)?;
        }
        Ok(())
    })
}
