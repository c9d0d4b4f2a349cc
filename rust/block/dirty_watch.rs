// SPDX-License-Identifier: GPL-2.0

//! Tells a driver of the pages that are dirtied above its disks.
//!
//! C header: `include/trace/events/writeback.h`

use super::{DirtyFolio, Operations, TagSet};
use crate::abstractions::bindings;
use core::ptr;
use kernel::{error::to_result, prelude::*, sync::Arc};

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
            // SAFETY: By the caller's guarantee.
            let folio = unsafe { DirtyFolio::new(folio, mapping) };
            tag_set.driver().dirtied(&folio);
        }
    }
}

impl<T: Operations> Drop for DirtyWatch<T> {
    fn drop(&mut self) {
        // SAFETY: By the type invariants. This waits for calls that have begun.
        unsafe { bindings::unwatch_dirty_folios(self.probe, Self::data(&self.tag_set)) };
    }
}
