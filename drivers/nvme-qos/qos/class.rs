// SPDX-License-Identifier: GPL-2.0

//! Priority classes, and how a Linux I/O priority maps onto them.

use core::ops::{Index, IndexMut};

/// A priority class. More important classes sort first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    /// Real-time levels below `urgent_levels`.
    Urgent,
    /// Real time.
    High,
    /// Best effort, or no priority.
    #[default]
    Medium,
    /// Idle.
    Low,
}

impl Class {
    /// Every class, most important first.
    pub const ALL: [Self; 4] = [Self::Urgent, Self::High, Self::Medium, Self::Low];

    /// The position in [`Self::ALL`].
    #[inline]
    pub const fn index(self) -> usize {
        self as usize
    }

    /// The class whose [`Self::index`] is in the two lowest of `bits`.
    #[inline(always)]
    pub(super) const fn from_low_bits(bits: usize) -> Self {
        match bits % Self::ALL.len() {
            0 => Self::Urgent,
            1 => Self::High,
            2 => Self::Medium,
            _ => Self::Low,
        }
    }

    /// The name in sysfs.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Urgent => "urgent",
            Self::High => "high",
            Self::Medium => "medium",
            Self::Low => "low",
        }
    }
}

/// One value for each class, in the order of [`Class::ALL`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PerClass<T>(pub [T; 4]);

#[allow(clippy::indexing_slicing, reason = "each class has a place")]
impl<T> Index<Class> for PerClass<T> {
    type Output = T;

    #[inline]
    fn index(&self, class: Class) -> &T {
        &self.0[class.index()]
    }
}

#[allow(clippy::indexing_slicing, reason = "each class has a place")]
impl<T> IndexMut<Class> for PerClass<T> {
    #[inline]
    fn index_mut(&mut self, class: Class) -> &mut T {
        &mut self.0[class.index()]
    }
}

/// How many levels a class has.
pub(super) const LEVELS: u8 = 8;

/// The level of a priority that has none: `IOPRIO_NORM`.
pub const DEFAULT_LEVEL: u8 = 4;

// The encoding of `include/uapi/linux/ioprio.h`.
const IOPRIO_CLASS_SHIFT: u32 = 13;
const IOPRIO_CLASS_RT: u16 = 1;
const IOPRIO_CLASS_BE: u16 = 2;
const IOPRIO_CLASS_IDLE: u16 = 3;

/// Returns the class and level of a Linux I/O priority.
#[inline]
pub fn classify(ioprio: u16, urgent_levels: u8) -> (Class, u8) {
    let level = ioprio as u8 % LEVELS;
    match ioprio >> IOPRIO_CLASS_SHIFT {
        IOPRIO_CLASS_RT if level < urgent_levels => (Class::Urgent, level),
        IOPRIO_CLASS_RT => (Class::High, level),
        IOPRIO_CLASS_BE => (Class::Medium, level),
        // The idle class has no levels, and tools fill the field differently.
        IOPRIO_CLASS_IDLE => (Class::Low, DEFAULT_LEVEL),
        _ => (Class::Medium, DEFAULT_LEVEL),
    }
}
