// SPDX-License-Identifier: GPL-2.0

//! The drive's temperature, for hwmon.

use crate::{
    abstractions::{
        hwmon::Sensor,
        sysfs::{Access, DeviceFiles, Entry, Provider},
    },
    ctrl::controller::Controller,
    nvme::{admin::Sender, query},
};
use core::fmt::Write;
use kernel::{device::Device, prelude::*, sync::Arc};

/// Adds a sensor below `parent`.
pub(crate) fn sensor(parent: &Device, controller: Arc<Controller>) -> Result<Sensor> {
    let thermometer = Arc::new(Thermometer(controller), GFP_KERNEL)?;
    Sensor::new(
        parent,
        c"nvme",
        DeviceFiles::new(&thermometer, thermometer.files())?,
    )
}

struct Thermometer(Arc<Controller>);

/// A file of a [`Thermometer`].
#[derive(Clone, Copy)]
enum Reading {
    Label,
    Now,
    Alarm,
    Threshold(u16),
}

impl Thermometer {
    fn files(&self) -> impl Iterator<Item = Entry<Self>> {
        let identity = &self.0.info().identity;
        let files = [
            (c"temp1_label", Reading::Label),
            (c"temp1_input", Reading::Now),
            (c"temp1_alarm", Reading::Alarm),
            (c"temp1_max", Reading::Threshold(identity.warning_kelvin)),
            (c"temp1_crit", Reading::Threshold(identity.critical_kelvin)),
        ];
        let known = files
            .into_iter()
            .filter(|(_, reading)| !matches!(reading, Reading::Threshold(0)));
        known.map(|(name, reading)| (name, Access::Read, reading))
    }
}

impl Provider for Thermometer {
    type Key = Reading;

    fn lock_class() -> Pin<&'static kernel::sync::LockClassKey> {
        kernel::static_lock_class!()
    }

    fn show(&self, reading: Reading, out: &mut dyn Write) -> Result {
        let smart = || query::smart(self.0.admin(), Sender::Client);
        let millicelsius = |kelvin: u16| i32::from(kelvin) * 1000 - 273_150;
        Ok(match reading {
            Reading::Label => writeln!(out, "Composite"),
            Reading::Now => writeln!(out, "{}", millicelsius(smart()?.kelvin)),
            Reading::Alarm => writeln!(out, "{}", u8::from(smart()?.temperature_alarm())),
            Reading::Threshold(kelvin) => writeln!(out, "{}", millicelsius(kelvin)),
        }?)
    }
}
