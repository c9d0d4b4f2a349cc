// SPDX-License-Identifier: GPL-2.0

//! Clocks as plain numbers, for code that cannot name kernel types.

use super::bindings;

/// The monotonic clock in nanoseconds.
#[inline]
pub(crate) fn now_ns() -> u64 {
    // SAFETY: `ktime_get` may be called anywhere outside NMI context.
    unsafe { bindings::ktime_get() as u64 }
}

/// The low bits of the tick counter. Differences must use wrapping arithmetic.
#[inline]
pub(crate) fn jiffies() -> u32 {
    // SAFETY: `jiffies` is a volatile word that anyone may read.
    unsafe { (&raw const bindings::jiffies).read_volatile() as u32 }
}

/// Converts milliseconds to ticks, at most as many as a wrapping difference can tell.
pub(crate) fn ms_to_jiffies(ms: u32) -> u32 {
    kernel::time::msecs_to_jiffies(ms).min(i32::MAX as usize) as u32
}
