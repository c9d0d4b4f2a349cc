// SPDX-License-Identifier: GPL-2.0

//! A count of commands and bytes.

/// Completed commands, and the bytes that they read or wrote.
#[derive(Clone, Copy, Default)]
pub(crate) struct Traffic {
    pub(crate) commands: u64,
    pub(crate) bytes: u64,
}

impl Traffic {
    pub(crate) fn add(&mut self, bytes: u64) {
        self.commands += 1;
        self.bytes += bytes;
    }
}
