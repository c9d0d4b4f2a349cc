// SPDX-License-Identifier: GPL-2.0

//! Sets of a queue's flows.

/// Flows, by number.
#[derive(Clone, Copy, Default)]
pub(super) struct FlowSet(pub(super) u128);

impl FlowSet {
    #[inline(always)]
    pub(super) fn insert(&mut self, flow: u8) {
        self.0 |= 1u128.wrapping_shl(flow.into());
    }

    #[inline(always)]
    pub(super) fn remove(&mut self, flow: u8) {
        self.0 &= !1u128.wrapping_shl(flow.into());
    }

    #[inline(always)]
    pub(super) fn first(self) -> Option<u8> {
        (self.0 != 0).then(|| self.0.trailing_zeros() as u8)
    }

    pub(super) fn iter(mut self) -> impl Iterator<Item = u8> {
        core::iter::from_fn(move || self.first().inspect(|&flow| self.remove(flow)))
    }
}
