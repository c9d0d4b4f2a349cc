// SPDX-License-Identifier: GPL-2.0

//! Enabling, shutdown, the resets and power loss.

use crate::commands::host_memory;
use crate::state::arbiter::{Mechanism, Priority};
use crate::state::completion;
use crate::state::controller::Controller;
use crate::state::faults::{Identity, Recovery};
use crate::state::lifecycle::{ControllerState, Lifecycle};
use crate::state::notify;
use crate::state::queues::{CompletionQueue, Ring, SubmissionQueue};
use crate::state::registers::{Configuration, Registers, CSS_ALL, CSS_NVM, MAX_PAGE_SHIFT};
use crate::state::session::Session;
use crate::storage::namespace::Format;
use ssd_model::profile::Arbitration;

fn take_new_identity(controller: &mut Controller) {
    let Some(Identity { serial, block_size }) = controller.faults.next_identity.take() else {
        return;
    };
    if let Some(serial) = serial {
        controller.profile.controller.serial = serial;
    }
    if let Some(block_size) = block_size {
        for namespace in controller.namespaces.values_mut() {
            namespace.reinterpret(Format {
                block_size,
                ..namespace.format
            });
        }
    }
}

pub(super) fn activate_firmware(controller: &mut Controller, delay: u64) {
    controller.lifecycle.paused_until = controller.now.saturating_add(delay);
    notify::report_firmware_activation(controller);
}

pub(super) fn configure(controller: &mut Controller, new: Configuration) {
    let old = controller.registers.configuration;
    if old.enabled() && new.enabled() && old.fixed_fields() != new.fixed_fields() {
        return controller.violation("CC.AMS, MPS or CSS changed while enabled".into());
    }
    controller.registers.configuration = new;
    if controller.faults.recovery != Recovery::Reset {
        return;
    }
    match (old.enabled(), new.enabled()) {
        (false, true) => enable(controller),
        (true, false) => disable(controller),
        (true, true) if new.shutdown() && controller.is_running() => shut_down(controller),
        // A controller that stopped while it was disabled has no other way back.
        (false, false) if controller.lifecycle.stopped => reset(controller, "reset"),
        _ => {}
    }
}

fn enable(controller: &mut Controller) {
    controller.lifecycle.surprised = false;
    let [submission, completion] = controller.registers.admin_queues();
    let checked = check_configuration(controller).and_then(|mechanism| {
        let is_valid = |(base, entries)| base % controller.page_size() == 0 && entries >= 2;
        match is_valid(submission) && is_valid(completion) {
            true => Ok(mechanism),
            false => Err("an admin queue is unaligned or has one entry".into()),
        }
    });
    match checked {
        Ok(mechanism) => controller.session.arbiter.mechanism = mechanism,
        Err(what) => return controller.fail(what),
    }

    let ring = |(base, entries)| Ring::new(base, entries);
    let queues = &mut controller.session.queues;
    let admin = SubmissionQueue::new(ring(submission), 0, Priority::Admin);
    queues.submission.insert(0, admin);
    let admin = CompletionQueue::new(ring(completion), Some(0));
    queues.completion.insert(0, admin);

    let delay = controller.faults.take_start_delay();
    let delay = delay.unwrap_or(controller.profile.controller.ready_ns);
    let ready_at = controller.now.saturating_add(delay);
    controller.lifecycle.state = ControllerState::Starting { ready_at };
    controller.become_ready_if_due();
}

fn shut_down(controller: &mut Controller) {
    host_memory::release_host_buffer(controller);
    completion::drop_commands(controller);
    controller.namespaces.values_mut().for_each(|ns| ns.flush());
    controller.lifecycle.state = ControllerState::ShutDown;
    controller.counters.shutdowns += 1;
    controller.counters.last_shutdown = Some("clean");
}

fn disable(controller: &mut Controller) {
    host_memory::release_host_buffer(controller);
    controller.counters.resets += 1;
    reset(controller, "reset");
}

/// The host may have cleared CC.EN while a fault made the controller ignore it.
pub(super) fn finish_ignored_reset(controller: &mut Controller) {
    if !controller.registers.configuration.enabled() {
        reset(controller, "reset");
    }
}

fn reset(controller: &mut Controller, cause: &'static str) {
    if controller.lifecycle.state == ControllerState::Running {
        controller.counters.last_shutdown = Some(cause);
    }
    completion::drop_commands(controller);
    controller.session = Session::default();
    controller.lifecycle = Lifecycle::default();
    controller.faults.note_reset();
    take_new_identity(controller);
}

fn reset_everything(controller: &mut Controller, cause: &'static str) {
    controller.registers = Registers::default();
    reset(controller, cause);
    controller.lifecycle.surprised = true;
    match controller.faults.recovery {
        Recovery::Clear => controller.stop(true),
        _ => controller.faults.recovery = Recovery::Reset,
    }
}

pub(crate) fn reset_function(controller: &mut Controller) {
    reset_everything(controller, "reset");
}

/// The power comes straight back. The PCI configuration survives, so the host can recover.
pub(super) fn lose_power(controller: &mut Controller) {
    for namespace in controller.namespaces.values_mut() {
        if let Err(error) = namespace.lose_power() {
            log::warn!("image file: {error}");
        }
    }
    controller.health.power_cycles += 1;
    controller.health.unsafe_shutdowns +=
        u64::from(controller.lifecycle.state != ControllerState::ShutDown);
    reset_everything(controller, "power-loss");
}

/// Checks CC as the host enables the controller, and returns the mechanism that it gets.
fn check_configuration(controller: &Controller) -> Result<Mechanism, String> {
    let configuration = controller.registers.configuration;
    let (shift, set) = (configuration.page_shift(), configuration.command_set());
    if shift > MAX_PAGE_SHIFT {
        return Err(format!("CC.MPS {shift} is not supported"));
    }
    if set != CSS_NVM && !(set == CSS_ALL && controller.has_command_sets()) {
        return Err(format!("CC.CSS {set:#05b} is not supported"));
    }
    let offered = controller.profile.controller.arbitration;
    match (configuration.arbitration(), offered) {
        (0b000, _) | (0b001, Arbitration::Ignored) => Ok(Mechanism::RoundRobin),
        (0b001, Arbitration::Wrr | Arbitration::WrrAndDrr) => Ok(Mechanism::Wrr),
        (0b111, Arbitration::WrrAndDrr) => Ok(Mechanism::Drr),
        (other, _) => Err(format!("CC.AMS {other:#05b} is not supported")),
    }
}
