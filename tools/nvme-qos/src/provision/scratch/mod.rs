// SPDX-License-Identifier: GPL-2.0

//! Free room on a drive, in which writes can be measured without harm to its data.

mod file;

use crate::{
    drive::Drive,
    host::{self, Deferral, Host},
    output,
    pool::{lvm::Pool, scratch, slot::Slot},
    units::show_size,
};
use anyhow::{bail, ensure, Result};
use std::{fs::File, path::Path};

const USUAL_BYTES: u64 = 4 << 30;

/// Less would hardly spread the requests over the dies.
pub const LEAST_BYTES: u64 = 16 << 20;

/// An extent of a pool, and the largest request.
const UNIT: u64 = 4 << 20;

/// How much of `free` to take. Unless the size is `wanted`, half stays for others.
fn size_within(free: u64, wanted: Option<u64>) -> Result<u64> {
    let bytes = wanted.unwrap_or((free / 2).min(USUAL_BYTES)) / UNIT * UNIT;
    ensure!(
        (LEAST_BYTES..=free).contains(&bytes),
        "only {} is free",
        show_size(free as f64)
    );
    Ok(bytes)
}

/// Removes the scratch volume once nobody has it open. Until then, Ctrl-C waits.
struct Sweeper<'a> {
    host: &'a Host,
    pool: String,
    _deferral: Deferral,
}

impl Drop for Sweeper<'_> {
    fn drop(&mut self) {
        let (host, pool) = (self.host, &self.pool);
        let sweep = |_turn| scratch::sweep(host, Pool::load(host, pool)?)?.check_whole();
        if let Err(error) = host.take_turn().and_then(sweep) {
            output::warn(format!(
                "the scratch volume is left, and `nvme-qos pool start {pool}` removes it: {error:#}"
            ));
        }
    }
}

/// It is gone when this is dropped, which must be after every copy of `file`.
pub struct Scratch<'a> {
    /// Open for direct writes.
    pub file: File,
    pub bytes: u64,
    /// For people.
    pub place: String,
    /// After `file`, so that the volume is closed by then.
    sweeper: Option<Sweeper<'a>>,
}

impl<'a> Scratch<'a> {
    fn in_pool(host: &'a Host, drive: &Drive, slot: &Slot, wanted: Option<u64>) -> Result<Self> {
        let turn = host.take_turn()?;
        let pool = Pool::load(host, &slot.pool)?;
        pool.check_whole()?;
        let pool = scratch::sweep(host, pool)?;
        let bytes = size_within(pool.member_at(&drive.address)?.free_bytes, wanted)?;
        let file = scratch::create(host, slot, bytes);
        let sweeper = Sweeper {
            host,
            pool: pool.name,
            _deferral: turn.pass(),
        };
        Ok(Self {
            file: file?,
            bytes,
            place: format!("a temporary volume of {}", slot.pool),
            sweeper: Some(sweeper),
        })
    }

    fn in_directory(directory: &Path, wanted: Option<u64>) -> Result<Self> {
        let bytes = size_within(file::free_bytes(directory)?, wanted)?;
        Ok(Self {
            file: file::create(directory, bytes)?,
            bytes,
            place: format!("a temporary file in {}", directory.display()),
            sweeper: None,
        })
    }

    /// In `directory` if one is named. Else in the drive's pool, or its emptiest file system.
    pub fn find(
        host: &'a Host,
        drive: &Drive,
        directory: Option<&Path>,
        wanted: Option<u64>,
    ) -> Result<Self> {
        let (name, mut failures) = (&drive.name, String::new());
        let mut directories = file::mounts(host, drive);
        let mut slots = Slot::all(host);
        slots.retain(|slot| slot.is_on(&drive.address) && directory.is_none());
        if let Some(directory) = directory {
            file::check_among(directory, &directories, drive)?;
            directories = vec![directory.into()];
        }
        let in_pools = slots.iter().map(|slot| {
            let place = format!("the pool {}", slot.pool);
            (place, Self::in_pool(host, drive, slot, wanted))
        });
        let in_files = directories.iter().map(|directory| {
            let place = directory.display().to_string();
            (place, Self::in_directory(directory, wanted))
        });
        for (place, attempt) in in_pools.chain(in_files) {
            match attempt {
                Ok(scratch) => return Ok(scratch),
                Err(error) => failures += &format!("\n{place}: {error:#}"),
            }
        }
        ensure!(
            failures.is_empty(),
            "{name} has no room for scratch space{failures}"
        );
        bail!(
            "{name} is in no pool, and has no {} mounted for writing; mount one, \
             or use --write if the drive's data can go",
            file::KINDS
        )
    }

    /// Makes later writes cost nothing but the drive's time.
    pub fn prepare(&self) -> Result<()> {
        match self.sweeper {
            Some(_) => Ok(()),
            None => file::fill(&self.file, self.bytes),
        }
    }

    /// Fails if a signal is waiting for the scratch space to go.
    pub fn check_wanted() -> Result<()> {
        ensure!(!host::is_interrupted(), "interrupted");
        Ok(())
    }
}
