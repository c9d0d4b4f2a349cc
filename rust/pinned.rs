// SPDX-License-Identifier: GPL-2.0

//! Memory of a process that a device may reach for as long as it likes.
//!
//! C header: `include/linux/mm.h`

use super::{
    bindings,
    pages::{map_shared, BOTH_WAYS},
    raw_device,
};
use kernel::{
    device::Device, error::to_result, mm::Mm, page::PAGE_SIZE, prelude::*, sync::aref::ARef,
};

/// Pinned pages, mapped for a device. Drop them before it is unbound, and under no lock that I/O
/// needs, as that may wait for a page.
///
/// # Invariants
///
/// `pages` are pinned, the first of them are mapped at `addresses`, and `charged` pages count as
/// locked in `memory`.
pub(crate) struct Pinned {
    device: ARef<Device>,
    memory: ARef<Mm>,
    charged: usize,
    pages: KVVec<*mut bindings::page>,
    addresses: KVVec<u64>,
}

// SAFETY: Any thread may unpin a page.
unsafe impl Send for Pinned {}

impl Pinned {
    /// Pins whole, writable pages of the current process, within its `RLIMIT_MEMLOCK`.
    pub(crate) fn new(device: &Device, start: usize, bytes: usize) -> Result<Self> {
        if bytes == 0 || (start | bytes) % PAGE_SIZE != 0 || start.checked_add(bytes).is_none() {
            return Err(EINVAL);
        }
        let count = bytes / PAGE_SIZE;
        let mut this = Self {
            device: device.into(),
            memory: ARef::from(&**current!().mm().ok_or(EINVAL)?),
            charged: 0,
            pages: KVVec::new(),
            addresses: KVVec::new(),
        };
        // SAFETY: We hold a reference on the address space.
        to_result(unsafe { bindings::account_locked_vm(this.memory.as_raw(), count, true) })?;
        this.charged = count;
        this.pages.reserve(count, GFP_KERNEL)?;
        this.addresses.reserve(count, GFP_KERNEL)?;

        while this.pages.len() < count {
            let done = this.pages.len();
            let wanted = (count - done).try_into()?;
            let flags = bindings::FOLL_WRITE | bindings::FOLL_LONGTERM;
            let room = this.pages.spare_capacity_mut().as_mut_ptr().cast();
            // SAFETY: There is room for the pages that are wanted, and the callee checks the range.
            let got = unsafe {
                bindings::pin_user_pages_fast(start + done * PAGE_SIZE, wanted, flags, room)
            };
            to_result(got)?;
            if got == 0 {
                return Err(EFAULT);
            }
            // SAFETY: So many more entries have been filled in.
            unsafe { this.pages.inc_len(got.unsigned_abs() as usize) };
        }
        for &page in &this.pages {
            // SAFETY: The page stays pinned until `drop` has unmapped it.
            let address = unsafe { map_shared(device, bindings::page_to_phys(page), PAGE_SIZE) }?;
            // The room is reserved.
            let _ = this.addresses.push_within_capacity(address);
        }
        Ok(this)
    }

    /// Where the device finds each page.
    pub(crate) fn addresses(&self) -> &[u64] {
        &self.addresses
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        // SAFETY: By the type invariants.
        unsafe {
            for &address in &self.addresses {
                bindings::dma_unmap_phys(
                    raw_device(&self.device),
                    address,
                    PAGE_SIZE,
                    BOTH_WAYS,
                    0,
                );
            }
            bindings::unpin_user_pages_dirty_lock(self.pages.as_mut_ptr(), self.pages.len(), true);
            bindings::account_locked_vm(self.memory.as_raw(), self.charged, false);
        }
    }
}
