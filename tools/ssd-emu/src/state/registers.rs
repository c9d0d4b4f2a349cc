// SPDX-License-Identifier: GPL-2.0

//! The registers that keep what the host writes.

use crate::constants::entry::{bit, bits};

/// Memory pages of 4 KiB up to 4 KiB shifted by this.
pub(crate) const MAX_PAGE_SHIFT: u32 = 4;
pub(crate) const CSS_NVM: u32 = 0b000;
pub(crate) const CSS_ALL: u32 = 0b110;

/// The value of CC.
#[derive(Clone, Copy, Default)]
pub(crate) struct Configuration(pub(crate) u32);

impl Configuration {
    pub(crate) fn enabled(self) -> bool {
        bit(self.0, 0)
    }

    pub(crate) fn shutdown(self) -> bool {
        bits(self.0, 14, 2) != 0
    }

    pub(crate) fn command_set(self) -> u32 {
        bits(self.0, 4, 3)
    }

    pub(crate) fn page_shift(self) -> u32 {
        bits(self.0, 7, 4)
    }

    pub(crate) fn arbitration(self) -> u32 {
        bits(self.0, 11, 3)
    }

    /// The fields that may change only while the controller is disabled.
    pub(crate) fn fixed_fields(self) -> u32 {
        bits(self.0, 4, 10)
    }
}

#[derive(Default)]
pub(crate) struct Registers {
    pub(crate) configuration: Configuration,
    /// AQA, ASQ and ACQ, as the dwords that they are written in.
    pub(crate) admin: [u32; 5],
}

impl Registers {
    /// The base and entries of the admin submission and completion queue.
    pub(crate) fn admin_queues(&self) -> [(u64, u32); 2] {
        let [sizes, bases @ ..] = self.admin;
        [0, 1].map(|which| {
            let base = (u64::from(bases[2 * which + 1]) << 32) | u64::from(bases[2 * which]);
            (base, bits(sizes, 16 * which as u32, 12) + 1)
        })
    }
}
