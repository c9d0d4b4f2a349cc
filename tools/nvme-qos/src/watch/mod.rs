// SPDX-License-Identifier: GPL-2.0

//! Who uses a drive: from the driver's counts to figures, a screen and Prometheus text.

pub mod figures;
mod meter;
pub mod prometheus;
pub mod screen;

use crate::{
    cgroup::{self, Cgroup},
    drive::Drive,
    host::{self, Host},
    mapper::Device,
    tuning,
};
use anyhow::Result;
use figures::{Figures, Who};
use meter::Meter;
use qos_core::{Class, Owner, PerClass};
use std::{cell::LazyCell, time::Duration};

/// Parses `--interval`.
pub fn interval(text: &str) -> Result<Duration> {
    let interval = crate::units::time(text)?;
    let range = Duration::from_millis(100)..=Duration::from_secs(120);
    anyhow::ensure!(range.contains(&interval), "it takes 100ms to 120s");
    Ok(interval)
}

/// Watches one drive. The driver counts for as long as this is asked now and then.
pub struct Watcher {
    drive: Drive,
    meter: Meter,
}

impl Watcher {
    /// One for the drive that is named, or else for each of ours.
    pub fn start(host: &Host, drive: Option<&str>, interval: Duration) -> Result<Vec<Self>> {
        let duration = 2 * interval + Duration::from_secs(2);
        let watch = |drive: Drive| {
            Ok(Self {
                meter: Meter::start(host, &drive, duration)?,
                drive,
            })
        };
        Drive::select(host, drive)?.into_iter().map(watch).collect()
    }

    /// What has happened on each drive since the last call.
    pub fn sample(host: &Host, watchers: &mut [Self]) -> Result<Vec<Figures>> {
        let cgroups = LazyCell::new(|| cgroup::names(host));
        let identify = |owner| match owner {
            Owner::Process(pid) => Who {
                name: host::read(host.path(format!("/proc/{pid}/comm")))
                    .unwrap_or("(ended)".into()),
                pid: Some(pid),
                cgroup: Cgroup::of_process(host, pid).ok().map(|group| group.name),
            },
            Owner::Volume(id) => Who {
                name: Device::at(host, &format!("dm-{id}"))
                    .map_or(format!("(volume {id})"), |volume| volume.name),
                pid: None,
                cgroup: None,
            },
            Owner::Cgroup(id) => Who {
                name: "(kernel)".into(),
                pid: None,
                cgroup: Some(
                    cgroups
                        .get(&id)
                        .cloned()
                        .unwrap_or_else(|| format!("#{id}")),
                ),
            },
        };
        let sample = |Self { drive, meter }: &mut Self| {
            let mut counters = PerClass::default();
            for class in Class::ALL {
                counters[class] = tuning::read_counters(drive, class)?;
            }
            let state = figures::State {
                drive: drive.name.clone(),
                identity: drive.identity.clone(),
                settings: tuning::read(drive)?,
                window_bytes: tuning::read_number(drive, "window_now_kb")?.saturating_mul(1024),
                write_cost: tuning::read_number(drive, "write_cost_now")? as f64 / 100.0,
                counters,
            };
            Ok(Figures::new(state, &meter.read()?, identify))
        };
        watchers.iter_mut().map(sample).collect()
    }
}
