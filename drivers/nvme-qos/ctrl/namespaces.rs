// SPDX-License-Identifier: GPL-2.0

//! The namespaces that have disks, which a reset has to find unchanged.

use crate::{
    io::namespace::Namespace,
    nvme::{
        admin::{Admin, Sender},
        query,
    },
};
use kernel::{
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};

#[pin_data]
pub(crate) struct Namespaces {
    /// Never held across I/O.
    #[pin]
    list: Mutex<KVec<Arc<Namespace>>>,
}

impl Namespaces {
    pub(super) fn new() -> impl PinInit<Self> {
        pin_init!(Self { list <- new_mutex!(KVec::new()) })
    }

    pub(crate) fn add(&self, namespace: Arc<Namespace>) -> Result {
        Ok(self.list.lock().push(namespace, GFP_KERNEL)?)
    }

    pub(crate) fn remove(&self, id: u32) {
        self.list.lock().retain(|namespace| namespace.id() != id);
    }

    /// Stops I/O to the namespaces that are no longer what their disks stand for. One that the
    /// drive will not describe is taken to be the same, unless it `may_have_changed`.
    pub(crate) fn verify(
        &self,
        admin: &Admin,
        sender: Sender,
        may_have_changed: impl Fn(u32) -> bool,
    ) -> Result {
        let mut known = KVec::new();
        known.extend_from_slice(&self.list.lock(), GFP_KERNEL)?;
        for namespace in known.iter().filter(|namespace| !namespace.is_stale()) {
            let is_same = match query::describe(admin, sender, namespace.id(), true) {
                Ok(found) => {
                    found.is_ok_and(|(found, _)| found.continues(&namespace.description()))
                }
                Err(error) if error == EIO => !may_have_changed(namespace.id()),
                Err(error) => return Err(error),
            };
            if !is_same {
                dev_warn!(
                    admin.hardware().device(),
                    "namespace {} is not what it was\n",
                    namespace.id()
                );
                namespace.mark_stale();
            }
        }
        Ok(())
    }
}
