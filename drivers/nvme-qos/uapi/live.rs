// SPDX-License-Identifier: GPL-2.0

//! References to a drive that do not keep it from being unbound.

use crate::disk::drive::Drive;
use core::ops::Deref;
use kernel::{
    new_condvar, new_mutex,
    prelude::*,
    sync::{Arc, CondVar, Mutex},
};

#[derive(Default)]
struct Users {
    drive: Option<Arc<Drive>>,
    count: usize,
}

/// What an open file has of a drive. It outlives the drive, and then answers `ENODEV`.
#[pin_data]
pub(crate) struct WeakDrive {
    #[pin]
    users: Mutex<Users>,
    #[pin]
    released: CondVar,
}

impl WeakDrive {
    pub(crate) fn new() -> Result<Arc<Self>> {
        let init = pin_init!(Self {
            users <- new_mutex!(Users::default()),
            released <- new_condvar!(),
        });
        Arc::pin_init(init, GFP_KERNEL)
    }

    pub(crate) fn open(&self, drive: Arc<Drive>) {
        self.users.lock().drive = Some(drive);
    }

    /// Gives out no more references, and waits for those that exist.
    pub(crate) fn close(&self) {
        let mut users = self.users.lock();
        users.drive = None;
        while users.count != 0 {
            self.released.wait(&mut users);
        }
    }

    pub(super) fn get(&self) -> Result<LiveRef<'_>> {
        let mut users = self.users.lock();
        let drive = users.drive.clone().ok_or(ENODEV)?;
        users.count += 1;
        Ok(LiveRef {
            drive,
            _count: Count(self),
        })
    }
}

struct Count<'a>(&'a WeakDrive);

impl Drop for Count<'_> {
    fn drop(&mut self) {
        self.0.users.lock().count -= 1;
        self.0.released.notify_all();
    }
}

/// Keeps a drive bound.
pub(super) struct LiveRef<'a> {
    /// Dropped first, so that the last reference is unbind's.
    drive: Arc<Drive>,
    _count: Count<'a>,
}

impl Deref for LiveRef<'_> {
    type Target = Drive;

    fn deref(&self) -> &Drive {
        &self.drive
    }
}
