// SPDX-License-Identifier: GPL-2.0

//! The structures that host and controller exchange, all little endian.

/// Bits `low..low + width` of `value`.
pub(crate) fn bits(value: u32, low: u32, width: u32) -> u32 {
    (value >> low) & ((1 << width) - 1)
}

pub(crate) fn bit(value: u32, position: u32) -> bool {
    bits(value, position, 1) == 1
}

/// The number in up to eight bytes.
pub(crate) fn number(bytes: &[u8]) -> u64 {
    let from_the_top = bytes.iter().rev();
    from_the_top.fold(0, |value, &byte| (value << 8) | u64::from(byte))
}

/// The namespace id that means all of them.
pub(crate) const ALL_NAMESPACES: u32 = u32::MAX;

/// A submission queue entry.
#[derive(Clone, Copy)]
pub(crate) struct Entry(pub(crate) [u8; Entry::SIZE]);

impl Entry {
    pub(crate) const SIZE: usize = 64;

    pub(crate) fn dword(&self, index: usize) -> u32 {
        number(&self.0[4 * index..][..4]) as u32
    }

    /// Dwords `index` and `index + 1`.
    pub(crate) fn qword(&self, index: usize) -> u64 {
        number(&self.0[4 * index..][..8])
    }

    pub(crate) fn opcode(&self) -> u8 {
        self.0[0]
    }

    pub(crate) fn is_fused(&self) -> bool {
        bits(self.dword(0), 8, 2) != 0
    }

    /// 0 for PRPs; 1 or 2 for an SGL, with metadata in a buffer or an SGL.
    pub(crate) fn pointer_kind(&self) -> u32 {
        bits(self.dword(0), 14, 2)
    }

    pub(crate) fn id(&self) -> u16 {
        bits(self.dword(0), 16, 16) as u16
    }

    pub(crate) fn nsid(&self) -> u32 {
        self.dword(1)
    }

    pub(crate) fn metadata_pointer(&self) -> u64 {
        self.qword(4)
    }

    pub(crate) fn prp1(&self) -> u64 {
        self.qword(6)
    }

    pub(crate) fn prp2(&self) -> u64 {
        self.qword(8)
    }

    pub(crate) fn first_block(&self) -> u64 {
        self.qword(10)
    }

    pub(crate) fn block_count(&self) -> u64 {
        u64::from(bits(self.dword(12), 0, 16)) + 1
    }
}

/// A structure for the host, filled in field by field at the specification's byte offsets.
pub(crate) struct Layout(pub(crate) Vec<u8>);

impl Layout {
    pub(crate) fn new(size: usize) -> Self {
        Self(vec![0; size])
    }

    pub(crate) fn bytes(&mut self, offset: usize, bytes: &[u8]) {
        self.0[offset..][..bytes.len()].copy_from_slice(bytes);
    }

    pub(crate) fn u8(&mut self, offset: usize, value: u8) {
        self.0[offset] = value;
    }

    pub(crate) fn u16(&mut self, offset: usize, value: u16) {
        self.bytes(offset, &value.to_le_bytes());
    }

    pub(crate) fn u32(&mut self, offset: usize, value: u32) {
        self.bytes(offset, &value.to_le_bytes());
    }

    pub(crate) fn u64(&mut self, offset: usize, value: u64) {
        self.bytes(offset, &value.to_le_bytes());
    }

    /// Padded with spaces.
    pub(crate) fn text(&mut self, offset: usize, width: usize, text: &str) {
        self.bytes(offset, &format!("{text:width$}").as_bytes()[..width]);
    }
}
