// SPDX-License-Identifier: GPL-2.0

//! The ids of features.

pub(crate) const ARBITRATION: u8 = 0x01;
pub(crate) const POWER_STATE: u8 = 0x02;
pub(crate) const TEMPERATURE: u8 = 0x04;
pub(crate) const ERROR_RECOVERY: u8 = 0x05;
pub(crate) const WRITE_CACHE: u8 = 0x06;
pub(crate) const QUEUE_COUNT: u8 = 0x07;
pub(crate) const COALESCING: u8 = 0x08;
pub(crate) const VECTOR: u8 = 0x09;
pub(crate) const ATOMICITY: u8 = 0x0a;
pub(crate) const EVENTS: u8 = 0x0b;
pub(crate) const APST: u8 = 0x0c;
pub(crate) const HOST_MEMORY: u8 = 0x0d;

/// Selectors of the composite temperature's two thresholds.
pub(crate) const OVER_TEMPERATURE: u16 = 0x00;
pub(crate) const UNDER_TEMPERATURE: u16 = 0x10;
