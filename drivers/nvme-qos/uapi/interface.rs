// SPDX-License-Identifier: GPL-2.0

//! What users get with each disk.

use super::{disk_files::DiskFiles, generic::Generic, ioctl::DiskIoctls, live::WeakDrive};
use crate::{
    abstractions::{
        block::{DiskRef, Ioctls},
        chardev::{Member, Minor},
        sysfs::DeviceFiles,
    },
    ctrl::controller::Controller,
    disk::list::Interface,
    io::{namespace::Namespace, path::IoPath},
};
use kernel::{device::Device, prelude::*, sync::Arc};

/// The place of a [`Generic`] in `/dev` and sysfs.
struct Node {
    _member: Member<Generic>,
    _minor: Minor<Generic>,
}

pub(crate) struct DiskInterface {
    controller: Arc<Controller>,
    ioctls: Arc<DiskIoctls>,
}

impl DiskInterface {
    pub(crate) fn new(controller: Arc<Controller>, drive: Arc<WeakDrive>) -> Result<Arc<Self>> {
        let ioctls = Arc::new(DiskIoctls(drive), GFP_KERNEL)?;
        Ok(Arc::new(Self { controller, ioctls }, GFP_KERNEL)?)
    }
}

impl Interface for DiskInterface {
    fn files(&self, namespace: &Arc<Namespace>, shows_names: bool) -> Result<DeviceFiles> {
        DiskFiles::of(
            namespace.clone(),
            self.controller.info().identity,
            shows_names,
        )
    }

    fn ioctls(&self) -> Arc<dyn Ioctls<IoPath>> {
        self.ioctls.clone()
    }

    fn char_device(&self, disk: &DiskRef<IoPath>, parent: &Device) -> Result<KBox<dyn Send>> {
        let info = self.controller.info();
        let generic = Generic {
            disk: disk.keep(),
            ioctls: self.ioctls.clone(),
            effects: info.effects.clone(),
        };
        let minor = Minor::new(Arc::new(generic, GFP_KERNEL)?)?;
        let (number, id) = (info.number, disk.data().id());
        let node = Node {
            _member: Member::new(
                &minor,
                parent,
                fmt!("ngq{number}n{id}"),
                DeviceFiles::none()?,
            )?,
            _minor: minor,
        };
        Ok(KBox::<_>::new(node, GFP_KERNEL)?)
    }
}
