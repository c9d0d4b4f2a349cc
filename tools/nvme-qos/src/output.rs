// SPDX-License-Identifier: GPL-2.0

//! Tables, JSON and messages. Text from drives and processes is escaped here, on its way out.

use anyhow::Result;
use clap::builder::styling::{AnsiColor, Style};
use serde::Serialize;
use std::io::{self, IsTerminal};
use typed_text::printable;

/// The look of what went wrong.
pub const BAD: Style = AnsiColor::Red.on_default().bold();
/// The look of what went well.
pub const GOOD: Style = AnsiColor::Green.on_default();
const WARNING: Style = AnsiColor::Yellow.on_default().bold();
const HEADING: Style = Style::new().bold();

pub fn wants_colour(stream: &impl IsTerminal) -> bool {
    let is_declined = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    stream.is_terminal()
        && !is_declined
        && std::env::var_os("TERM").is_none_or(|name| name != "dumb")
}

fn styled(stream: &impl IsTerminal, style: Style, text: &str) -> String {
    match wants_colour(stream) {
        true => format!("{style}{text}{style:#}"),
        false => text.into(),
    }
}

/// Prints one line.
pub fn say(text: impl AsRef<str>) {
    say_in(Style::new(), text);
}

pub fn say_in(style: Style, text: impl AsRef<str>) {
    println!(
        "{}",
        styled(&io::stdout(), style, &printable(text.as_ref()))
    );
}

fn complain(style: Style, label: &str, text: &str) {
    for line in text.lines() {
        eprintln!(
            "nvme-qos: {} {}",
            styled(&io::stderr(), style, label),
            printable(line)
        );
    }
}

/// Says something beside the report, on the standard error.
pub fn note(text: impl AsRef<str>) {
    complain(HEADING, "note:", text.as_ref());
}

pub fn warn(text: impl AsRef<str>) {
    complain(WARNING, "warning:", text.as_ref());
}

pub fn error(error: &anyhow::Error) {
    let is_denied = matches!(crate::host::errno(error), Some(libc::EACCES | libc::EPERM));
    let hint = if is_denied && !rustix::process::geteuid().is_root() {
        "; run this with sudo"
    } else {
        ""
    };
    complain(BAD, "error:", &format!("{error:#}{hint}"));
}

/// Prints one line of JSON.
pub fn json(value: &impl Serialize) -> Result<()> {
    println!("{}", serde_json::to_string(value)?);
    Ok(())
}

/// What a cell shows for a figure that does not exist.
pub fn or_dash<T>(value: Option<T>, show: impl FnOnce(T) -> String) -> String {
    value.map_or("-".into(), show)
}

/// Prints aligned columns.
pub fn table<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) {
    let mut lines = vec![headings.map(String::from)];
    lines.extend(rows.into_iter().map(|row| row.map(|cell| printable(&cell))));
    let width = |column: usize| lines.iter().map(|line| line[column].chars().count()).max();
    let widths: [usize; N] = std::array::from_fn(|column| width(column).unwrap_or(0));
    for (index, line) in lines.iter().enumerate() {
        let cells = line
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}"));
        let style = if index == 0 { HEADING } else { Style::new() };
        println!(
            "{}",
            styled(
                &io::stdout(),
                style,
                cells.collect::<Vec<_>>().join("  ").trim_end()
            )
        );
    }
}
