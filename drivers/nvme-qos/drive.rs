// SPDX-License-Identifier: GPL-2.0

//! A controller with its disks, as users reach it through sysfs and ioctls.

use crate::{
    abstractions::{
        block::{Frozen, TagSet},
        chardev::{self, Class, CommandHooks, Ioctl},
        thread::Thread,
        uring::{self, BlockingCommands},
    },
    controller::Controller,
    nvme::spec::namespace::Unusable,
    pollers::Poller,
    scan::Disks,
};
use core::ops::Deref;
use kernel::{
    new_condvar, new_mutex,
    prelude::*,
    sync::{Arc, CondVar, Mutex},
};

/// A controller and what is built on it. The I/O path needs none of this.
#[pin_data]
pub(crate) struct Drive {
    #[pin]
    pub(crate) disks: Mutex<Disks>,
    /// The disks that a pause has frozen, with room for all. Only a pause waits under it.
    #[pin]
    pub(crate) paused: Mutex<KVec<Frozen<Controller>>>,
    /// The namespaces without a disk, and why, unless an error was why. Never held across I/O.
    #[pin]
    pub(crate) skipped: Mutex<KVec<(u32, Option<Unusable>)>>,
    /// Started when they are first wanted. Whoever changes a setting holds this lock.
    #[pin]
    pub(crate) poller_threads: Mutex<KVec<Thread<Poller>>>,
    pub(crate) tag_set: Arc<TagSet<Controller>>,
    pub(crate) controller: Arc<Controller>,
    pub(crate) handle: Arc<Handle>,
}

impl Drive {
    pub(crate) fn new(
        controller: Arc<Controller>,
        tag_set: Arc<TagSet<Controller>>,
        handle: Arc<Handle>,
    ) -> Result<Arc<Self>> {
        let init = pin_init!(Self {
            disks <- new_mutex!(Disks::default()),
            paused <- new_mutex!(KVec::new()),
            skipped <- new_mutex!(KVec::new()),
            poller_threads <- new_mutex!(KVec::new()),
            tag_set,
            controller,
            handle,
        });
        Arc::pin_init(init, GFP_KERNEL)
    }
}

#[derive(Default)]
struct Door {
    drive: Option<Arc<Drive>>,
    visitors: usize,
}

/// What an open file has of a drive. It outlives the drive, and then refuses entry.
#[pin_data]
pub(crate) struct Handle {
    #[pin]
    door: Mutex<Door>,
    #[pin]
    left: CondVar,
}

impl Handle {
    pub(crate) fn new() -> Result<Arc<Self>> {
        let init = pin_init!(Self {
            door <- new_mutex!(Door::default()),
            left <- new_condvar!(),
        });
        Arc::pin_init(init, GFP_KERNEL)
    }

    pub(crate) fn open(&self, drive: Arc<Drive>) {
        self.door.lock().drive = Some(drive);
    }

    /// Refuses entry from now on, and waits for those inside.
    pub(crate) fn close(&self) {
        let mut door = self.door.lock();
        door.drive = None;
        while door.visitors != 0 {
            self.left.wait(&mut door);
        }
    }

    pub(crate) fn enter(&self) -> Result<Visit<'_>> {
        let mut door = self.door.lock();
        let drive = door.drive.clone().ok_or(ENODEV)?;
        door.visitors += 1;
        Ok(Visit {
            drive,
            _visitor: Visitor(self),
        })
    }
}

impl chardev::Operations for Handle {
    const MODULE: &'static ThisModule = crate::THIS_MODULE;
    const COMMANDS: Option<CommandHooks<Self>> = uring::blocking_hooks();

    fn class() -> Option<Arc<Class<Self>>> {
        crate::with_globals(|globals| globals.controllers.clone())
    }

    fn ioctl(&self, ioctl: Ioctl) -> Result<i32> {
        self.enter()?.controller_ioctl(ioctl)
    }
}

impl BlockingCommands for Handle {
    fn command(&self, command: &uring::Command<'_>) -> Result<(i32, u64)> {
        self.enter()?.uring_command(command)
    }
}

struct Visitor<'a>(&'a Handle);

impl Drop for Visitor<'_> {
    fn drop(&mut self) {
        self.0.door.lock().visitors -= 1;
        self.0.left.notify_all();
    }
}

/// Keeps a drive bound.
pub(crate) struct Visit<'a> {
    /// Dropped first, so that the last reference is unbind's.
    drive: Arc<Drive>,
    _visitor: Visitor<'a>,
}

impl Deref for Visit<'_> {
    type Target = Drive;

    fn deref(&self) -> &Drive {
        &self.drive
    }
}
