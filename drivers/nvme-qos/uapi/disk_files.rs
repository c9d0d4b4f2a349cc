// SPDX-License-Identifier: GPL-2.0

//! A disk's files in sysfs.

use crate::{
    abstractions::sysfs::{Access, DeviceFiles, Entry, Provider},
    io::namespace::Namespace,
    nvme::spec::{
        controller::Identity,
        namespace::{is_set, Names},
    },
};
use core::fmt::{self, Write};
use kernel::{prelude::*, sync::Arc};

/// A file of a disk. They read as the in-tree driver's do, as udev makes links from them.
#[derive(Clone, Copy)]
pub(super) enum File {
    Nsid,
    Wwid,
    Uuid,
    Nguid,
    Eui,
    Volumes,
    FailedFlushes,
    /// Its command set or its bytes of metadata: both are 0 for any namespace with a disk.
    Zero,
}

fn write_hex(
    out: &mut dyn Write,
    bytes: &[u8],
    separator: impl Fn(usize) -> &'static str,
) -> fmt::Result {
    let mut bytes = bytes.iter().enumerate();
    bytes.try_for_each(|(index, byte)| write!(out, "{}{byte:02x}", separator(index)))
}

fn write_plain(out: &mut dyn Write, bytes: &[u8]) -> fmt::Result {
    write_hex(out, bytes, |_| "")
}

fn write_uuid(out: &mut dyn Write, bytes: &[u8]) -> fmt::Result {
    write_hex(out, bytes, |index| {
        if matches!(index, 4 | 6 | 8 | 10) {
            "-"
        } else {
            ""
        }
    })
}

pub(super) struct DiskFiles {
    namespace: Arc<Namespace>,
    identity: Identity,
    /// Not if they are another namespace's too.
    shows_names: bool,
}

impl DiskFiles {
    pub(super) fn of(
        namespace: Arc<Namespace>,
        identity: Identity,
        shows_names: bool,
    ) -> Result<DeviceFiles> {
        let this = Arc::new(
            Self {
                namespace,
                identity,
                shows_names,
            },
            GFP_KERNEL,
        )?;
        DeviceFiles::new(&this, this.files())
    }

    fn names(&self) -> Names {
        match self.shows_names {
            true => self.namespace.description().names,
            false => Names::default(),
        }
    }

    fn files(&self) -> impl Iterator<Item = Entry<Self>> {
        let names = self.names();
        let files = [
            (c"nsid", File::Nsid, true),
            (c"wwid", File::Wwid, true),
            (c"volumes", File::Volumes, true),
            (c"failed_flushes", File::FailedFlushes, true),
            (c"csi", File::Zero, true),
            (c"metadata_bytes", File::Zero, true),
            (
                c"uuid",
                File::Uuid,
                is_set(&names.uuid) || is_set(&names.nguid),
            ),
            (c"nguid", File::Nguid, is_set(&names.nguid)),
            (c"eui", File::Eui, is_set(&names.eui64)),
        ];
        files
            .into_iter()
            .filter_map(|(name, file, exists)| exists.then_some((name, Access::Read, file)))
    }

    fn write_wwid(&self, out: &mut dyn Write) -> fmt::Result {
        let names = self.names();
        if is_set(&names.uuid) {
            out.write_str("uuid.")?;
            return write_uuid(out, &names.uuid);
        }
        if let Some(name) = [&names.nguid[..], &names.eui64]
            .into_iter()
            .find(|name| is_set(name))
        {
            out.write_str("eui.")?;
            return write_plain(out, name);
        }
        write!(out, "nvme.{:04x}-", self.identity.vendor)?;
        write_plain(out, self.identity.serial.trimmed())?;
        out.write_char('-')?;
        write_plain(out, self.identity.model.trimmed())?;
        write!(out, "-{:08x}", self.namespace.id())
    }
}

impl Provider for DiskFiles {
    type Key = File;

    fn lock_class() -> Pin<&'static kernel::sync::LockClassKey> {
        kernel::static_lock_class!()
    }

    fn show(&self, file: File, out: &mut dyn Write) -> Result {
        let names = self.names();
        match file {
            File::Nsid => write!(out, "{}", self.namespace.id()),
            File::Volumes => write!(out, "{}", self.namespace.volumes().count()),
            File::FailedFlushes => write!(out, "{}", self.namespace.failed_flushes()),
            File::Zero => out.write_char('0'),
            File::Wwid => self.write_wwid(out),
            File::Uuid if is_set(&names.uuid) => write_uuid(out, &names.uuid),
            File::Uuid | File::Nguid => write_uuid(out, &names.nguid),
            File::Eui => write_hex(out, &names.eui64, |index| if index == 0 { "" } else { " " }),
        }?;
        Ok(out.write_char('\n')?)
    }
}
