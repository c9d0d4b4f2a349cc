// SPDX-License-Identifier: GPL-2.0

//! Leaving an enabled controller to the next module, which then need not reset it.
//!
//! The admin rings and the shadow doorbells are in pages that outlive the module. All else has been
//! taken back by then, and the function is no bus master until the next module has checked its
//! registers.

use super::{
    admin::{Admin, Data, Position, Sender},
    info::Granted,
    spec::command::{Command, Feature},
};
use crate::abstractions::preserved::Note;
use kernel::prelude::*;

/// Changes whenever the note or the use of the pages does. A module that finds another resets.
const FORMAT: u32 = 1;
/// Longer than any drive takes to wake, and no longer than many take to reset.
const FIRST_ANSWER_MS: u32 = 1000;

/// What the next module cannot read from the controller.
#[derive(Clone, Copy)]
pub(crate) struct PreservedState {
    queue: Position,
    pub(crate) granted: Granted,
    pub(crate) uses_shadows: bool,
}

impl PreservedState {
    fn to_note(self) -> Note {
        let Self { queue, granted, .. } = self;
        let words = [
            FORMAT,
            queue.tail.into(),
            queue.head.into(),
            queue.phase.into(),
            queue.awaits_event.into(),
            granted.submission_queues.into(),
            granted.completion_queues.into(),
            self.uses_shadows.into(),
        ];
        core::array::from_fn(|index| words.get(index).copied().unwrap_or(0))
    }

    fn from_note(note: Note) -> Option<Self> {
        let [FORMAT, tail, head, phase, event, submission, completion, shadows, ..] = note else {
            return None;
        };
        Some(Self {
            queue: Position {
                tail: tail.try_into().ok()?,
                head: head.try_into().ok()?,
                phase: phase != 0,
                awaits_event: event != 0,
            },
            granted: Granted {
                submission_queues: submission.try_into().ok()?,
                completion_queues: completion.try_into().ok()?,
            },
            uses_shadows: shadows != 0,
        })
    }
}

/// Takes over the controller as it was left, if it is beyond doubt that it is still so.
pub(crate) fn restore(admin: &Admin) -> Option<PreservedState> {
    let state = PreservedState::from_note(admin.hardware().preserved().note()?)?;
    let is_sound = admin.resume(state.queue) && mute_events(admin, Some(FIRST_ANSWER_MS)).is_ok();
    if !is_sound {
        dev_info!(
            admin.hardware().device(),
            "the controller is not as it was handed over; resetting it\n"
        );
    }
    is_sound.then_some(state)
}

fn mute_events(admin: &Admin, timeout_ms: Option<u32>) -> Result {
    let command = Command::set_feature(Feature::AsyncEvents, 0);
    admin
        .execute(Sender::Owner, command, Data::None, timeout_ms)
        .map(drop)
}

/// Leaves a controller that has no I/O queue and no host memory to the next module.
pub(crate) fn preserve(admin: &Admin, granted: Granted) -> Result {
    let pages = admin.hardware().preserved().pages()?;
    // The completion of an event would be lost, which costs the next module a reset.
    mute_events(admin, None)?;
    let state = PreservedState {
        queue: admin.detach_idle().ok_or(EBUSY)?,
        granted,
        uses_shadows: admin.hardware().doorbells().uses_shadows(),
    };
    pages.leave(state.to_note());
    Ok(())
}
