// SPDX-License-Identifier: GPL-2.0

//! Get Features and Set Features.

use super::command::{Command, Description, Executed};
use super::host_memory;
use crate::constants::entry::{bit, bits, Entry};
use crate::constants::feature::{
    APST, ARBITRATION, ATOMICITY, COALESCING, ERROR_RECOVERY, EVENTS, HOST_MEMORY,
    OVER_TEMPERATURE, POWER_STATE, QUEUE_COUNT, TEMPERATURE, UNDER_TEMPERATURE, VECTOR,
    WRITE_CACHE,
};
use crate::constants::status::{demand, require, Failure, Status};
use crate::state::controller::Controller;
use crate::state::events::NAMESPACE_NOTICES;
use crate::state::notify;
use crate::state::outcome::Outcome;
use crate::state::power;
use ssd_model::profile::Version;

/// The feature that a command names, and which of its values.
fn select(controller: &Controller, entry: &Entry) -> Result<(u8, u16), Failure> {
    let profile = &controller.profile.controller;
    let (id, value) = (entry.dword(10) as u8, entry.dword(11));
    let selector = match id {
        // Sensor 15 means all of them, and there is only the composite.
        TEMPERATURE if bits(value, 16, 4) == 15 => bits(value, 20, 2) << 4,
        TEMPERATURE => bits(value, 16, 6),
        VECTOR => bits(value, 0, 16),
        _ => 0,
    } as u16;
    let exists = match id {
        ARBITRATION | POWER_STATE | ERROR_RECOVERY | QUEUE_COUNT => true,
        COALESCING | ATOMICITY | EVENTS => true,
        TEMPERATURE => matches!(selector, OVER_TEMPERATURE | UNDER_TEMPERATURE),
        VECTOR => selector < profile.vectors.max(1),
        WRITE_CACHE => profile.volatile_cache > 0,
        APST => profile.apst,
        HOST_MEMORY => profile.host_memory > 0,
        _ => false,
    };
    require(exists, Status::INVALID_FIELD).map(|()| (id, selector))
}

pub(super) struct GetFeatures;

impl Command for GetFeatures {
    fn describe(&self) -> Description {
        Description(0x0a, "get-features", 0)
    }

    fn execute(&self, controller: &mut Controller, entry: &Entry) -> Executed {
        let (id, selector) = select(controller, entry)?;
        let wants_current_value = bits(entry.dword(10), 8, 3) == 0;
        require(wants_current_value, Status::INVALID_FIELD)?;
        let session = &controller.session;
        match id {
            APST => controller.reply(entry, &session.power.table, power::TABLE_SIZE as u64)?,
            // Before revision 1.3 this feature had no data, so some hosts bring no buffer.
            HOST_MEMORY if entry.prp1() != 0 => {
                let attributes = session.host_buffer.as_ref().map(|b| &b.attributes[..]);
                controller.reply(entry, attributes.unwrap_or_default(), 4096)?
            }
            _ => {}
        }
        Ok(Outcome::with_result(controller.feature(id, selector)))
    }
}

fn grant_queues(controller: &Controller, wanted: u32) -> Result<u32, Failure> {
    demand!(
        controller.session.queues.completion.len() == 1,
        COMMAND_SEQUENCE_ERROR,
        "the number of queues is set while I/O queues exist"
    );
    let wanted = [0, 16].map(|low| bits(wanted, low, 16));
    demand!(
        !wanted.contains(&0xffff),
        INVALID_FIELD,
        "65536 queues are asked for"
    );
    let most = u32::from(controller.profile.controller.io_queues - 1);
    Ok(wanted[0].min(most) | (wanted[1].min(most) << 16))
}

fn set_transitions(controller: &mut Controller, entry: &Entry) -> Result<(), Failure> {
    let table = controller.receive(entry, power::TABLE_SIZE)?;
    for state in 0..power::TABLE_SIZE / 8 {
        if let Some((_, next)) = power::transition(&table, state) {
            demand!(
                (1..power::STATES.len()).contains(&next),
                INVALID_FIELD,
                "power state {next} is no sleep state"
            );
        }
    }
    let power = &mut controller.session.power;
    power.enter(power.state_at(controller.now), controller.now);
    power.autonomous = bit(entry.dword(11), 0);
    power.table = table;
    Ok(())
}

pub(super) struct SetFeatures;

impl Command for SetFeatures {
    fn describe(&self) -> Description {
        Description(0x09, "set-features", 0)
    }

    fn execute(&self, controller: &mut Controller, entry: &Entry) -> Executed {
        let (id, selector) = select(controller, entry)?;
        require(!bit(entry.dword(10), 31), Status::FEATURE_NOT_SAVEABLE)?;
        let (mut value, mut result) = (entry.dword(11), 0);
        match id {
            ARBITRATION => controller.session.arbiter.setting = value,
            POWER_STATE => {
                let state = bits(value, 0, 5) as usize;
                let exists = state < controller.power_states().len();
                require(exists, Status::INVALID_FIELD)?;
                controller.session.power.enter(state, controller.now);
            }
            TEMPERATURE => value = bits(value, 0, 16),
            WRITE_CACHE if !bit(value, 0) => {
                controller.namespaces.values_mut().for_each(|ns| ns.flush())
            }
            QUEUE_COUNT => {
                value = grant_queues(controller, value)?;
                result = value;
            }
            EVENTS if controller.profile.controller.version == Version::V1_0 => {
                value &= !(1 << NAMESPACE_NOTICES)
            }
            APST => set_transitions(controller, entry)?,
            HOST_MEMORY if bit(value, 0) => host_memory::accept_host_buffer(controller, entry)?,
            HOST_MEMORY => host_memory::release_host_buffer(controller),
            _ => {}
        }
        controller.session.features.insert((id, selector), value);
        notify::report_new_warnings(controller);
        Ok(Outcome::with_result(result))
    }
}
