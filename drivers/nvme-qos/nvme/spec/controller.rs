// SPDX-License-Identifier: GPL-2.0

//! The Identify Controller structures.

use super::{
    bytes::{array, bit_at, u16_at, u32_at, u8_at},
    Text, MAX_TRANSFER, PAGE_SIZE,
};

/// What the controller asks for as a host memory buffer. Sizes are in pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemoryWish {
    /// 0 if it wants none.
    pub preferred: u32,
    /// Less is of no use.
    pub minimum: u32,
    /// The smallest piece that it can use.
    pub smallest_piece: u32,
    /// The most pieces that it can use; 0 for any number.
    pub most_pieces: u16,
}

/// Who a controller is and what it can do.
#[derive(Clone, Copy, Debug)]
pub struct Identity {
    /// The PCI vendor.
    pub vendor: u16,
    /// The serial number.
    pub serial: Text<20>,
    /// The model.
    pub model: Text<40>,
    /// The firmware revision.
    pub firmware: Text<8>,
    /// The controller's number in its subsystem.
    pub id: u16,
    /// The largest transfer in bytes, at most [`MAX_TRANSFER`].
    pub max_transfer: u32,
    /// The highest namespace id.
    pub last_namespace: u32,
    /// How long a shutdown may take; 0 if it does not say.
    pub shutdown_us: u32,
    /// The notices that it can send and the driver wants, as bits of the event configuration.
    pub notices: u32,
    /// The warning temperature in kelvin, or 0.
    pub warning_kelvin: u16,
    /// The critical temperature in kelvin, or 0.
    pub critical_kelvin: u16,
    /// The stripe size in bytes, if the drive has the quirk that defines the field.
    pub stripe: u32,
    /// Its wish for host memory.
    pub memory: MemoryWish,
    /// Whether it has a volatile write cache.
    pub write_cache: bool,
    /// Whether it has Dataset Management.
    pub discard: bool,
    /// Whether it has Write Zeroes.
    pub write_zeroes: bool,
    /// Whether reads and writes may name data that starts on a dword by a descriptor.
    pub descriptors: bool,
    /// Whether it has Doorbell Buffer Config.
    pub shadow_doorbells: bool,
    /// Whether it has the Commands Supported and Effects log.
    pub effects_log: bool,
    /// Whether it can change power states by itself.
    pub autonomous_power: bool,
}

/// Namespace attribute changes, and firmware activation.
const WANTED_NOTICES: u32 = (1 << 8) | (1 << 9);

/// Decodes a size given as a power of two of pages, where 0 means no limit.
fn size_from_exponent(exponent: u8) -> Option<u32> {
    let pages = 1u32.checked_shl(exponent.into()).filter(|_| exponent != 0);
    pages?.checked_mul(PAGE_SIZE)
}

impl Identity {
    /// Reads the Identify Controller structure.
    pub fn parse(data: &[u8]) -> Self {
        let max_transfer = size_from_exponent(u8_at(data, 77)).unwrap_or(MAX_TRANSFER);
        Self {
            vendor: u16_at(data, 0),
            serial: Text(array(data, 4)),
            model: Text(array(data, 24)),
            firmware: Text(array(data, 64)),
            max_transfer: max_transfer.min(MAX_TRANSFER),
            id: u16_at(data, 78),
            shutdown_us: u32_at(data, 88),
            notices: u32_at(data, 92) & WANTED_NOTICES,
            shadow_doorbells: bit_at(data, 256, 8),
            effects_log: bit_at(data, 261, 1),
            autonomous_power: bit_at(data, 265, 0),
            warning_kelvin: u16_at(data, 266),
            critical_kelvin: u16_at(data, 268),
            memory: MemoryWish {
                preferred: u32_at(data, 272),
                minimum: u32_at(data, 276),
                smallest_piece: u32_at(data, 332),
                most_pieces: u16_at(data, 336),
            },
            last_namespace: u32_at(data, 516),
            discard: bit_at(data, 520, 2),
            write_zeroes: bit_at(data, 520, 3),
            write_cache: bit_at(data, 525, 0),
            descriptors: matches!(u8_at(data, 536) & 0b11, 0b01 | 0b10),
            stripe: size_from_exponent(u8_at(data, 3075)).unwrap_or(0),
        }
    }

    /// Whether this is the drive that `earlier` described, and can still do what was relied on.
    /// New firmware may give it another model name.
    pub fn continues(&self, earlier: &Self) -> bool {
        (self.vendor, self.serial) == (earlier.vendor, earlier.serial)
            && self.max_transfer >= earlier.max_transfer
            && (self.descriptors || !earlier.descriptors)
            && (earlier.write_cache || !self.write_cache)
    }
}

/// Limits of the commands that carry no data, from the NVM command set's own structure.
#[derive(Clone, Copy, Debug, Default)]
pub struct RangeLimits {
    /// The most bytes that one command may zero.
    pub write_zeroes_bytes: Option<u32>,
    /// The most blocks in one discarded range.
    pub discard_blocks: Option<u32>,
}

impl RangeLimits {
    /// Reads the I/O Command Set specific Identify Controller structure.
    pub fn parse(data: &[u8]) -> Self {
        Self {
            write_zeroes_bytes: size_from_exponent(u8_at(data, 1)),
            discard_blocks: Some(u32_at(data, 4)).filter(|&blocks| blocks != 0),
        }
    }
}

/// How long the controller may pause to activate firmware (MTFA), from the Identify Controller
/// structure; 0 if it does not say.
pub fn activation_ms(data: &[u8]) -> u32 {
    u32::from(u16_at(data, 270)) * 100
}

/// How many blocks the controller writes atomically (AWUPF), from its Identify structure.
pub fn atomic_blocks(data: &[u8]) -> u32 {
    u32::from(u16_at(data, 528)) + 1
}
