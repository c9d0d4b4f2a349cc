// SPDX-License-Identifier: GPL-2.0

//! Units, where systemd owns the cgroup tree.

use crate::host::{self, Host};
use anyhow::{ensure, Context, Result};
use qos_core::Class;
use std::{ffi::OsString, path::PathBuf, process::Command};

/// They turn on the controllers that writeback needs.
const ACCOUNTING: [&str; 2] = ["IOAccounting=yes", "MemoryAccounting=yes"];

pub fn is_running(host: &Host) -> bool {
    host.path("/run/systemd/system").is_dir()
}

/// A command that runs `arguments` in a new scope, within the slice of `class`.
pub fn in_scope(host: &Host, class: Class, arguments: Vec<OsString>) -> Command {
    let mut command = host.command("systemd-run");
    command.args(["--scope", "--quiet", "--collect", "--expand-environment=no"]);
    command.args([
        "--description=nvme-qos run",
        &format!("--slice=nvme_qos-{}.slice", class.name()),
    ]);
    command.args(ACCOUNTING.map(|property| format!("--property={property}")));
    command.arg("--").args(arguments);
    command
}

/// A unit that systemd knows.
pub struct Unit {
    pub name: String,
    /// Its cgroup, while it runs.
    pub cgroup: Option<String>,
}

fn is_plain(text: &str, also: &str) -> bool {
    !text.is_empty()
        && text
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c) || also.contains(c))
}

impl Unit {
    pub fn find(host: &Host, name: &str) -> Result<Self> {
        ensure!(
            is_running(host),
            "systemd is not running; name a cgroup with --cgroup"
        );
        ensure!(is_plain(name, ":@\\"), "'{name}' is not the name of a unit");
        let shown = host.run(
            "systemctl",
            &["show", "--property=Id,LoadState,ControlGroup", "--", name],
        )?;
        let property = |key: &str| {
            let mut values = shown
                .lines()
                .filter_map(|line| line.strip_prefix(key)?.strip_prefix('='));
            values.find(|value| !value.is_empty()).map(String::from)
        };
        let id = property("Id").filter(|_| property("LoadState").as_deref() == Some("loaded"));
        Ok(Self {
            name: id.with_context(|| {
                format!("systemd has no unit '{name}'; see `systemctl list-units --all`")
            })?,
            cgroup: property("ControlGroup"),
        })
    }

    pub fn is_service(&self) -> bool {
        self.name.ends_with(".service")
    }

    pub fn enable_accounting(&self, host: &Host) -> Result<()> {
        let arguments = [
            &["set-property", "--runtime", "--", &self.name][..],
            &ACCOUNTING,
        ]
        .concat();
        host.run("systemctl", &arguments).map(drop)
    }

    fn drop_in(&self, host: &Host, persistent: bool) -> PathBuf {
        let top = if persistent { "/etc" } else { "/run" };
        host.path(format!(
            "{top}/systemd/system/{}.d/50-nvme-qos.conf",
            self.name
        ))
    }

    /// Has a service ask for `class` whenever it starts, as each start makes a new cgroup.
    pub fn set_class_at_start(
        &self,
        host: &Host,
        class: Option<Class>,
        persistent: bool,
    ) -> Result<()> {
        // The one in /etc would hide the one in /run.
        ensure!(
            persistent || class.is_none() || !self.drop_in(host, true).exists(),
            "{} has a class that lasts across boots; add --persist to change it",
            self.name
        );
        if let Some(class) = class {
            let program = std::env::current_exe()?.display().to_string();
            ensure!(
                is_plain(&program, "/+"),
                "systemd cannot run '{program}'; install nvme-qos under a plainer path"
            );
            let text = format!(
                "# Written by `nvme-qos assign`; `--class none` removes it.\n[Service]\n{}\n\
                 ExecStartPre=-+{program} assign --class {} --own-service\n",
                ACCOUNTING.join("\n"),
                class.name()
            );
            host::replace(&self.drop_in(host, persistent), &text)?;
        }
        for place in [false, true] {
            if class.is_none() || place != persistent {
                host::remove(&self.drop_in(host, place))?;
            }
        }
        host.run("systemctl", &["daemon-reload"]).map(drop)
    }
}
