// SPDX-License-Identifier: GPL-2.0

//! Numbers, columns and reStructuredText.

use crate::{
    case::{Case, CONTENDERS},
    store::Record,
};

const WIDTH: usize = 104;

/// A page of the manual.
pub struct Page(String);

impl Page {
    /// `absent` is how many of the part's cases have no figures.
    pub fn new(title: &str, part: &str, absent: usize) -> Self {
        let mut page = Self(format!(
            ".. SPDX-License-Identifier: GPL-2.0\n\n\
             .. Written by `make bench`, from tools/qos-bench/src/parts/{part}.rs.\n\n{}\n",
            "=".repeat(title.chars().count())
        ));
        page.heading(title);
        let mut text = format!(
            "From ``make bench PARTS={part}``, on emulated drives only. :doc:`benchmarks` has \
             the method."
        );
        if absent != 0 {
            text += &format!(" Figures not measured yet: {absent}.");
        }
        page.text(&text);
        page
    }

    pub fn heading(&mut self, title: &str) {
        self.underline(title, "=");
    }

    pub fn subheading(&mut self, title: &str) {
        self.underline(title, "-");
    }

    fn underline(&mut self, title: &str, rule: &str) {
        self.0 += &format!("{title}\n{}\n\n", rule.repeat(title.chars().count()));
    }

    /// A paragraph.
    pub fn text(&mut self, text: &str) {
        let mut column = 0;
        for word in text.split_whitespace() {
            let length = word.chars().count();
            if column != 0 {
                let fits = column + 1 + length <= WIDTH;
                self.0.push(if fits { ' ' } else { '\n' });
                column = if fits { column + 1 } else { 0 };
            }
            self.0 += word;
            column += length;
        }
        self.0 += "\n\n";
    }

    pub fn picture(&mut self, part: &str, description: &str) {
        self.0 += &format!(".. image:: bench-{part}.svg\n   :alt: {description}\n\n");
    }

    /// Nothing if there are no rows, which would be an error in the manual.
    pub fn table(&mut self, header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) {
        let mut lines = vec![header.iter().map(|cell| cell.to_string()).collect()];
        lines.extend(rows);
        if lines.len() == 1 {
            return;
        }
        let width = |column| {
            let cells = lines
                .iter()
                .filter_map(|line: &Vec<String>| line.get(column));
            let widths = cells.map(|cell: &String| cell.chars().count());
            widths.max().unwrap_or(0)
        };
        let widths: Vec<usize> = (0..header.len()).map(width).collect();
        let rule: Vec<String> = widths.iter().map(|&width| "=".repeat(width)).collect();
        lines.insert(1, rule.clone());
        for line in [&rule].into_iter().chain(&lines).chain([&rule]) {
            let cells = line.iter().zip(&widths);
            let cells: Vec<_> = cells
                .map(|(cell, width)| format!("{cell:width$}"))
                .collect();
            self.0 += cells.join("  ").trim_end();
            self.0.push('\n');
        }
        self.0.push('\n');
    }

    /// A table with a line for each of `rows`, less the lines and columns that have no `cell`.
    pub fn grid(
        &mut self,
        rows: &[&str],
        columns: &[&str],
        cell: impl Fn(&str, &str) -> Option<String>,
    ) {
        let mut header = vec!["Row"];
        let is_used = |column: &&&str| rows.iter().any(|row| cell(row, column).is_some());
        header.extend(columns.iter().filter(is_used));
        let line = |row: &&str| {
            let cells: Vec<_> = header[1..].iter().map(|column| cell(row, column)).collect();
            cells.iter().any(Option::is_some).then(|| {
                let cells = cells.into_iter().map(Option::unwrap_or_default);
                [literal(row)].into_iter().chain(cells).collect()
            })
        };
        self.table(&header, rows.iter().filter_map(line));
    }

    /// Says at which commit and on what machine each figure was measured.
    pub fn sources<F>(&mut self, records: &[Record<F>]) {
        self.heading("Where the figures come from");
        for (commit, setup) in distinct(records.iter().map(|r| (&r.commit, &r.setup))) {
            let is_here = |record: &&Record<F>| (&record.commit, &record.setup) == (commit, setup);
            let here: Vec<&Case> = records.iter().filter(is_here).map(|r| &r.case).collect();
            let all: Vec<&Case> = records.iter().map(|record| &record.case).collect();
            let what = match here.len() == all.len() {
                true => "all figures".into(),
                false => describe(&here, &all),
            };
            self.text(&format!("At commit ``{commit}``, with {setup}: {what}."));
        }
    }

    pub fn finish(self) -> String {
        self.0.trim_end().to_owned() + "\n"
    }
}

/// Names `some` of `all` cases: whole contenders or variants where it can, and else rows.
fn describe(some: &[&Case], all: &[&Case]) -> String {
    let mut names = Vec::new();
    for case in some {
        let is_whole = |alike: &dyn Fn(&Case) -> bool| {
            all.iter()
                .all(|other| !alike(other) || some.contains(other))
        };
        let of_contender = |other: &Case| other.contender == case.contender;
        let name = if is_whole(&of_contender) {
            String::new()
        } else if is_whole(&|other| of_contender(other) && other.row == case.row) {
            literal(&case.row)
        } else if is_whole(&|other| of_contender(other) && other.variant == case.variant) {
            literal(&case.variant)
        } else {
            literal(format!("{} {}", case.row, case.variant).trim_end())
        };
        names.push((case.contender, name));
    }
    let of = |contender: &str| {
        let names = names.iter().filter(|name| name.0 == contender);
        match distinct(names.map(|name| name.1.as_str())).join(", ") {
            names if names.is_empty() => contender.to_owned(),
            names => format!("{contender} in {names}"),
        }
    };
    let contenders = distinct(some.iter().map(|case| case.contender));
    contenders
        .into_iter()
        .map(of)
        .collect::<Vec<_>>()
        .join("; ")
}

/// A line for the terminal.
pub fn line(case: &Case, summary: &str) -> String {
    let width = CONTENDERS.map(str::len).into_iter().max().unwrap_or(0);
    let (contender, row, variant) = (case.contender, &case.row, &case.variant);
    format!("{contender:width$}  {row:20}  {variant:14}  {summary}")
}

/// The different items, in the order in which they first appear.
pub fn distinct<T: PartialEq>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut seen = Vec::new();
    for item in items {
        if !seen.contains(&item) {
            seen.push(item);
        }
    }
    seen
}

/// The rows of `records`.
pub fn rows<F>(records: &[Record<F>]) -> Vec<&str> {
    distinct(records.iter().map(|record| record.case.row.as_str()))
}

pub fn literal(text: &str) -> String {
    format!("``{text}``")
}

pub fn bold_if(is_bold: bool, text: String) -> String {
    match is_bold {
        true => format!("**{text}**"),
        false => text,
    }
}

pub fn met(is_met: bool) -> String {
    if is_met { "met" } else { "**missed**" }.into()
}

/// Rounded, with commas.
pub fn thousands(number: f64) -> String {
    let mut text = format!("{:.0}", number.abs().round());
    for place in (1..text.len()).rev().skip(2).step_by(3) {
        text.insert(place, ',');
    }
    if number <= -0.5 {
        text.insert(0, '-');
    }
    text
}

/// Fractions as percentages, such as `80:20`.
pub fn ratio(fractions: impl IntoIterator<Item = f64>, decimals: usize) -> String {
    let percent = |fraction: f64| format!("{:.decimals$}", fraction * 100.0);
    fractions
        .into_iter()
        .map(percent)
        .collect::<Vec<_>>()
        .join(":")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::case::{NONE, OURS};

    fn written(write: impl FnOnce(&mut Page)) -> String {
        let mut page = Page(String::new());
        write(&mut page);
        page.0
    }

    #[test]
    fn numbers_have_commas() {
        let numbers = [0.0, -0.2, 999.4, 999.5, -123456.0, 1234567.0].map(thousands);
        assert_eq!(numbers, ["0", "0", "999", "1,000", "-123,456", "1,234,567"]);
    }

    #[test]
    fn a_grid_leaves_out_what_is_empty_and_counts_characters() {
        let cell = |row: &str, column: &str| (row != "b" && column != "y").then(|| "3×".into());
        assert_eq!(
            written(|page| page.grid(&["a", "b"], &["x", "y", "z"], cell)),
            "=====  ==  ==\nRow    x   z\n=====  ==  ==\n``a``  3×  3×\n=====  ==  ==\n\n"
        );
        assert_eq!(written(|page| page.grid(&["b"], &["x"], cell)), "");
    }

    #[test]
    fn a_paragraph_is_wrapped() {
        let text = written(|page| page.text(&"word ".repeat(22)));
        assert_eq!(
            text.lines().map(str::len).collect::<Vec<_>>(),
            [WIDTH, 4, 0]
        );
    }

    #[test]
    fn each_figure_has_its_commit() {
        let mut records = [("a", OURS), ("b", OURS), ("a", NONE), ("b", NONE)]
            .map(|(row, contender)| Record::made_up(row, contender, "", ()));
        assert!(written(|page| page.sources(&records)).contains("a test: all figures."));
        records[1].commit = "later".into();
        let text = written(|page| page.sources(&records));
        assert!(text.contains("``abc1234``, with a test: nvme-qos in ``a``; none."));
        assert!(text.contains("``later``, with a test: nvme-qos in ``b``."));
    }
}
