// SPDX-License-Identifier: GPL-2.0

//! The files in which one drive or disk can depart from its driver's parameters.

use super::{
    parameters::{self, Parameters, CORE},
    Remark,
};
use crate::{
    drive::{Drive, OURS},
    host::{self, Host},
};
use anyhow::{bail, Result};
use serde::{Deserialize, Serialize};
use std::path::PathBuf;

const TOLERANCE: &str = "power/pm_qos_latency_tolerance_us";
const ADMIN_TIMEOUT: &str = "admin_timeout";
const IO_TIMEOUT: &str = "queue/io_timeout";

#[derive(Clone, Serialize, Deserialize)]
struct Tunable {
    /// The namespace, for a file of a disk.
    nsid: Option<String>,
    file: String,
    value: String,
}

impl Tunable {
    /// The parameter that it starts from, and how many of its units make one of that.
    fn origin(&self) -> (&'static str, u32) {
        match self.file.as_str() {
            TOLERANCE => ("default_ps_max_latency_us", 1),
            ADMIN_TIMEOUT => ("admin_timeout", 1000),
            _ => ("io_timeout", 1000),
        }
    }

    fn path(&self, drive: &Drive) -> Option<PathBuf> {
        let Some(nsid) = &self.nsid else {
            return Some(drive.file(&self.file));
        };
        let disk = drive.disks.iter().find(|disk| disk.nsid == *nsid)?;
        Some(disk.directory.join(&self.file))
    }

    fn describe(&self, drive: &Drive) -> String {
        let mut disks = drive.disks.iter();
        let disk = disks.find(|disk| Some(&disk.nsid) == self.nsid.as_ref());
        let owner = disk.map_or(&drive.name, |disk| &disk.name);
        format!("{}={} for {owner}", self.file, self.value)
    }

    fn write(&self, drive: &Drive) -> Result<()> {
        let Some(path) = self.path(drive).filter(|path| path.exists()) else {
            bail!("it has no such file under this driver");
        };
        match host::read(&path)? == self.value {
            true => Ok(()),
            false => host::write(path, &self.value),
        }
    }
}

/// The values of one drive.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Tunables(Vec<Tunable>);

impl Tunables {
    pub(super) fn of(drive: &Drive) -> Self {
        let own = [TOLERANCE, ADMIN_TIMEOUT].map(|file| (None, file, drive.attribute(file)));
        let disks = drive.disks.iter().map(|disk| {
            let value = disk.attribute(IO_TIMEOUT);
            (Some(disk.nsid.clone()), IO_TIMEOUT, value)
        });
        let found = own.into_iter().chain(disks);
        let tunable = |(nsid, file, value): (_, &str, Option<_>)| {
            let (file, value) = (file.into(), value?);
            Some(Tunable { nsid, file, value })
        };
        Self(found.filter_map(tunable).collect())
    }

    /// Gives all of them back to a drive under the same driver. Returns a line for each failure.
    pub fn restore(&self, drive: &Drive) -> Vec<String> {
        let refusal = |tunable: &Tunable| {
            let error = tunable.write(drive).err()?;
            Some(format!("lost {}: {error:#}", tunable.describe(drive)))
        };
        self.0.iter().filter_map(refusal).collect()
    }

    /// Those that were set for this drive, given the value of each parameter that is known.
    fn particular(mut self, parameter: impl Fn(&str) -> Option<u64>) -> Self {
        self.0.retain(|tunable| {
            let (name, scale) = tunable.origin();
            // The kernel's own arithmetic wraps, as for the largest timeout.
            let usual = parameter(name).map(|value| (value as u32).wrapping_mul(scale));
            usual.is_some_and(|usual| usual.to_string() != tunable.value)
        });
        self
    }

    /// Those of a drive of ours that the next module would not take from its parameters.
    pub fn for_upgrade(host: &Host, drive: &Drive) -> Self {
        let shown = |name: &str| host::read(parameters::file(host, OURS, name)).ok();
        Self::of(drive).particular(|name| shown(name)?.parse().ok())
    }

    /// Gives a drive that has changed drivers those that were set for it in particular.
    pub(super) fn inherit(
        &self,
        parameters: &Parameters,
        drive: &Drive,
        remarks: &mut Vec<Remark>,
    ) {
        let is_ours = drive.is_under(OURS);
        let old_module = if is_ours { CORE } else { OURS };
        let particular = self
            .clone()
            .particular(|name| parameters.value(old_module, name));
        for tunable in particular.0 {
            let (what, (name, _)) = (tunable.describe(drive), tunable.origin());
            remarks.push(match parameters.explicit(name).filter(|_| is_ours) {
                Some(own) => Remark::overruled(&what, name, own),
                None => match tunable.write(drive) {
                    Ok(()) => Remark::inherited(&what),
                    Err(error) => Remark::not_inherited(&what, &error),
                },
            });
        }
    }
}
