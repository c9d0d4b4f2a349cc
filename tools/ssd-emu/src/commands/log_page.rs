// SPDX-License-Identifier: GPL-2.0

//! Get Log Page.

use super::command::{Command, Description, Executed, SUPPORTED};
use crate::constants::entry::{bit, bits, Entry, Layout, ALL_NAMESPACES};
use crate::constants::ids::NVM_COMMAND_SET;
use crate::constants::log_page::{
    CHANGED_NAMESPACES, EFFECTS, ERRORS, FIRMWARE, SMART, SUPPORTED_PAGES,
};
use crate::constants::status::{require, Failure, Status};
use crate::state::controller::Controller;
use crate::state::faults::Warning;
use crate::state::health::ERROR_LOG_ENTRIES;
use crate::state::outcome::Outcome;
use ssd_model::profile::Version;

const MINUTE_NS: u64 = 60_000_000_000;

/// The admin and the I/O commands, for the effects log.
type Tables = fn() -> [&'static [&'static dyn Command]; 2];

pub(super) struct GetLogPage(pub(super) Tables);

impl Command for GetLogPage {
    fn describe(&self) -> Description {
        Description(0x02, "get-log-page", 0)
    }

    fn execute(&self, controller: &mut Controller, entry: &Entry) -> Executed {
        let id = entry.dword(10) as u8;
        let page = build(controller, entry, id, self.0)?;
        let dwords = (bits(entry.dword(11), 0, 16) << 16) | bits(entry.dword(10), 16, 16);
        let offset = entry.qword(12);
        let data = page.0.get(offset as usize..).filter(|_| offset % 4 == 0);
        let data = data.ok_or(Status::INVALID_FIELD)?;
        controller.reply(entry, data, 4 * (u64::from(dwords) + 1))?;

        let retains_event = bit(entry.dword(10), 15);
        if !retains_event {
            let events = &mut controller.session.events;
            events.acknowledge(id);
            if id == CHANGED_NAMESPACES {
                events.changed_namespaces.clear();
            }
        }
        Ok(Outcome::default())
    }
}

fn build(
    controller: &mut Controller,
    entry: &Entry,
    id: u8,
    tables: Tables,
) -> Result<Layout, Failure> {
    let version = controller.profile.controller.version;
    Ok(match id {
        SUPPORTED_PAGES if version >= Version::V2_0 => {
            let mut page = Layout::new(1024);
            (0..=usize::from(EFFECTS)).for_each(|id| page.u32(4 * id, 1));
            page
        }
        ERRORS => errors(controller),
        SMART => {
            let is_for_controller = matches!(entry.nsid(), 0 | ALL_NAMESPACES);
            require(is_for_controller, Status::INVALID_FIELD)?;
            smart(controller)
        }
        FIRMWARE => {
            let mut page = Layout::new(512);
            page.u8(0, 1); // the active slot
            page.text(8, 8, &controller.profile.controller.firmware);
            page
        }
        CHANGED_NAMESPACES if version > Version::V1_0 => changed_namespaces(controller),
        EFFECTS if version > Version::V1_0 => effects(controller, entry, tables)?,
        _ => return Err(Status::INVALID_LOG_PAGE.into()),
    })
}

fn errors(controller: &Controller) -> Layout {
    let mut page = Layout::new(64 * ERROR_LOG_ENTRIES);
    for (error, at) in controller.health.error_log.iter().zip((0..).step_by(64)) {
        page.u64(at, error.number);
        page.u16(at + 8, error.queue);
        page.u16(at + 10, error.id);
        page.u16(at + 12, error.status.0 << 1);
        page.u16(at + 14, u16::MAX); // no particular parameter
        page.u64(at + 16, error.block);
        page.u32(at + 24, error.nsid);
    }
    page
}

fn smart(controller: &mut Controller) -> Layout {
    let busy_ns = controller.busy_ns();
    let (health, counters) = (&controller.health, &controller.counters);
    let mut page = Layout::new(512);
    page.u8(0, controller.critical_warning());
    page.u16(1, health.kelvin());
    page.u8(3, if health.has(Warning::Spare) { 2 } else { 100 });
    page.u8(4, 10); // the threshold for spare
    page.u8(5, 100 * u8::from(health.has(Warning::Reliability))); // life used
    let data_units = |bytes: u64| bytes.div_ceil(512_000);
    let totals = [
        data_units(counters.reads.bytes),
        data_units(counters.writes.bytes),
        counters.reads.commands,
        counters.writes.commands,
        busy_ns / MINUTE_NS,
        health.power_cycles,
        controller.now / (60 * MINUTE_NS),
        health.unsafe_shutdowns,
        health.media_errors,
        health.errors,
    ];
    for (index, total) in totals.into_iter().enumerate() {
        page.u64(32 + 16 * index, total);
    }
    page
}

fn changed_namespaces(controller: &Controller) -> Layout {
    let changed = &controller.session.events.changed_namespaces;
    let mut page = Layout::new(4096);
    if changed.len() > 1024 {
        page.u32(0, ALL_NAMESPACES);
    } else {
        let ids = changed.iter().enumerate();
        ids.for_each(|(index, &nsid)| page.u32(4 * index, nsid));
    }
    page
}

fn effects(controller: &Controller, entry: &Entry, tables: Tables) -> Result<Layout, Failure> {
    let set = bits(entry.dword(14), 24, 8) as u8;
    let is_known = set == NVM_COMMAND_SET || set == controller.command_set();
    require(is_known, Status::INVALID_FIELD)?;
    let mut profile = controller.profile.clone();
    if set == NVM_COMMAND_SET {
        profile.ftl.kind = ssd_model::profile::FtlKind::Page;
    }
    let mut page = Layout::new(4096);
    for (base, table) in [0, 1024].into_iter().zip(tables()) {
        for command in table.iter().filter(|command| command.is_offered(&profile)) {
            let Description(opcode, _, effects) = command.describe();
            page.u32(base + 4 * usize::from(opcode), SUPPORTED | effects);
        }
    }
    Ok(page)
}
