// SPDX-License-Identifier: GPL-2.0

//! The host memory buffer.
//!
//! The controller has no use for it, but marks each of its pages, and so notices a host that
//! unmaps or reuses the memory before taking it back.

use super::Controller;
use crate::entry::{number, Entry};
use crate::memory::Access;
use crate::status::{demand, Failure};
use std::ops::Range;

pub(crate) const MAX_DESCRIPTORS: u16 = 1024;
const DESCRIPTOR_SIZE: u64 = 16;
const MARK: [u8; 8] = *b"ssd-emu!";

pub(crate) struct HostBuffer {
    pub(crate) size: u64,
    /// Dwords 12 to 15 of the command that set it, for Get Features.
    pub(crate) attributes: Vec<u8>,
    chunks: Vec<Range<u64>>,
}

impl HostBuffer {
    fn pages(&self) -> impl Iterator<Item = u64> + '_ {
        let chunks = self.chunks.iter().cloned();
        chunks.flat_map(|chunk| chunk.step_by(4096))
    }
}

impl Controller {
    pub(crate) fn accept_host_buffer(&mut self, entry: &Entry) -> Result<(), Failure> {
        demand!(
            self.session.host_buffer.is_none(),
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
            size: u64::from(entry.dword(12)) * self.page_size(),
            attributes: entry.0[48..].into(),
            chunks: Vec::new(),
        };
        for index in 0..count {
            let descriptor: [u8; 16] = self.memory.read_array(list + index * DESCRIPTOR_SIZE)?;
            let address = number(&descriptor[..8]);
            let len = number(&descriptor[8..12]) * self.page_size();
            demand!(
                address % self.page_size() == 0,
                INVALID_FIELD,
                "host memory at {address:#x} is not aligned to a page"
            );
            self.memory.check(address, len, Access::Write)?;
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
            self.memory.write(page, &MARK)?;
        }
        self.session.host_buffer = Some(buffer);
        Ok(())
    }

    pub(crate) fn release_host_buffer(&mut self) {
        // A controller that is dead or off the bus has no claim on the memory any more.
        let Some(buffer) = self.session.host_buffer.take().filter(|_| self.can_work()) else {
            return;
        };
        let is_lost = |&page: &u64| self.memory.read_array(page).ok() != Some(MARK);
        let lost = buffer.pages().find(is_lost);
        if let Some(page) = lost {
            self.violation(format!(
                "the host memory buffer at {page:#x} was changed or unmapped while in use"
            ));
        }
    }
}
