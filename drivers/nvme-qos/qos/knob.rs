// SPDX-License-Identifier: GPL-2.0

//! The settings as sysfs text.

use core::{
    fmt::{self, Write},
    ops::RangeInclusive,
    str::FromStr,
};

use super::{
    class::{Class, LEVELS},
    settings::{Completion, Enforcement, Policy, Settings, MAX_WEIGHT},
};

/// One sysfs file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Knob {
    /// `policy`
    Policy,
    /// `CLASS/weight`
    Weight(Class),
    /// `CLASS/latency_target_us`
    LatencyTarget(Class),
    /// `CLASS/max_bps`
    MaxBps(Class),
    /// `CLASS/max_iops`
    MaxIops(Class),
    /// `urgent_levels`
    UrgentLevels,
    /// `window_kb`
    Window,
    /// `write_cost`
    WriteCost,
    /// `enforcement`
    Enforcement,
    /// `completion`
    Completion,
    /// `pollers`
    Pollers,
}

/// Text that is not a value of its knob.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Invalid;

/// A thousand reads: beyond the worst write amplification.
const MAX_WRITE_COST: u32 = 100_000;

/// The most CPUs that Linux can be built for.
const MAX_POLLERS: u32 = 8192;

const POLICIES: &[(&str, Policy)] = &[
    ("drr", Policy::Drr),
    ("wrr", Policy::Wrr),
    ("time", Policy::Time),
    ("none", Policy::None),
];
const ENFORCEMENTS: &[(&str, Enforcement)] = &[
    ("software", Enforcement::Software),
    ("hardware", Enforcement::Hardware),
];
const COMPLETIONS: &[(&str, Completion)] = &[("irq", Completion::Irq), ("poll", Completion::Poll)];

impl Settings {
    /// Sets `knob` from what was written to its file. A bad value changes nothing.
    pub fn store(&mut self, knob: Knob, text: &str) -> Result<(), Invalid> {
        let text = trim(text);
        match knob {
            Knob::Policy => self.policy = choice(text, POLICIES)?,
            Knob::Weight(class) => self.weights[class] = number(text, 1..=MAX_WEIGHT)?,
            Knob::LatencyTarget(class) => {
                self.latency_target_us[class] = number(text, 0..=u32::MAX)?;
            }
            Knob::MaxBps(class) => self.max_bps[class] = number(text, 0..=u64::MAX)?,
            Knob::MaxIops(class) => self.max_iops[class] = number(text, 0..=u64::MAX)?,
            Knob::UrgentLevels => self.urgent_levels = number(text, 0..=LEVELS)?,
            Knob::Window => self.window_kb = auto_or_number(text, u32::MAX)?,
            Knob::WriteCost => self.write_cost = auto_or_number(text, MAX_WRITE_COST)?,
            Knob::Enforcement => self.enforcement = choice(text, ENFORCEMENTS)?,
            Knob::Completion => self.completion = choice(text, COMPLETIONS)?,
            Knob::Pollers => self.pollers = auto_or_number(text, MAX_POLLERS)?,
        }
        Ok(())
    }

    /// Writes the contents of the file of `knob`.
    pub fn show(&self, knob: Knob, out: &mut dyn Write) -> fmt::Result {
        match knob {
            Knob::Policy => show_choice(out, POLICIES, self.policy),
            Knob::Weight(class) => writeln!(out, "{}", self.weight(class)),
            Knob::LatencyTarget(class) => writeln!(out, "{}", self.latency_target_us[class]),
            Knob::MaxBps(class) => writeln!(out, "{}", self.max_bps[class]),
            Knob::MaxIops(class) => writeln!(out, "{}", self.max_iops[class]),
            Knob::UrgentLevels => writeln!(out, "{}", self.urgent_levels),
            Knob::Window => show_auto_or_number(out, self.window_kb),
            Knob::WriteCost => show_auto_or_number(out, self.write_cost),
            Knob::Enforcement => show_choice(out, ENFORCEMENTS, self.enforcement),
            Knob::Completion => show_choice(out, COMPLETIONS, self.completion),
            Knob::Pollers => show_auto_or_number(out, self.pollers),
        }
    }
}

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
fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_ascii_whitespace() || c == '\u{feff}' || c == '\0')
}

fn choice<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T, Invalid> {
    let mut choices = choices.iter();
    let found = choices.find(|(name, _)| name.eq_ignore_ascii_case(text));
    found.map(|&(_, value)| value).ok_or(Invalid)
}

fn number<T: FromStr + PartialOrd>(text: &str, range: RangeInclusive<T>) -> Result<T, Invalid> {
    let value = text.parse().ok();
    value.filter(|value| range.contains(value)).ok_or(Invalid)
}

fn auto_or_number(text: &str, most: u32) -> Result<Option<u32>, Invalid> {
    if text.eq_ignore_ascii_case("auto") {
        return Ok(None);
    }
    number(text, 1..=most).map(Some)
}

fn show_choice<T: PartialEq>(out: &mut dyn Write, choices: &[(&str, T)], chosen: T) -> fmt::Result {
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

fn show_auto_or_number(out: &mut dyn Write, value: Option<u32>) -> fmt::Result {
    match value {
        Some(value) => writeln!(out, "{value}"),
        None => writeln!(out, "auto"),
    }
}
