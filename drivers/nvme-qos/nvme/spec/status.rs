// SPDX-License-Identifier: GPL-2.0

//! Completion queue entries and their status.

/// What the controller says about one command.
#[derive(Clone, Copy, Debug, Default)]
pub struct Completion {
    /// Dwords 0 and 1, whose meaning depends on the command.
    pub result: u64,
    /// The submission queue.
    pub queue: u16,
    /// The command's identifier.
    pub id: u16,
    /// How it went.
    pub status: Status,
}

/// What kind of failure a status reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The command or one of its fields is not supported.
    Unsupported,
    /// A thinly provisioned namespace is full.
    NoSpace,
    /// The namespace cannot serve the command.
    Target,
    /// Another host has reserved the namespace.
    Reservation,
    /// The medium failed.
    Medium,
    /// The blocks may not be accessed, or hold no data.
    Denied,
    /// An end-to-end check failed.
    Protection,
    /// The way to the controller failed.
    Path,
    /// The controller failed, or its transfer of the data.
    Controller,
    /// Anything else.
    Other,
}

/// The status field, without the phase tag.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Status(pub u16);

impl Status {
    const DO_NOT_RETRY: u16 = 1 << 14;
    const ABORT_REQUESTED: u16 = 0x007;

    /// The status code type and the status code.
    #[inline]
    pub fn code(self) -> u16 {
        self.0 & 0x7ff
    }

    /// Whether the command did what it was to do.
    #[inline]
    pub fn is_success(self) -> bool {
        self.code() == 0
    }

    /// Whether the same command may succeed later. One that the host had aborted may.
    pub fn may_retry(self) -> bool {
        self.0 & Self::DO_NOT_RETRY == 0 || self.code() == Self::ABORT_REQUESTED
    }

    /// The kind of failure.
    pub fn fault(self) -> Fault {
        match self.code() {
            // Invalid opcode, field, namespace or log page; conflicting attributes.
            0x001 | 0x002 | 0x00b | 0x109 | 0x180 => Fault::Unsupported,
            // Data transfer error; internal error.
            0x004 | 0x006 => Fault::Controller,
            // Interrupted; block out of range; namespace not ready; format in progress.
            0x021 | 0x080 | 0x082 | 0x084 => Fault::Target,
            0x081 => Fault::NoSpace,
            0x083 => Fault::Reservation,
            // Write fault; unrecovered read error.
            0x280 | 0x281 => Fault::Medium,
            // Read-only range; miscompare; access denied; unwritten block.
            0x182 | 0x285..=0x287 => Fault::Denied,
            // Invalid protection information; guard, application tag or reference tag check.
            0x181 | 0x282..=0x284 => Fault::Protection,
            0x300..=0x3ff => Fault::Path,
            _ => Fault::Other,
        }
    }
}
