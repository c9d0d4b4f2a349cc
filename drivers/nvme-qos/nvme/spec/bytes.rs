// SPDX-License-Identifier: GPL-2.0

//! Fields of the structures that a drive returns. A field that is cut off reads as zero.

use core::fmt::{self, Write};

pub(super) fn array<const N: usize>(data: &[u8], at: usize) -> [u8; N] {
    let field = data.get(at..).and_then(<[u8]>::first_chunk);
    field.copied().unwrap_or([0; N])
}

pub(super) fn u8_at(data: &[u8], at: usize) -> u8 {
    u8::from_le_bytes(array(data, at))
}

pub(super) fn u16_at(data: &[u8], at: usize) -> u16 {
    u16::from_le_bytes(array(data, at))
}

pub(super) fn u32_at(data: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(array(data, at))
}

pub(super) fn u64_at(data: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(array(data, at))
}

pub(super) fn bit_at(data: &[u8], at: usize, bit: u32) -> bool {
    u32_at(data, at).wrapping_shr(bit) & 1 != 0
}

/// A padded ASCII field. It displays without the padding and without control characters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Text<const N: usize>(pub [u8; N]);

impl<const N: usize> Text<N> {
    /// The bytes before the padding.
    pub fn trimmed(&self) -> &[u8] {
        let mut bytes = self.0.as_slice();
        while let [rest @ .., b' ' | 0] = bytes {
            bytes = rest;
        }
        bytes
    }
}

impl<const N: usize> fmt::Display for Text<N> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.trimmed().iter().try_for_each(|&byte| match byte {
            b' '..=b'~' => out.write_char(byte.into()),
            _ => out.write_char('?'),
        })
    }
}
