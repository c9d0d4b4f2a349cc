// SPDX-License-Identifier: GPL-2.0

//! `/dev/ngqXnY`: a namespace as a character device, for NVMe commands through io_uring.

use crate::{
    abstractions::{
        block::{
            uring::{self, Call, Commands, Submitted},
            DiskRef, KeptDisk, Operations as _,
        },
        chardev::{self, Class, CommandHooks, Ioctl, Member, Minor},
        clock,
        sysfs::DeviceFiles,
    },
    controller::Controller,
    ioctl::{UserCommand, URING_IO, URING_IO_VECTORED},
    namespace::Namespace,
    passthrough::Passthrough,
};
use kernel::{
    device::Device,
    prelude::*,
    sync::Arc,
    time::{delay::fsleep, Delta},
};

/// A tenant with all the tags that it may have looks again after twice as long each time, up to this.
const LONGEST_BACKOFF_MS: i64 = 256;

/// What an open file has. It outlives the disk, and then gets errors.
pub(crate) struct Generic(KeptDisk<Controller>);

impl chardev::Operations for Generic {
    const MODULE: &'static ThisModule = crate::THIS_MODULE;
    const COMMANDS: Option<CommandHooks<Self>> = uring::hooks();

    fn class() -> Option<Arc<Class<Self>>> {
        crate::with_globals(|globals| globals.namespaces.clone())
    }

    fn ioctl(&self, ioctl: Ioctl) -> Result<i32> {
        Controller::ioctl(&self.0, ioctl)
    }
}

impl Commands for Generic {
    type Driver = Controller;
    type Answer = Passthrough;

    fn disk(&self) -> &DiskRef<Controller> {
        &self.0
    }

    fn command<'a>(&self, mut call: Call<'a, Self>) -> Result<Submitted<'a>> {
        let ioctl = call.as_ioctl();
        if ![URING_IO, URING_IO_VECTORED].contains(&ioctl.number) {
            return Err(ENOTTY);
        }
        let user = UserCommand::of_uring(&call)?;
        let buffer = user.buffer(
            |address| call.pointer(address),
            ioctl.number == URING_IO_VECTORED,
        );
        let timeout = clock::ms_to_jiffies(user.timeout_ms);
        let passthrough = Passthrough::new(user.command())?;
        let describe = |controller: &Controller, bytes| {
            let data = controller.admit_passthrough(&passthrough, self.0.data(), ioctl, bytes)?;
            // These requests cannot be parked, so a flood of them has to wait out here.
            match controller.arbiter.has_its_tags(data.io.tenant) {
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

/// The device's place in `/dev` and sysfs.
pub(crate) struct Node {
    _member: Member<Generic, Namespace>,
    _minor: Minor<Generic>,
}

impl Node {
    pub(crate) fn new(
        disk: &DiskRef<Controller>,
        namespace: &Arc<Namespace>,
        parent: &Device,
        controller_number: u32,
    ) -> Result<Self> {
        let minor = Minor::new(Arc::new(Generic(disk.keep()), GFP_KERNEL)?)?;
        let (id, files) = (namespace.id, DeviceFiles::new(namespace, [])?);
        Ok(Self {
            _member: Member::new(&minor, parent, fmt!("ngq{controller_number}n{id}"), files)?,
            _minor: minor,
        })
    }
}
