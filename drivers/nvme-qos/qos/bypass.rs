// SPDX-License-Identifier: GPL-2.0

//! Who may go to the drive without meeting the scheduler.

use super::tenant::Tenant;

/// Admits nobody, one lone tenant, or everybody. It fits one atomic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bypass(u64);

impl Bypass {
    /// Admits nobody. Its bits are zero.
    pub const NOBODY: Self = Self(0);
    pub(super) const EVERYBODY: Self = Self(1 << 62);
    const LONE: u64 = 1 << 63;

    #[inline]
    pub(super) fn only(tenant: Tenant) -> Self {
        Self(tenant.bits() | Self::LONE)
    }

    /// Whether the requests of `tenant` skip the scheduler.
    #[inline]
    pub fn admits(self, tenant: Tenant) -> bool {
        self == Self::only(tenant) || self == Self::EVERYBODY
    }

    /// The packed form.
    #[inline]
    pub const fn to_bits(self) -> u64 {
        self.0
    }

    /// The inverse of [`Self::to_bits`].
    #[inline]
    pub const fn from_bits(bits: u64) -> Self {
        Self(bits)
    }
}
