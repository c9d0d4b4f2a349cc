// SPDX-License-Identifier: GPL-2.0

//! The ids of log pages.

pub(crate) const SUPPORTED_PAGES: u8 = 0x00;
pub(crate) const ERRORS: u8 = 0x01;
pub(crate) const SMART: u8 = 0x02;
pub(crate) const FIRMWARE: u8 = 0x03;
pub(crate) const CHANGED_NAMESPACES: u8 = 0x04;
pub(crate) const EFFECTS: u8 = 0x05;
