// SPDX-License-Identifier: GPL-2.0

//! The commands. A new one is a file that implements [`Command`], and a line in a table here.

mod abort;
mod blocks;
mod deallocate;
mod doorbell_buffer;
mod event_request;
pub(crate) mod feature;
mod flush;
mod format;
mod identify;
mod identify_controller;
pub(crate) mod log_page;
mod queues;
mod read_write;
mod zones;

use crate::controller::Controller;
use crate::entry::Entry;
use crate::status::Failure;
use ssd_model::{Op, Profile};

pub(crate) const EVENT_REQUEST: u8 = 0x0c;

/// Bits of an entry in the commands supported and effects log.
const SUPPORTED: u32 = 1 << 0;
const CHANGES_DATA: u32 = 1 << 1;
const CHANGES_NAMESPACE: u32 = 1 << 2;

/// A command's opcode, its name in the trace and in faults, and its effects.
#[derive(Clone, Copy)]
pub(crate) struct Description(u8, &'static str, u32);

pub(crate) trait Command: Sync {
    fn describe(&self) -> Description;

    /// Does all that the command does, and says when it is to complete.
    fn execute(&self, controller: &mut Controller, entry: &Entry) -> Executed;

    fn is_offered(&self, _profile: &Profile) -> bool {
        true
    }

    /// Whether it transfers the blocks that dword 12 counts, which DRR charges it for.
    fn moves_blocks(&self) -> bool {
        false
    }

    fn name(&self) -> &'static str {
        self.describe().1
    }
}

const ADMIN: &[&dyn Command] = &[
    &queues::DeleteSubmissionQueue,
    &queues::CreateSubmissionQueue,
    &log_page::GetLogPage,
    &queues::DeleteCompletionQueue,
    &queues::CreateCompletionQueue,
    &identify::Identify,
    &abort::Abort,
    &feature::SetFeatures,
    &feature::GetFeatures,
    &event_request::EventRequest,
    &doorbell_buffer::DoorbellBufferConfig,
    &format::FormatNvm,
];

const IO: &[&dyn Command] = &[
    &read_write::Read,
    &read_write::Write,
    &flush::Flush,
    &deallocate::WriteZeroes,
    &deallocate::DatasetManagement,
    &zones::ZoneSend,
    &zones::ZoneReceive,
    &zones::ZoneAppend,
];

/// What `opcode` means on submission queue `queue` of this drive.
pub(crate) fn find(profile: &Profile, queue: u16, opcode: u8) -> Option<&'static dyn Command> {
    let table = if queue == 0 { ADMIN } else { IO };
    let command = table.iter().find(|command| command.describe().0 == opcode);
    command.copied().filter(|found| found.is_offered(profile))
}

pub(crate) fn names() -> impl Iterator<Item = &'static str> {
    IO.iter().chain(ADMIN).map(|command| command.name())
}

pub(crate) type Executed = Result<Outcome, Failure>;

/// The blocks that a command worked on.
#[derive(Clone, Copy)]
pub(crate) struct Extent {
    pub(crate) op: Op,
    pub(crate) block: u64,
    pub(crate) bytes: u64,
}

/// A command's success. By default it completes at once.
#[derive(Clone, Copy, Default)]
pub(crate) struct Outcome {
    /// Dwords 0 and 1 of the completion.
    pub(crate) result: u64,
    pub(crate) extent: Option<Extent>,
    /// `u64::MAX` holds the completion back until something else releases it.
    pub(crate) done_at: u64,
}

impl Outcome {
    pub(crate) fn with_result(result: impl Into<u64>) -> Self {
        Self {
            result: result.into(),
            ..Self::default()
        }
    }

    fn at(done_at: u64) -> Self {
        Self {
            done_at,
            ..Self::default()
        }
    }

    fn held() -> Self {
        Self::at(u64::MAX)
    }

    pub(crate) fn hold(&mut self) {
        self.done_at = u64::MAX;
    }

    pub(crate) fn is_held(&self) -> bool {
        self.done_at == u64::MAX
    }

    pub(crate) fn due(&self) -> Option<u64> {
        (!self.is_held()).then_some(self.done_at)
    }

    pub(crate) fn postpone(&mut self, now: u64, delay: u64) {
        self.done_at = self.done_at.max(now).saturating_add(delay);
    }
}
