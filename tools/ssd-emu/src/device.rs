// SPDX-License-Identifier: GPL-2.0

//! The PCI function: its configuration space and the controller behind BAR 0.

use crate::bus::interrupts::Interrupts;
use crate::bus::memory::HostMemory;
use crate::bus::pci::{BarLayout, ConfigSpace};
use crate::constants::entry::number;
use crate::engine::control;
use crate::engine::fetch;
use crate::engine::inject;
use crate::engine::mmio;
use crate::engine::transitions;
use crate::state::completion;
use crate::state::controller::Controller;
use crate::state::faults::Fault;
use crate::state::trace::Trace;
use ssd_model::{Profile, ProfileError};
use std::fs::File;

/// One emulated drive. Every `now` is in nanoseconds since it was made.
pub struct Device {
    config: ConfigSpace,
    bar: BarLayout,
    controller: Controller,
}

impl Device {
    /// Makes a drive whose first namespaces keep their data in `images`, the rest in memory.
    pub fn new(profile: Profile, images: Vec<File>) -> Result<Self, ProfileError> {
        let controller = Controller::new(profile, images)?;
        Ok(Self {
            config: ConfigSpace::new(&controller.profile.controller),
            bar: BarLayout::new(&controller.profile.controller),
            controller,
        })
    }

    /// Writes a line to `file` for each command from now on.
    pub fn trace_to(&mut self, file: File) {
        self.controller.trace = Trace::to(file);
    }

    /// Injects a fault, or arms it if it waits for commands.
    pub fn inject(&mut self, fault: Fault) -> Result<(), String> {
        inject::inject(&mut self.controller, fault)
    }

    /// The host's memory.
    pub fn memory(&mut self) -> &mut HostMemory {
        &mut self.controller.memory
    }

    /// The interrupt wiring. Call [`Device::run`] after a change.
    pub fn interrupts(&mut self) -> &mut Interrupts {
        &mut self.controller.interrupts
    }

    /// The size of BAR 0.
    pub fn bar_size(&self) -> u64 {
        self.bar.size
    }

    /// How often the host has broken the protocol.
    pub fn violations(&self) -> u64 {
        self.controller.counters.violations
    }

    /// Reads the configuration space.
    pub fn read_config(&mut self, offset: u64, data: &mut [u8]) {
        data.fill(0xff);
        if !self.controller.faults.removed {
            let pin_asserted = self.controller.pin_is_asserted();
            self.config.read(offset, data, pin_asserted);
        }
    }

    /// Writes the configuration space.
    pub fn write_config(&mut self, now: u64, offset: u64, data: &[u8]) {
        if self.controller.faults.removed {
            return;
        }
        if self.config.write(offset, data) {
            self.reset();
            self.controller.counters.function_resets += 1;
        }
        completion::set_permissions(&mut self.controller, self.config.permissions());
        self.run(now);
    }

    /// Resets the whole function, as a reset of the bus does.
    pub fn reset(&mut self) {
        self.config = ConfigSpace::new(&self.controller.profile.controller);
        completion::set_permissions(&mut self.controller, self.config.permissions());
        transitions::reset_function(&mut self.controller);
    }

    /// Whether an access is for the controller. Complains about one that is malformed.
    fn reaches_controller(&mut self, offset: u64, len: usize) -> bool {
        if self.controller.faults.removed || offset >= self.bar.msix_table {
            return false;
        }
        let well_formed = matches!(len, 4 | 8) && offset % len as u64 == 0;
        if !well_formed {
            let what = format!("an access of {len} bytes to register {offset:#x}");
            self.controller.violation(what);
        }
        well_formed
    }

    /// Reads BAR 0.
    pub fn read_bar(&mut self, now: u64, offset: u64, data: &mut [u8]) {
        self.run(now);
        data.fill(0xff * u8::from(self.controller.faults.removed));
        if self.reaches_controller(offset, data.len()) {
            for (word, at) in data.chunks_mut(4).zip((offset..).step_by(4)) {
                word.copy_from_slice(&mmio::read_register(&self.controller, at).to_le_bytes());
            }
        }
    }

    /// Writes BAR 0, and does all that follows from it at once.
    pub fn write_bar(&mut self, now: u64, offset: u64, data: &[u8]) {
        self.controller.set_time(now);
        if self.reaches_controller(offset, data.len()) {
            for (word, at) in data.chunks(4).zip((offset..).step_by(4)) {
                mmio::write_register(&mut self.controller, at, number(word) as u32);
            }
        }
        self.run(now);
    }

    /// Completes what is due and fetches what there is room for.
    pub fn run(&mut self, now: u64) {
        self.controller.set_time(now);
        fetch::run(&mut self.controller);
    }

    /// When [`Device::run`] has work next, unless the host gives it some before.
    pub fn next_deadline(&self) -> Option<u64> {
        fetch::next_deadline(&self.controller)
    }

    /// Answers one line of the control protocol.
    pub fn control(&mut self, now: u64, request: &str) -> serde_json::Value {
        self.run(now);
        let reply = control::answer(&mut self.controller, request);
        self.run(now);
        self.controller.trace.flush();
        reply
    }
}
