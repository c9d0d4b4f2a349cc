// SPDX-License-Identifier: GPL-2.0

//! Telling the host of asynchronous events.

use super::controller::Controller;
use super::events::{AsyncEvent, FIRMWARE_NOTICES, NAMESPACE_NOTICES};
use super::faults::Warning;
use super::in_flight::InFlight;
use super::outcome::Outcome;
use crate::constants::entry::bit;
use crate::constants::feature;
use crate::constants::ids::EVENT_REQUEST;
use crate::constants::status::Status;

/// Raises an event for each warning that has come on and that the host has asked to hear of.
pub(crate) fn report_new_warnings(controller: &mut Controller) {
    let wanted = controller.critical_warning() & controller.feature(feature::EVENTS, 0) as u8;
    let new = wanted & !std::mem::replace(&mut controller.session.events.reported_warnings, wanted);
    let (spare, temperature) = (Warning::Spare as u8, Warning::Temperature as u8);
    for (warnings, event) in [
        (!(spare | temperature), AsyncEvent::RELIABILITY),
        (spare, AsyncEvent::SPARE),
        (temperature, AsyncEvent::TEMPERATURE),
    ] {
        if new & warnings != 0 {
            raise_event(controller, event);
        }
    }
}

pub(crate) fn raise_event(controller: &mut Controller, event: AsyncEvent) {
    let session = &mut controller.session;
    if !session.events.pending.contains(&event) {
        session.events.pending.push_back(event);
    }
    let is_request = |command: &InFlight| {
        command.queue == 0 && command.entry.opcode() == EVENT_REQUEST && command.outcome.is_held()
    };
    if !session.in_flight.iter().any(is_request) {
        return;
    }
    let Some(result) = session.events.next() else {
        return;
    };
    if let Some(mut request) = session.in_flight.take(is_request) {
        request.status = Status::SUCCESS;
        request.outcome = Outcome::with_result(result);
        request.outcome.delay(controller.now, 0);
        session.in_flight.add(request);
    }
}

pub(crate) fn report_firmware_activation(controller: &mut Controller) {
    if bit(controller.feature(feature::EVENTS, 0), FIRMWARE_NOTICES) {
        raise_event(controller, AsyncEvent::FIRMWARE_ACTIVATION);
    }
}

pub(crate) fn report_namespace_change(controller: &mut Controller, nsid: u32) {
    controller.reshaped.insert(nsid);
    controller.session.events.changed_namespaces.insert(nsid);
    if bit(controller.feature(feature::EVENTS, 0), NAMESPACE_NOTICES) {
        raise_event(controller, AsyncEvent::NAMESPACE_CHANGED);
    }
}
