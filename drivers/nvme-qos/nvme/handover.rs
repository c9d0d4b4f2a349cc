// SPDX-License-Identifier: GPL-2.0

//! Leaving an enabled controller to the next module, which then need not reset it.
//!
//! Only a reset makes a controller forget its admin rings and its shadow doorbells. They are
//! therefore in pages that outlive the module. All else has been taken back by then, and the
//! function is no bus master until the next module has checked its registers.

use super::{
    admin::{Admin, Data, Sender},
    hardware::Hardware,
    setup::Granted,
    spec::{
        command::{Command, Feature},
        PAGE_SIZE,
    },
};
use crate::abstractions::{
    coherent::Table,
    keepsake::{Keepsake, Note},
};
use kernel::{
    device::{Bound, Device},
    prelude::*,
    sync::Arc,
    transmute::{AsBytes, FromBytes},
};

/// Changes whenever the note or the use of the pages does. A module that finds another resets.
const FORMAT: u32 = 1;
/// Longer than any drive takes to wake, and no longer than many take to reset.
const FIRST_ANSWER_MS: u32 = 1000;

/// The pages that are kept.
#[derive(Clone, Copy)]
pub(super) enum KeptPage {
    Submissions,
    Completions,
    ShadowDoorbells,
    ShadowEvents,
}

impl KeptPage {
    /// Each has a page of the CPU's to itself, as a process with direct access maps the shadow
    /// doorbells, and must not get the admin rings with them.
    pub(super) fn offset(self) -> usize {
        self as usize * kernel::page::PAGE_SIZE
    }
}

/// Where an idle admin queue stands.
#[derive(Clone, Copy)]
pub(super) struct Standstill {
    pub(super) tail: u16,
    pub(super) head: u16,
    pub(super) phase: bool,
    pub(super) awaits_event: bool,
}

/// What the next module cannot read from the controller.
#[derive(Clone, Copy)]
pub(crate) struct Legacy {
    queue: Standstill,
    pub(crate) granted: Granted,
    pub(crate) uses_shadows: bool,
}

impl Legacy {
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
            queue: Standstill {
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

/// The kept pages, where the platform has coherent DMA, and what came with them.
pub(super) fn open(device: &Device<Bound>) -> Result<(Option<Arc<Keepsake>>, Option<Legacy>)> {
    let bytes = KeptPage::ShadowEvents.offset() + PAGE_SIZE as usize;
    match Keepsake::open(device, bytes) {
        Ok((kept, note)) => Ok((Some(kept), note.and_then(Legacy::from_note))),
        Err(error) if error == ENOTSUPP => Ok((None, None)),
        Err(error) => Err(error),
    }
}

impl Hardware {
    /// A table that the controller knows of until its next reset. It may hold old entries.
    pub(super) fn kept_table<W: AsBytes + FromBytes + Copy, const N: usize>(
        &self,
        device: &Device<Bound>,
        page: KeptPage,
        count: usize,
    ) -> Result<Table<W, N>> {
        match &self.kept {
            Some(kept) => Table::within(kept, page.offset(), count),
            None => Table::new(device, count),
        }
    }
}

impl Admin {
    /// Takes over the controller as it was left, if it is beyond doubt that it is still so.
    pub(crate) fn inherit(&self) -> Option<Legacy> {
        let legacy = self.hardware.legacy?;
        let is_sound = self.resume(legacy.queue) && self.mute_events(Some(FIRST_ANSWER_MS)).is_ok();
        if !is_sound {
            dev_info!(
                self.hardware.device(),
                "the controller is not as it was handed over; resetting it\n"
            );
        }
        is_sound.then_some(legacy)
    }

    fn mute_events(&self, timeout_ms: Option<u32>) -> Result {
        let command = Command::set_feature(Feature::AsyncEvents, 0);
        self.execute(Sender::Owner, command, Data::None, timeout_ms)
            .map(drop)
    }

    /// Leaves a controller that has no I/O queue and no host memory to the next module.
    pub(crate) fn bequeath(&self, granted: Granted) -> Result {
        let kept = self.hardware.kept.as_ref().ok_or(ENOTSUPP)?;
        // The completion of an event would be lost, which costs the next module a reset.
        self.mute_events(None)?;
        let legacy = Legacy {
            queue: self.stand_still().ok_or(EBUSY)?,
            granted,
            uses_shadows: self.hardware.uses_shadow_doorbells(),
        };
        kept.leave(legacy.to_note());
        Ok(())
    }
}
