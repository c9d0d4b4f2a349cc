// SPDX-License-Identifier: GPL-2.0

//! The disks that a pause has frozen.

use crate::{abstractions::block::Frozen, io::path::IoPath};
use kernel::{
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};

/// Apart from the disks, whose holder may be waiting for the I/O that the pause's end lets go.
#[pin_data]
pub(super) struct Paused {
    /// Only a pause waits under it.
    #[pin]
    frozen: Mutex<KVec<Frozen<IoPath>>>,
}

impl Paused {
    pub(super) fn new() -> Result<Arc<Self>> {
        Arc::pin_init(
            pin_init!(Self { frozen <- new_mutex!(KVec::new()) }),
            GFP_KERNEL,
        )
    }

    /// Makes room for so many `disks`, as a pause cannot fail.
    pub(super) fn reserve(&self, disks: usize) -> Result {
        Ok(self.frozen.lock().reserve(disks, GFP_KERNEL)?)
    }

    /// Keeps what `freeze` adds to an empty list.
    pub(super) fn begin(&self, freeze: impl FnOnce(&mut KVec<Frozen<IoPath>>)) {
        let mut frozen = self.frozen.lock();
        frozen.clear();
        freeze(&mut frozen);
    }

    pub(super) fn end(&self) {
        self.frozen.lock().clear();
    }
}
