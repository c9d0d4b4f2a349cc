// SPDX-License-Identifier: GPL-2.0

//! Keeps a number of random requests in a disk, and times them.

use super::{
    calibration::{summarise, Completion, DEPTHS, PARTS},
    profile::{Op, Point},
};
use anyhow::{ensure, Context, Result};
use io_uring::{opcode, types::Fd, IoUring};
use std::{
    fs::File,
    io::{self, ErrorKind},
    os::fd::AsRawFd,
    time::{Duration, Instant},
};

/// The largest request that can be measured.
pub const MAX_SIZE: u32 = 4 << 20;

/// Direct I/O needs no more.
const ALIGNMENT: usize = 4096;

pub struct Engine {
    ring: IoUring,
    disk: File,
    disk_bytes: u64,
    /// `MAX_SIZE` bytes that requests use in turn. It is never read here and never freed, so
    /// requests that overlap, or are abandoned after an error, do no harm.
    buffer: *mut u8,
    /// Where the next request's part of it begins.
    next: usize,
    origin: Instant,
    random: fastrand::Rng,
    /// How much has been asked of the disk.
    pub bytes: u64,
}

impl Engine {
    /// `disk` must be open for direct I/O.
    pub fn new(disk: File, disk_bytes: u64) -> Result<Self> {
        let ring = IoUring::new(DEPTHS[DEPTHS.len() - 1])
            .context("cannot use io_uring; see sysctl kernel.io_uring_disabled")?;
        let origin = Instant::now();
        let seed = std::time::UNIX_EPOCH
            .elapsed()
            .unwrap_or_default()
            .as_nanos() as u64;
        let mut random = fastrand::Rng::with_seed(seed);
        let memory = vec![0; MAX_SIZE as usize + ALIGNMENT].leak();
        // Some drives compress.
        random.fill(memory);
        let padding = memory.as_ptr().align_offset(ALIGNMENT);
        Ok(Self {
            ring,
            disk,
            disk_bytes,
            buffer: memory[padding..].as_mut_ptr(),
            next: 0,
            origin,
            random,
            bytes: 0,
        })
    }

    /// A kernel that debugs DMA warns of many mappings of one page.
    fn take_buffer(&mut self, size: u32) -> *mut u8 {
        let size = (size as usize).next_multiple_of(ALIGNMENT);
        if self.next + size > MAX_SIZE as usize {
            self.next = 0;
        }
        let start = self.next;
        self.next += size;
        self.buffer.wrapping_add(start)
    }

    fn queue(&mut self, op: Op, size: u32, now: Duration) -> Result<()> {
        let offset = self.random.u64(..self.disk_bytes / u64::from(size)) * u64::from(size);
        let disk = Fd(self.disk.as_raw_fd());
        let buffer = self.take_buffer(size);
        let entry = match op {
            Op::Read => opcode::Read::new(disk, buffer, size).offset(offset).build(),
            Op::Write => opcode::Write::new(disk, buffer, size)
                .offset(offset)
                .build(),
        };
        self.bytes += u64::from(size);
        // SAFETY: `measure` has checked that the buffer is large enough, and it is never freed.
        Ok(unsafe {
            self.ring
                .submission()
                .push(&entry.user_data(now.as_nanos() as u64))
        }?)
    }

    /// Waits for requests to end, and returns when each began.
    fn reap(&mut self, size: u32) -> Result<Vec<Duration>> {
        match self.ring.submit_and_wait(1) {
            Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error.into()),
            _ => {}
        }
        let ended = self.ring.completion().map(|entry| match entry.result() {
            bytes if bytes == size as i32 => Ok(Duration::from_nanos(entry.user_data())),
            error @ ..0 => Err(io::Error::from_raw_os_error(-error)),
            _ => Err(ErrorKind::UnexpectedEof.into()),
        });
        ended
            .collect::<io::Result<_>>()
            .context("a request failed; see `nvme-qos health`")
    }

    /// Measures for `duration`, once the drive has filled.
    pub fn measure(&mut self, op: Op, size: u32, depth: u32, duration: Duration) -> Result<Point> {
        ensure!(
            size <= MAX_SIZE && u64::from(size) <= self.disk_bytes,
            "requests of {size} bytes are too large"
        );
        let began = self.origin.elapsed();
        (0..depth).try_for_each(|_| self.queue(op, size, began))?;
        let (mut warm_up, mut start, mut completions) = (depth as usize, began, Vec::new());
        let mut in_flight = loop {
            let ended = self.reap(size)?;
            let now = self.origin.elapsed();
            if warm_up != 0 || start < began + duration / 8 {
                (warm_up, start) = (warm_up.saturating_sub(ended.len()), now);
            } else {
                completions.extend(ended.iter().map(|&began| Completion {
                    at: now - start,
                    latency: now - began,
                }));
            }
            if now >= start + duration && completions.len() >= PARTS * depth as usize {
                break depth as usize - ended.len();
            }
            ended.iter().try_for_each(|_| self.queue(op, size, now))?;
        };
        while in_flight != 0 {
            in_flight -= self.reap(size)?.len();
        }
        summarise(depth, &completions).context("too few requests ended; raise --time")
    }
}
