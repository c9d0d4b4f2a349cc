// SPDX-License-Identifier: GPL-2.0

//! One process of a job, which makes the requests that the simulator's would.
//!
//! fio sleeps for tenths of a second as it starts and stops, which on slow clocks takes longer
//! than a row, and it cannot be told when the window begins.
//!
//! The process prints an empty line once it is ready. A byte on its input starts it, a second one
//! begins the window, and the end of the input stops it. It then prints its 99th percentile.

use crate::parts::percentile;
use anyhow::{ensure, Context, Result};
use io_uring::{opcode, types::Fd, IoUring};
use qos_sim::{Job, Op};
use std::{
    fs::File,
    io::{self, Read},
    ops::Range,
    os::{
        fd::AsRawFd,
        unix::fs::{FileExt, OpenOptionsExt},
    },
    path::Path,
    process,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

const PAGE: usize = 4096;

static IN_WINDOW: AtomicBool = AtomicBool::new(false);
static STOPPED: AtomicBool = AtomicBool::new(false);

/// The offsets and sizes of a job's requests.
struct Requests {
    job: Job,
    range: Range<u64>,
    next: u64,
    random: fastrand::Rng,
}

impl Requests {
    fn new(job: &Job, range: Range<u64>, seed: u64) -> Self {
        Self {
            job: *job,
            next: range.start,
            range,
            random: fastrand::Rng::with_seed(seed),
        }
    }

    fn next(&mut self) -> (u64, u32) {
        let bytes = self.job.bytes[usize::from(self.random.bool())];
        let (Range { start, end }, alignment) = (self.range.clone(), u64::from(self.job.bytes[0]));
        let last = end - u64::from(bytes);
        let offset = match self.job.sequential {
            true if self.next <= last => self.next,
            true => start,
            false => start + self.random.u64(..=(last - start) / alignment) * alignment,
        };
        self.next = offset + u64::from(bytes);
        (offset, bytes)
    }
}

/// Returns the latencies of the requests that ended in the window, or were under way at its end.
fn one_at_a_time(disk: &File, buffer: &mut [u8], mut requests: Requests) -> Result<Vec<f64>> {
    let mut latencies = Vec::new();
    while !is_stopped() {
        let (offset, bytes) = requests.next();
        let (buffer, start) = (&mut buffer[..bytes as usize], Instant::now());
        match requests.job.op {
            Op::Write => disk.write_all_at(buffer, offset)?,
            _ => disk.read_exact_at(buffer, offset)?,
        }
        if IN_WINDOW.load(Relaxed) {
            latencies.push(start.elapsed().as_nanos() as f64);
        }
        if requests.job.think_ns != 0 {
            thread::sleep(Duration::from_nanos(requests.job.think_ns));
        }
    }
    Ok(latencies)
}

/// All requests use the one `buffer`, since nobody looks at the data.
fn many_at_a_time(disk: &File, buffer: &'static mut [u8], mut requests: Requests) -> Result<()> {
    let (depth, fd) = (requests.job.depth, Fd(disk.as_raw_fd()));
    let (mut ring, mut in_flight) = (IoUring::new(depth)?, 0);
    let address = buffer.as_mut_ptr();
    loop {
        while in_flight < depth && !is_stopped() {
            let (offset, bytes) = requests.next();
            assert!(bytes as usize <= buffer.len());
            let entry = match requests.job.op {
                Op::Write => opcode::Write::new(fd, address, bytes)
                    .offset(offset)
                    .build(),
                _ => opcode::Read::new(fd, address, bytes).offset(offset).build(),
            };
            // SAFETY: The buffer is long enough and is never freed, and only the kernel touches
            // its contents from here on.
            unsafe { ring.submission().push(&entry.user_data(bytes.into())) }?;
            in_flight += 1;
        }
        if in_flight == 0 {
            return Ok(());
        }
        match ring.submit_and_wait(1) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error.into()),
            _ => {}
        }
        for done in ring.completion() {
            let moved = u64::try_from(done.result());
            let moved = moved.map_err(|_| io::Error::from_raw_os_error(-done.result()))?;
            ensure!(
                moved == done.user_data(),
                "a request moved only {moved} bytes"
            );
            in_flight -= 1;
        }
    }
}

/// Says that the process is ready, and returns when it is to start.
pub fn await_start() -> Result<()> {
    println!();
    io::stdin().read_exact(&mut [0])?;
    thread::spawn(|| {
        while io::stdin().read_exact(&mut [0]).is_ok() {
            IN_WINDOW.store(true, Relaxed);
        }
        STOPPED.store(true, Relaxed);
    });
    Ok(())
}

pub fn is_stopped() -> bool {
    STOPPED.load(Relaxed)
}

pub fn report(latencies: Vec<f64>) -> Result<()> {
    let p99 = percentile(latencies, 99.0).map(|ns| ns as u64);
    println!("{}", serde_json::to_string(&p99)?);
    Ok(())
}

/// Does `job` within `range` of `disk`.
pub fn run(job: &Job, disk: &Path, range: Range<u64>) -> Result<()> {
    let file = File::options()
        .read(true)
        .write(job.op == Op::Write)
        .custom_flags(if job.buffered { 0 } else { libc::O_DIRECT })
        .open(disk)
        .with_context(|| format!("cannot open {}", disk.display()))?;
    let memory = vec![0xa5_u8; job.bytes[0].max(job.bytes[1]) as usize + PAGE].leak();
    let unaligned = memory.as_ptr().align_offset(PAGE);
    let buffer = &mut memory[unaligned..];
    let requests = Requests::new(job, range, process::id().into());

    await_start()?;
    let latencies = match job.depth == 1 || job.buffered {
        true => one_at_a_time(&file, buffer, requests)?,
        false => many_at_a_time(&file, buffer, requests).map(|()| Vec::new())?,
    };
    report(latencies)
}

#[cfg(test)]
mod tests {
    use super::*;
    use qos_sim::Class;

    const KIB: u64 = 1024;

    #[test]
    fn requests_stay_in_their_slice() {
        let job = Job::reader(Class::Low).mixed_kib(8, 16);
        let mut random = Requests::new(&job, 64 * KIB..96 * KIB, 1);
        let mut seen: Vec<_> = (0..200).map(|_| random.next()).collect();
        seen.sort_unstable();
        seen.dedup();
        let in_kib = |&(offset, bytes): &(u64, u32)| (offset / KIB, bytes / 1024);
        assert_eq!(
            seen.iter().map(in_kib).collect::<Vec<_>>(),
            [
                (64, 8),
                (64, 16),
                (72, 8),
                (72, 16),
                (80, 8),
                (80, 16),
                (88, 8)
            ]
        );

        let mut scan = Requests::new(&job.kib(16).sequential(), 64 * KIB..96 * KIB, 1);
        assert_eq!([(); 3].map(|()| scan.next().0 / KIB), [64, 80, 64]);
    }
}
