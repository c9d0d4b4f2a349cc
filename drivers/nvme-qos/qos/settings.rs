// SPDX-License-Identifier: GPL-2.0

//! What the administrator chooses.

use super::{
    class::{Class, PerClass, LEVELS},
    text::{auto_or_number, choice, number, show_auto_or_number, show_choice, trim, Invalid},
};
use core::fmt::{self, Write};

/// What the weights share out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    /// Bytes.
    Drr,
    /// Commands.
    Wrr,
    /// Device time.
    Time,
    /// Nothing: every request passes through.
    None,
}

/// Who enforces the weights.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Enforcement {
    /// This scheduler.
    Software,
    /// The drive's arbitration. Caps and latency targets stay with this scheduler.
    Hardware,
}

/// How completions are noticed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Completion {
    /// By interrupt.
    Irq,
    /// By driver threads.
    Poll,
}

/// The largest weight, as in NVMe's own weighted round robin.
const MAX_WEIGHT: u32 = 256;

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

/// The settings of one controller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    /// What the weights share out.
    pub policy: Policy,
    /// 1 to 256. The urgent class has no use for its own.
    pub weights: PerClass<u32>,
    /// The 99th percentile to hold, or 0.
    pub latency_target_us: PerClass<u32>,
    /// Bytes a second at most, or 0.
    pub max_bps: PerClass<u64>,
    /// Requests a second at most, or 0.
    pub max_iops: PerClass<u64>,
    /// How many real-time levels are urgent.
    pub urgent_levels: u8,
    /// KiB inside the drive while tenants compete. `None` learns it.
    pub window_kb: Option<u32>,
    /// The cost of a written byte in percent of a read one. `None` learns it.
    pub write_cost: Option<u32>,
    /// Who enforces the weights.
    pub enforcement: Enforcement,
    /// How completions are noticed.
    pub completion: Completion,
    /// The number of polling threads. `None` follows the load.
    pub pollers: Option<u32>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            policy: Policy::Time,
            weights: PerClass([MAX_WEIGHT, 32, 16, 8]),
            latency_target_us: PerClass::default(),
            max_bps: PerClass::default(),
            max_iops: PerClass::default(),
            urgent_levels: 0,
            window_kb: None,
            write_cost: None,
            enforcement: Enforcement::Software,
            completion: Completion::Irq,
            pollers: None,
        }
    }
}

impl Settings {
    /// The weight of `class`, 1 to 256.
    pub fn weight(&self, class: Class) -> u32 {
        self.weights[class].clamp(1, MAX_WEIGHT)
    }

    fn is_capped(&self, class: Class) -> bool {
        self.max_bps[class] != 0 || self.max_iops[class] != 0
    }

    /// Whether no request ever has to wait. Cgroups or volumes may be `restricted` by rules.
    pub(super) fn passes_everything(&self, restricted: bool) -> bool {
        let unrestricted = |class| !self.is_capped(class) && self.latency_target_us[class] == 0;
        self.policy == Policy::None
            || self.enforcement == Enforcement::Hardware
                && !restricted
                && Class::ALL.into_iter().all(unrestricted)
    }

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
