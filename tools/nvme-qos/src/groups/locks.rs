// SPDX-License-Identifier: GPL-2.0

//! Keeps those who send rules apart. A command's turn can last too long for the daemon to wait.

use crate::host::{self, Host};
use anyhow::{bail, Context, Result};
use rustix::{
    fs::{fcntl_lock, flock, FlockOperation::NonBlockingLockExclusive},
    process::{fcntl_getlk, Flock, FlockType},
};
use std::{
    fs::{self, File, OpenOptions},
    io::ErrorKind,
    os::unix::fs::{MetadataExt, OpenOptionsExt},
};

const DIRECTORY: &str = "/run/nvme-qos";
const DAEMON: &str = "daemon.lock";

fn open(host: &Host, name: &str) -> Result<File> {
    let directory = host.path(DIRECTORY);
    let mut options = OpenOptions::new();
    // Whoever can open it can hold it.
    options.append(true).create(true).mode(0o600);
    fs::create_dir_all(&directory)
        .and_then(|()| options.open(directory.join(name)))
        .with_context(|| format!("cannot lock {}", directory.display()))
}

/// The right to send rules, if nobody else has it.
pub fn try_sending(host: &Host) -> Result<Option<File>> {
    let file = open(host, "rules.lock")?;
    Ok(flock(&file, NonBlockingLockExclusive).ok().map(|()| file))
}

/// Waits for that only a moment: a daemon that is stopped must not stop commands, and mends
/// whatever it has missed.
pub fn sending(host: &Host) -> Result<Option<File>> {
    let mut lock = None;
    host::within_a_moment(|| {
        lock = try_sending(host)?;
        Ok(lock.is_some())
    })?;
    Ok(lock)
}

fn holder(file: &File) -> Option<Flock> {
    fcntl_getlk(file, &Flock::from(FlockType::WriteLock)).ok()?
}

/// Makes this process the daemon for as long as the file is open.
pub fn become_daemon(host: &Host) -> Result<File> {
    let file = open(host, DAEMON)?;
    if let Err(error) = fcntl_lock(&file, NonBlockingLockExclusive) {
        match holder(&file).map(|lock| lock.pid) {
            Some(Some(pid)) => bail!("a daemon is running already, as process {pid}"),
            Some(None) => bail!("a daemon is running already"),
            None => return Err(error).context("cannot lock the daemon's file"),
        }
    }
    Ok(file)
}

/// Not for the daemon itself, whose lock would go with the file.
pub fn is_daemon_running(host: &Host) -> bool {
    let path = host.path(DIRECTORY).join(DAEMON);
    match (File::open(&path), path.metadata()) {
        (Ok(file), _) => holder(&file).is_some(),
        (Err(error), Ok(it)) if error.kind() == ErrorKind::PermissionDenied => {
            let (major, minor) = (libc::major(it.dev()), libc::minor(it.dev()));
            let file = format!(" {major:02x}:{minor:02x}:{} ", it.ino());
            host::read("/proc/locks").is_ok_and(|locks| locks.contains(&file))
        }
        _ => false,
    }
}
