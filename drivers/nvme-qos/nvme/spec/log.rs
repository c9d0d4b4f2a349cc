// SPDX-License-Identifier: GPL-2.0

//! Log pages and asynchronous events.

use super::{
    bytes::{u16_at, u32_at, u64_at, u8_at},
    command::{admin, nvm, Command},
};

/// A log page and its length in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Page(pub u8, pub u16);

impl Page {
    /// The newest entry of the error log.
    pub const ERROR: Self = Self(0x01, 64);
    /// SMART and health information.
    pub const SMART: Self = Self(0x02, 512);
    /// Firmware slots.
    pub const FIRMWARE: Self = Self(0x03, 512);
    /// The namespaces that have changed.
    pub const CHANGED_NAMESPACES: Self = Self(0x04, 4096);
    /// Commands supported and their effects.
    pub const EFFECTS: Self = Self(0x05, 4096);
}

/// The SMART log.
#[derive(Clone, Copy, Debug, Default)]
pub struct Smart {
    /// The critical warning bits.
    pub warnings: u8,
    /// The composite temperature.
    pub kelvin: u16,
    /// Unrecovered data errors in the drive's life.
    pub media_errors: u64,
}

impl Smart {
    /// The warnings that every controller can send an event for.
    pub const EVENTS: u32 = 0x1f;

    const TEMPERATURE: u8 = 1 << 1;
    const READ_ONLY: u8 = 1 << 3;

    /// Reads [`Page::SMART`].
    pub fn parse(data: &[u8]) -> Self {
        Self {
            warnings: u8_at(data, 0),
            kelvin: u16_at(data, 1),
            media_errors: u64_at(data, 160),
        }
    }

    /// Whether the drive says that it takes no new data. The warning of degraded reliability does
    /// not count: working drives raise it at the end of their rated wear.
    pub fn has_failed(&self) -> bool {
        self.warnings & Self::READ_ONLY != 0
    }

    /// Whether the temperature is outside its thresholds.
    pub fn temperature_alarm(&self) -> bool {
        self.warnings & Self::TEMPERATURE != 0
    }
}

/// What an asynchronous event reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// The controller has failed, and needs a reset.
    PersistentError,
    /// An error that belongs to no command.
    Error,
    /// A SMART warning.
    Health,
    /// Namespaces were added, changed or removed.
    Namespaces,
    /// New firmware is being activated.
    Firmware,
    /// Something that the driver did not ask for.
    Other,
}

impl Event {
    /// Reads the result of an Asynchronous Event Request.
    pub fn parse(result: u32) -> Self {
        let [kind, detail, ..] = result.to_le_bytes();
        match (kind & 7, detail) {
            (0, 3) => Self::PersistentError,
            (0, _) => Self::Error,
            (1, _) => Self::Health,
            (2, 0) => Self::Namespaces,
            (2, 1) => Self::Firmware,
            _ => Self::Other,
        }
    }

    /// The log that must be read before the controller sends such an event again.
    pub fn page(self) -> Option<Page> {
        match self {
            Self::Error => Some(Page::ERROR),
            Self::Health => Some(Page::SMART),
            Self::Namespaces => Some(Page::CHANGED_NAMESPACES),
            Self::Firmware => Some(Page::FIRMWARE),
            Self::PersistentError | Self::Other => None,
        }
    }
}

/// What a command may change.
#[derive(Clone, Copy, Debug)]
pub struct Effects(u32);

impl Effects {
    const SUPPORTED: u32 = 1 << 0;
    const BLOCKS: u32 = 1 << 1;
    const NAMESPACE: u32 = 1 << 2;
    const INVENTORY: u32 = 1 << 3;
    const EXCLUSIVE: u32 = 7 << 16;
    const UUID_AND_SCOPE: u32 = u32::MAX << 19;

    /// Of an admin command, from [`Page::EFFECTS`], which may be empty, and from what is known.
    pub fn of_admin(log: &[u8], command: &Command) -> Self {
        let known = match command.opcode {
            admin::FORMAT | admin::SANITIZE => Self::BLOCKS | Self::NAMESPACE | Self::EXCLUSIVE,
            admin::MANAGE_NAMESPACE | admin::ATTACH_NAMESPACE => Self::INVENTORY,
            _ => 0,
        };
        match command.opcode {
            // These only read, whatever drives claim, and are sent while disks are in use.
            admin::IDENTIFY | admin::SECURITY_RECEIVE => Self(0),
            opcode => Self(u32_at(log, 4 * usize::from(opcode)) | known),
        }
    }

    /// Of an I/O command, from [`Page::EFFECTS`], which may be empty, and from what is known.
    pub fn of_io(log: &[u8], command: &Command) -> Self {
        let known = match command.opcode {
            nvm::WRITE | nvm::WRITE_UNCORRECTABLE | nvm::WRITE_ZEROES => Self::BLOCKS,
            _ => 0,
        };
        Self(u32_at(log, 1024 + 4 * usize::from(command.opcode)) | known)
    }

    /// Whether the command is supported and changes nothing but the contents of blocks.
    pub fn is_plain_io(self) -> bool {
        self.0 & !(Self::BLOCKS | Self::UUID_AND_SCOPE) == Self::SUPPORTED
    }

    /// Whether it may change the contents of blocks.
    pub fn changes_blocks(self) -> bool {
        self.0 & Self::BLOCKS != 0
    }

    /// Whether the namespaces must be looked at again afterwards.
    pub fn changes_namespaces(self) -> bool {
        self.0 & (Self::NAMESPACE | Self::INVENTORY) != 0
    }

    /// Whether no I/O may run beside it.
    pub fn is_exclusive(self) -> bool {
        self.0 & Self::EXCLUSIVE != 0
    }
}
