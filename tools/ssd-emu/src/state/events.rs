// SPDX-License-Identifier: GPL-2.0

//! Asynchronous events.

use crate::constants::log_page;
use std::collections::{BTreeSet, VecDeque};

/// How many requests the host may have outstanding.
pub(crate) const MAX_REQUESTS: usize = 4;
/// Its bit in the event configuration, and in the controller's optional events.
pub(crate) const NAMESPACE_NOTICES: u32 = 8;
/// Likewise.
pub(crate) const FIRMWARE_NOTICES: u32 = 9;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct AsyncEvent {
    kind: u8,
    information: u8,
    log_page: u8,
}

impl AsyncEvent {
    pub(crate) const INVALID_DOORBELL: Self = Self::new(0, 0, log_page::ERRORS);
    pub(super) const INVALID_DOORBELL_VALUE: Self = Self::new(0, 1, log_page::ERRORS);
    pub(super) const RELIABILITY: Self = Self::new(1, 0, log_page::SMART);
    pub(super) const TEMPERATURE: Self = Self::new(1, 1, log_page::SMART);
    pub(super) const SPARE: Self = Self::new(1, 2, log_page::SMART);
    pub(super) const NAMESPACE_CHANGED: Self = Self::new(2, 0, log_page::CHANGED_NAMESPACES);
    pub(super) const FIRMWARE_ACTIVATION: Self = Self::new(2, 1, log_page::FIRMWARE);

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
    pub(super) pending: VecDeque<AsyncEvent>,
    /// Log pages that the host was pointed to and has not read. Their events wait until it has.
    unread: BTreeSet<u8>,
    pub(crate) changed_namespaces: BTreeSet<u32>,
    pub(super) reported_warnings: u8,
}

impl Events {
    /// The result for a request, if there is something to report.
    pub(crate) fn next(&mut self) -> Option<u64> {
        let is_due = |event: &AsyncEvent| !self.unread.contains(&event.log_page);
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
