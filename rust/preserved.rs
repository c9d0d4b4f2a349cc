// SPDX-License-Identifier: GPL-2.0

//! Pages that a driver can leave to the next one of its device, in another module.
//!
//! Meanwhile a platform device without a driver records them. The kernel copies that record and
//! frees it, so it needs no code of ours, and no user can forge one.
//!
//! C header: `include/linux/platform_device.h`

use super::{
    bindings,
    pages::{Allocation, Pages},
};
use core::{mem::ManuallyDrop, ops::Deref};
use kernel::{
    container_of,
    device::{Bound, Device},
    error::from_err_ptr,
    prelude::*,
    str::CString,
    sync::{Arc, SetOnce},
};

/// What one driver tells the next.
pub(crate) type Note = [u32; 16];

/// Changes whenever [`Record`] does.
const FORMAT: u64 = 1;

#[repr(C)]
struct Record {
    format: u64,
    allocation: Allocation,
    note: Note,
}

fn record_name(device: &Device) -> Result<CString> {
    CString::try_from_fmt(fmt!("nvme_qos_keepsake.{}", device.name().to_str()?))
}

/// Removes the record of `device`, which hands its pages to the caller. The pages of a record in
/// an unknown format stay allocated.
fn take_record(device: &Device<Bound>) -> Result<Option<Record>> {
    let name = record_name(device)?;
    // SAFETY: Only `leave_record` makes a device of this name, always with data that starts with
    // its format. Probes of one device take turns, so nobody else unregisters it.
    unsafe {
        let keeper = bindings::bus_find_device(
            &raw const bindings::platform_bus_type,
            core::ptr::null_mut(),
            name.as_char_ptr().cast(),
            Some(bindings::device_match_name),
        );
        if keeper.is_null() {
            return Ok(None);
        }
        let data = (*keeper).platform_data;
        let record = (data.cast::<u64>().read() == FORMAT).then(|| data.cast::<Record>().read());
        bindings::platform_device_unregister(container_of!(keeper, bindings::platform_device, dev));
        bindings::put_device(keeper);
        Ok(record)
    }
}

fn leave_record(device: &Device, record: &Record) -> Result {
    let name = record_name(device)?;
    let info = bindings::platform_device_info {
        name: name.as_char_ptr(),
        id: bindings::PLATFORM_DEVID_NONE,
        data: core::ptr::from_ref(record).cast(),
        size_data: size_of::<Record>(),
        ..Default::default()
    };
    // SAFETY: The name and the data are valid, and are copied.
    from_err_ptr(unsafe { bindings::platform_device_register_full(&info) }).map(drop)
}

/// [`Pages`] that are freed on drop, unless they were [left](Self::leave). A device has one.
pub(crate) struct PreservedPages {
    pages: ManuallyDrop<Pages>,
    note: SetOnce<Note>,
}

impl PreservedPages {
    /// The pages that were left for `device`, or new ones. The note comes only with pages that the
    /// device finds where it last did. Call this while the device can do no DMA.
    pub(crate) fn open(device: &Device<Bound>, bytes: usize) -> Result<(Arc<Self>, Option<Note>)> {
        let mut left = None;
        if let Some(Record {
            allocation, note, ..
        }) = take_record(device)?
        {
            // SAFETY: `drop` recorded this allocation for a device of this name, and the record is
            // gone.
            let pages = unsafe { Pages::from_allocation(device, allocation) }?;
            let note = (pages.address() == allocation.address).then_some(note);
            left = (pages.bytes() >= bytes).then_some((pages, note));
        }
        let (pages, note) = match left {
            Some(left) => left,
            None => (Pages::new(device, bytes)?, None),
        };
        let this = Self {
            pages: ManuallyDrop::new(pages),
            note: SetOnce::new(),
        };
        Ok((Arc::new(this, GFP_KERNEL)?, note))
    }

    /// Has the pages go to the next driver when this is dropped, which must be during unbind.
    pub(crate) fn leave(&self, note: Note) {
        self.note.populate(note);
    }

    pub(crate) fn is_left(&self) -> bool {
        self.note.as_ref().is_some()
    }
}

impl Deref for PreservedPages {
    type Target = Pages;

    fn deref(&self) -> &Pages {
        &self.pages
    }
}

impl Drop for PreservedPages {
    fn drop(&mut self) {
        // SAFETY: The field is not used again.
        let pages = unsafe { ManuallyDrop::take(&mut self.pages) };
        let Some(&note) = self.note.as_ref() else {
            return;
        };
        let (device, allocation) = pages.into_allocation();
        let record = Record {
            format: FORMAT,
            allocation,
            note,
        };
        // The device still knows of the pages, so they are better lost than freed.
        if leave_record(&device, &record).is_err() {
            dev_warn!(device, "cannot record the pages left to the next driver\n");
        }
    }
}
