// SPDX-License-Identifier: GPL-2.0

//! A namespace that has a disk: its format, its limits and its files in sysfs.

use crate::{
    abstractions::{
        block::{Limits, SECTOR_SHIFT},
        sysfs::{Access, Entry, Provider},
    },
    controller::Controller,
    drive::Handle,
    nvme::spec::{
        controller::Identity,
        namespace::{is_set, Description, Names},
        quirks::Quirks,
        PAGE_SIZE,
    },
    volumes::Volumes,
};
use core::{
    fmt::{self, Write},
    sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
};
use kernel::{
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};

/// Data must start on a dword.
const MEMORY_ALIGNMENT: u32 = 4;

/// The most blocks that Write Zeroes can name.
const MOST_ZEROED_BLOCKS: u32 = 1 << 16;

/// The largest discard, so that its length stays a small part of a request's 32 bits.
const MOST_DISCARDED_BYTES: u32 = 1 << 31;

/// A namespace. What the I/O path reads changes only while the disk is frozen.
#[pin_data]
pub(crate) struct Namespace {
    pub(crate) id: u32,
    block_shift: AtomicU32,
    physical_block_size: AtomicU32,
    zeroes_may_unmap: AtomicBool,
    /// The drive no longer has what the disk stands for, so no command may be sent.
    stale: AtomicBool,
    failed_flushes: AtomicU32,
    pub(crate) volumes: Volumes,
    #[pin]
    description: Mutex<Description>,
    /// Not if they are another namespace's too.
    shows_names: bool,
    identity: Identity,
    pub(crate) handle: Arc<Handle>,
}

impl Namespace {
    pub(crate) fn new(
        controller: &Controller,
        handle: Arc<Handle>,
        id: u32,
        description: Description,
        shows_names: bool,
    ) -> Result<Arc<Self>> {
        let init = try_pin_init!(Self {
            id,
            block_shift: AtomicU32::new(0),
            physical_block_size: AtomicU32::new(0),
            zeroes_may_unmap: AtomicBool::new(false),
            stale: AtomicBool::new(true),
            failed_flushes: AtomicU32::new(0),
            volumes: Volumes::new(),
            description <- new_mutex!(description),
            shows_names,
            identity: controller.facts.identity,
            handle,
        });
        let namespace = Arc::pin_init(init, GFP_KERNEL)?;
        namespace.adopt(description);
        Ok(namespace)
    }

    /// Switches to a description. The disk must have no requests.
    pub(crate) fn adopt(&self, description: Description) {
        *self.description.lock() = description;
        self.block_shift
            .store(description.block_shift.into(), Relaxed);
        self.physical_block_size
            .store(physical_block_size(&description), Relaxed);
        self.zeroes_may_unmap
            .store(description.zeroes_may_unmap, Relaxed);
        self.stale.store(false, Relaxed);
    }

    pub(crate) fn description(&self) -> Description {
        *self.description.lock()
    }

    #[inline]
    pub(crate) fn block_shift(&self) -> u32 {
        self.block_shift.load(Relaxed)
    }

    #[inline]
    pub(crate) fn physical_block_size(&self) -> u32 {
        self.physical_block_size.load(Relaxed)
    }

    pub(crate) fn zeroes_may_unmap(&self) -> bool {
        self.zeroes_may_unmap.load(Relaxed)
    }

    #[inline]
    pub(crate) fn is_stale(&self) -> bool {
        self.stale.load(Relaxed)
    }

    pub(crate) fn count_failed_flush(&self) {
        self.failed_flushes.fetch_add(1, Relaxed);
    }

    pub(crate) fn mark_stale(&self) {
        self.stale.store(true, Relaxed);
    }
}

fn bytes_of(blocks: u32, description: &Description) -> u32 {
    blocks.saturating_mul(1u32.wrapping_shl(description.block_shift.into()))
}

fn physical_block_size(description: &Description) -> u32 {
    bytes_of(description.physical_blocks, description).min(1 << 16)
}

impl Controller {
    /// The limits of the disk for a namespace.
    pub(crate) fn limits(&self, description: &Description) -> Limits {
        let (facts, quirks) = (&self.facts, self.hardware().quirks());
        let bytes = |blocks| bytes_of(blocks, description);
        let whole_blocks = |size: u32| size & !bytes(1).wrapping_sub(1);
        let if_supported = |supported: bool, size| if supported { whole_blocks(size) } else { 0 };

        let chunk = match quirks.has(Quirks::STRIPE_SIZE) {
            true => facts.identity.stripe,
            false => bytes(description.boundary_blocks),
        };
        let discard = facts.range_limits.discard_blocks.map_or(u32::MAX, bytes);
        // Where the drive states no limit for zeroing, the one for transfers is the safe guess.
        let zeroes = facts
            .range_limits
            .write_zeroes_bytes
            .unwrap_or(facts.identity.max_transfer);
        Limits {
            sectors: description
                .blocks
                .wrapping_shl(description.block_shift.into())
                >> SECTOR_SHIFT,
            read_only: description.read_only,
            block_size: bytes(1),
            physical_block_size: physical_block_size(description),
            optimal_io: whole_blocks(bytes(description.optimal_blocks)),
            max_transfer: facts.max_transfer,
            chunk: if_supported(chunk.is_power_of_two() && chunk >= PAGE_SIZE, chunk),
            segment_boundary: PAGE_SIZE,
            memory_alignment: MEMORY_ALIGNMENT,
            max_discard: if_supported(facts.identity.discard, discard.min(MOST_DISCARDED_BYTES)),
            max_write_zeroes: if_supported(
                facts.identity.write_zeroes && !quirks.has(Quirks::NO_WRITE_ZEROES),
                zeroes.min(bytes(MOST_ZEROED_BLOCKS)),
            ),
            write_cache: facts.identity.write_cache,
        }
    }
}

/// A file of a disk. They read as the in-tree driver's do, as udev makes links from them.
#[derive(Clone, Copy)]
pub(crate) enum File {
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

impl Namespace {
    fn names(&self) -> Names {
        match self.shows_names {
            true => self.description().names,
            false => Names::default(),
        }
    }

    pub(crate) fn files(&self) -> impl Iterator<Item = Entry<Self>> {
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
        write!(out, "-{:08x}", self.id)
    }
}

impl Provider for Namespace {
    type Key = File;

    fn lock_class() -> Pin<&'static kernel::sync::LockClassKey> {
        kernel::static_lock_class!()
    }

    fn show(&self, file: File, out: &mut dyn Write) -> Result {
        let names = self.names();
        match file {
            File::Nsid => write!(out, "{}", self.id),
            File::Volumes => write!(out, "{}", self.volumes.count()),
            File::FailedFlushes => write!(out, "{}", self.failed_flushes.load(Relaxed)),
            File::Zero => out.write_char('0'),
            File::Wwid => self.write_wwid(out),
            File::Uuid if is_set(&names.uuid) => write_uuid(out, &names.uuid),
            File::Uuid | File::Nguid => write_uuid(out, &names.nguid),
            File::Eui => write_hex(out, &names.eui64, |index| if index == 0 { "" } else { " " }),
        }?;
        Ok(out.write_char('\n')?)
    }
}
