// SPDX-License-Identifier: GPL-2.0

//! Asynchronous events.

use super::Controller;
use crate::commands::{feature, log_page, EVENT_REQUEST};
use crate::entry::bit;
use crate::status::Status;
use std::collections::{BTreeSet, VecDeque};

/// How many requests the host may have outstanding.
pub(crate) const MAX_REQUESTS: usize = 4;
/// Its bit in the event configuration, and in the controller's optional events.
pub(crate) const NAMESPACE_NOTICES: u32 = 8;
/// Likewise.
pub(crate) const FIRMWARE_NOTICES: u32 = 9;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Event {
    kind: u8,
    information: u8,
    log_page: u8,
}

impl Event {
    pub(super) const INVALID_DOORBELL: Self = Self::new(0, 0, log_page::ERRORS);
    pub(super) const INVALID_DOORBELL_VALUE: Self = Self::new(0, 1, log_page::ERRORS);
    pub(super) const RELIABILITY: Self = Self::new(1, 0, log_page::SMART);
    pub(super) const TEMPERATURE: Self = Self::new(1, 1, log_page::SMART);
    pub(super) const SPARE: Self = Self::new(1, 2, log_page::SMART);
    const NAMESPACE_CHANGED: Self = Self::new(2, 0, log_page::CHANGED_NAMESPACES);
    const FIRMWARE_ACTIVATION: Self = Self::new(2, 1, log_page::FIRMWARE);

    const fn new(kind: u8, information: u8, log_page: u8) -> Self {
        Self {
            kind,
            information,
            log_page,
        }
    }

    fn result(self) -> u64 {
        u32::from_le_bytes([self.kind, self.information, self.log_page, 0]).into()
    }
}

#[derive(Default)]
pub(crate) struct Events {
    pending: VecDeque<Event>,
    /// Log pages that the host was pointed to and has not read. Their events wait until it has.
    unread: BTreeSet<u8>,
    pub(crate) changed_namespaces: BTreeSet<u32>,
    pub(super) announced_warnings: u8,
}

impl Events {
    /// The result for a request, if there is something to report.
    pub(crate) fn next(&mut self) -> Option<u64> {
        let is_due = |event: &Event| !self.unread.contains(&event.log_page);
        let event = self.pending.remove(self.pending.iter().position(is_due)?)?;
        self.unread.insert(event.log_page);
        Some(event.result())
    }

    /// The host has read a log page, which tells it all that its waiting events would.
    pub(crate) fn acknowledge(&mut self, log_page: u8) {
        self.unread.remove(&log_page);
        self.pending.retain(|event| event.log_page != log_page);
    }
}

impl Controller {
    pub(super) fn raise_event(&mut self, event: Event) {
        let session = &mut self.session;
        if !session.events.pending.contains(&event) {
            session.events.pending.push_back(event);
        }
        let is_request = |command: &super::InFlight| {
            command.queue == 0
                && command.entry.opcode() == EVENT_REQUEST
                && command.outcome.is_held()
        };
        if !session.in_flight.iter().any(is_request) {
            return;
        }
        let Some(result) = session.events.next() else {
            return;
        };
        if let Some(mut request) = session.in_flight.take(is_request) {
            request.status = Status::SUCCESS;
            request.outcome = crate::commands::Outcome::with_result(result);
            request.outcome.postpone(self.now, 0);
            session.in_flight.add(request);
        }
    }

    pub(super) fn announce_firmware_activation(&mut self) {
        if bit(self.feature(feature::EVENTS, 0), FIRMWARE_NOTICES) {
            self.raise_event(Event::FIRMWARE_ACTIVATION);
        }
    }

    pub(crate) fn announce_namespace_change(&mut self, nsid: u32) {
        self.reshaped.insert(nsid);
        self.session.events.changed_namespaces.insert(nsid);
        if bit(self.feature(feature::EVENTS, 0), NAMESPACE_NOTICES) {
            self.raise_event(Event::NAMESPACE_CHANGED);
        }
    }
}
