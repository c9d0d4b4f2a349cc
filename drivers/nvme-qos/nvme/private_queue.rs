// SPDX-License-Identifier: GPL-2.0

//! A pair of queues that a process drives by itself.

use super::{
    admin::{Admin, Data, Sender},
    doorbell::Doorbell,
    spec::{
        command::{Command, Priority},
        layout::Place,
    },
};
use crate::abstractions::{pages::Pages, view::View};
use kernel::{prelude::*, sync::Arc};

/// The submission ring is contiguous, and 64 KiB can usually be had.
const MOST_ENTRIES: u16 = 1024;

/// The rings, which must outlive the queues in the drive.
pub(crate) struct PrivateRings {
    pub(crate) entries: u16,
    submissions: Arc<Pages>,
    completions: Arc<Pages>,
}

impl PrivateRings {
    /// Rings of up to `wanted` entries.
    pub(crate) fn new(admin: &Admin, wanted: u16) -> Result<Self> {
        let hardware = admin.hardware();
        let entries = wanted.min(MOST_ENTRIES).min(hardware.max_entries());
        let ring = |entry_bytes: usize| -> Result<_> {
            let pages = Pages::new(hardware.device(), usize::from(entries) * entry_bytes)?;
            Ok(Arc::new(pages, GFP_KERNEL)?)
        };
        Ok(Self {
            entries,
            submissions: ring(64)?,
            completions: ring(16)?,
        })
    }

    /// Adds all that the queues at `place` need to `view`. Returns the offsets of the two rings,
    /// their doorbells and those doorbells' shadows, which are 0 if there are none.
    pub(crate) fn show(&self, admin: &Admin, place: Place, view: &View) -> Result<[usize; 6]> {
        let (doorbells, preserved) = (admin.hardware().doorbells(), admin.hardware().preserved());
        let (submissions, completions) = (
            view.show_pages(&self.submissions)?,
            view.show_pages(&self.completions)?,
        );
        let (tail, tail_shadow) =
            doorbells.show(view, preserved, place.first_lane, Doorbell::SubmissionTail)?;
        let (head, head_shadow) = doorbells.show(
            view,
            preserved,
            place.completion_queue,
            Doorbell::CompletionHead,
        )?;
        Ok([
            submissions,
            completions,
            tail,
            head,
            tail_shadow,
            head_shadow,
        ])
    }

    /// Creates the queues. After an error, the drive may have either until it is reset.
    pub(crate) fn create(&self, admin: &Admin, place: Place, priority: Priority) -> Result {
        let (id, ring) = (place.completion_queue, self.submissions.address());
        let commands = [
            Command::create_completion_queue(id, self.completions.address(), self.entries, None),
            Command::create_submission_queue(place.first_lane, ring, self.entries, id, priority),
        ];
        let create = |command| admin.require(Sender::Owner, command, Data::None).map(drop);
        commands.into_iter().try_for_each(create)
    }
}
