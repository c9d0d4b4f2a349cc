// SPDX-License-Identifier: GPL-2.0

//! `/dev/ngqXnY`: a namespace as a character device, for NVMe commands through io_uring.

use super::{ioctl::DiskIoctls, passthrough::admit, user::CheckedCommand};
use crate::{
    abi::{URING_IO, URING_IO_VECTORED},
    abstractions::{
        block::{
            uring::{self, Call, Commands, Submitted},
            DiskRef, Ioctls, KeptDisk,
        },
        chardev::{self, CommandHooks, DeviceClass, Ioctl},
        clock,
        global::Global,
    },
    io::{passthrough::Passthrough, path::IoPath},
};
use kernel::{
    prelude::*,
    sync::Arc,
    time::{delay::fsleep, Delta},
};

/// A tenant with all the tags that it may have looks again after twice as long each time, up to
/// this.
const LONGEST_BACKOFF_MS: i64 = 256;

/// What an open file has. It outlives the disk, and then gets errors.
pub(crate) struct Generic {
    pub(super) disk: KeptDisk<IoPath>,
    pub(super) ioctls: Arc<DiskIoctls>,
    /// The drive's log of its commands' effects.
    pub(super) effects: Arc<KVec<u8>>,
}

impl chardev::Operations for Generic {
    const COMMANDS: Option<CommandHooks<Self>> = uring::hooks();

    fn class() -> &'static Global<DeviceClass<Self>> {
        static CLASS: Global<DeviceClass<Generic>> = Global::new();
        &CLASS
    }

    fn ioctl(&self, ioctl: Ioctl) -> Result<i32> {
        self.ioctls.ioctl(&self.disk, ioctl)
    }
}

impl Commands for Generic {
    type Operations = IoPath;
    type Answer = Passthrough;

    fn disk(&self) -> &DiskRef<IoPath> {
        &self.disk
    }

    fn command<'a>(&self, mut call: Call<'a, Self>) -> Result<Submitted<'a>> {
        let ioctl = call.as_ioctl();
        if ![URING_IO, URING_IO_VECTORED].contains(&ioctl.number) {
            return Err(ENOTTY);
        }
        let user = CheckedCommand::of_uring(&call)?;
        let buffer = user.buffer(
            |address| call.pointer(address),
            ioctl.number == URING_IO_VECTORED,
        );
        let timeout = clock::ms_to_jiffies(user.timeout_ms());
        let passthrough = Passthrough::new(user.command())?;
        let describe = |io: &IoPath, bytes, hardware_queue| {
            let data = admit(
                io,
                &self.effects,
                &passthrough,
                self.disk.data(),
                ioctl,
                bytes,
            )?;
            // These requests cannot be parked, so a flood of them has to wait out here.
            match io.scheduler().has_its_tags(hardware_queue, data.tenant()) {
                true => Err(EAGAIN),
                false => Ok(data),
            }
        };
        let mut backoff_ms = 1;
        loop {
            call = match call.submit(&buffer, timeout, &passthrough, describe) {
                Ok(submitted) => return Ok(submitted),
                Err((error, call)) if error == EAGAIN && call.may_sleep() => call,
                Err((error, _)) => return Err(error),
            };
            if current!().signal_pending() {
                return Err(EINTR);
            }
            fsleep(Delta::from_millis(backoff_ms));
            backoff_ms = LONGEST_BACKOFF_MS.min(2 * backoff_ms);
        }
    }

    fn outcome(answer: &Passthrough) -> (i32, u64) {
        let (status, result) = answer.outcome();
        (status.0.into(), result)
    }
}
