// SPDX-License-Identifier: GPL-2.0

//! The NVMe ioctls of `include/uapi/linux/nvme_ioctl.h`, with the in-tree driver's permissions.
//!
//! A passthrough ioctl returns the command's status, or an error if it got none.

use crate::{
    abstractions::{
        block::DiskRef,
        chardev::Ioctl,
        clock,
        task::{self, user_pointer},
        uring,
        user_buffer::UserBuffer,
    },
    controller::Controller,
    direct::OPEN_DIRECT,
    drive::Drive,
    meter::READ_METER,
    nvme::{
        admin::{Data, Sender},
        spec::{
            command::{admin, nvm, Command, Feature, Structure},
            log::Effects,
            status::Completion,
            PAGE_SIZE,
        },
    },
    passthrough::Passthrough,
    volumes::SET_VOLUMES,
};
use kernel::{
    ioctl::{_IO, _IOW, _IOWR},
    prelude::*,
    uaccess::UserSlice,
};

/// What `struct nvme_passthru_cmd` and its 64-bit form have in common: all but the result.
#[repr(C)]
#[derive(FromBytes)]
pub(crate) struct UserCommand {
    opcode: u8,
    flags: u8,
    _reserved: u16,
    namespace: u32,
    extra: [u32; 2],
    _metadata: u64,
    address: u64,
    metadata_length: u32,
    length: u32,
    dwords: [u32; 6],
    pub(crate) timeout_ms: u32,
    _result: u32,
}

/// `struct nvme_user_io`.
#[repr(C)]
#[derive(FromBytes)]
struct UserIo {
    opcode: u8,
    flags: u8,
    control: u16,
    last_block: u16,
    _reserved: u16,
    _metadata: u64,
    address: u64,
    first_block: u64,
    management: u32,
    reference_tag: u32,
    application_tag: u32,
}

const MAGIC: u32 = b'N' as u32;
const ID: u32 = _IO(MAGIC, 0x40);
const ADMIN: u32 = _IOWR::<UserCommand>(MAGIC, 0x41);
const SUBMIT_IO: u32 = _IOW::<UserIo>(MAGIC, 0x42);
/// The same from a 32-bit x86 program, whose structure has no padding at its end.
const SUBMIT_IO_32: u32 = _IOW::<[u8; USER_IO_BYTES]>(MAGIC, 0x42);
const IO: u32 = _IOWR::<UserCommand>(MAGIC, 0x43);
const RESET: u32 = _IO(MAGIC, 0x44);
const RESCAN: u32 = _IO(MAGIC, 0x46);
const ADMIN_64: u32 = _IOWR::<(UserCommand, u64)>(MAGIC, 0x47);
const IO_64: u32 = _IOWR::<(UserCommand, u64)>(MAGIC, 0x48);
const IO_64_VECTORED: u32 = _IOWR::<(UserCommand, u64)>(MAGIC, 0x49);

/// `struct nvme_uring_cmd` is laid out like the structure of the ioctls.
pub(crate) const URING_IO: u32 = _IOWR::<UserCommand>(MAGIC, 0x80);
pub(crate) const URING_IO_VECTORED: u32 = _IOWR::<UserCommand>(MAGIC, 0x81);
const URING_ADMIN: u32 = _IOWR::<UserCommand>(MAGIC, 0x82);
const URING_ADMIN_VECTORED: u32 = _IOWR::<UserCommand>(MAGIC, 0x83);

const USER_IO_BYTES: usize = 44;

/// Reads the first `bytes` of a `T` from the user.
pub(crate) fn read_user<T: FromBytes>(ioctl: Ioctl, bytes: usize) -> Result<T> {
    let mut raw = [0; size_of::<UserCommand>()];
    UserSlice::new(ioctl.argument, bytes)
        .reader()
        .read_slice(raw.get_mut(..bytes).ok_or(EINVAL)?)?;
    T::read_from_prefix(&raw)
        .map(|(value, _)| value)
        .map_err(|_| EINVAL)
}

impl UserCommand {
    fn read(ioctl: Ioctl) -> Result<Self> {
        Self::checked(read_user(ioctl, size_of::<Self>())?)
    }

    pub(crate) fn of_uring(command: &uring::Command<'_>) -> Result<Self> {
        let (this, _) = Self::read_from_prefix(&command.payload()).map_err(|_| EINVAL)?;
        Self::checked(this)
    }

    fn checked(mut this: Self) -> Result<Self> {
        // Namespaces with metadata have no disks, and fused commands are not for one ioctl.
        if this.flags != 0 || this.metadata_length != 0 {
            return Err(EINVAL);
        }
        if this.address == 0 {
            this.length = 0;
        }
        Ok(this)
    }

    pub(crate) fn buffer(
        &self,
        pointer: impl FnOnce(u64) -> UserPtr,
        vectored: bool,
    ) -> UserBuffer {
        UserBuffer {
            address: pointer(self.address),
            length: self.length as usize,
            vectored,
            to_device: self.command().sends_data(),
        }
    }

    pub(crate) fn command(&self) -> Command {
        Command {
            opcode: self.opcode,
            namespace: self.namespace,
            extra: self.extra,
            dwords: self.dwords,
            ..Command::default()
        }
    }
}

/// Hands a result to the user, and returns the status for the ioctl.
fn reply(ioctl: Ioctl, status: u32, result: u64) -> Result<i32> {
    let write = |at, bytes: &[u8]| {
        UserSlice::new(ioctl.argument.wrapping_byte_add(at), bytes.len())
            .writer()
            .write_slice(bytes)
    };
    match ioctl.number {
        ADMIN | IO => write(
            core::mem::offset_of!(UserCommand, _result),
            &(result as u32).to_ne_bytes(),
        ),
        SUBMIT_IO | SUBMIT_IO_32 => Ok(()),
        _ => write(size_of::<UserCommand>(), &result.to_ne_bytes()),
    }?;
    Ok(status.try_into()?)
}

pub(crate) fn require_admin() -> Result {
    task::is_admin().then_some(()).ok_or(EACCES)
}

fn check_admin_command(command: &Command, ioctl: Ioctl) -> Result {
    use {Feature::*, Structure::*};
    let [selector, ..] = command.dwords.map(|dword| dword as u8);
    let is_public = [
        Namespace,
        Controller,
        CommandSetNamespace,
        CommandSetController,
        IndependentNamespace,
    ]
    .iter()
    .any(|&structure| structure as u8 == selector);
    let is_the_drivers = [
        KeepAlive,
        HostBehaviour,
        HostMemory,
        QueueCount,
        AutonomousPower,
    ]
    .iter()
    .any(|&feature| feature as u8 == selector);
    match command.opcode {
        admin::IDENTIFY if is_public && !ioctl.on_partition => Ok(()),
        admin::SET_FEATURES if is_the_drivers => Err(EACCES),
        _ => require_admin(),
    }
}

/// The part of a buffer of `length` that an admin command uses, as far as that is known.
fn used_length(command: &Command, length: u32) -> Result<u32> {
    let [cdw10, cdw11, ..] = command.dwords;
    let needed = match command.opcode {
        admin::IDENTIFY if length < PAGE_SIZE => return Err(EINVAL),
        admin::IDENTIFY => PAGE_SIZE.into(),
        admin::GET_LOG => 4 * (u64::from((cdw10 >> 16) | (cdw11 << 16)) + 1),
        _ => return Ok(length),
    };
    // The drive would write past the buffer's last page.
    if needed > u64::from(length).next_multiple_of(PAGE_SIZE.into()) {
        return Err(EINVAL);
    }
    Ok(needed.min(length.into()) as u32)
}

impl Drive {
    /// Runs an admin command with a buffer of `length` bytes. `exchange` copies its data from the
    /// user or to the user, whichever way it goes.
    fn run_admin(
        &self,
        user: &UserCommand,
        ioctl: Ioctl,
        length: u32,
        mut exchange: impl FnMut(&mut [u8]) -> Result,
    ) -> Result<Completion> {
        let (controller, command) = (&self.controller, user.command());
        check_admin_command(&command, ioctl)?;
        let length = used_length(&command, length)?;
        if length > controller.facts.identity.max_transfer {
            return Err(EINVAL);
        }

        let mut bytes = KVVec::from_elem(0, length as usize, GFP_KERNEL)?;
        if command.sends_data() {
            exchange(&mut bytes)?;
        }
        let mut execute = || {
            let data = match command.sends_data() {
                true => Data::ToDrive(&bytes),
                false => Data::FromDrive(&mut bytes),
            };
            let timeout_ms = Some(user.timeout_ms).filter(|&ms| ms != 0);
            controller
                .admin
                .execute(Sender::Client, command, data, timeout_ms)
        };
        let effects = Effects::of_admin(&controller.facts.effects, &command);
        let completion = match effects.is_exclusive() || effects.changes_namespaces() {
            true => self.change_namespaces(effects, command.namespace, execute),
            false => execute(),
        }?;
        if !command.sends_data() {
            exchange(&mut bytes)?;
        }
        Ok(completion)
    }

    fn admin_command(&self, ioctl: Ioctl) -> Result<i32> {
        let user = UserCommand::read(ioctl)?;
        let buffer = user.buffer(user_pointer, false);
        let completion = self.run_admin(&user, ioctl, user.length, |bytes| {
            let memory = UserSlice::new(buffer.address, bytes.len());
            match buffer.to_device {
                true => memory.reader().read_slice(bytes),
                false => memory.writer().write_slice(bytes),
            }
        })?;
        reply(ioctl, completion.status.0.into(), completion.result)
    }

    /// Handles an io_uring command on the controller, and returns its status and its result.
    pub(crate) fn uring_command(&self, command: &uring::Command<'_>) -> Result<(i32, u64)> {
        let ioctl = command.as_ioctl();
        if ![URING_ADMIN, URING_ADMIN_VECTORED].contains(&ioctl.number) {
            return Err(ENOTTY);
        }
        let user = UserCommand::of_uring(command)?;
        let vectored = ioctl.number == URING_ADMIN_VECTORED;
        let mut memory = command.import(&user.buffer(|at| command.pointer(at), vectored))?;
        let length = memory.len().try_into()?;
        let completion = self.run_admin(&user, ioctl, length, |bytes| memory.exchange(bytes))?;
        Ok((completion.status.0.into(), completion.result))
    }

    /// Sends a command through the scheduler, at the cost of the caller's class.
    fn run_io(
        &self,
        disk: &DiskRef<Controller>,
        ioctl: Ioctl,
        command: Command,
        buffer: UserBuffer,
        timeout_ms: u32,
    ) -> Result<i32> {
        let passthrough = Passthrough::new(command)?;
        disk.execute(
            &buffer,
            clock::ms_to_jiffies(timeout_ms),
            |controller, bytes| {
                controller.admit_passthrough(&passthrough, disk.data(), ioctl, bytes)
            },
        )?;
        let (status, result) = passthrough.outcome();
        reply(ioctl, status.0.into(), result)
    }

    fn io_command(&self, disk: &DiskRef<Controller>, ioctl: Ioctl) -> Result<i32> {
        let user = UserCommand::read(ioctl)?;
        let buffer = user.buffer(user_pointer, ioctl.number == IO_64_VECTORED);
        self.run_io(disk, ioctl, user.command(), buffer, user.timeout_ms)
    }

    fn submit_io(&self, disk: &DiskRef<Controller>, ioctl: Ioctl) -> Result<i32> {
        let user: UserIo = read_user(ioctl, USER_IO_BYTES)?;
        if user.flags != 0 || ![nvm::READ, nvm::WRITE, nvm::COMPARE].contains(&user.opcode) {
            return Err(EINVAL);
        }
        let (namespace, blocks) = (disk.data(), u32::from(user.last_block) + 1);
        let mut command =
            Command::transfer(user.opcode, namespace.id, user.first_block, blocks, false);
        let [_, _, cdw12, cdw13, cdw14, cdw15] = &mut command.dwords;
        *cdw12 |= u32::from(user.control) << 16;
        (*cdw13, *cdw14, *cdw15) = (user.management, user.reference_tag, user.application_tag);
        let buffer = UserBuffer {
            address: user_pointer(user.address),
            length: u64::from(blocks)
                .wrapping_shl(namespace.block_shift())
                .try_into()?,
            vectored: false,
            to_device: command.sends_data(),
        };
        self.run_io(disk, ioctl, command, buffer, 0)
    }

    /// Handles an ioctl on a disk or a partition.
    pub(crate) fn disk_ioctl(&self, disk: &DiskRef<Controller>, ioctl: Ioctl) -> Result<i32> {
        match ioctl.number {
            ID => Ok(disk.data().id.try_into()?),
            ADMIN | ADMIN_64 => self.admin_command(ioctl),
            IO | IO_64 | IO_64_VECTORED => self.io_command(disk, ioctl),
            SUBMIT_IO | SUBMIT_IO_32 => self.submit_io(disk, ioctl),
            OPEN_DIRECT => self.open_direct(disk.data(), ioctl),
            SET_VOLUMES => disk.data().volumes.set(ioctl).map(|()| 0),
            _ => Err(ENOTTY),
        }
    }

    /// Handles an ioctl on the controller.
    pub(crate) fn controller_ioctl(&self, ioctl: Ioctl) -> Result<i32> {
        match ioctl.number {
            ADMIN | ADMIN_64 => self.admin_command(ioctl),
            IO => self.io_command(&*self.sole_disk().ok_or(EINVAL)?, ioctl),
            RESET => require_admin()
                .and_then(|()| self.controller.reset_on_request())
                .map(|()| 0),
            READ_METER => self.controller.read_meter(ioctl),
            RESCAN => require_admin().and_then(|()| self.scan()).map(|()| 0),
            _ => Err(ENOTTY),
        }
    }
}
