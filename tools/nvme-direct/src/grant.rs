// SPDX-License-Identifier: GPL-2.0

//! The driver's ioctls, as in `Documentation/ABI/testing/dev-nvmeq`.

use crate::Error;
use std::{
    fs::File,
    io,
    os::fd::{AsRawFd, FromRawFd, OwnedFd},
    path::Path,
};

const OPEN: libc::Ioctl = 0xc080_4ec2_u32 as libc::Ioctl;
const REGISTER: libc::Ioctl = 0x4018_4ec3;

/// What the driver says of the queues. Offsets are into their file.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub(crate) struct Description {
    pub(crate) entries: u64,
    _queue: u64,
    _class: u64,
    pub(crate) namespace: u64,
    pub(crate) block_shift: u64,
    pub(crate) blocks: u64,
    pub(crate) max_transfer: u64,
    pub(crate) bytes: u64,
    pub(crate) submissions: u64,
    pub(crate) completions: u64,
    pub(crate) doorbells: [u64; 2],
    pub(crate) shadows: [u64; 2],
    _reserved: [u64; 2],
}

fn refusal(error: io::Error) -> Error {
    let step = match error.raw_os_error().unwrap_or(0) {
        libc::ENOTTY => "that is not a disk of the nvme_qos driver",
        libc::EINVAL => "direct access is to a whole disk",
        libc::EPERM => "direct access needs CAP_SYS_RAWIO, and a kernel that is not locked down",
        libc::EACCES => {
            "direct access needs 1 in qos/direct_access, and your user id in qos/direct_users"
        }
        libc::ENOSPC => "the drive has no queue to spare; see the module's parameter direct_queues",
        libc::EOPNOTSUPP => "direct access needs DMA that is coherent and is not bounced",
        _ => "cannot create the queues",
    };
    Error::System(step, error)
}

/// Asks for queues of up to `entries`.
pub(crate) fn open(disk: &Path, entries: u64) -> Result<(OwnedFd, Description), Error> {
    let disk = File::options().read(true).write(true).open(disk);
    let disk = disk.map_err(|error| Error::System("cannot open the disk", error))?;
    let mut description = Description {
        entries,
        ..Description::default()
    };
    // SAFETY: The number says that the argument has the size of a `Description`.
    match unsafe { libc::ioctl(disk.as_raw_fd(), OPEN, &raw mut description) } {
        ..0 => Err(refusal(io::Error::last_os_error())),
        // SAFETY: The descriptor is new.
        descriptor => Ok((unsafe { OwnedFd::from_raw_fd(descriptor) }, description)),
    }
}

pub(crate) fn page_size() -> usize {
    // SAFETY: The call has no preconditions.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// Pins whole pages until `grant` is closed, and returns where the drive finds each.
pub(crate) fn register(grant: &OwnedFd, start: *mut u8, bytes: usize) -> Result<Vec<u64>, Error> {
    let mut addresses = vec![0; bytes.div_ceil(page_size())];
    let argument = [start as u64, bytes as u64, addresses.as_mut_ptr() as u64];
    // SAFETY: The driver writes one address for each page, and there is room for those.
    match unsafe { libc::ioctl(grant.as_raw_fd(), REGISTER, &argument) } {
        0 => Ok(addresses),
        _ => Err(Error::last("cannot pin the buffers; see `ulimit -l`")),
    }
}
