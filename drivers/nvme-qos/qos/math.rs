// SPDX-License-Identifier: GPL-2.0

//! Integer arithmetic that cannot overflow.

pub(super) const MICROSECOND: u64 = 1_000;
pub(super) const MILLISECOND: u64 = 1_000_000;
pub(super) const SECOND: u64 = 1_000_000_000;

/// Returns `value * numerator / denominator`, saturating. A zero denominator counts as one.
///
/// The kernel has no 128-bit division, so a product that does not fit gives up low bits instead.
pub(super) fn scale(value: u64, numerator: u64, denominator: u64) -> u64 {
    let product = u128::from(value) * u128::from(numerator);
    let excess = u64::BITS.saturating_sub(product.leading_zeros());
    let quotient = (product >> excess) as u64 / denominator.max(1);
    u64::try_from(u128::from(quotient) << excess).unwrap_or(u64::MAX)
}

/// Converts to `u32`, saturating.
pub(super) fn narrow(value: u64) -> u32 {
    u32::try_from(value).unwrap_or(u32::MAX)
}
