// SPDX-License-Identifier: GPL-2.0

//! Doorbell Buffer Config, which turns shadow doorbells on.

use super::command::{Command, Description, Executed};
use crate::bus::memory::Access;
use crate::constants::entry::Entry;
use crate::constants::status::demand;
use crate::state::controller::Controller;
use crate::state::doorbells;
use crate::state::outcome::Outcome;
use crate::state::queues::ShadowDoorbells;
use ssd_model::Profile;

pub(super) struct DoorbellBufferConfig;

impl Command for DoorbellBufferConfig {
    fn describe(&self) -> Description {
        Description(0x7c, "doorbell-buffer", 0)
    }

    fn is_offered(&self, profile: &Profile) -> bool {
        profile.controller.shadow_doorbells
    }

    fn execute(&self, controller: &mut Controller, entry: &Entry) -> Executed {
        let (values, event_indexes) = (entry.prp1(), entry.prp2());
        let is_usable = |address| {
            let is_mapped = controller.memory.check(address, 8, Access::Write).is_ok();
            is_mapped && address % controller.page_size() == 0
        };
        demand!(
            is_usable(values) && is_usable(event_indexes) && values != event_indexes,
            INVALID_FIELD,
            "{values:#x} and {event_indexes:#x} are not two mapped pages"
        );
        controller.session.shadow = Some(ShadowDoorbells {
            values,
            event_indexes,
        });
        let primed = doorbells::prime_all_shadows(controller);
        primed.inspect_err(|_| controller.session.shadow = None)?;
        Ok(Outcome::default())
    }
}
