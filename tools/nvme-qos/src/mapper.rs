// SPDX-License-Identifier: GPL-2.0

//! The device mapper, by its ioctls: while volumes are paused, no program may be started.

use crate::host::{self, entries, name_of, Host};
use anyhow::{ensure, Context, Result};
use std::{fs::File, os::fd::AsRawFd, path::PathBuf};

// From <linux/dm-ioctl.h>: the sizes of `dm_ioctl` and `dm_target_spec`, and places in them.
const HEADER: usize = 312;
const SPEC: usize = 40;
const DATA_SIZE: usize = 12;
const DATA_START: usize = 16;
const TARGET_COUNT: usize = 20;
const OPEN_COUNT: usize = 24;
const FLAGS: usize = 28;
const NAME: usize = 48;
const SPEC_NEXT: usize = 20;
const SPEC_KIND: usize = 24;

const SUSPEND: u32 = 1 << 1;
/// Freezing a file system would write out all that is dirty, which takes any time.
const SKIP_LOCKFS: u32 = 1 << 10;
/// What a mirror holds after a failure then waits for the next table, and does not fail.
const NOFLUSH: u32 = 1 << 11;

#[derive(Clone, Copy)]
enum Request {
    SuspendOrResume = 6,
    Status = 7,
    Load = 9,
    TableStatus = 12,
}

/// One line of a table.
pub struct Target {
    pub sectors: u64,
    pub kind: &'static str,
    pub arguments: String,
}

fn put(buffer: &mut [u8], at: usize, bytes: &[u8]) {
    buffer[at..at + bytes.len()].copy_from_slice(bytes);
}

fn word(buffer: &[u8], at: usize) -> u32 {
    u32::from_ne_bytes(std::array::from_fn(|index| buffer[at + index]))
}

fn encode(table: &[Target]) -> Vec<u8> {
    let (mut bytes, mut start) = (Vec::new(), 0u64);
    for target in table {
        let mut spec = vec![0; (SPEC + target.arguments.len() + 1).next_multiple_of(8)];
        let length = spec.len() as u32;
        put(&mut spec, 0, &start.to_ne_bytes());
        put(&mut spec, 8, &target.sectors.to_ne_bytes());
        put(&mut spec, SPEC_NEXT, &length.to_ne_bytes());
        put(&mut spec, SPEC_KIND, target.kind.as_bytes());
        put(&mut spec, SPEC, target.arguments.as_bytes());
        bytes.extend(spec);
        start += target.sectors;
    }
    bytes
}

/// A mapped device.
#[derive(Clone)]
pub struct Device {
    pub name: String,
    /// Such as `dm-3`.
    pub kernel_name: String,
    directory: PathBuf,
    control: PathBuf,
}

impl Device {
    /// By its name in `/sys/block`.
    pub fn at(host: &Host, kernel_name: &str) -> Option<Self> {
        let directory = host.path("/sys/block").join(kernel_name);
        Some(Self {
            name: host::read(directory.join("dm/name")).ok()?,
            kernel_name: kernel_name.into(),
            directory,
            control: host.path("/dev/mapper/control"),
        })
    }

    pub fn all(host: &Host) -> Vec<Self> {
        let disks = entries(host.path("/sys/block"));
        let devices = disks.iter().map(|disk| Self::at(host, &name_of(disk)));
        devices.flatten().collect()
    }

    /// Removes the device `name` if it never got a table, in which case sysfs does not show it.
    pub fn remove_if_empty(host: &Host, name: &str) -> Result<()> {
        let device = Self {
            name: name.into(),
            kernel_name: String::new(),
            directory: PathBuf::new(),
            control: host.path("/dev/mapper/control"),
        };
        if device.is_open().is_ok() && Self::all(host).iter().all(|it| it.name != name) {
            host.run("dmsetup", &["remove", "--", name])?;
        }
        Ok(())
    }

    /// The mapped devices directly on top of it.
    pub fn holders(&self, host: &Host) -> Vec<Self> {
        let links = entries(self.directory.join("holders"));
        let holders = links.iter().map(|link| Self::at(host, &name_of(link)));
        holders.flatten().collect()
    }

    /// How many layers of mapped devices are on top of it.
    pub fn depth(&self, host: &Host) -> usize {
        let holders = self.holders(host);
        let depths = holders.iter().map(|holder| holder.depth(host) + 1);
        depths.max().unwrap_or(0)
    }

    pub fn sectors(&self) -> Result<u64> {
        Ok(host::read(self.directory.join("size"))?.parse()?)
    }

    pub fn is_suspended(&self) -> bool {
        host::read(self.directory.join("dm/suspended")).is_ok_and(|flag| flag == "1")
    }

    fn ask(&self, request: Request, flags: u32, table: &[Target]) -> Result<Vec<u8>> {
        let mut buffer = vec![0; HEADER];
        buffer.extend(encode(table));
        // Room for a reply.
        buffer.resize(buffer.len() + 1024, 0);
        let fields = [
            (0, 4),
            (DATA_SIZE, buffer.len() as u32),
            (DATA_START, HEADER as u32),
            (TARGET_COUNT, table.len() as u32),
            (FLAGS, flags),
        ];
        for (at, value) in fields {
            put(&mut buffer, at, &value.to_ne_bytes());
        }
        put(&mut buffer, NAME, self.name.as_bytes());
        let number = libc::_IOWR::<[u8; HEADER]>(0xfd, request as u32);
        let control = File::open(&self.control).context("cannot reach the device mapper")?;
        // SAFETY: The kernel keeps within the size that the buffer states, which is its own.
        let status = unsafe { libc::ioctl(control.as_raw_fd(), number, buffer.as_mut_ptr()) };
        host::checked(status.into())?;
        Ok(buffer)
    }

    /// Waits for the I/O that is under way, and holds what comes later.
    pub fn suspend(&self) -> Result<()> {
        self.ask(
            Request::SuspendOrResume,
            SUSPEND | SKIP_LOCKFS | NOFLUSH,
            &[],
        )
        .map(drop)
        .with_context(|| format!("cannot pause {}", self.name))
    }

    pub fn resume(&self) -> Result<()> {
        self.ask(Request::SuspendOrResume, SKIP_LOCKFS, &[])
            .map(drop)
            .with_context(|| format!("cannot resume {}", self.name))
    }

    /// Puts `table` in force, resumes, and lets go of the devices of the old table.
    pub fn swap(&self, table: &[Target]) -> Result<()> {
        self.ask(Request::Load, 0, table)
            .with_context(|| format!("{} refused its table, and `dmesg` says why", self.name))?;
        self.resume()
    }

    pub fn is_open(&self) -> Result<bool> {
        Ok(word(&self.ask(Request::Status, 0, &[])?, OPEN_COUNT) != 0)
    }

    /// What `dmsetup status` says of its first target of that `kind`.
    pub fn status(&self, kind: &str) -> Result<Option<String>> {
        let reply = self.ask(Request::TableStatus, 0, &[])?;
        let text = |at: usize| {
            let bytes = reply.iter().skip(at).take_while(|&&byte| byte != 0);
            bytes.map(|&byte| char::from(byte)).collect::<String>()
        };
        let start = word(&reply, DATA_START) as usize;
        let mut spec = start;
        for _ in 0..word(&reply, TARGET_COUNT) {
            ensure!(
                spec + SPEC <= reply.len(),
                "{} has too long a table",
                self.name
            );
            if text(spec + SPEC_KIND) == kind {
                return Ok(Some(text(spec + SPEC)));
            }
            // In a reply, it counts from the first.
            spec = start + word(&reply, spec + SPEC_NEXT) as usize;
        }
        Ok(None)
    }
}
