// SPDX-License-Identifier: GPL-2.0

//! What one process owes: see [`super::Debts`].

use super::{math::SECOND, word::Word};

/// A process's account is one of this many, which its hash chooses.
pub(super) const WAYS: usize = 8;
pub(super) const SETS: usize = 32;
pub(super) const ACCOUNTS: usize = WAYS * SETS;

/// An account that has been left alone for so long is that of a process that is gone.
const EXPIRY: u64 = 10 * SECOND;

#[derive(Default)]
pub(super) struct Account {
    pub(super) process: Word,
    /// The place of the limit that it pays.
    pub(super) limit: Word,
    pub(super) seen: Word,
    /// All the time of its caps that it has used, and how much of that it has booked with them.
    pub(super) charged: Word,
    pub(super) booked: Word,
    /// When what it has booked is paid.
    pub(super) due: Word,
    pub(super) paced_until: Word,
    /// The slot of the group that it was last paced for.
    pub(super) paced_for: Word,
}

impl Account {
    pub(super) fn unbooked(&self) -> u64 {
        self.charged.get().saturating_sub(self.booked.get())
    }

    pub(super) fn is_expired(&self, now: u64) -> bool {
        now.saturating_sub(self.seen.get()) > EXPIRY
    }

    pub(super) fn is_free(&self, now: u64) -> bool {
        let is_paid = self.unbooked() == 0 && self.due.get().max(self.paced_until.get()) <= now;
        is_paid || self.is_expired(now)
    }

    pub(super) fn forgive_caps(&self) {
        self.booked.set(self.charged.get());
        self.due.set(0);
    }
}
