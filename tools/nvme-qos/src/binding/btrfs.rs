// SPDX-License-Identifier: GPL-2.0

//! Keeps btrfs's list of devices right across a move.
//!
//! Btrfs opens the other members of a file system by the names under which it has scanned them. A
//! disk that returns with its old number and a new name keeps the old name in that list.

use crate::{drive::Drive, host::Host};
use std::{
    fs::File,
    os::{fd::AsRawFd, unix::ffi::OsStrExt},
};

const MAGIC: u32 = 0x94;
const SCAN_DEV: u32 = 4;
const FORGET_DEV: u32 = 5;

/// `struct btrfs_ioctl_vol_args`.
#[repr(C)]
struct Arguments {
    unused: i64,
    name: [u8; 4088],
}

fn for_each_device(host: &Host, drive: &Drive, request: u32) {
    // Opening the node would load the module, which then knows of no device anyway.
    if !host.path("/sys/fs/btrfs").exists() {
        return;
    }
    let Ok(control) = File::open(host.path("/dev/btrfs-control")) else {
        return;
    };
    for device in drive.block_devices() {
        let node = host.path("/dev").join(device);
        let mut arguments = Arguments {
            unused: 0,
            name: [0; 4088],
        };
        for (to, from) in arguments.name.iter_mut().zip(node.as_os_str().as_bytes()) {
            *to = *from;
        }
        let number = libc::_IOW::<Arguments>(MAGIC, request);
        // It fails for every device that holds no btrfs.
        // SAFETY: The arguments have the kernel's layout, and outlive the call.
        unsafe { libc::ioctl(control.as_raw_fd(), number, &arguments) };
    }
}

/// For a drive whose disks are about to go. It waits for every mounted btrfs, so no volume may be
/// paused.
pub fn forget(host: &Host, drive: &Drive) {
    for_each_device(host, drive, FORGET_DEV);
}

/// For a drive whose disks have come.
pub fn scan(host: &Host, drive: &Drive) {
    for_each_device(host, drive, SCAN_DEV);
}
