// SPDX-License-Identifier: GPL-2.0

//! The namespaces that have no disk.

use crate::nvme::spec::namespace::Unusable;
use core::fmt::{self, Write};
use kernel::{
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};

/// Apart from the disks, so that a reader need not wait for a scan.
#[pin_data]
pub(crate) struct Skipped {
    /// Their ids, and why, unless an error was why.
    #[pin]
    list: Mutex<KVec<(u32, Option<Unusable>)>>,
}

impl Skipped {
    pub(super) fn new() -> Result<Arc<Self>> {
        Arc::pin_init(
            pin_init!(Self { list <- new_mutex!(KVec::new()) }),
            GFP_KERNEL,
        )
    }

    /// One that is listed already keeps its reason.
    pub(super) fn add(&self, id: u32, reason: Option<Unusable>) -> Result {
        let mut list = self.list.lock();
        if list.iter().all(|(other, _)| *other != id) {
            list.push((id, reason), GFP_KERNEL)?;
        }
        Ok(())
    }

    pub(super) fn retain(&self, keep: impl Fn(u32) -> bool) {
        self.list.lock().retain(|(id, _)| keep(*id));
    }

    /// Writes a line for each.
    pub(crate) fn show(&self, out: &mut dyn Write) -> fmt::Result {
        self.list.lock().iter().try_for_each(|entry| match entry {
            (id, Some(reason)) => writeln!(out, "{id} {reason}"),
            (id, None) => writeln!(out, "{id} it could not be set up"),
        })
    }
}
