// SPDX-License-Identifier: GPL-2.0

//! Who may go to the drive without meeting the scheduler.

use super::{math::SECOND, tenant::Tenant};

/// Admits nobody, one lone tenant, or everybody. It fits one atomic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bypass(u64);

impl Bypass {
    /// Admits nobody. Its bits are zero.
    pub const NOBODY: Self = Self(0);
    pub(super) const EVERYBODY: Self = Self(1 << 62);

    #[inline]
    pub(super) fn only(tenant: Tenant) -> Self {
        Self(tenant.bits() | (1 << 63))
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

/// How long a tenant counts as present after its last request. A database that reads once a
/// second must not find the drive full of a flood that was let in between its reads.
pub(super) const LINGER: u64 = 2 * SECOND;

/// Finds out whether one tenant has the drive to itself.
#[derive(Default)]
pub(super) struct Solitude {
    /// The tenant that was seen last.
    latest: Option<Tenant>,
    latest_seen: u64,
    /// Until when some other tenant counts as present.
    company_until: u64,
    alone: bool,
}

impl Solitude {
    /// Notes that `tenant` submitted a request, or had one released.
    #[inline]
    pub(super) fn saw(&mut self, now: u64, tenant: Tenant) {
        if self.latest.replace(tenant).is_some_and(|old| old != tenant) {
            // A lone tenant may have been using the bypass, unseen, until this very moment.
            let seen = if self.alone { now } else { self.latest_seen };
            self.company_until = seen.saturating_add(LINGER);
        }
        self.latest_seen = now;
        self.alone = now >= self.company_until;
    }

    /// Shuts the bypass, so that the lone tenant is seen again if it comes back.
    pub(super) fn idle(&mut self, now: u64) {
        if core::mem::take(&mut self.alone) {
            self.latest_seen = now;
        }
    }

    /// The only tenant seen lately.
    #[inline]
    pub(super) fn lone_tenant(&self) -> Option<Tenant> {
        self.latest.filter(|_| self.alone)
    }
}
