// SPDX-License-Identifier: GPL-2.0

//! Telling failing media from a failing link or controller.

use crate::{
    abstractions::{
        chardev,
        sysfs::{Access, Entry, Provider},
    },
    controller::Controller,
    nvme::{
        admin::Sender,
        spec::{
            log::{Page, Smart},
            status::{Fault, Status},
        },
    },
};
use core::{
    fmt::Write,
    sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed},
};
use kernel::{prelude::*, sync::Arc};

/// What is known of a drive, from good to bad. It only ever gets worse.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Good,
    /// The link or the controller has failed, and a reset has cured it.
    Recovered,
    /// SMART warns of something that does not endanger data yet.
    Warning,
    /// Blocks have gone bad since the drive was bound.
    MediaErrors,
    /// The drive reports itself failed.
    Failed,
    /// The driver has given up on it.
    Lost,
}

const VERDICTS: [&str; 6] = [
    "good",
    "recovered",
    "warning",
    "media-errors",
    "failed",
    "lost",
];

/// Flags of an error report, above the status of the latest error.
const REPORTED: u32 = 1 << 16;
const MEDIUM: u32 = 1 << 17;
/// A command has failed twice in a way that a reset may cure.
const SUSPECT_CONTROLLER: u32 = 1 << 18;

const UNKNOWN: u64 = u64::MAX;

/// The health of one drive. Only the holder of the lifecycle lock judges it.
pub(crate) struct Health {
    verdict: AtomicU32,
    isolated: AtomicBool,
    /// The errors that have not been looked into.
    report: AtomicU32,
    /// SMART's count when it was last read.
    media_errors: AtomicU64,
}

impl Health {
    pub(crate) fn new() -> Self {
        Self {
            verdict: AtomicU32::new(Verdict::Good as u32),
            isolated: AtomicBool::new(false),
            report: AtomicU32::new(0),
            media_errors: AtomicU64::new(UNKNOWN),
        }
    }

    pub(crate) fn name(&self) -> &'static str {
        VERDICTS
            .get(self.verdict.load(Relaxed) as usize)
            .unwrap_or(&"")
    }

    /// Whether writes are refused.
    #[inline]
    pub(crate) fn is_isolated(&self) -> bool {
        self.isolated.load(Relaxed)
    }

    /// Notes a failed command, whose request had been retried `retries` times. Works anywhere.
    pub(crate) fn report(&self, status: Status, retries: u8) {
        let kind = match status.fault() {
            Fault::Medium => MEDIUM,
            Fault::Controller | Fault::Path if retries != 0 => SUSPECT_CONTROLLER,
            _ => 0,
        };
        let _ = self.report.fetch_update(Relaxed, Relaxed, |old| {
            Some((old & !u32::from(u16::MAX)) | REPORTED | kind | u32::from(status.code()))
        });
    }

    pub(crate) fn has_report(&self) -> bool {
        self.report.load(Relaxed) != 0
    }
}

impl Controller {
    fn declare(&self, verdict: Verdict) {
        if self.health.verdict.load(Relaxed) >= verdict as u32 {
            return;
        }
        self.health.verdict.store(verdict as u32, Relaxed);
        let name = self.health.name();
        dev_warn!(self.device(), "health: {name}\n");
        if let Some(member) = self.member.as_ref() {
            // The verdict is in sysfs even if there is no memory for the event.
            let _ = chardev::announce(member, fmt!("NVME_QOS_HEALTH={name}"));
        }
    }

    pub(crate) fn declare_recovered(&self) {
        // The errors from before the reset must not cause another.
        self.health.report.store(0, Relaxed);
        self.declare(Verdict::Recovered);
    }

    pub(crate) fn declare_lost(&self) {
        self.declare(Verdict::Lost);
    }

    /// Reads SMART, acts on it, and returns whether it puts the blame on the media.
    fn consult_smart(&self, sender: Sender) -> Result<bool> {
        let Some(data) = self.admin.log(sender, Page::SMART)? else {
            return Ok(false);
        };
        let smart = Smart::parse(&data);
        let has_new_errors =
            smart.media_errors > self.health.media_errors.swap(smart.media_errors, Relaxed);
        if smart.has_failed() {
            let isolate = crate::module_parameters::isolate_failed.value();
            if isolate && !self.health.isolated.swap(true, Relaxed) {
                dev_err!(
                    self.device(),
                    "the drive reports itself failed; refusing writes\n"
                );
            }
            self.declare(Verdict::Failed);
        } else if has_new_errors {
            self.declare(Verdict::MediaErrors);
        } else if smart.warnings != 0 {
            self.declare(Verdict::Warning);
        }
        Ok(has_new_errors || smart.has_failed())
    }

    /// Reads SMART and acts on it.
    pub(crate) fn examine(&self, sender: Sender) -> Result {
        self.consult_smart(sender).map(drop)
    }

    /// Looks into the reported errors, and returns why if they call for a reset.
    pub(crate) fn diagnose(&self, may_log: impl FnOnce() -> bool) -> Result<(), &'static str> {
        let report = self.health.report.swap(0, Relaxed);
        if report == 0 {
            return Ok(());
        }
        if may_log() {
            dev_warn!(
                self.device(),
                "a command failed with status {:#05x}\n",
                report as u16
            );
        }
        let is_media = self
            .consult_smart(Sender::Owner)
            .map_err(|_| "it does not give its SMART log")?;
        if report & MEDIUM != 0 {
            self.declare(Verdict::MediaErrors);
        }
        match report & SUSPECT_CONTROLLER != 0 && !is_media {
            true => Err("commands keep failing though the media is sound"),
            false => Ok(()),
        }
    }
}

/// The drive's temperature, for hwmon.
pub(crate) struct Thermometer(pub(crate) Arc<Controller>);

/// A file of a [`Thermometer`].
#[derive(Clone, Copy)]
pub(crate) enum Reading {
    Label,
    Now,
    Alarm,
    Threshold(u16),
}

impl Thermometer {
    pub(crate) fn files(&self) -> impl Iterator<Item = Entry<Self>> {
        let identity = &self.0.facts.identity;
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
        let smart = || self.0.admin.smart(Sender::Client);
        let millicelsius = |kelvin: u16| i32::from(kelvin) * 1000 - 273_150;
        Ok(match reading {
            Reading::Label => writeln!(out, "Composite"),
            Reading::Now => writeln!(out, "{}", millicelsius(smart()?.kelvin)),
            Reading::Alarm => writeln!(out, "{}", u8::from(smart()?.temperature_alarm())),
            Reading::Threshold(kelvin) => writeln!(out, "{}", millicelsius(kelvin)),
        }?)
    }
}
