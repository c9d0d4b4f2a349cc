// SPDX-License-Identifier: GPL-2.0

//! Get Features and Set Features.

use super::{Command, Description, Executed, Outcome};
use crate::controller::events::NAMESPACE_NOTICES;
use crate::controller::health::WARNING_KELVIN;
use crate::controller::{power, Controller};
use crate::entry::{bit, bits, Entry};
use crate::status::{demand, require, Failure, Status};
use ssd_model::profile::Version;

const ARBITRATION: u8 = 0x01;
const POWER_STATE: u8 = 0x02;
pub(crate) const TEMPERATURE: u8 = 0x04;
const ERROR_RECOVERY: u8 = 0x05;
const WRITE_CACHE: u8 = 0x06;
pub(crate) const QUEUE_COUNT: u8 = 0x07;
const COALESCING: u8 = 0x08;
const VECTOR: u8 = 0x09;
const ATOMICITY: u8 = 0x0a;
pub(crate) const EVENTS: u8 = 0x0b;
const APST: u8 = 0x0c;
const HOST_MEMORY: u8 = 0x0d;

/// Selectors of the composite temperature's two thresholds.
pub(crate) const OVER_TEMPERATURE: u16 = 0x00;
pub(crate) const UNDER_TEMPERATURE: u16 = 0x10;

impl Controller {
    /// What Get Features returns in dword 0.
    pub(crate) fn feature(&self, id: u8, selector: u16) -> u32 {
        let session = &self.session;
        let stored = |default| *session.features.get(&(id, selector)).unwrap_or(&default);
        match id {
            ARBITRATION => session.arbiter.setting,
            POWER_STATE => session.power.state_at(self.now) as u32,
            APST => session.power.autonomous.into(),
            HOST_MEMORY => session.host_buffer.is_some().into(),
            TEMPERATURE if selector == OVER_TEMPERATURE => stored(WARNING_KELVIN.into()),
            WRITE_CACHE => stored((self.profile.controller.volatile_cache > 0).into()),
            QUEUE_COUNT => stored(u32::from(self.profile.controller.io_queues - 1) * 0x1_0001),
            VECTOR => stored(selector.into()),
            _ => stored(0),
        }
    }

    pub(crate) fn write_cache_is_on(&self) -> bool {
        bit(self.feature(WRITE_CACHE, 0), 0)
    }

    pub(crate) fn power_states(&self) -> &'static [power::PowerState] {
        match self.profile.controller.apst {
            true => &power::STATES,
            false => &power::STATES[..1],
        }
    }
}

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
            HOST_MEMORY if bit(value, 0) => controller.accept_host_buffer(entry)?,
            HOST_MEMORY => controller.release_host_buffer(),
            _ => {}
        }
        controller.session.features.insert((id, selector), value);
        controller.announce_new_warnings();
        Ok(Outcome::with_result(result))
    }
}
