// SPDX-License-Identifier: GPL-2.0

//! How long the planner remembers.

use super::super::math::SECOND;

/// How long a tenant counts as present after its last request. A database that reads once a second
/// must not find the drive full of a flood that was let in between its reads.
pub const LINGER: u64 = 2 * SECOND;

/// A group counts as active for so many turns, and its rate is a mean over as many. A crowd does not
/// lengthen these.
pub(super) const MEMORY_TURNS: u64 = 8;

/// A deficit or a surplus counts for this many turns at most, and no pause is longer.
pub(super) const MOST_TURNS: u64 = 16;

/// One who lags saves less, so that it is soon helped when it needs that.
pub(super) const SURPLUS_TURNS: u64 = 4;
