// SPDX-License-Identifier: GPL-2.0

//! What the administrator chooses.

use super::class::{Class, PerClass};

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
pub(super) const MAX_WEIGHT: u32 = 256;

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

    pub(super) fn is_capped(&self, class: Class) -> bool {
        self.max_bps[class] != 0 || self.max_iops[class] != 0
    }

    /// Whether no request ever has to wait.
    pub(super) fn passes_everything(&self) -> bool {
        let unrestricted = |class| !self.is_capped(class) && self.latency_target_us[class] == 0;
        self.policy == Policy::None
            || self.enforcement == Enforcement::Hardware && Class::ALL.into_iter().all(unrestricted)
    }
}
