// SPDX-License-Identifier: GPL-2.0

//! Faults of the whole drive, from injection to repair.

use super::{Cure, DriveFault, Effect, Fault, Faults, Identity};
use crate::controller::Controller;
use crate::storage::Format;

/// Each armed fault and bad range costs every command a comparison.
const MAX_FAULTS: usize = 4096;

impl Controller {
    pub(crate) fn inject(&mut self, mut fault: Fault) -> Result<(), String> {
        if self.faults.armed.len() + self.faults.bad_blocks.len() >= MAX_FAULTS {
            return Err(format!(
                "{MAX_FAULTS} faults are in place; clear them first"
            ));
        }
        let queue = fault.trigger.as_ref().and_then(|trigger| trigger.queue);
        if let Some(queue) = queue.filter(|&id| id > self.profile.controller.io_queues) {
            return Err(format!("{}: this drive has no queue {queue}", fault.name));
        }
        if let Effect::Drive(effect) = &mut fault.effect {
            let checked = self.check_fault(effect);
            checked.map_err(|cause| format!("{}: {cause}", fault.name))?;
        }
        match fault.effect {
            Effect::Drive(effect) if fault.trigger.is_none() => {
                self.faults.fired += 1;
                self.suffer(effect);
            }
            _ => self.faults.armed.push(fault),
        }
        Ok(())
    }

    /// Checks a fault against this drive, and fills in what depends on the drive.
    fn check_fault(&self, fault: &mut DriveFault) -> Result<(), String> {
        let mut changed = self.profile.clone();
        match fault {
            DriveFault::MediaError(bad) => {
                let first = self.namespaces.keys().next().copied();
                let nsid = *bad.nsid.get_or_insert(first.unwrap_or(1));
                let blocks = self.existing_namespace(nsid)?.blocks();
                if bad.blocks.start >= blocks {
                    return Err(format!("namespace {nsid} has only {blocks} blocks"));
                }
            }
            DriveFault::Temperature(celsius) => changed.controller.temperature = *celsius,
            DriveFault::ChangeIdentity(Identity { serial, block_size }) => {
                if let Some(serial) = serial {
                    changed.controller.serial.clone_from(serial);
                }
                if let Some(block_size) = *block_size {
                    let namespaces = changed.namespaces.iter_mut();
                    namespaces.for_each(|shape| shape.block_size = block_size);
                }
            }
            _ => {}
        }
        changed.validate().map_err(|error| error.cause)
    }

    pub(crate) fn suffer(&mut self, fault: DriveFault) {
        match fault {
            DriveFault::Stop { fatal, cure } => {
                self.stop(fatal);
                self.faults.cure = cure;
            }
            DriveFault::Remove => {
                self.lose_power();
                self.faults.removed = true;
            }
            DriveFault::PowerLoss => self.lose_power(),
            DriveFault::MediaError(bad) => self.faults.bad_blocks.push(bad),
            DriveFault::Failing(warning) => self.health.failures |= warning as u8,
            DriveFault::Temperature(celsius) => self.health.celsius = celsius,
            DriveFault::SlowReady(start) => self.faults.slow_start = start,
            DriveFault::ChangeIdentity(identity) => self.faults.next_identity = Some(identity),
            DriveFault::FirmwareActivation { delay } => self.activate_firmware(delay),
        }
        self.announce_new_warnings();
    }

    /// Disarms and repairs everything. A controller that has stopped still needs a reset.
    pub(crate) fn clear_faults(&mut self) {
        let was_stuck = self.faults.cure != Cure::Reset;
        self.faults = Faults {
            fired: self.faults.fired,
            ..Faults::default()
        };
        self.health.failures = 0;
        self.health.celsius = self.profile.controller.temperature;
        self.announce_new_warnings();
        if was_stuck {
            self.finish_ignored_reset();
        }
    }

    pub(crate) fn take_new_identity(&mut self) {
        let Some(Identity { serial, block_size }) = self.faults.next_identity.take() else {
            return;
        };
        if let Some(serial) = serial {
            self.profile.controller.serial = serial;
        }
        if let Some(block_size) = block_size {
            for namespace in self.namespaces.values_mut() {
                namespace.reinterpret(Format {
                    block_size,
                    ..namespace.format
                });
            }
        }
    }
}
