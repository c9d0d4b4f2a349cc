// SPDX-License-Identifier: GPL-2.0

//! Telling failing media from a failing link or controller.

use crate::{
    abstractions::chardev,
    io::path::IoPath,
    nvme::{
        admin::{Admin, Sender},
        query,
        spec::log::{Page, Smart},
    },
    qos::Class,
};
use kernel::{
    device::Device,
    prelude::*,
    sync::{
        aref::ARef,
        atomic::{Atomic, Relaxed},
        Arc, SetOnce,
    },
};

/// Why a controller has to be reset.
pub(super) type ResetReason = &'static str;

/// What is known of a drive, from good to bad. It only ever gets worse.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Grade {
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

const GRADES: [&str; 6] = [
    "good",
    "recovered",
    "warning",
    "media-errors",
    "failed",
    "lost",
];

const UNKNOWN: u64 = u64::MAX;

/// The health of one drive. It is judged only while the state machine is locked.
pub(crate) struct Health {
    admin: Arc<Admin>,
    io: Arc<IoPath>,
    /// Where changes are announced.
    announcer: SetOnce<ARef<Device>>,
    grade: Atomic<u32>,
    /// SMART's count when it was last read.
    media_errors: Atomic<u64>,
    /// How many requests had succeeded when errors were last looked into.
    successes: Atomic<u64>,
    /// And how many at the latest reset for errors. Another is no use until one more has.
    successes_at_reset: Atomic<u64>,
}

impl Health {
    pub(super) fn new(admin: Arc<Admin>, io: Arc<IoPath>) -> Self {
        Self {
            admin,
            io,
            announcer: SetOnce::new(),
            grade: Atomic::new(Grade::Good as u32),
            media_errors: Atomic::new(UNKNOWN),
            successes: Atomic::new(UNKNOWN),
            successes_at_reset: Atomic::new(UNKNOWN),
        }
    }

    /// Has `device` send a uevent for each change from now on.
    pub(crate) fn announce_on(&self, device: &Device) {
        self.announcer.populate(device.into());
    }

    pub(crate) fn name(&self) -> &'static str {
        GRADES.get(self.grade.load(Relaxed) as usize).unwrap_or(&"")
    }

    fn device(&self) -> &Device {
        self.admin.hardware().device()
    }

    /// The controller has stopped, so whatever it did is past.
    pub(super) fn forget_errors(&self) {
        self.successes.store(UNKNOWN, Relaxed);
        self.io.errors().trust_controller();
    }

    fn declare(&self, grade: Grade) {
        if self.grade.load(Relaxed) >= grade as u32 {
            return;
        }
        self.grade.store(grade as u32, Relaxed);
        let name = self.name();
        dev_warn!(self.device(), "health: {name}\n");
        if let Some(announcer) = self.announcer.as_ref() {
            // The grade is in sysfs even if there is no memory for the event.
            let _ = chardev::send_uevent(announcer, fmt!("NVME_QOS_HEALTH={name}"));
        }
    }

    pub(super) fn declare_recovered(&self) {
        // The errors from before the reset must not cause another.
        self.io.errors().take_report();
        self.declare(Grade::Recovered);
    }

    pub(super) fn declare_lost(&self) {
        self.declare(Grade::Lost);
    }

    /// Reads SMART, acts on it, and returns whether it puts the blame on the media.
    fn read_smart(&self) -> Result<bool> {
        let Some(data) = query::log(&self.admin, Sender::Owner, Page::SMART)? else {
            return Ok(false);
        };
        let smart = Smart::parse(&data);
        let has_new_errors =
            smart.media_errors > self.media_errors.xchg(smart.media_errors, Relaxed);
        let was_read_only = self.io.errors().set_read_only(smart.has_failed());
        if smart.has_failed() {
            if !was_read_only && self.io.errors().refuses_writes() {
                dev_err!(
                    self.device(),
                    "the drive reports itself read-only; refusing writes\n"
                );
            }
            self.declare(Grade::Failed);
        } else if has_new_errors {
            self.declare(Grade::MediaErrors);
        } else if smart.warnings != 0 {
            self.declare(Grade::Warning);
        }
        Ok(has_new_errors || smart.has_failed())
    }

    /// Reads SMART and acts on it.
    pub(super) fn examine(&self) -> Result {
        self.read_smart().map(drop)
    }

    /// Looks into the reported errors, and returns why if they call for a reset.
    pub(super) fn diagnose(&self, may_log: impl FnOnce() -> bool) -> Result<(), ResetReason> {
        let errors = self.io.errors();
        if errors.awaits_reset() {
            self.successes_at_reset
                .store(self.successes.load(Relaxed), Relaxed);
            return Err("commands keep failing though the media is sound");
        }
        let Some(report) = errors.take_report() else {
            return Ok(());
        };
        if may_log() {
            let code = report.latest_code;
            dev_warn!(self.device(), "a command failed with status {code:#05x}\n");
        }
        let is_media = self
            .read_smart()
            .map_err(|_| "it does not give its SMART log")?;
        if report.has_medium_error {
            self.declare(Grade::MediaErrors);
        }
        let done = self.io.queues().counters(&Class::ALL);
        let successes = [done.reads, done.writes, done.others]
            .iter()
            .fold(0, |sum: u64, kind| sum.wrapping_add(kind.requests));
        if self.successes.xchg(successes, Relaxed) != successes || is_media {
            errors.trust_controller();
        } else if report.is_spreading && successes != self.successes_at_reset.load(Relaxed) {
            errors.suspect_controller();
        }
        Ok(())
    }
}
