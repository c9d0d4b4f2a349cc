// SPDX-License-Identifier: GPL-2.0

//! Reads and writes of the registers and doorbells in BAR 0.

use super::transitions;
use crate::bus::pci::BarLayout;
use crate::state::completion;
use crate::state::controller::Controller;
use crate::state::doorbells;
use crate::state::events::AsyncEvent;
use crate::state::lifecycle::ControllerState;
use crate::state::notify;
use crate::state::queues::Side;
use crate::state::registers::{Configuration, MAX_PAGE_SHIFT};
use ssd_model::profile::Arbitration;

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

fn ring_doorbell(controller: &mut Controller, offset: u64, value: u32) {
    let stride = controller.profile.controller.doorbell_stride;
    let index = offset / stride;
    let side = [Side::Submission, Side::Completion][index as usize % 2];
    let id = (index / 2) as u16;
    controller.counters.doorbell_writes[side as usize] += 1;
    if !controller.is_running() {
        // A driver may reap completions after it has stopped the controller.
        if side == Side::Submission && !controller.host_is_unaware() {
            let state = controller.state_name();
            controller.violation(format!("doorbell of submission queue {id} while {state}"));
        }
        return;
    }

    let queues = &controller.session.queues;
    let exists = match side {
        Side::Submission => queues.submission.contains_key(&id),
        Side::Completion => queues.completion.contains_key(&id),
    };
    let just_deleted = side == Side::Completion && queues.deleted_completion.contains(&id);
    if offset % stride != 0 || !(exists || just_deleted) {
        controller.violation(format!("doorbell {offset:#x} belongs to no queue"));
        return notify::raise_event(controller, AsyncEvent::INVALID_DOORBELL);
    }
    if !exists {
        return;
    }
    match doorbells::shadow_of(controller, id, side) {
        Some(shadow) => doorbells::read_shadow(controller, id, side, shadow),
        None => doorbells::move_pointer(controller, id, side, value),
    }
    if side == Side::Completion {
        completion::post_backlog(controller, id);
    }
}

/// In units of 500 ms.
fn ready_timeout(controller: &Controller) -> u64 {
    let ns = controller.profile.controller.ready_timeout_ns;
    ns.div_ceil(500_000_000)
}

fn capabilities(controller: &Controller) -> u64 {
    let profile = &controller.profile.controller;
    let arbitration = match profile.arbitration {
        Arbitration::RoundRobin => 0b00,
        Arbitration::Wrr | Arbitration::Ignored => 0b01,
        Arbitration::WrrAndDrr => 0b11,
    };
    let is_2_0 = u64::from(controller.has_command_sets());
    let stride = profile.doorbell_stride.ilog2() - 2;
    let fields = [
        (0, u64::from(profile.queue_entries - 1)), // MQES
        (16, 1),                                   // CQR: queues are contiguous
        (17, arbitration),                         // AMS
        (24, ready_timeout(controller)),           // TO
        (32, stride.into()),                       // DSTRD
        (37, 1),                                   // CSS: NVM
        (43, is_2_0),                              // CSS: further command sets
        (52, MAX_PAGE_SHIFT.into()),               // MPSMAX
        (59, is_2_0),                              // CRMS: ready means ready with media
    ];
    fields.iter().map(|(low, value)| value << low).sum()
}

fn status(controller: &Controller) -> u32 {
    let ready = matches!(
        controller.lifecycle.state,
        ControllerState::Running | ControllerState::ShutDown
    );
    let shutdown = 0b10 * u32::from(controller.lifecycle.state == ControllerState::ShutDown);
    let paused = u32::from(controller.pause_end().is_some());
    u32::from(ready)
        | (u32::from(controller.lifecycle.fatal) << 1)
        | (shutdown << 2)
        | (paused << 5)
}

pub(crate) fn read_register(controller: &Controller, offset: u64) -> u32 {
    match offset {
        CAP => capabilities(controller) as u32,
        CAP_HIGH => (capabilities(controller) >> 32) as u32,
        VS => controller.version(),
        INTMS | INTMC => controller.session.interrupt_mask,
        CC => controller.registers.configuration.0,
        CSTS => status(controller),
        AQA..=ACQ_HIGH => controller.registers.admin[(offset - AQA) as usize / 4],
        CRTO if controller.has_command_sets() => ready_timeout(controller) as u32,
        _ => 0,
    }
}

pub(crate) fn write_register(controller: &mut Controller, offset: u64, value: u32) {
    match offset {
        BarLayout::DOORBELLS.. => ring_doorbell(controller, offset - BarLayout::DOORBELLS, value),
        INTMS | INTMC if controller.permissions.msix => {
            controller.violation("a write to INTMS or INTMC while MSI-X is on".into())
        }
        INTMS => controller.session.interrupt_mask |= value,
        INTMC => controller.session.interrupt_mask &= !value,
        CC => transitions::configure(controller, Configuration(value)),
        // Its one writable bit acknowledges a subsystem reset, which never happens here.
        CSTS => {}
        AQA..=ACQ_HIGH if controller.registers.configuration.enabled() => {
            controller.violation("a write to AQA, ASQ or ACQ while enabled".into())
        }
        AQA | ASQ | ASQ_HIGH | ACQ | ACQ_HIGH => {
            controller.registers.admin[(offset - AQA) as usize / 4] = value
        }
        _ => controller.violation(format!("a write to the read-only register {offset:#x}")),
    }
}
