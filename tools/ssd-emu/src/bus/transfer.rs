// SPDX-License-Identifier: GPL-2.0

//! A command's data buffer in host memory, from its PRPs or its scatter gather list.

use super::memory::{Access, HostMemory};
use crate::constants::entry::{number, Entry};
use crate::constants::status::{demand, Failure, Status};

const SGL_DESCRIPTOR_SIZE: u64 = 16;
const SGL_DATA_BLOCK: u8 = 0x00;
const SGL_SEGMENT: u8 = 0x20;
const SGL_LAST_SEGMENT: u8 = 0x30;
/// Ends a list that runs in a circle.
const MAX_SGL_DESCRIPTORS: u64 = 1 << 16;

#[derive(Clone, Copy)]
struct Piece {
    address: u64,
    len: u64,
}

/// A buffer that is known to be mapped, read or written from front to back.
#[derive(Default)]
pub(crate) struct Buffer {
    pieces: Vec<Piece>,
    next: usize,
}

impl Buffer {
    /// Checks all of the buffer first, so that a bad pointer leaves the medium untouched.
    pub(crate) fn of_command(
        memory: &HostMemory,
        entry: &Entry,
        len: u64,
        page_size: u64,
        access: Access,
    ) -> Result<Self, Failure> {
        let mut buffer = Self::default();
        match entry.pointer_kind() {
            0 => buffer.follow_prps(memory, entry, len, page_size)?,
            _ => buffer.follow_sgl(memory, entry, len)?,
        }
        for piece in &buffer.pieces {
            memory.check(piece.address, piece.len, access)?;
        }
        Ok(buffer)
    }

    fn push(&mut self, address: u64, len: u64) {
        match self.pieces.last_mut() {
            Some(last) if last.address.checked_add(last.len) == Some(address) => last.len += len,
            _ if len > 0 => self.pieces.push(Piece { address, len }),
            _ => {}
        }
    }

    fn follow_prps(
        &mut self,
        memory: &HostMemory,
        entry: &Entry,
        len: u64,
        page_size: u64,
    ) -> Result<(), Failure> {
        let aligned = |what: &str, address: u64, to: u64| {
            demand!(
                address % to == 0,
                INVALID_PRP_OFFSET,
                "{what} {address:#x} is not aligned to {to} bytes"
            );
            Ok(address)
        };
        let first = aligned("PRP 1", entry.prp1(), 4)?;
        let mut left = len.saturating_sub(page_size - first % page_size);
        self.push(first, len - left);
        if left == 0 {
            return Ok(());
        }
        if left <= page_size {
            self.push(aligned("PRP 2", entry.prp2(), page_size)?, left);
            return Ok(());
        }

        let mut slot = aligned("the PRP list", entry.prp2(), 8)?;
        while left > 0 {
            let pointer = number(&memory.read_array::<8>(slot)?);
            slot += 8;
            if slot % page_size == 0 && left > page_size {
                // Linux chains to short lists inside a page, as the command's own pointer may.
                slot = aligned("the next PRP list", pointer, 16)?;
                continue;
            }
            let part = left.min(page_size);
            self.push(aligned("a PRP list entry", pointer, page_size)?, part);
            left -= part;
        }
        Ok(())
    }

    fn follow_sgl(&mut self, memory: &HostMemory, entry: &Entry, len: u64) -> Result<(), Failure> {
        let mut descriptor = [0; SGL_DESCRIPTOR_SIZE as usize];
        descriptor.copy_from_slice(&entry.0[24..40]);
        let (mut next, mut left_in_segment, mut in_last_segment) = (0, 0, false);
        let mut total = 0;
        for _ in 0..MAX_SGL_DESCRIPTORS {
            let (address, size) = (number(&descriptor[..8]), number(&descriptor[8..12]));
            match descriptor[15] {
                SGL_DATA_BLOCK => {
                    self.push(address, size);
                    total += size;
                }
                kind @ (SGL_SEGMENT | SGL_LAST_SEGMENT) => {
                    demand!(
                        left_in_segment == 0,
                        INVALID_SGL_COUNT,
                        "an SGL segment goes on after its link to the next"
                    );
                    demand!(
                        !in_last_segment && size > 0 && size % SGL_DESCRIPTOR_SIZE == 0,
                        INVALID_SGL_SEGMENT,
                        "an SGL segment of {size} bytes is malformed, or follows the last"
                    );
                    (next, left_in_segment) = (address, size);
                    in_last_segment = kind == SGL_LAST_SEGMENT;
                }
                kind => {
                    let what = format!("SGL descriptor type {kind:#04x} is not supported");
                    return Err(Status::INVALID_SGL_TYPE.violation(what));
                }
            }
            if left_in_segment == 0 {
                demand!(
                    total == len,
                    INVALID_SGL_LENGTH,
                    "the SGL has {total} bytes for a transfer of {len}"
                );
                return Ok(());
            }
            descriptor = memory.read_array(next)?;
            next += SGL_DESCRIPTOR_SIZE;
            left_in_segment -= SGL_DESCRIPTOR_SIZE;
        }
        Err(Status::INVALID_SGL_COUNT.violation("the SGL does not end"))
    }

    /// Moves past the next contiguous bytes, `most` at the most, and returns where they are.
    fn advance(&mut self, most: usize) -> Result<(u64, usize), Failure> {
        let piece = self.pieces.get_mut(self.next);
        let piece = piece.ok_or(Status::INTERNAL_ERROR)?;
        let (address, len) = (piece.address, piece.len.min(most as u64));
        piece.address += len;
        piece.len -= len;
        self.next += usize::from(piece.len == 0);
        Ok((address, len as usize))
    }

    pub(crate) fn read(&mut self, memory: &HostMemory, data: &mut [u8]) -> Result<(), Failure> {
        let mut done = 0;
        while done < data.len() {
            let (address, len) = self.advance(data.len() - done)?;
            memory.read(address, &mut data[done..][..len])?;
            done += len;
        }
        Ok(())
    }

    pub(crate) fn write(&mut self, memory: &HostMemory, mut data: &[u8]) -> Result<(), Failure> {
        while !data.is_empty() {
            let (address, len) = self.advance(data.len())?;
            memory.write(address, &data[..len])?;
            data = &data[len..];
        }
        Ok(())
    }

    /// Fills what has not been written yet.
    pub(crate) fn pad_with_zeroes(&mut self, memory: &HostMemory) -> Result<(), Failure> {
        const ZEROES: [u8; 4096] = [0; 4096];
        while self.next < self.pieces.len() {
            let (address, len) = self.advance(ZEROES.len())?;
            memory.write(address, &ZEROES[..len])?;
        }
        Ok(())
    }
}
