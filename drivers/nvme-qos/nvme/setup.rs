// SPDX-License-Identifier: GPL-2.0

//! The admin commands that set a controller up and take it down.

use super::{
    admin::{Admin, Data, Sender},
    queue_set::Commands,
    spec::{
        command::{admin, Command, Feature},
        controller::Identity,
        layout::{Layout, Place},
        log::Smart,
        power,
        quirks::Quirks,
    },
};
use kernel::prelude::*;

/// How many I/O queues a controller has set aside.
#[derive(Clone, Copy)]
pub(crate) struct Granted {
    pub(crate) submission_queues: u16,
    pub(crate) completion_queues: u16,
}

impl Admin {
    /// Asks for the queues that `cpus` could use, and `more`. This works once after each reset.
    pub(crate) fn request_queues(&self, cpus: u16, more: u16) -> Result<Granted> {
        let wanted = Layout::wanted(cpus).saturating_add(more).min(u16::MAX - 1);
        let wanted = wanted.min(self.hardware.max_queues());
        if wanted == 0 {
            dev_err!(
                self.hardware.device(),
                "the registers have no room for an I/O doorbell\n"
            );
            return Err(ENODEV);
        }
        let result = self.require(Sender::Owner, Command::request_queues(wanted), Data::None)?;
        let count = |last: u32| (last as u16).saturating_add(1).min(wanted);
        Ok(Granted {
            submission_queues: count(result),
            completion_queues: count(result >> 16),
        })
    }

    /// Creates the queues of a set up to the first that the drive refuses or has not granted.
    /// Returns those that it has, unless it lacks even the completion queue.
    pub(crate) fn create_set(
        &self,
        place: Place,
        commands: Commands,
        granted: Granted,
    ) -> Result<Option<Place>> {
        let granted_lanes = granted
            .submission_queues
            .saturating_add(1)
            .saturating_sub(place.first_lane);
        if granted_lanes == 0 || place.completion_queue > granted.completion_queues {
            return Ok(None);
        }
        let mut created: u16 = 0;
        for command in commands.into_iter().flatten() {
            if created > granted_lanes
                || self.attempt(Sender::Owner, command, Data::None)?.is_none()
            {
                break;
            }
            created += 1;
        }
        Ok(created.checked_sub(1).map(|lanes| Place { lanes, ..place }))
    }

    pub(crate) fn delete_queues(&self, place: Place) -> Result {
        let delete =
            |opcode, id| self.require(Sender::Owner, Command::delete_queue(opcode, id), Data::None);
        for lane in 0..place.lanes {
            delete(admin::DELETE_SQ, place.first_lane.saturating_add(lane))?;
        }
        delete(admin::DELETE_CQ, place.completion_queue).map(drop)
    }

    /// Turns shadow doorbells on, if they were allocated and the drive takes them.
    pub(crate) fn start_shadow_doorbells(&self) -> Result {
        if let Some(command) = self.hardware.prepare_shadow_doorbells() {
            let accepted = self.attempt(Sender::Owner, command, Data::None)?.is_some();
            self.hardware.use_shadow_doorbells(accepted);
        }
        Ok(())
    }

    /// Lets an idle drive sleep as deeply as `max_exit_us` allows. `data` is its Identify
    /// Controller structure.
    pub(crate) fn configure_power(&self, data: &[u8], max_exit_us: u32) -> Result {
        if !Identity::parse(data).autonomous_power {
            return Ok(());
        }
        let quirks = self.hardware.quirks();
        let table = power::transitions(data, max_exit_us, quirks.has(Quirks::NO_DEEPEST_STATE))
            .filter(|_| !quirks.has(Quirks::NO_APST));
        let command = Command::set_feature(Feature::AutonomousPower, table.is_some().into());
        let table = table.unwrap_or([0; 256]);
        self.attempt(Sender::Owner, command, Data::ToDrive(&table))
            .map(drop)
    }

    /// Subscribes to health warnings and to the notices that the drive has.
    pub(crate) fn subscribe(&self, identity: &Identity) -> Result {
        let command = Command::set_feature(Feature::AsyncEvents, Smart::EVENTS | identity.notices);
        self.attempt(Sender::Owner, command, Data::None)?;
        self.await_event();
        Ok(())
    }
}
