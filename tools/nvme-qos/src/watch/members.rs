// SPDX-License-Identifier: GPL-2.0

//! Puts names to the driver's tenants and cgroups.

use crate::{
    cgroup,
    host::{self, Host},
    mapper::Device,
    process,
};
use qos_core::{qos::CgroupId, Owner, Tenant};
use serde::Serialize;
use std::{
    collections::HashMap,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

/// The path of the root cgroup.
pub const ROOT: &str = "/";

/// Stands for processes that have no counts of their own.
pub const SHORT_LIVED: &str = "(short-lived)";
const ENDED: &str = "(ended)";

/// A tenant, for people.
#[derive(Clone, Debug, Serialize)]
pub struct Who {
    pub name: String,
    pub pid: Option<u32>,
    pub cgroup: Option<String>,
}

/// A tenant, and its place among cgroups and processes.
#[derive(Clone, Debug)]
pub struct Member {
    pub tenant: Tenant,
    pub who: Who,
    pub parent: Option<u32>,
    /// The cgroup that it is charged to: the nearest with the io controller.
    pub account: String,
}

impl Member {
    /// The cgroup that it is in, as far as that is known.
    pub fn home(&self) -> &str {
        self.who.cgroup.as_deref().unwrap_or(&self.account)
    }

    pub fn is_volume(&self) -> bool {
        matches!(self.tenant.owner(), Owner::Volume(_))
    }

    /// Whether it is a process that was seen alive.
    pub fn is_named_process(&self) -> bool {
        self.who.pid.is_some() && self.who.name != ENDED
    }
}

/// Whether the cgroup `path` is `top` or below it. As in the scheduler, nothing is below the root.
pub fn is_within(path: &str, top: &str) -> bool {
    let rest = path.strip_prefix(top);
    rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// `path` and the cgroups above it, without the root.
pub fn lineage(path: &str) -> impl Iterator<Item = &str> {
    let all = Path::new(path).ancestors().filter_map(Path::to_str);
    all.filter(|&path| !path.is_empty() && path != ROOT)
}

fn directory(host: &Host, cgroup: &str) -> PathBuf {
    host.path(format!("/sys/fs/cgroup/{cgroup}"))
}

/// The name of the first process in `cgroup`.
pub fn first_process(host: &Host, cgroup: &str) -> Option<String> {
    let pids = host::read(directory(host, cgroup).join("cgroup.procs")).ok()?;
    process::name(host, pids.lines().next()?.parse().ok()?)
}

/// Looks a tenant up, which has to be soon for one that does not live long.
pub fn glimpse(host: &Host, tenant: Tenant) -> Member {
    let (name, pid) = match tenant.owner() {
        Owner::Process(0) => (SHORT_LIVED.into(), None),
        Owner::Process(pid) => (process::name(host, pid).unwrap_or(ENDED.into()), Some(pid)),
        Owner::Cgroup(_) => ("(kernel)".into(), None),
        Owner::Volume(id) => {
            let volume = Device::at(host, &format!("dm-{id}"));
            (volume.map_or(format!("(volume {id})"), |it| it.name), None)
        }
    };
    Member {
        tenant,
        who: Who {
            name,
            pid,
            cgroup: pid.and_then(|pid| process::cgroup(host, pid)),
        },
        parent: pid.and_then(|pid| process::parent(host, pid)),
        account: ROOT.into(),
    }
}

/// The paths of the cgroups that were last in use, since a search of the whole tree is slow.
#[derive(Default)]
pub struct Accounts(HashMap<CgroupId, String>);

impl Accounts {
    /// Gives each member its account. The scheduler has told the id, unless it was bypassed.
    pub fn settle<'a>(
        &mut self,
        host: &Host,
        members: impl Iterator<Item = (&'a mut Member, Option<CgroupId>)>,
    ) {
        let known = std::mem::take(&mut self.0);
        let all = std::cell::LazyCell::new(|| {
            let names = cgroup::names(host).into_iter();
            HashMap::<_, _>::from_iter(names.map(|(id, name)| (CgroupId::new(id), name)))
        });
        for (member, id) in members {
            let is_kernel = matches!(member.tenant.owner(), Owner::Cgroup(_));
            let nearest = |fits: &dyn Fn(PathBuf) -> bool| {
                let found = lineage(member.home()).find(|path| fits(directory(host, path)));
                found.map(String::from)
            };
            member.account = match id.or(is_kernel.then(|| member.tenant.cgroup())) {
                Some(CgroupId::ROOT) => ROOT.into(),
                Some(id) => {
                    let has_id =
                        |it: PathBuf| it.metadata().is_ok_and(|it| CgroupId::new(it.ino()) == id);
                    let find = || {
                        let path = known.get(&id).cloned().or_else(|| nearest(&has_id));
                        let path = path.or_else(|| all.get(&id).cloned());
                        path.unwrap_or_else(|| format!("#{}", id.get()))
                    };
                    self.0.entry(id).or_insert_with(find).clone()
                }
                None => nearest(&has_io_controller).unwrap_or(ROOT.into()),
            };
            if is_kernel {
                member.who.cgroup = Some(member.account.clone());
            }
        }
    }
}

fn has_io_controller(directory: PathBuf) -> bool {
    let names = host::read(directory.join("cgroup.controllers")).unwrap_or_default();
    names.split(' ').any(|name| name == "io")
}
