// SPDX-License-Identifier: GPL-2.0

//! Controller registers. Those of 64 bits are accessed in halves, which every drive accepts.

#![allow(non_camel_case_types, clippy::upper_case_acronyms)]

use kernel::io::register;

/// Where the doorbells start.
pub(super) const DOORBELLS: usize = 0x1000;

/// A normal shutdown in `CC.SHN`.
pub(super) const SHUTDOWN_NORMAL: u32 = 0b01;
/// A finished shutdown in `CSTS.SHST`.
pub(super) const SHUTDOWN_COMPLETE: u32 = 0b10;
/// Every supported I/O command set in `CC.CSS`.
pub(super) const ALL_COMMAND_SETS: u32 = 0b110;

register! {
    /// Capabilities, lower half.
    pub(super) CAP_LOW(u32) @ 0x00 {
        /// The longest wait for a change of `CSTS.RDY`, in half seconds.
        31:24 timeout;
        18:18 vendor_arbitration => bool;
        17:17 weighted_arbitration => bool;
        /// The most entries in a queue, less one.
        15:0 last_entry;
    }

    /// Capabilities, upper half.
    pub(super) CAP_HIGH(u32) @ 0x04 {
        /// Whether `CRTO` exists.
        27:27 ready_timeouts => bool;
        /// The smallest page is 4 KiB shifted left by this.
        19:16 min_page_shift;
        11:11 command_sets => bool;
        5:5 nvm_command_set => bool;
        /// Doorbells are 4 bytes shifted left by this apart.
        3:0 stride_shift;
    }

    /// Version.
    pub(super) VS(u32) @ 0x08 {
        31:16 major;
        15:8 minor;
    }

    /// Configuration.
    pub(super) CC(u32) @ 0x14 {
        23:20 completion_entry_shift;
        19:16 submission_entry_shift;
        15:14 shutdown;
        13:11 arbitration;
        6:4 command_sets;
        0:0 enable => bool;
    }

    /// Status.
    pub(super) CSTS(u32) @ 0x1c {
        /// Set while new firmware is being activated.
        5:5 paused => bool;
        /// Set after a subsystem reset, until a one is written.
        4:4 subsystem_was_reset => bool;
        3:2 shutdown;
        1:1 fatal => bool;
        0:0 ready => bool;
    }

    /// The sizes of the admin queues, less one.
    pub(super) AQA(u32) @ 0x24 {
        27:16 last_completion;
        11:0 last_submission;
    }

    /// The address of the admin submission queue.
    pub(super) ASQ_LOW(u32) @ 0x28 { 31:0 address; }
    pub(super) ASQ_HIGH(u32) @ 0x2c { 31:0 address; }

    /// The address of the admin completion queue.
    pub(super) ACQ_LOW(u32) @ 0x30 { 31:0 address; }
    pub(super) ACQ_HIGH(u32) @ 0x34 { 31:0 address; }

    /// Ready timeouts.
    pub(super) CRTO(u32) @ 0x68 {
        /// The longest wait until the media is ready, in half seconds.
        15:0 with_media;
    }
}
