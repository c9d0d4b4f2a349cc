// SPDX-License-Identifier: GPL-2.0

//! A process that wants more memory than its cgroup may have, and the swap that it goes to.

use super::{load, write};
use anyhow::{ensure, Context, Result};
use qos_sim::judge::Hog;
use std::{
    hint::black_box,
    path::Path,
    process::{Command, Stdio},
};

const PAGE: usize = 4096;

/// Its cgroup's `memory.max`.
pub const LIMIT_MIB: usize = 32;
/// What a hog that thrashes goes round in.
pub const WORKING_SET_MIB: usize = 40;

fn run_to_end(program: &str, arguments: &[&str]) -> Result<()> {
    let mut command = Command::new(program);
    let status = command.args(arguments).stdout(Stdio::null()).status();
    let status = status.with_context(|| format!("cannot run {program}"))?;
    ensure!(status.success(), "{program}: {status}");
    Ok(())
}

/// Swap at the start of a disk, where the drive counts it as the first job's.
pub struct Swap(String);

impl Swap {
    /// Also limits the memory of `cgroup`.
    pub fn on(disk: &str, bytes: u64, cgroup: &Path) -> Result<Self> {
        let node = format!("/dev/{disk}");
        run_to_end("mkswap", &["-q", &node, &(bytes / 1024).to_string()])?;
        run_to_end("swapon", &[&node])?;
        write(cgroup.join("memory.max"), LIMIT_MIB << 20)?;
        Ok(Self(node))
    }

    pub fn off(self) -> Result<()> {
        run_to_end("swapoff", &[&self.0])
    }
}

/// Not zeroes, which the kernel would swap out without writing them.
fn new_page() -> Vec<u8> {
    black_box(vec![0xa5; PAGE])
}

/// Behaves as a process of [`load`] does. It is ready once its memory is full.
pub fn run(hog: Hog) -> Result<()> {
    let mib = match hog {
        Hog::Leaks => LIMIT_MIB,
        Hog::Thrashes => WORKING_SET_MIB,
    };
    // Under any scheduler, reclaim may give up while all of its pages are being written.
    write("/proc/self/oom_score_adj", -1000)?;
    let mut pages: Vec<_> = (0..(mib << 20) / PAGE).map(|_| new_page()).collect();
    let mut random = fastrand::Rng::with_seed(1);
    load::await_start()?;
    while !load::is_stopped() {
        match hog {
            Hog::Leaks => pages.push(new_page()),
            Hog::Thrashes => {
                let page = random.usize(..pages.len());
                black_box(&mut pages[page])[0] ^= 1;
            }
        }
    }
    // To free the pages would be to read each of them back.
    pages.leak();
    load::report(Vec::new())
}
