// SPDX-License-Identifier: GPL-2.0

//! The registers at the start of BAR 0.

use super::arbiter::Mechanism;
use super::life_cycle::State;
use super::Controller;
use crate::entry::{bit, bits};
use crate::pci::BarLayout;
use ssd_model::profile::{Arbitration, Version};

const CAP: u64 = 0x00;
const CAP_HIGH: u64 = 0x04;
const VS: u64 = 0x08;
const INTMS: u64 = 0x0c;
const INTMC: u64 = 0x10;
const CC: u64 = 0x14;
const CSTS: u64 = 0x1c;
const AQA: u64 = 0x24;
const ASQ: u64 = 0x28;
const ASQ_HIGH: u64 = 0x2c;
const ACQ: u64 = 0x30;
const ACQ_HIGH: u64 = 0x34;
const CRTO: u64 = 0x68;

/// Memory pages of 4 KiB up to 4 KiB shifted by this.
const MAX_PAGE_SHIFT: u32 = 4;
const NVM_COMMAND_SET: u32 = 0b000;
const ALL_COMMAND_SETS: u32 = 0b110;

/// The value of CC.
#[derive(Clone, Copy, Default)]
pub(super) struct Configuration(u32);

impl Configuration {
    pub(super) fn enabled(self) -> bool {
        bit(self.0, 0)
    }

    pub(super) fn shutdown(self) -> bool {
        bits(self.0, 14, 2) != 0
    }

    fn command_set(self) -> u32 {
        bits(self.0, 4, 3)
    }

    fn page_shift(self) -> u32 {
        bits(self.0, 7, 4)
    }

    fn arbitration(self) -> u32 {
        bits(self.0, 11, 3)
    }

    /// The fields that may change only while the controller is disabled.
    pub(super) fn fixed_fields(self) -> u32 {
        bits(self.0, 4, 10)
    }
}

#[derive(Default)]
pub(super) struct Registers {
    pub(super) configuration: Configuration,
    /// AQA, ASQ and ACQ, as the dwords that they are written in.
    admin: [u32; 5],
}

impl Registers {
    /// The base and entries of the admin submission and completion queue.
    pub(super) fn admin_queues(&self) -> [(u64, u32); 2] {
        let [sizes, bases @ ..] = self.admin;
        [0, 1].map(|which| {
            let base = (u64::from(bases[2 * which + 1]) << 32) | u64::from(bases[2 * which]);
            (base, bits(sizes, 16 * which as u32, 12) + 1)
        })
    }
}

impl Controller {
    pub(crate) fn page_size(&self) -> u64 {
        4096 << self.registers.configuration.page_shift()
    }

    /// Whether CC has the only sizes of I/O queue entries that there are.
    pub(crate) fn entry_sizes_are_valid(&self) -> bool {
        bits(self.registers.configuration.0, 16, 8) == 0x46
    }

    pub(crate) fn has_command_sets(&self) -> bool {
        self.profile.controller.version >= Version::V2_0
    }

    /// Zoned namespaces are inactive for a host that enabled only the NVM command set.
    pub(crate) fn namespaces_are_active(&self) -> bool {
        self.profile.zone_size().is_none()
            || self.registers.configuration.command_set() == ALL_COMMAND_SETS
    }

    pub(crate) fn version(&self) -> u32 {
        match self.profile.controller.version {
            Version::V1_0 => 0x1_0000,
            Version::V1_4 => 0x1_0400,
            Version::V2_0 => 0x2_0000,
        }
    }

    /// Checks CC as the host enables the controller, and returns the mechanism that it gets.
    pub(super) fn check_configuration(&self) -> Result<Mechanism, String> {
        let configuration = self.registers.configuration;
        let (shift, set) = (configuration.page_shift(), configuration.command_set());
        if shift > MAX_PAGE_SHIFT {
            return Err(format!("CC.MPS {shift} is not supported"));
        }
        if set != NVM_COMMAND_SET && !(set == ALL_COMMAND_SETS && self.has_command_sets()) {
            return Err(format!("CC.CSS {set:#05b} is not supported"));
        }
        let offered = self.profile.controller.arbitration;
        match (configuration.arbitration(), offered) {
            (0b000, _) | (0b001, Arbitration::Ignored) => Ok(Mechanism::RoundRobin),
            (0b001, Arbitration::Wrr | Arbitration::WrrAndDrr) => Ok(Mechanism::Wrr),
            (0b111, Arbitration::WrrAndDrr) => Ok(Mechanism::Drr),
            (other, _) => Err(format!("CC.AMS {other:#05b} is not supported")),
        }
    }

    /// In units of 500 ms.
    fn ready_timeout(&self) -> u64 {
        let ns = self.profile.controller.ready_timeout_ns;
        ns.div_ceil(500_000_000)
    }

    fn capabilities(&self) -> u64 {
        let profile = &self.profile.controller;
        let arbitration = match profile.arbitration {
            Arbitration::RoundRobin => 0b00,
            Arbitration::Wrr | Arbitration::Ignored => 0b01,
            Arbitration::WrrAndDrr => 0b11,
        };
        let is_2_0 = u64::from(self.has_command_sets());
        let stride = profile.doorbell_stride.ilog2() - 2;
        let fields = [
            (0, u64::from(profile.queue_entries - 1)), // MQES
            (16, 1),                                   // CQR: queues are contiguous
            (17, arbitration),                         // AMS
            (24, self.ready_timeout()),                // TO
            (32, stride.into()),                       // DSTRD
            (37, 1),                                   // CSS: NVM
            (43, is_2_0),                              // CSS: further command sets
            (52, MAX_PAGE_SHIFT.into()),               // MPSMAX
            (59, is_2_0),                              // CRMS: ready means ready with media
        ];
        fields.iter().map(|(low, value)| value << low).sum()
    }

    fn status(&self) -> u32 {
        let ready = matches!(self.life.state, State::Running | State::ShutDown);
        let shutdown = 0b10 * u32::from(self.life.state == State::ShutDown);
        let paused = u32::from(self.pause_end().is_some());
        u32::from(ready) | (u32::from(self.life.fatal) << 1) | (shutdown << 2) | (paused << 5)
    }

    pub(crate) fn read_register(&self, offset: u64) -> u32 {
        match offset {
            CAP => self.capabilities() as u32,
            CAP_HIGH => (self.capabilities() >> 32) as u32,
            VS => self.version(),
            INTMS | INTMC => self.session.interrupt_mask,
            CC => self.registers.configuration.0,
            CSTS => self.status(),
            AQA..=ACQ_HIGH => self.registers.admin[(offset - AQA) as usize / 4],
            CRTO if self.has_command_sets() => self.ready_timeout() as u32,
            _ => 0,
        }
    }

    pub(crate) fn write_register(&mut self, offset: u64, value: u32) {
        match offset {
            BarLayout::DOORBELLS.. => self.ring_doorbell(offset - BarLayout::DOORBELLS, value),
            INTMS | INTMC if self.permissions.msix => {
                self.violation("a write to INTMS or INTMC while MSI-X is on".into())
            }
            INTMS => self.session.interrupt_mask |= value,
            INTMC => self.session.interrupt_mask &= !value,
            CC => self.configure(Configuration(value)),
            // Its one writable bit acknowledges a subsystem reset, which never happens here.
            CSTS => {}
            AQA..=ACQ_HIGH if self.registers.configuration.enabled() => {
                self.violation("a write to AQA, ASQ or ACQ while enabled".into())
            }
            AQA | ASQ | ASQ_HIGH | ACQ | ACQ_HIGH => {
                self.registers.admin[(offset - AQA) as usize / 4] = value
            }
            _ => self.violation(format!("a write to the read-only register {offset:#x}")),
        }
    }
}
