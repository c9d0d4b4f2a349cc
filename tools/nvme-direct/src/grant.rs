// SPDX-License-Identifier: GPL-2.0

//! The driver's ioctls, as in `Documentation/ABI/testing/dev-nvmeq`.

use crate::Error;
use nvme_abi::{DirectBuffer, DirectInfo, OPEN_DIRECT, REGISTER_BUFFER};
use std::{
    fs::File,
    io,
    os::fd::{AsRawFd, FromRawFd, OwnedFd},
    path::Path,
};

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
pub(crate) fn open(disk: &Path, entries: u64) -> Result<(OwnedFd, DirectInfo), Error> {
    let disk = File::options().read(true).write(true).open(disk);
    let disk = disk.map_err(|error| Error::System("cannot open the disk", error))?;
    let mut description = DirectInfo {
        entries,
        ..DirectInfo::default()
    };
    // SAFETY: The number says that the argument has the size of a `DirectInfo`.
    match unsafe { libc::ioctl(disk.as_raw_fd(), OPEN_DIRECT, &raw mut description) } {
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
    let argument = DirectBuffer {
        address: start as u64,
        bytes: bytes as u64,
        addresses: addresses.as_mut_ptr() as u64,
    };
    // SAFETY: The driver writes one address for each page, and there is room for those.
    match unsafe { libc::ioctl(grant.as_raw_fd(), REGISTER_BUFFER, &argument) } {
        0 => Ok(addresses),
        _ => Err(Error::last("cannot pin the buffers; see `ulimit -l`")),
    }
}
