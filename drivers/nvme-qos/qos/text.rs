// SPDX-License-Identifier: GPL-2.0

//! Values as sysfs text.

use core::{
    fmt::{self, Write},
    ops::RangeInclusive,
    str::FromStr,
};

use super::class::Class;

/// Text that is not a value of its knob.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Invalid;

/// Parses lines of `CGROUP_ID CLASS`. The class `none` gives `None`, which removes a rule.
pub fn parse_cgroup_rules(
    text: &str,
) -> impl Iterator<Item = Result<(u64, Option<Class>), Invalid>> + '_ {
    let lines = text.lines().map(trim);
    lines.filter(|line| !line.is_empty()).map(cgroup_rule)
}

fn cgroup_rule(line: &str) -> Result<(u64, Option<Class>), Invalid> {
    let mut words = line.split_ascii_whitespace();
    let (Some(id), Some(name), None) = (words.next(), words.next(), words.next()) else {
        return Err(Invalid);
    };
    let class = if name.eq_ignore_ascii_case("none") {
        None
    } else {
        Some(choice(
            name,
            &Class::ALL.map(|class| (class.name(), class)),
        )?)
    };
    Ok((number(id, 1..=u64::MAX)?, class))
}

/// Drops white space, a byte order mark, and the terminator that C programs tend to write.
pub(super) fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_ascii_whitespace() || c == '\u{feff}' || c == '\0')
}

pub(super) fn choice<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T, Invalid> {
    let mut choices = choices.iter();
    let found = choices.find(|(name, _)| name.eq_ignore_ascii_case(text));
    found.map(|&(_, value)| value).ok_or(Invalid)
}

pub(super) fn number<T: FromStr + PartialOrd>(
    text: &str,
    range: RangeInclusive<T>,
) -> Result<T, Invalid> {
    let value = text.parse().ok();
    value.filter(|value| range.contains(value)).ok_or(Invalid)
}

pub(super) fn auto_or_number(text: &str, most: u32) -> Result<Option<u32>, Invalid> {
    if text.eq_ignore_ascii_case("auto") {
        return Ok(None);
    }
    number(text, 1..=most).map(Some)
}

pub(super) fn show_choice<T: PartialEq>(
    out: &mut dyn Write,
    choices: &[(&str, T)],
    chosen: T,
) -> fmt::Result {
    let mut separator = "";
    for (name, value) in choices {
        if *value == chosen {
            write!(out, "{separator}[{name}]")?;
        } else {
            write!(out, "{separator}{name}")?;
        }
        separator = " ";
    }
    writeln!(out)
}

pub(super) fn show_auto_or_number(out: &mut dyn Write, value: Option<u32>) -> fmt::Result {
    match value {
        Some(value) => writeln!(out, "{value}"),
        None => writeln!(out, "auto"),
    }
}
