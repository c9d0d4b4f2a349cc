// SPDX-License-Identifier: GPL-2.0

//! Taking the host memory buffer, and giving it back.

use crate::bus::memory::Access;
use crate::constants::entry::{number, Entry};
use crate::constants::status::{demand, Failure};
use crate::state::controller::Controller;
use crate::state::host_buffer::{HostBuffer, MAX_DESCRIPTORS};

const DESCRIPTOR_SIZE: u64 = 16;
const MARK: [u8; 8] = *b"ssd-emu!";

pub(super) fn accept_host_buffer(
    controller: &mut Controller,
    entry: &Entry,
) -> Result<(), Failure> {
    demand!(
        controller.session.host_buffer.is_none(),
        COMMAND_SEQUENCE_ERROR,
        "the host memory buffer is already enabled"
    );
    let (list, count) = (entry.qword(13), u64::from(entry.dword(15)));
    demand!(
        list % DESCRIPTOR_SIZE == 0 && (1..=MAX_DESCRIPTORS.into()).contains(&count),
        INVALID_FIELD,
        "a host memory list of {count} descriptors at {list:#x}"
    );
    let mut buffer = HostBuffer {
        size: u64::from(entry.dword(12)) * controller.page_size(),
        attributes: entry.0[48..].into(),
        chunks: Vec::new(),
    };
    for index in 0..count {
        let descriptor: [u8; 16] = controller
            .memory
            .read_array(list + index * DESCRIPTOR_SIZE)?;
        let address = number(&descriptor[..8]);
        let len = number(&descriptor[8..12]) * controller.page_size();
        demand!(
            address % controller.page_size() == 0,
            INVALID_FIELD,
            "host memory at {address:#x} is not aligned to a page"
        );
        controller.memory.check(address, len, Access::Write)?;
        buffer.chunks.push(address..address + len);
    }
    let (size, listed) = (buffer.size, buffer.chunks.iter().map(|c| c.end - c.start));
    let listed: u64 = listed.sum();
    demand!(
        listed == size,
        INVALID_FIELD,
        "a host memory buffer of {size} bytes whose list has {listed}"
    );
    for page in buffer.pages() {
        controller.memory.write(page, &MARK)?;
    }
    controller.session.host_buffer = Some(buffer);
    Ok(())
}

pub(crate) fn release_host_buffer(controller: &mut Controller) {
    // A controller that is dead or off the bus has no claim on the memory any more.
    let Some(buffer) = controller
        .session
        .host_buffer
        .take()
        .filter(|_| controller.can_work())
    else {
        return;
    };
    let is_lost = |&page: &u64| controller.memory.read_array(page).ok() != Some(MARK);
    let lost = buffer.pages().find(is_lost);
    if let Some(page) = lost {
        controller.violation(format!(
            "the host memory buffer at {page:#x} was changed or unmapped while in use"
        ));
    }
}
