// SPDX-License-Identifier: GPL-2.0

//! Faults of the whole drive, from injection to repair.

use super::transitions;
use crate::state::controller::Controller;
use crate::state::faults::{DriveFault, Effect, Fault, Faults, Identity, Recovery};
use crate::state::notify;

/// Each armed fault and bad range costs every command a comparison.
const MAX_FAULTS: usize = 4096;

pub(crate) fn inject(controller: &mut Controller, mut fault: Fault) -> Result<(), String> {
    if controller.faults.armed.len() + controller.faults.bad_blocks.len() >= MAX_FAULTS {
        return Err(format!(
            "{MAX_FAULTS} faults are in place; clear them first"
        ));
    }
    let queue = fault.trigger.as_ref().and_then(|trigger| trigger.queue);
    if let Some(queue) = queue.filter(|&id| id > controller.profile.controller.io_queues) {
        return Err(format!("{}: this drive has no queue {queue}", fault.name));
    }
    if let Effect::Drive(effect) = &mut fault.effect {
        let checked = check_fault(controller, effect);
        checked.map_err(|cause| format!("{}: {cause}", fault.name))?;
    }
    match fault.effect {
        Effect::Drive(effect) if fault.trigger.is_none() => {
            controller.faults.fired += 1;
            apply(controller, effect);
        }
        _ => controller.faults.armed.push(fault),
    }
    Ok(())
}

/// Checks a fault against this drive, and fills in what depends on the drive.
fn check_fault(controller: &Controller, fault: &mut DriveFault) -> Result<(), String> {
    let mut changed = controller.profile.clone();
    match fault {
        DriveFault::MediaError(bad) => {
            let first = controller.namespaces.keys().next().copied();
            let nsid = *bad.nsid.get_or_insert(first.unwrap_or(1));
            let blocks = controller.existing_namespace(nsid)?.blocks();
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

pub(super) fn apply(controller: &mut Controller, fault: DriveFault) {
    match fault {
        DriveFault::Stop { fatal, recovery } => {
            controller.stop(fatal);
            controller.faults.recovery = recovery;
        }
        DriveFault::Remove => {
            transitions::lose_power(controller);
            controller.faults.removed = true;
        }
        DriveFault::PowerLoss => transitions::lose_power(controller),
        DriveFault::MediaError(bad) => controller.faults.bad_blocks.push(bad),
        DriveFault::Failing(warning) => controller.health.failures |= warning as u8,
        DriveFault::Temperature(celsius) => controller.health.celsius = celsius,
        DriveFault::SlowReady(start) => controller.faults.slow_start = start,
        DriveFault::ChangeIdentity(identity) => controller.faults.next_identity = Some(identity),
        DriveFault::FirmwareActivation { delay } => {
            transitions::activate_firmware(controller, delay)
        }
    }
    notify::report_new_warnings(controller);
}

/// Disarms and repairs everything. A controller that has stopped still needs a reset.
pub(super) fn clear_faults(controller: &mut Controller) {
    let was_stuck = controller.faults.recovery != Recovery::Reset;
    controller.faults = Faults {
        fired: controller.faults.fired,
        ..Faults::default()
    };
    controller.health.failures = 0;
    controller.health.celsius = controller.profile.controller.temperature;
    notify::report_new_warnings(controller);
    if was_stuck {
        transitions::finish_ignored_reset(controller);
    }
}
