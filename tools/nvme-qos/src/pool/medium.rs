// SPDX-License-Identifier: GPL-2.0

//! Reads and writes a disk past the page cache, which knows nothing of what volumes write.

use super::slot::Place;
use crate::host::{self, Host};
use anyhow::{Context, Result};
use rustix::fs::{fallocate, FallocateFlags};
use std::{
    fs::{File, OpenOptions},
    os::{
        fd::AsRawFd,
        unix::fs::{FileTypeExt, OpenOptionsExt},
    },
};

/// A multiple of every block size that pools take.
pub const BLOCK: usize = 4096;

/// Zeroed memory that is aligned for direct I/O.
pub struct Buffer(Vec<u8>);

impl Buffer {
    pub fn new(bytes: usize) -> Self {
        Self(vec![0; bytes + BLOCK])
    }

    pub fn bytes(&mut self) -> &mut [u8] {
        let (start, length) = (self.0.as_ptr().align_offset(BLOCK), self.0.len() - BLOCK);
        &mut self.0[start..start + length]
    }
}

/// Opens `/dev/NAME`. Each write is durable: a drive that loses power for a moment forgets its cache
/// without an error, so a later flush would prove nothing.
pub fn open(host: &Host, name: &str, write: bool) -> Result<File> {
    let node = host.path("/dev").join(name);
    let kind = node.metadata().map(|node| node.file_type());
    let is_device = kind.is_ok_and(|kind| kind.is_block_device());
    OpenOptions::new()
        .read(true)
        .write(write)
        .custom_flags(if is_device {
            libc::O_DIRECT | libc::O_DSYNC
        } else {
            0
        })
        .open(&node)
        .with_context(|| format!("cannot open {}", node.display()))
}

/// A number in `/sys/block/DISK/`.
pub fn number(host: &Host, disk: &str, file: &str) -> Result<u64> {
    Ok(host::read(host.path(format!("/sys/block/{disk}/{file}")))?.parse()?)
}

/// Has `bytes` from `start` read as zeros for good, by the cheapest means that the drive has.
pub fn erase_at(device: &File, start: u64, bytes: u64) -> Result<()> {
    let attempt = |mode| fallocate(device, mode | FallocateFlags::KEEP_SIZE, start, bytes);
    attempt(FallocateFlags::PUNCH_HOLE).or_else(|_| attempt(FallocateFlags::ZERO_RANGE))?;
    Ok(device.sync_data()?)
}

/// Has the kernel drop the partitions of a disk that has been wiped.
pub fn forget_partitions(host: &Host, place: &Place) -> Result<()> {
    if place
        .drive
        .disks
        .iter()
        .all(|disk| disk.partitions.is_empty())
    {
        return Ok(());
    }
    let (disk, request) = (open(host, &place.disk, false)?, libc::_IO(0x12, 95));
    // SAFETY: BLKRRPART takes no argument.
    let reread = || unsafe { libc::ioctl(disk.as_raw_fd(), request) };
    let is_done = host::within_a_moment(|| Ok(reread() == 0))?;
    anyhow::ensure!(
        is_done,
        "a partition of {} is in use; end that first",
        place.disk
    );
    Ok(())
}
