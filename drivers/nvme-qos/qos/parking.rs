// SPDX-License-Identifier: GPL-2.0

//! Who may keep its tags.
//!
//! blk-mq hands out tags before the driver sees a priority. Once held requests have half of a
//! queue's, a flow that holds more than its part has further ones *parked*: the driver keeps their
//! bios, frees the tags, and submits the bios again as the flow runs down.

use super::{
    flow::Flow,
    flow_set::FlowSet,
    flow_table::FlowTable,
    io::{Platform, Urgency},
    math::part,
    tenant::Tenant,
};
use core::num::NonZeroU32;

#[derive(Default)]
pub(super) struct Parking {
    /// The flows that have bios parked.
    flows: FlowSet,
    /// The one whose bio came back last.
    latest: u8,
    /// Requests that are held with their tags, and the flows that have any.
    held: u32,
    holders: u32,
}

impl Parking {
    pub(super) fn holds_anything(&self) -> bool {
        self.held != 0 || self.flows.0 != 0
    }

    #[inline(always)]
    pub(super) fn has_parked(&self) -> bool {
        self.flows.0 != 0
    }

    pub(super) fn latest(&self) -> u8 {
        self.latest
    }

    /// Counts a request that has just joined `flow`.
    #[inline(always)]
    pub(super) fn hold<F>(&mut self, flow: &Flow<F>) {
        self.holders = self.holders.wrapping_add((flow.held == 1).into());
        self.held = self.held.wrapping_add(1);
    }

    /// Counts so many that have just left it.
    #[inline(always)]
    pub(super) fn release<F>(&mut self, flow: &Flow<F>, count: u32) {
        self.holders = self.holders.wrapping_sub((flow.held == 0).into());
        self.held = self.held.wrapping_sub(count);
    }

    /// How many requests `flow` may hold, of a queue with so many `tags`. A common one stands for
    /// many tenants.
    fn quota<F>(&self, flow: &Flow<F>, tags: u32) -> u32 {
        let is_own = flow.tenant.is_some_and(|tenant| !tenant.is_common());
        let least = if is_own { 0 } else { tags / 32 };
        part(tags / 4, self.holders).max(least).max(1)
    }

    /// Whether the next request of `flow` should wait without a tag, after so many that are `coming`.
    /// Parked bios come back in order and at the pace of a cap, so what others wait for is spared unless it is the flood.
    #[inline(always)]
    pub(super) fn is_over_quota<F>(
        &self,
        flow: &Flow<F>,
        coming: u32,
        tags: u32,
        urgency: Urgency,
    ) -> bool {
        let is_spared = || match urgency {
            Urgency::Normal | Urgency::Prepaid => false,
            Urgency::Prompt | Urgency::Swap => flow.held_prompt <= self.quota(flow, tags) / 4,
            Urgency::Commit => true,
        };
        let is_over = || {
            self.held.wrapping_add(coming) > tags / 2
                && flow.held.wrapping_add(coming) >= self.quota(flow, tags)
        };
        (flow.parked.is_some() || is_over()) && !is_spared()
    }

    #[inline(always)]
    pub(super) fn is_short_of(&self, tags: u32) -> bool {
        self.held > tags / 4 || self.has_parked()
    }

    pub(super) fn park<F>(&mut self, number: u8, flow: &mut Flow<F>, tenant: Tenant) {
        flow.parked = Some(tenant);
        flow.parked_bios = flow.parked_bios.saturating_add(1);
        self.flows.insert(number);
    }

    pub(super) fn emptied<F>(&mut self, number: u8, flow: &mut Flow<F>) {
        (flow.parked, flow.parked_bios) = (None, 0);
        self.flows.remove(number);
    }

    /// The next flow with parked bios that holds less than one `nth` of its quota.
    fn hungry<P: Platform>(&self, flows: &FlowTable<P>, tags: u32, nth: u32) -> Option<u8> {
        let is_hungry = |flow: &Flow<_>| {
            let most = flow.most_held.map_or(u32::MAX, NonZeroU32::get);
            flow.held.saturating_mul(nth) < self.quota(flow, tags).min(most)
        };
        let later = u128::MAX.wrapping_shl(self.latest.into()) << 1;
        let numbers = FlowSet(self.flows.0 & later).iter();
        numbers
            .chain(FlowSet(self.flows.0 & !later).iter())
            .find(|&number| flows.get(number).is_some_and(is_hungry))
    }

    /// Whether a batch of bios is due to come back.
    #[inline]
    pub(super) fn wants_unpark<P: Platform>(&self, flows: &FlowTable<P>, tags: u32) -> bool {
        self.flows.0 != 0 && self.hungry(flows, tags, 2).is_some()
    }

    pub(super) fn unpark<P: Platform>(
        &mut self,
        flows: &mut FlowTable<P>,
        tags: u32,
    ) -> Option<(u8, Tenant)> {
        let number = self.hungry(flows, tags, 1)?;
        let flow = flows.get_mut(number)?;
        (self.latest, flow.parked_bios) = (number, flow.parked_bios.saturating_sub(1));
        Some((number, flow.parked?))
    }
}
