// SPDX-License-Identifier: GPL-2.0

//! User memory that a command transfers.

use kernel::prelude::*;

/// As the user has described it.
pub(crate) struct UserBuffer {
    pub(crate) address: UserPtr,
    /// Bytes, or the number of `iovec`s if `vectored`.
    pub(crate) length: usize,
    pub(crate) vectored: bool,
    pub(crate) to_device: bool,
}
