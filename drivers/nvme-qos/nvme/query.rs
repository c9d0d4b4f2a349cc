// SPDX-License-Identifier: GPL-2.0

//! Asking a controller about itself and its namespaces.

use super::{
    admin::{Admin, Data, Sender, RETRY_PATIENCE_MS},
    spec::{
        command::{Command, Structure},
        controller::RangeLimits,
        log::{Page, Smart},
        namespace::{active_ids, Description, Names, Unusable},
        quirks::Quirks,
        status::{Fault, Status},
        PAGE_SIZE,
    },
};
use kernel::prelude::*;

/// The most namespaces that a controller gets disks for, and the highest id that is tried on one
/// that cannot list them.
const MAX_NAMESPACES: usize = 4096;

/// What an error that forbids a retry says, if it does not name the request as unsupported.
#[derive(Clone, Copy)]
enum Refusal {
    /// Drives say in many ways that they lack what is optional.
    Absence,
    Failure,
}

/// For data that a drive works without: one that keeps failing to give it does not have it.
fn optional(fetched: Result<Option<KVec<u8>>>) -> Result<Option<KVec<u8>>> {
    match fetched {
        Err(error) if error == EIO => Ok(None),
        fetched => fetched,
    }
}

/// The data that `command` returns, or `None` if the drive does not have it.
///
/// A passing failure must not be taken for an answer, as that could cost a namespace its disk.
/// So it is tried again, and is `EIO` in the end.
fn fetch(
    admin: &Admin,
    sender: Sender,
    command: Command,
    bytes: usize,
    refusal: Refusal,
) -> Result<Option<KVec<u8>>> {
    let mut data = KVec::from_elem(0, bytes, GFP_KERNEL)?;
    let patience_ms = |status: Status| match status.fault() {
        // Not ready yet.
        Fault::Target => admin.timeout_ms(),
        _ => RETRY_PATIENCE_MS,
    };
    let completion = admin.persist(sender, command, Data::FromDrive(&mut data), patience_ms)?;
    match (completion.status, refusal) {
        (status, _) if status.is_success() => Ok(Some(data)),
        (status, _) if status.fault() == Fault::Unsupported => Ok(None),
        (status, Refusal::Absence) if !status.may_retry() => Ok(None),
        _ => Err(EIO),
    }
}

fn identify(admin: &Admin, sender: Sender, what: Structure, id: u32) -> Result<Option<KVec<u8>>> {
    let command = Command::identify(what, id);
    fetch(admin, sender, command, PAGE_SIZE as usize, Refusal::Failure)
}

/// As [`identify`] for a structure that version 1.`minor` introduced. Older drives may
/// take the request for another.
fn identify_since(
    admin: &Admin,
    minor: u32,
    sender: Sender,
    what: Structure,
    id: u32,
) -> Result<Option<KVec<u8>>> {
    if !admin.hardware().is_at_least(1, minor)
        || admin.hardware().quirks().has(Quirks::IDENTIFY_CNS)
    {
        return Ok(None);
    }
    let command = Command::identify(what, id);
    fetch(admin, sender, command, PAGE_SIZE as usize, Refusal::Absence)
}

/// The Identify Controller structure.
pub(crate) fn identify_controller(admin: &Admin) -> Result<KVec<u8>> {
    identify(admin, Sender::Owner, Structure::Controller, 0)?.ok_or(EIO)
}

/// As [`identify_controller`] after a reset, when the disks depend on the answer. A drive
/// that is still recovering gets as long as for any command.
pub(crate) fn identify_controller_again(admin: &Admin) -> Result<KVec<u8>> {
    let mut data = KVec::from_elem(0, PAGE_SIZE as usize, GFP_KERNEL)?;
    let (command, buffer) = (
        Command::identify(Structure::Controller, 0),
        Data::FromDrive(&mut data),
    );
    let completion = admin.persist(Sender::Owner, command, buffer, |_| admin.timeout_ms())?;
    completion.status.is_success().then_some(data).ok_or(EIO)
}

pub(crate) fn range_limits(admin: &Admin) -> Result<RangeLimits> {
    let data = identify_since(admin, 2, Sender::Owner, Structure::CommandSetController, 0);
    Ok(RangeLimits::parse(&optional(data)?.unwrap_or_default()))
}

/// A log page, or `None` if the drive does not give it.
pub(crate) fn log(
    admin: &Admin,
    sender: Sender,
    Page(id, bytes): Page,
) -> Result<Option<KVec<u8>>> {
    let command = Command::get_log(id, bytes);
    optional(fetch(
        admin,
        sender,
        command,
        bytes.into(),
        Refusal::Absence,
    ))
}

pub(crate) fn smart(admin: &Admin, sender: Sender) -> Result<Smart> {
    Ok(Smart::parse(&log(admin, sender, Page::SMART)?.ok_or(EIO)?))
}

/// The ids that may be those of active namespaces, in rising order.
pub(crate) fn namespace_ids(admin: &Admin, last_namespace: u32) -> Result<KVec<u32>> {
    let mut ids = KVec::new();
    while ids.len() < MAX_NAMESPACES {
        let after = ids.last().copied().unwrap_or(0);
        let what = Structure::ActiveNamespaces;
        let Some(page) = identify_since(admin, 1, Sender::Client, what, after)? else {
            let untried = after.saturating_add(1)..=last_namespace.min(MAX_NAMESPACES as u32);
            untried
                .into_iter()
                .try_for_each(|id| ids.push(id, GFP_KERNEL))?;
            break;
        };
        let before = ids.len();
        active_ids(&page, after).try_for_each(|id| ids.push(id, GFP_KERNEL))?;
        if ids.len() - before < page.len() / size_of::<u32>() {
            break;
        }
    }
    Ok(ids)
}

/// A namespace that can be served, and the Identify structure that says so.
pub(crate) type Found = (Description, KVec<u8>);

/// What namespace `id` is, or why it cannot be served. A drive may refuse an id that is not in
/// use, but a refusal does not show that one which `has_disk` is gone.
pub(crate) fn describe(
    admin: &Admin,
    sender: Sender,
    id: u32,
    has_disk: bool,
) -> Result<Result<Found, Unusable>> {
    let data = match identify(admin, sender, Structure::Namespace, id)? {
        None if has_disk => return Err(EIO),
        data => data.unwrap_or_default(),
    };
    if let Err(Unusable::Inactive) = Description::parse(&data, &[]) {
        return Ok(Err(Unusable::Inactive));
    }

    let quirks = admin.hardware().quirks();
    let what = Structure::NamespaceDescriptors;
    let descriptors = if quirks.has(Quirks::NO_DESCRIPTORS) {
        None
    } else if admin.hardware().has_command_sets() {
        // Only the descriptors tell a zoned namespace from an ordinary one.
        Some(identify(admin, sender, what, id)?.ok_or(EIO)?)
    } else {
        identify_since(admin, 3, sender, what, id)?
    };
    let mut description = Description::parse(&data, &descriptors.unwrap_or_default());
    if let (Ok(description), true) = (&mut description, quirks.has(Quirks::BOGUS_NAMES)) {
        description.names = Names::default();
    }
    Ok(description.map(|description| (description, data)))
}
