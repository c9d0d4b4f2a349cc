// SPDX-License-Identifier: GPL-2.0

//! Lifts caps and latency targets while volumes are paused.
//!
//! A pause waits for the I/O that is under way. What a cap holds back would keep every volume
//! waiting, at the pace of that cap.

use crate::{
    drive::Drive,
    host::{self, Host},
    setting,
};
use anyhow::Result;
use serde::{Deserialize, Serialize};
use std::{
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

const RECORD: &str = "/run/nvme-qos/lifted";

/// The policy that lets everything through, and leaves the other settings as they are.
const OPEN: &str = "none";

#[derive(Serialize, Deserialize)]
struct Policy {
    file: PathBuf,
    /// Differs once the drive has been bound anew.
    inode: u64,
    name: String,
}

impl Policy {
    fn read(file: &Path) -> Option<Self> {
        Some(Self {
            file: file.into(),
            inode: file.metadata().ok()?.ino(),
            name: setting::chosen(&host::read(file).ok()?).into(),
        })
    }
}

/// While it lives, the drives hold nothing back.
pub struct Lifted<'a>(&'a Host);

impl Drop for Lifted<'_> {
    fn drop(&mut self) {
        restore(self.0);
    }
}

/// Needs the turn, and must end within it. Drives under another driver are left alone.
pub fn lift<'a>(host: &'a Host, drives: &[Drive]) -> Result<Lifted<'a>> {
    restore(host);
    let of_drive = |drive: &Drive| Policy::read(&drive.file("qos/policy"));
    let policies: Vec<_> = drives.iter().filter_map(of_drive).collect();
    host::replace(&host.path(RECORD), &serde_json::to_string(&policies)?)?;
    for policy in &policies {
        // A drive that has gone holds nothing back.
        let _ = host::write(&policy.file, OPEN);
    }
    Ok(Lifted(host))
}

/// Puts back what was lifted. Each turn begins with this, as the last may have been killed.
pub fn restore(host: &Host) {
    let Ok(record) = host::read(host.path(RECORD)) else {
        return;
    };
    for old in serde_json::from_str::<Vec<Policy>>(&record).unwrap_or_default() {
        if Policy::read(&old.file).is_some_and(|now| now.inode == old.inode && now.name == OPEN) {
            // It fails only if the drive has gone since.
            let _ = host::write(&old.file, &old.name);
        }
    }
    let _ = host::remove(&host.path(RECORD));
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::fs;

    #[test]
    fn the_next_turn_restores_what_nobody_has_set_or_bound_since() {
        let root = tempfile::tempdir().unwrap();
        let host = Host::new(root.path().into());
        let drives = ["same", "set", "rebound"].map(|address| Drive::at(&host, address));
        let files = drives.each_ref().map(|drive| drive.file("qos/policy"));
        let policies = || files.each_ref().map(|file| host::read(file).unwrap());
        for file in &files {
            host::replace(file, "drr [wrr] none").unwrap();
        }

        std::mem::forget(lift(&host, &drives).unwrap());
        assert_eq!(policies(), ["none"; 3]);
        fs::write(&files[1], "time").unwrap();
        host::replace(&files[2], "none").unwrap();
        drop(host.take_turn().unwrap());
        assert_eq!(policies(), ["wrr", "time", "none"]);

        drop(lift(&host, &drives).unwrap());
        assert_eq!(policies(), ["wrr", "time", "none"]);
    }
}
