// SPDX-License-Identifier: GPL-2.0

//! Whom `why` is asked about, from what a user types.

use super::{
    diagnosis::volume_path,
    members::{is_within, Member},
};
use crate::{
    cgroup::{self, Cgroup},
    host::Host,
    mapper::Device,
    process,
    systemd::Unit,
};
use anyhow::{bail, ensure, Context, Result};
use std::fmt;

/// A guard against a loop of parents, which reused ids can make.
const GENERATIONS: usize = 64;

pub enum Subject {
    /// With their descendants. All have `name`, and the first is in the cgroup `home`.
    Processes {
        pids: Vec<u32>,
        name: String,
        home: Option<String>,
    },
    /// With all below it. The root stands for its own processes.
    Cgroup(String),
    /// By the device mapper's name.
    Volume(String),
}

impl Subject {
    /// `id` may be a thread's.
    pub fn process(host: &Host, id: u32) -> Result<Self> {
        let pid = process::of_thread(host, id).unwrap_or(id);
        Self::processes(host, vec![pid]).with_context(|| format!("there is no process {id}"))
    }

    fn processes(host: &Host, pids: Vec<u32>) -> Option<Self> {
        let first = *pids.first()?;
        Some(Self::Processes {
            name: process::name(host, first)?,
            home: process::cgroup(host, first),
            pids,
        })
    }

    pub fn cgroup(host: &Host, path: &str) -> Result<Self> {
        Ok(Self::Cgroup(Cgroup::open(host, path)?.name))
    }

    pub fn unit(host: &Host, name: &str) -> Result<Self> {
        let Unit { name, cgroup, .. } = Unit::find(host, name)?;
        if let Some(path) = cgroup {
            return Self::cgroup(host, &path);
        }
        // Debian's postgresql.service only stands for its instances.
        let instances = format!("{}@", name.trim_end_matches(".service"));
        Self::by_part_of_name(host, &instances)?
            .with_context(|| format!("{name} is not running, so it does no I/O"))
    }

    pub fn volume(host: &Host, name: &str) -> Result<Self> {
        let wanted = name.trim_start_matches("/dev/");
        let wanted = wanted.trim_start_matches("mapper/");
        let mut names = Device::all(host).into_iter().map(|device| device.name);
        let found = names.find(|it| it == wanted || volume_path(it) == wanted);
        found.map(Self::Volume).with_context(|| {
            format!("there is no volume '{name}'; `nvme-qos volume list` shows them all")
        })
    }

    /// The cgroup whose last name has `part`, as a container's has its id.
    fn by_part_of_name(host: &Host, part: &str) -> Result<Option<Self>> {
        let mut paths: Vec<_> = cgroup::names(host).into_values().collect();
        paths.retain(|path| path.rsplit('/').next().is_some_and(|it| it.contains(part)));
        paths.sort();
        if let Some(top) = paths.first() {
            ensure!(
                paths.iter().all(|path| is_within(path, top)),
                "'{part}' could be {}{}; name one",
                paths[..paths.len().min(5)].join(", "),
                if paths.len() > 5 { " and more" } else { "" }
            );
        }
        Ok(paths.into_iter().next().map(Self::Cgroup))
    }

    /// Any of those, or the name of a program.
    pub fn guess(host: &Host, word: &str) -> Result<Self> {
        let word = word.trim();
        ensure!(!word.is_empty(), "name a process, a unit or a cgroup");
        if let Ok(pid) = word.parse() {
            return Self::process(host, pid);
        }
        if word.starts_with("/dev/") {
            return Self::volume(host, word);
        }
        if word.starts_with('/') {
            return Self::cgroup(host, word);
        }
        let unit = Unit::find(host, word).ok().map(|_| Self::unit(host, word));
        let program = || {
            // The kernel keeps so much of a name.
            let name = word.get(..15).unwrap_or(word);
            let mut pids = process::all(host);
            pids.retain(|&pid| process::name(host, pid).as_deref() == Some(name));
            Self::processes(host, pids)
        };
        let stopped = match unit {
            Some(Ok(subject)) => return Ok(subject),
            other => other,
        };
        let named = Self::cgroup(host, word).or_else(|_| Self::volume(host, word));
        if let Some(subject) = named.ok().or_else(program) {
            return Ok(subject);
        }
        if let Some(error) = stopped {
            return error;
        }
        match Self::by_part_of_name(host, word)? {
            Some(subject) => Ok(subject),
            None => bail!(
                "no process, unit, cgroup or volume is called '{word}'; `nvme-qos top` shows who \
                 does I/O"
            ),
        }
    }

    /// The cgroup that a process is in.
    pub fn home(&self) -> Option<&str> {
        match self {
            Self::Processes { home, .. } => home.as_deref(),
            _ => None,
        }
    }

    fn descends(host: &Host, pid: Option<u32>, pids: &[u32]) -> bool {
        let line = std::iter::successors(pid, |&pid| process::parent(host, pid));
        line.take(GENERATIONS).any(|pid| pids.contains(&pid))
    }

    pub fn has(&self, host: &Host, member: &Member) -> bool {
        match self {
            Self::Volume(name) => member.is_volume() && member.who.name == *name,
            Self::Cgroup(path) => !member.is_volume() && is_within(member.home(), path),
            Self::Processes { pids, .. } => {
                member.who.pid.is_some_and(|pid| pids.contains(&pid))
                    || Self::descends(host, member.parent, pids)
            }
        }
    }

    /// The ids of its processes.
    pub fn pids(&self, host: &Host) -> Vec<u32> {
        let mut all = process::all(host);
        all.retain(|&pid| match self {
            Self::Volume(_) => false,
            Self::Cgroup(path) => process::cgroup(host, pid).is_some_and(|it| is_within(&it, path)),
            Self::Processes { pids, .. } => Self::descends(host, Some(pid), pids),
        });
        all
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Processes { pids, name, .. } => match pids[..] {
                [pid] => write!(out, "{name}[{pid}]"),
                _ => write!(out, "{name} ({} processes)", pids.len()),
            },
            Self::Cgroup(path) => write!(out, "cgroup {path}"),
            Self::Volume(name) => write!(out, "volume {}", volume_path(name)),
        }
    }
}
