// SPDX-License-Identifier: GPL-2.0

//! The cgroup tree.

use crate::host::{self, entries, Host};
use anyhow::{ensure, Context, Result};
use std::{
    collections::HashMap,
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

pub const MOUNT: &str = "/sys/fs/cgroup";

/// Writeback is charged to a cgroup only if it has both.
const WRITEBACK_CONTROLLERS: [&str; 2] = ["io", "memory"];

/// A cgroup that exists.
pub struct Cgroup {
    /// As in `/proc/PID/cgroup`.
    pub name: String,
    /// What the driver knows it by.
    pub id: u64,
    directory: PathBuf,
}

impl Cgroup {
    /// By its path, with or without the mount point.
    pub fn open(host: &Host, path: &str) -> Result<Self> {
        let mount = fs::canonicalize(host.path(MOUNT))
            .ok()
            .filter(|mount| mount.join("cgroup.controllers").exists());
        let mount = mount.with_context(|| {
            format!("{MOUNT} is not cgroup version 2; boot with cgroup_no_v1=all")
        })?;
        let relative = path
            .strip_prefix(MOUNT)
            .unwrap_or(path)
            .trim_start_matches('/');
        let directory = fs::canonicalize(mount.join(relative)).unwrap_or_default();
        let name = directory
            .strip_prefix(&mount)
            .ok()
            .filter(|_| directory.is_dir());
        let name = name.with_context(|| format!("there is no cgroup '{path}' under {MOUNT}"))?;
        Ok(Self {
            name: format!("/{}", name.display()),
            id: directory.metadata()?.ino(),
            directory,
        })
    }

    /// The one that a process is in.
    pub fn of_process(host: &Host, pid: u32) -> Result<Self> {
        let path = crate::process::cgroup(host, pid)
            .with_context(|| format!("process {pid} is in no cgroup of version 2"))?;
        Self::open(host, &path)
    }

    /// The one above, unless this is the root.
    pub fn parent(&self, host: &Host) -> Option<Self> {
        Self::open(host, Path::new(&self.name).parent()?.to_str()?).ok()
    }

    /// Makes or finds a cgroup below this one, with the controllers that writeback needs.
    pub fn child(&self, host: &Host, name: &str) -> Result<Self> {
        let enable = WRITEBACK_CONTROLLERS
            .map(|controller| format!("+{controller}"))
            .join(" ");
        host::write(self.directory.join("cgroup.subtree_control"), &enable)?;
        let directory = self.directory.join(name);
        fs::create_dir_all(&directory)
            .with_context(|| format!("cannot create {}", directory.display()))?;
        Self::open(host, &format!("{}/{name}", self.name))
    }

    /// Moves the calling process in.
    pub fn enter(&self) -> Result<()> {
        host::write(
            self.directory.join("cgroup.procs"),
            &std::process::id().to_string(),
        )
    }

    /// Fails if buffered writes of the cgroup would be charged to another.
    pub fn check_writeback(&self) -> Result<()> {
        let enabled = host::read(self.directory.join("cgroup.controllers"))?;
        ensure!(
            WRITEBACK_CONTROLLERS
                .iter()
                .all(|needed| enabled.split(' ').any(|name| name == *needed)),
            "the class does not cover buffered writes of {}; write '+io +memory' to \
             cgroup.subtree_control in each cgroup above it",
            self.name
        );
        Ok(())
    }
}

/// The name of every cgroup, by id.
pub fn names(host: &Host) -> HashMap<u64, String> {
    let mount = host.path(MOUNT);
    let (mut names, mut pending) = (HashMap::new(), vec![mount.clone()]);
    while let Some(path) = pending.pop() {
        if let Some(directory) = path.symlink_metadata().ok().filter(fs::Metadata::is_dir) {
            let name = path.strip_prefix(&mount).unwrap_or(&path);
            names.insert(directory.ino(), format!("/{}", name.display()));
            pending.extend(entries(&path));
        }
    }
    names
}
