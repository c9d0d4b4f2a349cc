// SPDX-License-Identifier: GPL-2.0

//! The configuration space of a PCI Express endpoint with one BAR.

use crate::constants::entry::{bit, number, Layout};
use ssd_model::profile::Controller;

/// The size of the configuration space.
pub const CONFIG_SIZE: u64 = 4096;

const COMMAND: usize = 0x04;
const STATUS: usize = 0x06;
const BAR0: usize = 0x10;
const POWER_CAPABILITY: usize = 0x40;
const EXPRESS_CAPABILITY: usize = 0x50;
const DEVICE_CONTROL: usize = EXPRESS_CAPABILITY + 8;
const MSIX_CAPABILITY: usize = 0xa0;
const MSIX_CONTROL: usize = MSIX_CAPABILITY + 2;

/// BAR 0 holds the registers, the doorbells, the MSI-X table and its pending bits, in that order.
#[derive(Clone, Copy)]
pub(crate) struct BarLayout {
    pub(crate) msix_table: u64,
    pending_bits: u64,
    pub(crate) size: u64,
}

impl BarLayout {
    pub(crate) const DOORBELLS: u64 = 0x1000;

    pub(crate) fn new(profile: &Controller) -> Self {
        let doorbells = 2 * (u64::from(profile.io_queues) + 1) * profile.doorbell_stride;
        let msix_table = (Self::DOORBELLS + doorbells).next_multiple_of(4096);
        let pending_bits = (msix_table + 16 * u64::from(profile.vectors)).next_multiple_of(4096);
        Self {
            msix_table,
            pending_bits,
            size: (pending_bits + 4096).next_power_of_two(),
        }
    }
}

/// What the configuration allows the controller to do.
#[derive(Clone, Copy, Default)]
pub(crate) struct Permissions {
    pub(crate) bus_master: bool,
    pub(crate) msix: bool,
    pub(crate) pin: bool,
}

pub(crate) struct ConfigSpace {
    values: Layout,
    writable: Layout,
}

impl ConfigSpace {
    pub(crate) fn new(profile: &Controller) -> Self {
        let bar = BarLayout::new(profile);
        let mut values = Layout::new(CONFIG_SIZE as usize);
        let mut writable = Layout::new(CONFIG_SIZE as usize);
        for ids in [0x00, 0x2c] {
            values.u16(ids, profile.vendor_id);
            values.u16(ids + 2, profile.device_id);
        }
        writable.u16(COMMAND, 0x0546); // memory, bus master, parity, SERR, pin disable
        values.u16(STATUS, 1 << 4); // has capabilities
        values.u32(0x08, 0x0108_0201); // class NVM Express, revision 1
        writable.u8(0x0c, 0xff); // cache line size
        values.u32(BAR0, 0b100); // 64-bit memory
        writable.u64(BAR0, !(bar.size - 1));
        values.u8(0x34, POWER_CAPABILITY as u8);
        writable.u8(0x3c, 0xff); // interrupt line
        values.u8(0x3d, 1); // pin A

        values.bytes(POWER_CAPABILITY, &[0x01, EXPRESS_CAPABILITY as u8, 3]);
        values.u16(POWER_CAPABILITY + 4, 1 << 3); // keeps its state in D3hot
        writable.u16(POWER_CAPABILITY + 4, 0b11);

        values.bytes(EXPRESS_CAPABILITY, &[0x10, 0, 2]);
        values.u32(EXPRESS_CAPABILITY + 4, (1 << 28) | (1 << 15)); // function reset, role-based errors
        values.u16(DEVICE_CONTROL, 0x2810);
        writable.u16(DEVICE_CONTROL, 0x78ff);
        values.u32(EXPRESS_CAPABILITY + 0x0c, 0x43); // can do 8 GT/s on 4 lanes
        writable.u16(EXPRESS_CAPABILITY + 0x10, 0x00c3);
        values.u16(EXPRESS_CAPABILITY + 0x12, 0x43); // and does

        if profile.vectors > 0 {
            values.u8(EXPRESS_CAPABILITY + 1, MSIX_CAPABILITY as u8);
            values.u8(MSIX_CAPABILITY, 0x11);
            values.u16(MSIX_CONTROL, profile.vectors - 1);
            writable.u16(MSIX_CONTROL, 0xc000); // enable, mask all
            values.u32(MSIX_CAPABILITY + 4, bar.msix_table as u32);
            values.u32(MSIX_CAPABILITY + 8, bar.pending_bits as u32);
        }
        Self { values, writable }
    }

    pub(crate) fn read(&mut self, offset: u64, data: &mut [u8], pin_asserted: bool) {
        self.values
            .u8(STATUS, (1 << 4) | (u8::from(pin_asserted) << 3));
        let values = self.values.0.iter().skip(offset as usize);
        data.iter_mut()
            .zip(values)
            .for_each(|(to, from)| *to = *from);
    }

    /// Returns whether the host asked for a function level reset.
    pub(crate) fn write(&mut self, offset: u64, data: &[u8]) -> bool {
        let mut reset = false;
        for (at, &byte) in (offset as usize..CONFIG_SIZE as usize).zip(data) {
            let mask = self.writable.0[at];
            self.values.u8(at, self.values.0[at] & !mask | byte & mask);
            reset |= at == DEVICE_CONTROL + 1 && byte & 0x80 != 0;
        }
        reset
    }

    pub(crate) fn permissions(&self) -> Permissions {
        let word = |offset| number(&self.values.0[offset..][..2]) as u32;
        let msix = bit(word(MSIX_CONTROL), 15);
        Permissions {
            bus_master: bit(word(COMMAND), 2),
            msix,
            pin: !msix && !bit(word(COMMAND), 10),
        }
    }
}
