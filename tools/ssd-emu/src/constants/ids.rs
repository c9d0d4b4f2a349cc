// SPDX-License-Identifier: GPL-2.0

//! Opcodes and ids that both the state and the commands go by.

pub(crate) const EVENT_REQUEST: u8 = 0x0c;

pub(crate) const NVM_COMMAND_SET: u8 = 0;
pub(crate) const ZONED_COMMAND_SET: u8 = 2;
