// SPDX-License-Identifier: GPL-2.0

//! Which commands there are.

use super::command::Command;
use super::{
    abort, deallocate, doorbell_buffer, event_request, feature, flush, format, identify, log_page,
    queues, read_write, zones,
};
use ssd_model::Profile;

static ADMIN: &[&dyn Command] = &[
    &queues::DeleteSubmissionQueue,
    &queues::CreateSubmissionQueue,
    &log_page::GetLogPage(|| [ADMIN, IO]),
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

static IO: &[&dyn Command] = &[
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
