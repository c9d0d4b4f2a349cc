// SPDX-License-Identifier: GPL-2.0

//! The Identify Controller structure. The comments are the specification's names.

use super::fingerprint::fingerprint;
use crate::constants::entry::Layout;
use crate::state::controller::Controller;
use crate::state::events::{FIRMWARE_NOTICES, MAX_REQUESTS, NAMESPACE_NOTICES};
use crate::state::health::{CRITICAL_KELVIN, ERROR_LOG_ENTRIES, WARNING_KELVIN};
use crate::state::host_buffer::MAX_DESCRIPTORS;
use ssd_model::profile::Version;

pub(super) fn fill(page: &mut Layout, controller: &Controller) {
    let profile = &controller.profile.controller;
    page.u16(0, profile.vendor_id); // VID
    page.u16(2, profile.vendor_id); // SSVID
    page.text(4, 20, &profile.serial); // SN
    page.text(24, 40, &profile.model); // MN
    page.text(64, 8, &profile.firmware); // FR
    let transfer_pages = (profile.max_transfer / 4096).checked_ilog2();
    page.u8(77, transfer_pages.unwrap_or(0) as u8); // MDTS
    page.u16(256, (1 << 1) | (u16::from(profile.shadow_doorbells) << 8)); // OACS: Format NVM
    page.u8(258, 3); // ACL
    page.u8(259, MAX_REQUESTS as u8 - 1); // AERL
    page.u8(260, 0b11); // FRMW: one slot, read-only
    page.u8(262, ERROR_LOG_ENTRIES as u8 - 1); // ELPE
    page.u8(263, controller.power_states().len() as u8 - 1); // NPSS
    page.u8(265, profile.apst.into()); // APSTA
    let host_pages = profile.host_memory.div_ceil(4096) as u32;
    page.u32(272, host_pages); // HMPRE
    page.u32(276, host_pages / 4); // HMMIN
    page.u8(512, 0x66); // SQES
    page.u8(513, 0x44); // CQES
    page.u32(516, profile.max_namespaces); // NN
    let optional = (u16::from(profile.discard) << 2) | (u16::from(profile.write_zeroes) << 3);
    page.u16(520, optional); // ONCS
    page.u8(525, (profile.volatile_cache > 0).into()); // VWC
    page.u32(536, profile.sgl.into()); // SGLS

    for (index, state) in controller.power_states().iter().enumerate() {
        let descriptor = 2048 + 32 * index;
        page.u16(descriptor, state.centiwatts); // MP
        page.u8(descriptor + 3, u8::from(index > 0) << 1); // NOPS
        page.u32(descriptor + 4, state.entry_us); // ENLAT
        page.u32(descriptor + 8, state.exit_us); // EXLAT
        page.bytes(descriptor + 12, &[index as u8; 4]); // RRT, RRL, RWT, RWL
    }
    if profile.version > Version::V1_0 {
        fill_later_fields(page, controller);
    }
}

fn fill_later_fields(page: &mut Layout, controller: &Controller) {
    let profile = &controller.profile.controller;
    page.u16(78, 1); // CNTLID
    page.u32(80, controller.version()); // VER
    page.u32(92, (1 << NAMESPACE_NOTICES) | (1 << FIRMWARE_NOTICES)); // OAES
    page.u8(111, 1); // CNTRLTYPE: I/O
    page.u8(261, 0b110); // LPA: the effects log, and offsets
    page.u16(266, WARNING_KELVIN); // WCTEMP
    page.u16(268, CRITICAL_KELVIN); // CCTEMP
    page.u16(270, 60); // MTFA: 6 s
    page.u64(280, controller.profile.capacity()); // TNVMCAP
    if profile.host_memory > 0 {
        page.u16(336, MAX_DESCRIPTORS); // HMMAXD
    }
    page.0[525] |= 0b110; // VWC: one flush can cover all namespaces

    let hex = format!("{:032x}", fingerprint(profile.serial.as_bytes()));
    let uuid = [0..8, 8..12, 12..16, 16..20, 20..32].map(|part| &hex[part]);
    let name = format!("nqn.2014-08.org.nvmexpress:uuid:{}", uuid.join("-"));
    page.bytes(768, name.as_bytes()); // SUBNQN
}
