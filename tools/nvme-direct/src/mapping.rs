// SPDX-License-Identifier: GPL-2.0

//! Memory from `mmap`, which a child process does not inherit.

use crate::Error;
use std::{
    os::fd::{AsRawFd, BorrowedFd},
    ptr,
};

/// # Invariants
///
/// `start` is a readable and writable mapping of `bytes`, which this owns.
pub(crate) struct Mapping {
    start: *mut u8,
    bytes: usize,
}

// SAFETY: A mapping belongs to the process, not to a thread.
unsafe impl Send for Mapping {}

impl Mapping {
    /// Maps `file`, or else new zeroed memory.
    pub(crate) fn new(file: Option<BorrowedFd<'_>>, bytes: usize) -> Result<Self, Error> {
        let (flags, descriptor) = match file {
            Some(file) => (libc::MAP_SHARED, file.as_raw_fd()),
            None => (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1),
        };
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: The kernel chooses the place, so nothing is replaced.
        let start = unsafe { libc::mmap(ptr::null_mut(), bytes, access, flags, descriptor, 0) };
        if start == libc::MAP_FAILED {
            return Err(Error::last("cannot map memory"));
        }
        // SAFETY: The range is ours. If this fails, a fork merely copies it.
        unsafe { libc::madvise(start, bytes, libc::MADV_DONTFORK) };
        Ok(Self {
            start: start.cast(),
            bytes,
        })
    }

    /// Points to `count` values at `offset`, if they are aligned and within the mapping.
    pub(crate) fn part<T>(&self, offset: u64, count: usize) -> Result<*mut T, Error> {
        let offset = usize::try_from(offset).unwrap_or(usize::MAX);
        let room = self.bytes.saturating_sub(offset);
        match offset % align_of::<T>() == 0 && (1..=room / size_of::<T>()).contains(&count) {
            true => Ok(self.start.wrapping_add(offset).cast()),
            false => Err(Error::Invalid(
                "the driver describes memory that it has not mapped",
            )),
        }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: By the type invariants.
        unsafe { libc::munmap(self.start.cast(), self.bytes) };
    }
}
