// SPDX-License-Identifier: GPL-2.0

//! Controllers that must not be taken for each other, or for two drives: the ports of one drive,
//! and drives with one identifier. Each driver knows only of its own.

use crate::{
    drive::{Disk, Drive, Identity, OURS},
    host::{self, entries, name_of, Host},
};
use std::path::Path;

/// Another controller that this machine sees.
pub struct Twin {
    pub name: String,
    pub is_ours: bool,
}

/// The other controllers of `drive`'s subsystem, over any transport.
///
/// They have its model and serial number, and each has its own id. Separate drives that were all
/// given one serial number have the same id too.
pub fn ports(host: &Host, drive: &Drive) -> Vec<Twin> {
    let Some(own) = &drive.controller else {
        return Vec::new();
    };
    let id = |controller: &Path| host::read(controller.join("cntlid")).ok();
    let mut controllers = entries(host.path("/sys/class/nvme"));
    controllers.extend(entries(host.path("/sys/class").join(OURS)));
    controllers.retain(|other| Identity::of(other) == drive.identity && id(other) != id(own));
    let twin = |controller: &Path| Twin {
        name: name_of(controller),
        is_ours: controller.parent().is_some_and(|it| it.ends_with(OURS)),
    };
    controllers.iter().map(|path| twin(path)).collect()
}

fn identifiers(disk: &Disk) -> impl Iterator<Item = (&'static str, String)> + '_ {
    let files = ["wwid", "nguid", "eui"].into_iter();
    let found = files.filter_map(|file| Some((file, disk.attribute(file)?)));
    // Such a wwid is made of the serial number, for want of an identifier.
    found.filter(|(_, value)| !value.starts_with("nvme."))
}

/// Whether a disk of `drive` publishes an identifier.
pub fn has_identifier(drive: &Drive) -> bool {
    drive.disks.iter().flat_map(identifiers).next().is_some()
}

/// Another drive that publishes an identifier of `drive`, unless the in-tree driver has both.
pub fn namesake(host: &Host, drive: &Drive) -> Option<Drive> {
    let own: Vec<_> = drive.disks.iter().flat_map(identifiers).collect();
    Drive::all(host).into_iter().find(|other| {
        let mut theirs = other.disks.iter().flat_map(identifiers);
        other.address != drive.address
            && (drive.is_under(OURS) || other.is_under(OURS))
            && theirs.any(|identifier| own.contains(&identifier))
    })
}

/// What endangers `drive`'s data as things are, with the next step.
pub fn conflict(host: &Host, drive: &Drive) -> Option<String> {
    let mut ports = ports(host, drive).into_iter();
    if let Some(port) = ports.find(|port| port.is_ours || drive.is_under(OURS)) {
        return Some(format!(
            "{} is another port of the same drive, and nothing keeps both from being mounted; \
             unbind every port from {OURS}",
            port.name
        ));
    }
    namesake(host, drive).map(|other| {
        format!(
            "{} has the same identifier, so a link in /dev/disk/by-id may name either; \
             put both under one driver",
            other.name
        )
    })
}
