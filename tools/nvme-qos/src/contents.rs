// SPDX-License-Identifier: GPL-2.0

//! What is on a block device, for people who are about to destroy it.

use crate::{
    drive::Disk,
    host::{self, Host},
    units,
};

/// The status of `blkid` when it recognises nothing.
const NOTHING: i32 = 2;

/// Such as `ext4 'home'`, from the device itself: udev may not run, or not have looked yet.
fn probe(host: &Host, device: &str) -> Option<String> {
    let mut blkid = host.command("blkid");
    blkid.args(["--probe", "--output=udev"]);
    let output = match blkid.arg(host.path("/dev").join(device)).output() {
        Ok(output) if output.status.code() == Some(NOTHING) => return None,
        Ok(output) if !output.stdout.is_empty() || output.status.success() => output.stdout,
        _ => return Some("contents unknown, as blkid failed".into()),
    };
    let text = String::from_utf8_lossy(&output);
    let value = |key| text.lines().find_map(|line| line.strip_prefix(key));
    let kind = value("ID_FS_TYPE=").or(value("ID_FS_AMBIVALENT="));
    let table = value("ID_PART_TABLE_TYPE=").map(|kind| format!("{kind} partition table"));
    let name = value("ID_FS_LABEL=").map(|name| format!(" '{name}'"));
    let found = kind.map(|kind| format!("{kind}{}", name.unwrap_or_default()));
    found.or(table)
}

/// One line on `/dev/DEVICE`, which people know as `name`.
pub fn of_device(host: &Host, device: &str, name: &str) -> String {
    let sectors = host::read(host.path(format!("/sys/class/block/{device}/size")));
    let sectors = sectors.ok().and_then(|text| text.parse::<f64>().ok());
    let size = sectors.map(|sectors| format!(", {}", units::show_size(sectors * 512.0)));
    let found = probe(host, device).unwrap_or("no known file system".into());
    format!("{name}{}: {found}", size.unwrap_or_default())
}

/// A line for the disk unless it looks blank, and one for each partition.
pub fn of_disk(host: &Host, disk: &Disk) -> Vec<String> {
    let whole = probe(host, &disk.name).map(|found| format!("{}: {found}", disk.name));
    let partitions = disk.partitions.iter();
    let partitions = partitions.map(|name| of_device(host, name, name));
    whole.into_iter().chain(partitions).collect()
}
