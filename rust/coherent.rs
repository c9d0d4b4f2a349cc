// SPDX-License-Identifier: GPL-2.0

//! Tables in DMA-coherent memory, with one bounds check for each entry.

use core::{cell::UnsafeCell, slice};
use kernel::{
    device::{Bound, Device},
    dma::Coherent,
    prelude::*,
    transmute::{AsBytes, FromBytes},
};

/// A word that a device may read or write at any time.
#[repr(transparent)]
pub(crate) struct Word<W>(UnsafeCell<W>);

impl<W: AsBytes + FromBytes + Copy> Word<W> {
    #[inline(always)]
    pub(crate) fn get(&self) -> W {
        // SAFETY: The word is valid, and so is any value that a device leaves in it.
        unsafe { self.0.get().read_volatile() }
    }

    #[inline(always)]
    pub(crate) fn set(&self, value: W) {
        // SAFETY: The word is valid, and is only ever accessed by volatile operations.
        unsafe { self.0.get().write_volatile(value) }
    }
}

/// Entries of `N` words each, zeroed at first.
pub(crate) struct Table<W, const N: usize>(Coherent<[[W; N]]>);

impl<W: AsBytes + FromBytes + Copy, const N: usize> Table<W, N> {
    pub(crate) fn new(device: &Device<Bound>, entries: usize) -> Result<Self> {
        Coherent::zeroed_slice(device, entries, GFP_KERNEL).map(Self)
    }

    /// Where the device finds the table.
    pub(crate) fn address(&self) -> u64 {
        self.0.dma_address()
    }

    #[inline(always)]
    pub(crate) fn entries(&self) -> &[[Word<W>; N]] {
        // SAFETY: The memory is initialised and lasts as long as `self`. A `Word<W>` is laid out
        // like a `W`, and may change while it is borrowed.
        unsafe { slice::from_raw_parts(self.0.as_ptr().cast(), self.0.len()) }
    }
}
