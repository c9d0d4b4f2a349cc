// SPDX-License-Identifier: GPL-2.0

//! Identify, and its structures about namespaces.

use super::command::{Command, Description, Executed};
use super::fingerprint::fingerprint;
use super::identify_controller;
use crate::constants::entry::{bits, Entry, Layout, ALL_NAMESPACES};
use crate::constants::ids::{NVM_COMMAND_SET, ZONED_COMMAND_SET};
use crate::constants::status::{require, Failure, Status};
use crate::state::controller::Controller;
use crate::state::outcome::Outcome;
use crate::storage::namespace::Namespace;
use ssd_model::profile::{Identifiers, Version};

pub(super) const SIZE: usize = 4096;

const NAMESPACE: u8 = 0x00;
const CONTROLLER: u8 = 0x01;
const ACTIVE_LIST: u8 = 0x02;
const DESCRIPTORS: u8 = 0x03;
const SET_NAMESPACE: u8 = 0x05;
const SET_CONTROLLER: u8 = 0x06;
const SET_ACTIVE_LIST: u8 = 0x07;
const INDEPENDENT_NAMESPACE: u8 = 0x08;
const COMMAND_SETS: u8 = 0x1c;

/// The bytes from which a namespace's EUI-64, NGUID and UUID are cut.
fn identifier(controller: &Controller, nsid: u32, namespace: &Namespace) -> Option<[u8; 16]> {
    let (serial, generation) = (&controller.profile.controller.serial, namespace.generation);
    let name = match controller.profile.controller.identifiers {
        Identifiers::None => return None,
        Identifiers::Bogus => "the same everywhere".into(),
        Identifiers::Unique => format!("{nsid} {generation} {serial} of ssd-emu"),
    };
    Some(fingerprint(name.as_bytes()).to_le_bytes())
}

pub(super) struct Identify;

impl Command for Identify {
    fn describe(&self) -> Description {
        Description(0x06, "identify", 0)
    }

    fn execute(&self, controller: &mut Controller, entry: &Entry) -> Executed {
        let mut page = Layout::new(SIZE);
        fill(&mut page, controller, entry)?;
        controller.reply(entry, &page.0, SIZE as u64)?;
        Ok(Outcome::default())
    }
}

fn fill(page: &mut Layout, controller: &Controller, entry: &Entry) -> Result<(), Failure> {
    let (structure, nsid) = (entry.dword(10) as u8, entry.nsid());
    let newest = match controller.profile.controller.version {
        Version::V1_0 => CONTROLLER,
        Version::V1_4 => DESCRIPTORS,
        Version::V2_0 => COMMAND_SETS,
    };
    require(structure <= newest, Status::INVALID_FIELD)?;
    let set = bits(entry.dword(11), 24, 8) as u8;
    let is_our_set = set == controller.command_set();
    if matches!(structure, SET_NAMESPACE..=SET_ACTIVE_LIST) {
        require(is_our_set || set == NVM_COMMAND_SET, Status::INVALID_FIELD)?;
    }

    match structure {
        CONTROLLER => identify_controller::fill(page, controller),
        // All zeroes: no limits but the maximum data transfer size.
        SET_CONTROLLER => {}
        COMMAND_SETS => page.u8(0, (1 << NVM_COMMAND_SET) | (1 << controller.command_set())),
        ACTIVE_LIST | SET_ACTIVE_LIST => {
            require(nsid < ALL_NAMESPACES - 1, Status::INVALID_NAMESPACE)?;
            if controller.namespaces_are_active() && (structure == ACTIVE_LIST || is_our_set) {
                let ids = controller.namespaces.range(nsid + 1..);
                for ((&id, _), offset) in ids.zip((0..SIZE).step_by(4)) {
                    page.u32(offset, id);
                }
            }
        }
        NAMESPACE | DESCRIPTORS | SET_NAMESPACE | INDEPENDENT_NAMESPACE => {
            require(controller.is_valid_nsid(nsid), Status::INVALID_NAMESPACE)?;
            // An inactive namespace reads as zeroes, but has no descriptors.
            let Some(namespace) = controller.active_namespace(nsid) else {
                return require(structure != DESCRIPTORS, Status::INVALID_FIELD);
            };
            let identifier = identifier(controller, nsid, namespace);
            match structure {
                NAMESPACE => describe_namespace(page, controller, namespace, identifier),
                DESCRIPTORS => list_descriptors(page, controller, identifier),
                SET_NAMESPACE if set == ZONED_COMMAND_SET => {
                    describe_zones(page, controller, namespace)
                }
                INDEPENDENT_NAMESPACE => page.u8(14, 1), // NSTAT: ready
                _ => {}
            }
        }
        _ => return Err(Status::INVALID_FIELD.into()),
    }
    Ok(())
}

fn describe_namespace(
    page: &mut Layout,
    controller: &Controller,
    namespace: &Namespace,
    identifier: Option<[u8; 16]>,
) {
    for size_capacity_and_use in [0, 8, 16] {
        page.u64(size_capacity_and_use, namespace.blocks());
    }
    page.u8(25, namespace.formats.len() as u8 - 1); // NLBAF
    page.u8(26, namespace.format_index() as u8); // FLBAS
    page.u8(27, 1 << 1); // MC: metadata in a buffer of its own
    for (index, format) in namespace.formats.iter().enumerate() {
        page.u16(128 + 4 * index, format.metadata as u16);
        page.u8(130 + 4 * index, format.block_size.ilog2() as u8);
    }
    if controller.profile.controller.version == Version::V1_0 {
        return;
    }
    // DLFEAT: deallocated blocks read as zeroes, and Write Zeroes can deallocate.
    let zeroes_deallocate = u8::from(controller.profile.controller.write_zeroes);
    page.u8(33, 1 | (zeroes_deallocate << 3));
    page.u64(48, namespace.size); // NVMCAP
    if let Some(identifier) = identifier {
        page.bytes(104, &identifier); // NGUID
        page.bytes(120, &identifier[..8]); // EUI64
    }
}

fn list_descriptors(page: &mut Layout, controller: &Controller, identifier: Option<[u8; 16]>) {
    let mut offset = 0;
    let mut add = |kind, value: &[u8]| {
        page.bytes(offset, &[kind, value.len() as u8]);
        page.bytes(offset + 4, value);
        offset += 4 + value.len();
    };
    if let Some(identifier) = identifier {
        // A UUID of version 8, whose bits are the maker's own.
        let mut uuid = identifier;
        uuid[6] = uuid[6] & 0x0f | 0x80;
        uuid[8] = uuid[8] & 0x3f | 0x80;
        add(1, &identifier[..8]);
        add(2, &identifier);
        add(3, &uuid);
    }
    if controller.has_command_sets() {
        add(4, &[controller.command_set()]);
    }
}

fn describe_zones(page: &mut Layout, controller: &Controller, namespace: &Namespace) {
    page.u16(2, 1); // OZCS: reads may cross zones
    page.u64(4, u64::MAX); // MAR and MOR: any number may be active and open
    let zone_size = controller.profile.zone_size().unwrap_or_default();
    for (index, format) in namespace.formats.iter().enumerate() {
        page.u64(2816 + 16 * index, zone_size / format.block_size); // ZSZE
    }
}
