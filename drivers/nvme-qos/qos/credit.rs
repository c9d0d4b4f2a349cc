// SPDX-License-Identifier: GPL-2.0

//! How much unused share a tenant or class may save up, and what its savings say about it.

/// How a tenant or class that has nothing waiting stands against its share.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Standing {
    /// It has had its share.
    #[default]
    Served,
    /// It has some credit.
    Owed,
    /// It has over half the usual limit.
    Lagging,
    /// It uses so little that it loses credit.
    Shallow,
}

/// A tenant back from a stall keeps this many half limits more: with the limit, half a second.
const STALL_BONUS: u8 = 14;

/// How far above the usual limit an account may be, in half limits.
///
/// A busy tenant that was kept off its CPU has not given up its share, so it keeps more than one
/// that asks for little. The ceiling comes back down as that is spent.
#[derive(Clone, Copy, Default)]
pub(super) struct Ceiling(u8);

impl Ceiling {
    pub(super) fn raise(&mut self) {
        self.0 = STALL_BONUS;
    }

    /// Returns how much of `credit` is kept under the usual `limit`, and the standing.
    #[inline(always)]
    pub(super) fn apply(&mut self, credit: i64, limit: impl FnOnce() -> i64) -> (i64, Standing) {
        if credit <= 0 {
            self.0 = self.0.saturating_sub(1);
            return (credit, Standing::Served);
        }
        let limit = limit();
        let bonus = (limit >> 1).saturating_mul(self.0.into());
        if credit < bonus {
            self.0 = self.0.saturating_sub(1);
        }
        let most = limit.saturating_add(bonus);
        match credit {
            _ if credit > most => (most, Standing::Shallow),
            _ if credit > limit >> 1 => (credit, Standing::Lagging),
            _ => (credit, Standing::Owed),
        }
    }
}
