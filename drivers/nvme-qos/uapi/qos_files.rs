// SPDX-License-Identifier: GPL-2.0

//! The `qos/` directory in sysfs.

use super::user::parse_switch;
use crate::{
    abstractions::sysfs::{Access, Directory, Entry, Provider},
    ctrl::configuration::Configuration,
    io::{meter, path::IoPath},
    qos::{Class, Knob, TreeStats},
};
use core::fmt::{self, Write};
use kernel::{device::Device, prelude::*, sync::Arc};

/// As many as fit the file.
const MOST_USERS: usize = 256;

/// A file in `qos/`.
#[derive(Clone, Copy)]
pub(crate) enum File {
    Setting(Knob),
    Cgroups,
    GroupsNow,
    DirectAccess,
    DirectUsers,
    Stat(Class),
    BaseLatency,
    WindowNow,
    WriteCostNow,
    PollersNow,
    LeasesNow,
}

const fn setting(name: &'static CStr, knob: Knob) -> Entry<Configuration> {
    (name, Access::ReadWrite, File::Setting(knob))
}

const FILES: [Entry<Configuration>; 16] = [
    setting(c"policy", Knob::Policy),
    setting(c"urgent_levels", Knob::UrgentLevels),
    setting(c"window_kb", Knob::Window),
    setting(c"write_cost", Knob::WriteCost),
    setting(c"enforcement", Knob::Enforcement),
    setting(c"completion", Knob::Completion),
    setting(c"pollers", Knob::Pollers),
    (c"cgroups", Access::ReadWrite, File::Cgroups),
    (c"groups_now", Access::Read, File::GroupsNow),
    (c"direct_access", Access::ReadWrite, File::DirectAccess),
    (c"direct_users", Access::ReadWrite, File::DirectUsers),
    (c"base_latency_now_us", Access::Read, File::BaseLatency),
    (c"window_now_kb", Access::Read, File::WindowNow),
    (c"write_cost_now", Access::Read, File::WriteCostNow),
    (c"pollers_now", Access::Read, File::PollersNow),
    (c"leases_now", Access::Read, File::LeasesNow),
];

const CLASSES: [(&CStr, Class); 4] = [
    (c"urgent", Class::Urgent),
    (c"high", Class::High),
    (c"medium", Class::Medium),
    (c"low", Class::Low),
];

fn class_files(class: Class) -> impl Iterator<Item = Entry<Configuration>> {
    let files = [
        (class != Class::Urgent).then_some(setting(c"weight", Knob::Weight(class))),
        (class != Class::Low).then_some(setting(c"latency_target_us", Knob::LatencyTarget(class))),
        Some(setting(c"max_bps", Knob::MaxBps(class))),
        Some(setting(c"max_iops", Knob::MaxIops(class))),
        Some((c"stat", Access::Read, File::Stat(class))),
    ];
    files.into_iter().flatten()
}

/// Creates `qos/` below `parent`.
pub(crate) fn directory(
    parent: &Device,
    configuration: Arc<Configuration>,
) -> Result<Directory<Configuration>> {
    let mut directory = Directory::new(parent, c"qos", configuration)?;
    directory.add(None, FILES)?;
    for (name, class) in CLASSES {
        directory.add(Some(name), class_files(class))?;
    }
    Ok(directory)
}

fn write_stat(io: &IoPath, class: Class, out: &mut dyn Write) -> Result {
    let done = io.queues().counters(&[class]);
    let scheduler = io.scheduler().stats(class);
    let fields = [
        done.reads.requests,
        done.reads.sectors,
        done.writes.requests,
        done.writes.sectors,
        done.others.requests,
        done.in_drive,
        scheduler.held,
        scheduler.waited,
        scheduler.wait_ns / 1000,
        scheduler.scheduled,
        scheduler.drive_ns / 1000,
        scheduler.over_target,
    ];
    fields
        .iter()
        .try_for_each(|field| write!(out, "{field} "))?;
    Ok(writeln!(out, "{}", scheduler.target_unmet)?)
}

fn write_groups(stats: TreeStats, out: &mut dyn Write) -> fmt::Result {
    let TreeStats {
        serial,
        rules,
        branches,
        crowded,
        floors_percent,
        targets_unmet,
    } = stats;
    writeln!(
        out,
        "{serial} {rules} {branches} {crowded} {floors_percent} {targets_unmet}"
    )
}

fn write_users(users: &[u32], out: &mut dyn Write) -> fmt::Result {
    let mut separator = "";
    for user in users {
        write!(out, "{separator}{user}")?;
        separator = " ";
    }
    writeln!(out)
}

fn parse_users(text: &str) -> Result<KVec<u32>> {
    let mut users = KVec::new();
    let words = text.split(|c: char| c == ',' || c.is_ascii_whitespace());
    for word in words.filter(|word| !word.is_empty()) {
        users.push(word.parse().map_err(|_| EINVAL)?, GFP_KERNEL)?;
    }
    if users.len() > MOST_USERS {
        return Err(EINVAL);
    }
    Ok(users)
}

impl Provider for Configuration {
    type Key = File;

    fn lock_class() -> Pin<&'static kernel::sync::LockClassKey> {
        kernel::static_lock_class!()
    }

    fn show(&self, file: File, out: &mut dyn Write) -> Result {
        let (io, direct) = (self.controller().io(), self.controller().direct());
        let (scheduler, pollers) = (io.scheduler(), io.queues().pollers());
        Ok(match file {
            File::Setting(knob) => scheduler.settings().show(knob, out),
            File::Cgroups => return io.classifier().show_rules(out),
            File::GroupsNow => write_groups(scheduler.tree_stats(), out),
            File::DirectAccess => writeln!(out, "{}", u8::from(direct.are_enabled())),
            File::DirectUsers => direct.with_users(|users| write_users(users, out)),
            File::Stat(class) => return write_stat(io, class, out),
            File::BaseLatency => writeln!(out, "{}", meter::base_latency(scheduler).div_ceil(1000)),
            File::WindowNow => writeln!(out, "{}", scheduler.window_bytes().div_ceil(1024)),
            File::WriteCostNow => writeln!(out, "{}", scheduler.write_cost_percent()),
            File::LeasesNow => writeln!(out, "0"),
            File::PollersNow if pollers.are_enabled() => writeln!(out, "{}", pollers.active()),
            File::PollersNow => writeln!(out, "0"),
        }?)
    }

    fn store(&self, file: File, text: &str) -> Result {
        match file {
            File::Setting(knob) => {
                self.change(|settings| settings.store(knob, text).map_err(|_| EINVAL))
            }
            File::Cgroups => self.change_cgroup_rules(text),
            File::DirectAccess => parse_switch(text).map(|enabled| self.set_direct_access(enabled)),
            File::DirectUsers => self.set_direct_users(&parse_users(text)?),
            _ => Err(EPERM),
        }
    }
}
