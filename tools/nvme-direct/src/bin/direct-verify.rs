// SPDX-License-Identifier: GPL-2.0

//! `direct-verify DISK KIB ROUNDS [reopen | fork | idle]`, for the selftests: writes the start of
//! a disk through direct access, reads it back and compares, again and again.
//!
//! It prints `running` after the first round on each pair of queues. `reopen` goes on after a
//! reset. `fork` leaves a child that keeps the descriptor, and prints its id. `idle` does no I/O
//! after the first round.

use nvme_direct::{Error, Queue, Revoked};
use std::{process::ExitCode, time::Duration};

const SLOTS: usize = 16;
const PATIENCE: Duration = Duration::from_secs(60);

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

fn finish(queue: &mut Queue, commands: usize) -> Result {
    for _ in 0..commands {
        let done = queue.wait(PATIENCE)?;
        if !done.is_success() {
            return Err(format!("a command failed with status {:#x}", done.status).into());
        }
    }
    Ok(())
}

fn round(queue: &mut Queue, bytes: usize, seed: u64) -> Result {
    let slots = queue.slots();
    let mut data = vec![0; slots * bytes];
    fastrand::Rng::with_seed(seed).fill(&mut data);
    for (slot, part) in data.chunks(bytes).enumerate() {
        queue.buffer(slot)?.copy_from_slice(part);
        queue.write(slot, (slot * bytes) as u64, bytes)?;
    }
    if !matches!(queue.buffer(0), Err(Error::Busy)) {
        return Err("a buffer was lent out while the drive had it".into());
    }
    finish(queue, slots)?;
    queue.flush(0)?;
    finish(queue, 1)?;

    // Each slot reads what another has written.
    for slot in 0..slots {
        queue.read(slot, ((slots - 1 - slot) * bytes) as u64, bytes)?;
    }
    finish(queue, slots)?;
    for (slot, part) in data.chunks(bytes).rev().enumerate() {
        if queue.buffer(slot)? != part {
            return Err(format!("slot {slot} has read wrong data").into());
        }
    }
    Ok(())
}

fn leave_child() {
    // SAFETY: The process has one thread, and the child only sleeps.
    match unsafe { libc::fork() } {
        0 => loop {
            std::thread::park();
        },
        child => println!("child {child}"),
    }
}

fn run(disk: &str, bytes: usize, rounds: u64, mode: &str) -> Result {
    let mut seeds = 0..rounds;
    while !seeds.is_empty() {
        let mut queue = Queue::open(disk, SLOTS, bytes)?;
        let result = seeds
            .by_ref()
            .enumerate()
            .try_for_each(|(count, seed)| -> Result {
                if count != 0 && mode == "idle" {
                    std::thread::sleep(Duration::from_millis(50));
                    return Ok(queue.poll().map(drop)?);
                }
                round(&mut queue, bytes, seed)?;
                if count == 0 {
                    (mode == "fork").then(leave_child);
                    println!("running");
                }
                Ok(())
            });
        match result {
            Err(error)
                if mode == "reopen"
                    && matches!(error.downcast_ref(), Some(Error::Revoked(Revoked::Reset))) => {}
            result => result?,
        }
    }
    Ok(())
}

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let result = (|| match arguments.as_slice() {
        [disk, kib, rounds, mode @ ..] => run(
            disk,
            usize::from(kib.parse::<u16>()?) * 1024,
            rounds.parse()?,
            &mode.concat(),
        ),
        _ => Err("usage: direct-verify DISK KIB ROUNDS [reopen | fork | idle]".into()),
    })();
    result.map_or_else(
        |error| {
            eprintln!("direct-verify: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
