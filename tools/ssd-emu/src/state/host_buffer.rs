// SPDX-License-Identifier: GPL-2.0

//! The host memory buffer.
//!
//! The controller has no use for it, but marks each of its pages, and so notices a host that
//! unmaps or reuses the memory before taking it back.

use std::ops::Range;

pub(crate) const MAX_DESCRIPTORS: u16 = 1024;

pub(crate) struct HostBuffer {
    pub(crate) size: u64,
    /// Dwords 12 to 15 of the command that set it, for Get Features.
    pub(crate) attributes: Vec<u8>,
    pub(crate) chunks: Vec<Range<u64>>,
}

impl HostBuffer {
    pub(crate) fn pages(&self) -> impl Iterator<Item = u64> + '_ {
        let chunks = self.chunks.iter().cloned();
        chunks.flat_map(|chunk| chunk.step_by(4096))
    }
}
