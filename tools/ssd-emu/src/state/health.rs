// SPDX-License-Identifier: GPL-2.0

//! What the SMART and error logs tell.

use super::faults::Warning;
use super::in_flight::InFlight;
use crate::constants::status::Status;
use std::collections::VecDeque;

pub(crate) const ERROR_LOG_ENTRIES: usize = 64;
/// 70 °C, which is also the default threshold, and 85 °C.
pub(crate) const WARNING_KELVIN: u16 = 343;
pub(crate) const CRITICAL_KELVIN: u16 = 358;

pub(crate) struct LoggedError {
    pub(crate) number: u64,
    pub(crate) queue: u16,
    pub(crate) id: u16,
    pub(crate) status: Status,
    pub(crate) nsid: u32,
    pub(crate) block: u64,
}

#[derive(Default)]
pub(crate) struct Health {
    pub(crate) celsius: i16,
    /// The critical warnings that faults have set.
    pub(crate) failures: u8,
    pub(crate) power_cycles: u64,
    pub(crate) unsafe_shutdowns: u64,
    pub(crate) media_errors: u64,
    pub(crate) errors: u64,
    /// Newest first.
    pub(crate) error_log: VecDeque<LoggedError>,
}

impl Health {
    pub(super) fn new(celsius: i16) -> Self {
        Self {
            celsius,
            power_cycles: 1,
            ..Self::default()
        }
    }

    pub(crate) fn kelvin(&self) -> u16 {
        (self.celsius + 273) as u16
    }

    pub(crate) fn has(&self, warning: Warning) -> bool {
        self.failures & warning as u8 != 0
    }

    pub(crate) fn record_error(&mut self, command: &InFlight, block: u64) {
        const MEDIA_CODE_TYPE: u16 = 2;
        self.media_errors += u64::from((command.status.0 >> 8) & 7 == MEDIA_CODE_TYPE);
        self.errors += 1;
        self.error_log.truncate(ERROR_LOG_ENTRIES - 1);
        self.error_log.push_front(LoggedError {
            number: self.errors,
            queue: command.queue,
            id: command.entry.id(),
            status: command.status,
            nsid: command.entry.nsid(),
            block,
        });
    }
}
