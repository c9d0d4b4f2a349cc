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
        let hardware = &admin.hardware;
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
        let hardware = &admin.hardware;
        let (submissions, completions) = (
            view.show_pages(&self.submissions)?,
            view.show_pages(&self.completions)?,
        );
        let (tail, tail_shadow) =
            hardware.show_doorbell(view, place.first_lane, Doorbell::SubmissionTail)?;
        let (head, head_shadow) =
            hardware.show_doorbell(view, place.completion_queue, Doorbell::CompletionHead)?;
        Ok([
            submissions,
            completions,
            tail,
            head,
            tail_shadow,
            head_shadow,
        ])
    }

    /// The commands that create the queues.
    pub(crate) fn creation(&self, place: Place, priority: Priority) -> [Command; 2] {
        let (id, ring) = (place.completion_queue, self.submissions.address());
        [
            Command::create_completion_queue(id, self.completions.address(), self.entries, None),
            Command::create_submission_queue(place.first_lane, ring, self.entries, id, priority),
        ]
    }
}

impl Admin {
    /// After an error, the drive may have either queue until it is reset.
    pub(crate) fn create_queues(&self, commands: impl IntoIterator<Item = Command>) -> Result {
        let mut commands = commands.into_iter();
        commands.try_for_each(|command| self.require(Sender::Owner, command, Data::None).map(drop))
    }
}
