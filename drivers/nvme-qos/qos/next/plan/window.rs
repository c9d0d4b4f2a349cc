// SPDX-License-Identifier: GPL-2.0

//! How much may be in the drive, and how large a command.

use super::{
    super::math::{power_of_two, scale, MILLISECOND, ONE, PAGE, SECOND},
    model::Model,
};

/// Commands meet dies at random, so keeping them all busy takes a multiple of the drive's
/// parallelism. This is that multiple, in halves.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reach {
    /// For about 95% of random reads.
    Wide = 32,
    /// For about 90%, beside a light tenant.
    Medium = 14,
    /// For about 75%, beside a light tenant of higher rank.
    Narrow = 5,
}

/// A wide window is at least this much work, and any other a tenth of it, so that on a drive which
/// is faster than its host the window does not break up the host's batches.
const BATCH_TIME: u64 = MILLISECOND;

/// The window until the drive has been measured.
pub(super) const FIRST_WINDOW: u64 = 256 << 10;

/// No window or slice at all.
pub(super) const NO_LIMIT: u64 = 1 << 31;

/// The largest command: beside a light tenant, one that takes each die once.
pub(super) fn slice(model: &Model, reach: Reach) -> u64 {
    match reach {
        Reach::Wide => NO_LIMIT,
        _ => power_of_two(model.stripe() + model.stripe() / 8).max(PAGE.into()),
    }
}

/// The window, times `gain` in 256ths.
pub(super) fn window(model: &Model, reach: Reach, gain: u64) -> u64 {
    if model.parallelism == 0 {
        return FIRST_WINDOW;
    }
    let (size, is_wide) = (model.size.max(PAGE.into()), reach == Reach::Wide);
    let mut queued = scale(model.parallelism.saturating_sub(size), reach as u64, 2);
    // A second command keeps the drive busy between two, unless one takes each die twice already.
    if is_wide || size < 2 * model.stripe() {
        queued = queued.max(size);
    }
    let batch_time = if is_wide { BATCH_TIME } else { BATCH_TIME / 10 };
    let least = scale(model.throughput, batch_time.max(model.stall / 2), SECOND);
    // Half a command more rounds to the nearest number of them.
    scale(
        (size + size / 2).saturating_add(queued).max(least),
        gain,
        ONE,
    )
}
