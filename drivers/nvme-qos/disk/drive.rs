// SPDX-License-Identifier: GPL-2.0

//! A controller with its disks.

use super::{
    list::{DiskList, Interface},
    paused::Paused,
    skipped::Skipped,
};
use crate::{
    abstractions::block::{KeptDisk, TagSet},
    ctrl::{
        controller::{Controller, State},
        lifecycle::Lifecycle,
    },
    io::path::IoPath,
    nvme::spec::log::Effects,
    qos::Drain,
};
use kernel::{
    device::Device,
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};

/// What users reach through sysfs and ioctls. The I/O path needs none of this.
#[pin_data]
pub(crate) struct Drive {
    /// Held across I/O. No user's I/O command holds it.
    #[pin]
    disks: Mutex<DiskList>,
    paused: Arc<Paused>,
    skipped: Arc<Skipped>,
    tag_set: Arc<TagSet<IoPath>>,
    lifecycle: Arc<Lifecycle>,
}

impl Drive {
    pub(crate) fn new(
        lifecycle: Arc<Lifecycle>,
        tag_set: Arc<TagSet<IoPath>>,
        interface: Arc<dyn Interface>,
    ) -> Result<Arc<Self>> {
        let (paused, skipped) = (Paused::new()?, Skipped::new()?);
        let disks = DiskList::new(
            lifecycle.clone(),
            tag_set.clone(),
            interface,
            skipped.clone(),
            paused.clone(),
        );
        let init = pin_init!(Self {
            disks <- new_mutex!(disks),
            paused,
            skipped,
            tag_set,
            lifecycle,
        });
        Arc::pin_init(init, GFP_KERNEL)
    }

    pub(crate) fn lifecycle(&self) -> &Lifecycle {
        &self.lifecycle
    }

    pub(crate) fn controller(&self) -> &Controller {
        self.lifecycle.controller()
    }

    pub(crate) fn tag_set(&self) -> &TagSet<IoPath> {
        &self.tag_set
    }

    pub(crate) fn skipped(&self) -> &Skipped {
        &self.skipped
    }

    /// The disk of a controller that has exactly one.
    pub(crate) fn sole_disk(&self) -> Option<KeptDisk<IoPath>> {
        self.disks.lock().sole_disk()
    }

    /// Lets scans add disks below `parent`.
    pub(crate) fn open_disks(&self, parent: &Device) {
        self.disks.lock().open(parent);
    }

    /// Adds, changes and removes disks to match the namespaces.
    pub(crate) fn scan(&self) -> Result {
        self.disks.lock().scan()
    }

    /// As [`DiskList::change_namespaces`].
    pub(crate) fn change_namespaces<R>(
        &self,
        effects: Effects,
        target: u32,
        command: impl FnOnce() -> Result<R>,
    ) -> Result<R> {
        self.disks
            .lock()
            .change_namespaces(effects, target, command)
    }

    /// Runs `action` while no disk is added, changed or removed.
    pub(crate) fn without_changes<R>(&self, action: impl FnOnce() -> R) -> R {
        let _disks = self.disks.lock();
        action()
    }

    /// Runs `stop` once the disks have no requests, and keeps new ones out until
    /// [`Self::resume_disks`]. A request that had its tag would keep its CPU from going offline.
    pub(crate) fn pause_disks(&self, stop: impl FnOnce()) {
        // Requests then wait for the PCI core, which waits for the device's lock that is held here.
        let is_suspended = || self.controller().state() == State::Suspended;
        if is_suspended() {
            return stop();
        }
        let io = self.controller().io();
        io.drain(Drain::Pause, true);
        let disks = self.disks.lock();
        self.paused
            .begin(|frozen| disks.freeze(frozen, is_suspended));
        io.drain(Drain::Pause, false);
        stop();
    }

    pub(crate) fn resume_disks(&self) {
        self.paused.end();
    }

    /// Removes all disks for good, after writing back what can be.
    pub(crate) fn close_disks(&self) {
        self.resume_disks();
        self.disks.lock().close();
    }
}
