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
    parameters,
    qos::Class,
};
use core::{
    fmt::Write,
    sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicU8, Ordering::Relaxed},
};
use kernel::{prelude::*, sync::Arc};

/// What is known of a drive, from good to bad. It only ever gets worse.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Good,
    /// The link or the controller has failed, and a reset has cured it.
    Recovered,
    /// SMART warns, but the drive still takes writes.
    Warning,
    /// Blocks have gone bad since the drive was bound.
    MediaErrors,
    /// The drive reports itself read-only.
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
/// A command has failed in a way that a reset may cure, at another sector than the one before.
const SPREADING: u32 = 1 << 18;

/// What the controller is thought of. One request that keeps failing says nothing about it.
const TRUSTED: u8 = 0;
/// Requests fail at several sectors, none succeeds, and the media is sound.
const SUSPECT: u8 = 1;
/// One of them has used up its retries, and waits for a reset.
const BLAMED: u8 = 2;

const UNKNOWN: u64 = u64::MAX;

/// The health of one drive. Only the holder of the lifecycle lock judges it.
pub(crate) struct Health {
    verdict: AtomicU32,
    read_only: AtomicBool,
    /// The errors that have not been looked into.
    report: AtomicU32,
    /// SMART's count when it was last read.
    media_errors: AtomicU64,
    /// Of the latest error that a reset may cure.
    sector: AtomicU64,
    /// How many requests had succeeded when errors were last looked into.
    successes: AtomicU64,
    /// And how many at the latest reset for errors. Another is no use until one more has.
    successes_at_reset: AtomicU64,
    suspicion: AtomicU8,
}

impl Health {
    pub(crate) fn new() -> Self {
        Self {
            verdict: AtomicU32::new(Verdict::Good as u32),
            read_only: AtomicBool::new(false),
            report: AtomicU32::new(0),
            media_errors: AtomicU64::new(UNKNOWN),
            sector: AtomicU64::new(UNKNOWN),
            successes: AtomicU64::new(UNKNOWN),
            successes_at_reset: AtomicU64::new(UNKNOWN),
            suspicion: AtomicU8::new(TRUSTED),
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
        self.read_only.load(Relaxed) && parameters::ISOLATE_FAILED.value()
    }

    /// Notes a failed command. Works anywhere.
    pub(crate) fn report(&self, status: Status, sector: u64) {
        let kind = match status.fault() {
            Fault::Medium => MEDIUM,
            _ if may_cure(status) && self.sector.swap(sector, Relaxed) != sector => SPREADING,
            _ => 0,
        };
        let _ = self.report.fetch_update(Relaxed, Relaxed, |old| {
            Some((old & !u32::from(u16::MAX)) | REPORTED | kind | u32::from(status.code()))
        });
    }

    pub(crate) fn has_report(&self) -> bool {
        self.report.load(Relaxed) != 0 || self.awaits_reset()
    }

    /// For a request that has used up its retries: calls for a reset if the controller is to blame,
    /// and says so. Works anywhere.
    pub(crate) fn blame_controller(&self, status: Status) -> bool {
        let blame = |suspicion| (suspicion != TRUSTED).then_some(BLAMED);
        may_cure(status) && self.suspicion.fetch_update(Relaxed, Relaxed, blame).is_ok()
    }

    pub(crate) fn awaits_reset(&self) -> bool {
        self.suspicion.load(Relaxed) == BLAMED
    }

    /// The controller has stopped, so whatever it did is past.
    pub(crate) fn forget_errors(&self) {
        self.successes.store(UNKNOWN, Relaxed);
        self.suspicion.store(TRUSTED, Relaxed);
    }
}

/// Whether a reset may make an error go away.
fn may_cure(status: Status) -> bool {
    status.may_retry() && matches!(status.fault(), Fault::Controller | Fault::Path)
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
        let was_read_only = self.health.read_only.swap(smart.has_failed(), Relaxed);
        if smart.has_failed() {
            if !was_read_only && self.health.is_isolated() {
                dev_err!(
                    self.device(),
                    "the drive reports itself read-only; refusing writes\n"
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
        let health = &self.health;
        if health.awaits_reset() {
            health
                .successes_at_reset
                .store(health.successes.load(Relaxed), Relaxed);
            return Err("commands keep failing though the media is sound");
        }
        let report = health.report.swap(0, Relaxed);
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
        let done = self.counters(&Class::ALL);
        let successes = [done.reads, done.writes, done.others]
            .iter()
            .fold(0, |sum: u64, kind| sum.wrapping_add(kind.requests));
        if health.successes.swap(successes, Relaxed) != successes || is_media {
            health.suspicion.store(TRUSTED, Relaxed);
        } else if report & SPREADING != 0 && successes != health.successes_at_reset.load(Relaxed) {
            health.suspicion.fetch_max(SUSPECT, Relaxed);
        }
        Ok(())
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
