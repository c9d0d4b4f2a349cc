// SPDX-License-Identifier: GPL-2.0

//! The kernel's rate limit for messages.
//!
//! C header: `include/linux/printk.h`

use super::bindings;
use kernel::prelude::*;

/// Lets one message through in an interval, starting with the first.
#[derive(Default)]
pub(crate) struct RateLimit(c_ulong);

impl RateLimit {
    pub(crate) fn is_due(&mut self, interval_ms: u32) -> bool {
        // SAFETY: The word is valid for reads and writes, and may have any value.
        unsafe { bindings::printk_timed_ratelimit(&mut self.0, interval_ms) }
    }
}
