// SPDX-License-Identifier: GPL-2.0

//! What a block driver can see of the page cache above it.
//!
//! C header: `include/trace/events/writeback.h`

use super::{Driver, Operations, RequestRef, TagSet};
use crate::abstractions::{bindings, cgroup::Cgroup};
use core::ptr;
use kernel::{error::to_result, prelude::*, sync::Arc};

/// Tells a file's page cache from others. It may be reused once the file is gone.
#[derive(Clone, Copy)]
pub(crate) struct FileId(pub(crate) usize);

impl<T: Driver> RequestRef<T> {
    /// The file whose cached pages the request fills or writes back.
    pub(crate) fn cached_file(&self) -> Option<FileId> {
        if !self.is_transfer() {
            return None;
        }
        // SAFETY: The request is valid, and is a read or a write.
        let mapping = unsafe { bindings::request_mapping(self.as_raw()) };
        (!mapping.is_null()).then(|| FileId(mapping.addr()))
    }
}

/// A folio that the current task is making dirty.
///
/// # Invariants
///
/// `folio` is valid and in `mapping`, whose `i_pages` the current task has locked.
pub(crate) struct DirtyFolio {
    folio: *mut bindings::folio,
    mapping: *mut bindings::address_space,
}

impl DirtyFolio {
    pub(crate) fn file(&self) -> FileId {
        FileId(self.mapping.addr())
    }

    /// Its place in the file, and its length.
    pub(crate) fn range(&self) -> (u64, u32) {
        // SAFETY: The folio is valid.
        let (start, bytes) = unsafe {
            (
                bindings::folio_pos(self.folio),
                bindings::folio_size(self.folio),
            )
        };
        (start as u64, bytes.try_into().unwrap_or(u32::MAX))
    }

    /// Whether the page before it is dirty too, so that one request may write both.
    pub(crate) fn follows_dirty(&self) -> bool {
        // SAFETY: Both are valid.
        unsafe { bindings::is_tagged_dirty(self.mapping, self.folio, 1) }
    }

    /// The cgroup that its writeback will be charged to, if that is settled.
    pub(crate) fn cgroup(&self) -> Option<Cgroup<'_>> {
        // SAFETY: The lock on `i_pages` keeps the file's writeback domain, and that its cgroup.
        unsafe {
            let cgroup = bindings::writeback_cgroup(self.mapping);
            (!cgroup.is_null()).then(|| Cgroup::from_raw(cgroup))
        }
    }
}

/// While this exists, [`Operations::dirtied`] is called for the tag set's disks. A kernel without
/// tracepoints never calls it.
///
/// # Invariants
///
/// `probe` is registered, with the tag set as its data.
pub(crate) struct DirtyWatch<T: Operations> {
    tag_set: Arc<TagSet<T>>,
    probe: bindings::nvme_qos_dirty_probe,
}

impl<T: Operations> DirtyWatch<T> {
    pub(crate) fn new(tag_set: Arc<TagSet<T>>) -> Result<Self> {
        let probe: bindings::nvme_qos_dirty_probe = Some(Self::probe);
        // SAFETY: The probe expects this data, which is kept until it is unregistered.
        to_result(unsafe { bindings::watch_dirty_folios(probe, Self::data(&tag_set)) })?;
        Ok(Self { tag_set, probe })
    }

    fn data(tag_set: &TagSet<T>) -> *mut c_void {
        ptr::from_ref(tag_set).cast_mut().cast()
    }

    /// # Safety
    ///
    /// `data` must be a live `TagSet<T>`, and the rest must be as [`DirtyFolio`] demands.
    unsafe extern "C" fn probe(
        data: *mut c_void,
        folio: *mut bindings::folio,
        mapping: *mut bindings::address_space,
    ) {
        // SAFETY: By the caller's guarantee.
        let (tag_set, found) = unsafe {
            (
                &*data.cast::<TagSet<T>>(),
                bindings::mapping_tag_set(mapping),
            )
        };
        // A folio that writeback could not take is dirtied again, and has kept its tag.
        // SAFETY: Both are valid.
        if found == tag_set.as_raw() && !unsafe { bindings::is_tagged_dirty(mapping, folio, 0) } {
            tag_set.driver().dirtied(&DirtyFolio { folio, mapping });
        }
    }
}

impl<T: Operations> Drop for DirtyWatch<T> {
    fn drop(&mut self) {
        // SAFETY: By the type invariants. This waits for calls that have begun.
        unsafe { bindings::unwatch_dirty_folios(self.probe, Self::data(&self.tag_set)) };
    }
}
