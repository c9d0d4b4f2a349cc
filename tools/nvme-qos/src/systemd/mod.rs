// SPDX-License-Identifier: GPL-2.0

//! Units, where systemd owns the cgroup tree.

mod mistakes;
mod properties;

use crate::host::{self, Host};
use anyhow::{bail, ensure, Result};
use properties::Properties;
use qos_core::Class;
use std::{ffi::OsString, path::PathBuf, process::Command};

/// They turn on the controllers that writeback needs.
const ACCOUNTING: [&str; 2] = ["IOAccounting=yes", "MemoryAccounting=yes"];

const DROP_IN: &str = "50-nvme-qos.conf";

/// The longest name that systemd takes.
const LONGEST_NAME: usize = 255;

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

/// Turns on the controllers for a unit that runs, until the next boot.
pub fn enable_accounting(host: &Host, unit: &str) -> Result<()> {
    let arguments = [&["set-property", "--runtime", "--", unit][..], &ACCOUNTING].concat();
    host.run("systemctl", &arguments).map(drop)
}

/// A unit that systemd knows.
pub struct Unit {
    pub name: String,
    /// Its cgroup, while it runs.
    pub cgroup: Option<String>,
    properties: Properties,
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
        ensure!(
            is_plain(name, ":@\\") && name.len() <= LONGEST_NAME,
            "'{name}' is not the name of a unit"
        );
        if name.ends_with('@') || name.ends_with("@.service") {
            let instead = mistakes::instead_of_template(host, name);
            bail!("{name} is a template, and only its instances run; {instead}");
        }
        let found = Properties::of(host, name)?.pop();
        let Some(properties) = found.filter(|unit| unit.get("LoadState") == Some("loaded")) else {
            let instead = mistakes::instead_of_unknown(host, name);
            bail!("systemd has no unit '{name}'; {instead}");
        };
        Ok(Self {
            name: properties.id().into(),
            cgroup: properties.get("ControlGroup").map(String::from),
            properties,
        })
    }

    /// Fails if a class for it would probably reach no process. Returns a warning if it may not.
    pub fn check_meant(&self, host: &Host) -> Result<Option<String>> {
        mistakes::check(host, &self.properties)
    }

    pub fn is_service(&self) -> bool {
        self.name.ends_with(".service")
    }

    fn drop_in(&self, host: &Host, persistent: bool) -> PathBuf {
        let top = if persistent { "/etc" } else { "/run" };
        host.path(format!("{top}/systemd/system/{}.d/{DROP_IN}", self.name))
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
