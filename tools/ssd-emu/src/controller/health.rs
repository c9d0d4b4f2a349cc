// SPDX-License-Identifier: GPL-2.0

//! What the SMART and error logs tell.

use super::events::Event;
use super::{Controller, InFlight};
use crate::commands::feature;
use crate::faults::Warning;
use crate::status::Status;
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

    pub(super) fn record_error(&mut self, command: &InFlight, block: u64) {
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

impl Controller {
    pub(crate) fn critical_warning(&self) -> u8 {
        let [over, under] = [feature::OVER_TEMPERATURE, feature::UNDER_TEMPERATURE]
            .map(|selector| self.feature(feature::TEMPERATURE, selector) as u16);
        let kelvin = self.health.kelvin();
        match kelvin >= over || kelvin < under {
            true => self.health.failures | Warning::Temperature as u8,
            false => self.health.failures,
        }
    }

    /// Raises an event for each warning that has come on and that the host has asked to hear of.
    pub(crate) fn announce_new_warnings(&mut self) {
        let wanted = self.critical_warning() & self.feature(feature::EVENTS, 0) as u8;
        let new = wanted & !std::mem::replace(&mut self.session.events.announced_warnings, wanted);
        let (spare, temperature) = (Warning::Spare as u8, Warning::Temperature as u8);
        for (warnings, event) in [
            (!(spare | temperature), Event::RELIABILITY),
            (spare, Event::SPARE),
            (temperature, Event::TEMPERATURE),
        ] {
            if new & warnings != 0 {
                self.raise_event(event);
            }
        }
    }
}
