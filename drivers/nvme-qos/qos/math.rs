// SPDX-License-Identifier: GPL-2.0

//! Arithmetic and indexing that cannot panic.

/// No flash serves less than this, so smaller commands cost as much.
pub(super) const PAGE: u32 = 4096;

/// 1.0 in fixed point.
pub(super) const ONE: u64 = 256;

pub(super) const MICROSECOND: u64 = 1_000;
pub(super) const MILLISECOND: u64 = 1_000_000;
pub(super) const SECOND: u64 = 1_000_000_000;

/// Returns `value * numerator / denominator`, saturating. A zero denominator counts as one.
#[inline]
pub(super) fn scale(value: u64, numerator: u64, denominator: u64) -> u64 {
    match value.checked_mul(numerator) {
        Some(product) => product.checked_div(denominator).unwrap_or(product),
        None => scale_wide(value, numerator, denominator),
    }
}

/// The kernel has no 128-bit division, so a product that does not fit gives up low bits instead.
#[cold]
#[inline(never)]
fn scale_wide(value: u64, numerator: u64, denominator: u64) -> u64 {
    let product = u128::from(value) * u128::from(numerator);
    let excess = u64::BITS.saturating_sub(product.leading_zeros());
    let quotient = (product >> excess) as u64;
    let quotient = quotient.checked_div(denominator).unwrap_or(quotient);
    u64::try_from(u128::from(quotient) << excess).unwrap_or(u64::MAX)
}

/// One of `parts` equal parts of `whole`. No parts count as one.
pub(super) fn part(whole: u32, parts: u32) -> u32 {
    whole.checked_div(parts).unwrap_or(whole)
}

/// Converts to `u32`, saturating.
pub(super) fn narrow(value: u64) -> u32 {
    u32::try_from(value).unwrap_or(u32::MAX)
}

/// Moves `mean` by the fraction `1 / weight` of the way to `sample`.
pub(super) fn blend(mean: u64, sample: u64, weight: u64) -> u64 {
    let part = |value: u64| value.checked_div(weight).unwrap_or(value);
    (mean - part(mean)).saturating_add(part(sample))
}

/// Adds to a counter that is too wide ever to fill.
#[inline(always)]
pub(super) fn add(counter: &mut u64, amount: u64) {
    *counter = counter.wrapping_add(amount);
}

/// How far the virtual time `time` is ahead of `other`. Virtual times wrap around.
#[inline(always)]
pub(super) fn ahead(time: u64, other: u64) -> i64 {
    time.wrapping_sub(other) as i64
}

/// Converts to `i64`, saturating.
pub(super) fn signed(value: u64) -> i64 {
    i64::try_from(value).unwrap_or(i64::MAX)
}

/// The largest power of two up to `value`, or 1.
pub(super) fn power_of_two(value: u64) -> u64 {
    1u64.wrapping_shl(value.checked_ilog2().unwrap_or(0))
}

/// Two different items of a slice.
pub(super) fn pair_mut<T>(items: &mut [T], [one, other]: [usize; 2]) -> Option<[&mut T; 2]> {
    let (before, after) = items.split_at_mut_checked(one.max(other))?;
    let (low, high) = (before.get_mut(one.min(other))?, after.first_mut()?);
    Some(if one < other {
        [low, high]
    } else {
        [high, low]
    })
}
