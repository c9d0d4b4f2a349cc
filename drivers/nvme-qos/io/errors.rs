// SPDX-License-Identifier: GPL-2.0

//! Ending requests, retrying those that fail, and noting their errors for the watchdog.

use super::request::{fail, forget, requeue, Outcome, Request, RequestList};
use crate::{
    abstractions::{
        block::{Batch, Failure},
        clock,
        thread::Wakeup,
    },
    nvme::spec::status::{Fault, Status},
    parameters,
};
use kernel::sync::{
    atomic::{Atomic, Relaxed},
    Arc,
};

/// A failed request waits this much longer before each further try, so that its tries outlast a
/// short disturbance and leave the watchdog time to judge the controller.
const RETRY_STEP_MS: u32 = 100;

/// Flags of an error report, above the status of the latest error.
const REPORTED: u32 = 1 << 16;
const MEDIUM: u32 = 1 << 17;
/// A command has failed in a way that a reset may cure, at another sector than the one before.
const SPREADING: u32 = 1 << 18;

/// What the controller is thought of. One request that keeps failing says nothing about it.
const TRUSTED: u32 = 0;
/// Requests fail at several sectors, none succeeds, and the media is sound.
const SUSPECT: u32 = 1;
/// One of them has used up its retries, and waits for a reset.
const BLAMED: u32 = 2;

fn failure(status: Status) -> Failure {
    match status.fault() {
        Fault::Unsupported => Failure::NotSupported,
        Fault::NoSpace => Failure::NoSpace,
        Fault::Target => Failure::Target,
        Fault::Reservation => Failure::ReservationConflict,
        Fault::Medium | Fault::Denied => Failure::Medium,
        Fault::Protection => Failure::Protection,
        Fault::Path => Failure::Transport,
        Fault::Controller | Fault::Other => Failure::Io,
    }
}

/// Whether a reset may make an error go away.
fn may_cure(status: Status) -> bool {
    status.may_retry() && matches!(status.fault(), Fault::Controller | Fault::Path)
}

/// The errors since the watchdog last looked.
pub(crate) struct ErrorReport {
    pub(crate) latest_code: u16,
    pub(crate) has_medium_error: bool,
    /// Errors that a reset may cure have come at several sectors.
    pub(crate) is_spreading: bool,
}

/// What the I/O path knows of a drive's errors.
pub(crate) struct Errors {
    read_only: Atomic<bool>,
    /// The errors that have not been looked into.
    report: Atomic<u32>,
    /// Of the latest error that a reset may cure.
    sector: Atomic<u64>,
    suspicion: Atomic<u32>,
    watchdog: Arc<Wakeup>,
}

impl Errors {
    pub(super) fn new(watchdog: Arc<Wakeup>) -> Self {
        Self {
            read_only: Atomic::new(false),
            report: Atomic::new(0),
            sector: Atomic::new(u64::MAX),
            suspicion: Atomic::new(TRUSTED),
            watchdog,
        }
    }

    #[inline]
    pub(crate) fn refuses_writes(&self) -> bool {
        self.read_only.load(Relaxed) && parameters::ISOLATE_FAILED.value()
    }

    /// Notes what the drive says of itself, and returns what it said before.
    pub(crate) fn set_read_only(&self, read_only: bool) -> bool {
        self.read_only.xchg(read_only, Relaxed)
    }

    pub(crate) fn has_report(&self) -> bool {
        self.report.load(Relaxed) != 0 || self.awaits_reset()
    }

    pub(crate) fn take_report(&self) -> Option<ErrorReport> {
        let report = self.report.xchg(0, Relaxed);
        (report != 0).then_some(ErrorReport {
            latest_code: report as u16,
            has_medium_error: report & MEDIUM != 0,
            is_spreading: report & SPREADING != 0,
        })
    }

    pub(crate) fn trust_controller(&self) {
        self.suspicion.store(TRUSTED, Relaxed);
    }

    /// Has the next request that uses up its retries call for a reset.
    pub(crate) fn suspect_controller(&self) {
        let _ = self.suspicion.cmpxchg(TRUSTED, SUSPECT, Relaxed);
    }

    pub(crate) fn awaits_reset(&self) -> bool {
        self.suspicion.load(Relaxed) == BLAMED
    }

    fn report(&self, status: Status, sector: u64) {
        let kind = match status.fault() {
            Fault::Medium => MEDIUM,
            _ if may_cure(status) && self.sector.xchg(sector, Relaxed) != sector => SPREADING,
            _ => 0,
        };
        let added = |old| (old & !u32::from(u16::MAX)) | REPORTED | kind | u32::from(status.code());
        let mut old = self.report.load(Relaxed);
        while let Err(changed) = self.report.cmpxchg(old, added(old), Relaxed) {
            old = changed;
        }
    }

    /// For a request that has used up its retries: calls for a reset if the controller is to blame,
    /// and says so.
    fn blame_controller(&self, status: Status) -> bool {
        may_cure(status) && self.suspicion.cmpxchg(SUSPECT, BLAMED, Relaxed) != Err(TRUSTED)
    }

    /// Ends or retries `requests`, all of whose commands have ended.
    #[inline(always)]
    pub(super) fn end_requests(&self, requests: &mut RequestList, batch: &mut Batch) {
        requests.end_all(
            batch,
            |it| it.data().outcome == Outcome::Success.pack() && !it.data().classified,
            |request, batch| self.end_otherwise(request, batch),
        );
    }

    #[cold]
    #[inline(never)]
    fn end_otherwise(&self, mut request: Request, batch: &mut Batch) {
        match Outcome::unpack(request.data().outcome) {
            Outcome::Success => {
                forget(&mut request);
                request.succeed(batch);
            }
            Outcome::Busy => requeue(request),
            Outcome::Error(status) => self.retry_or_fail(request, status),
            Outcome::TimedOut => fail(request, Failure::Timeout),
            Outcome::Refused => fail(request, Failure::Io),
        }
    }

    #[cold]
    fn retry_or_fail(&self, mut request: Request, status: Status) {
        let retries = request.data().retries;
        self.report(status, request.sector());

        let most = parameters::MAX_RETRIES.value();
        // The mildest remedy comes first: a reset is for a request that would fail without one.
        let is_retried = status.may_retry()
            && !request.is_fail_fast()
            && (retries < most
                || retries == most && most != u8::MAX && self.blame_controller(status));
        self.watchdog.signal();
        if !is_retried {
            return fail(request, failure(status));
        }
        let data = request.data_mut();
        let delay_ms = RETRY_STEP_MS * u32::from(retries);
        (data.classified, data.retries) = (true, retries.saturating_add(1));
        data.retry_at = clock::jiffies().wrapping_add(clock::ms_to_jiffies(delay_ms));
        request.requeue(delay_ms);
    }
}
