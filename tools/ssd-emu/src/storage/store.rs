// SPDX-License-Identifier: GPL-2.0

//! Bytes, in memory or in a raw image file. What was never written reads as zero.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use vmm_sys_util::write_zeroes::PunchHole;

const CHUNK: usize = 4096;
const ZEROES: [u8; CHUNK] = [0; CHUNK];

pub(super) enum Store {
    /// Only the chunks that hold something.
    Memory(BTreeMap<u64, Box<[u8; CHUNK]>>),
    Image(File),
}

/// Cuts a range at the chunk boundaries: each chunk, the part of it, and the offset in the range.
fn chunks(offset: u64, len: usize) -> impl Iterator<Item = (u64, Range<usize>, usize)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let (at, before) = (offset + done as u64, done);
        let start = at as usize % CHUNK;
        let part = (CHUNK - start).min(len - done);
        done += part;
        (part > 0).then_some((at / CHUNK as u64, start..start + part, before))
    })
}

impl Store {
    pub(super) fn new(image: Option<File>) -> Self {
        image.map_or(Self::Memory(BTreeMap::new()), Self::Image)
    }

    pub(super) fn read(&self, offset: u64, data: &mut [u8]) -> io::Result<()> {
        let stored = match self {
            Self::Image(file) => return file.read_exact_at(data, offset),
            Self::Memory(stored) => stored,
        };
        for (index, part, done) in chunks(offset, data.len()) {
            let chunk = stored.get(&index).map_or(&ZEROES, |chunk| chunk);
            data[done..][..part.len()].copy_from_slice(&chunk[part]);
        }
        Ok(())
    }

    pub(super) fn write(&mut self, offset: u64, data: &[u8]) -> io::Result<()> {
        let stored = match self {
            Self::Image(file) => return file.write_all_at(data, offset),
            Self::Memory(stored) => stored,
        };
        for (index, part, done) in chunks(offset, data.len()) {
            let new = &data[done..][..part.len()];
            if stored.contains_key(&index) || *new != ZEROES[part.clone()] {
                stored.entry(index).or_insert_with(|| Box::new(ZEROES))[part].copy_from_slice(new);
            }
        }
        Ok(())
    }

    /// Zeroes a range and gives its space back.
    pub(super) fn zero(&mut self, range: Range<u64>) -> io::Result<()> {
        let first = range.start.next_multiple_of(CHUNK as u64).min(range.end);
        let last = (range.end - range.end % CHUNK as u64).max(first);
        match self {
            Self::Memory(stored) => {
                let whole = first / CHUNK as u64..last / CHUNK as u64;
                while let Some((&index, _)) = stored.range(whole.clone()).next() {
                    stored.remove(&index);
                }
                self.write_zeroes(range.start..first)?;
                self.write_zeroes(last..range.end)
            }
            // Not every file system has holes.
            Self::Image(file) => file
                .punch_hole(range.start, range.end - range.start)
                .or_else(|_| self.write_zeroes(range)),
        }
    }

    fn write_zeroes(&mut self, range: Range<u64>) -> io::Result<()> {
        chunks(range.start, (range.end - range.start) as usize)
            .try_for_each(|(_, part, done)| self.write(range.start + done as u64, &ZEROES[part]))
    }

    /// Never shortens an image file.
    pub(super) fn grow_to(&mut self, size: u64) -> io::Result<()> {
        match self {
            Self::Image(file) if file.metadata()?.len() < size => file.set_len(size),
            _ => Ok(()),
        }
    }

    pub(super) fn memory_used(&self) -> u64 {
        match self {
            Self::Memory(stored) => (stored.len() * CHUNK) as u64,
            Self::Image(_) => 0,
        }
    }
}
