// SPDX-License-Identifier: GPL-2.0

//! What a host asks of a queue, so that held requests leave tags to others.

use super::{
    super::{
        io::{Platform, Urgency},
        tenant::Tenant,
    },
    Queue,
};
use core::num::NonZeroU32;

impl<P: Platform> Queue<P> {
    /// Whether the next request of `flow` should wait without one of the queue's `tags`.
    #[inline(always)]
    pub fn should_park(&self, flow: u8, tags: u32, urgency: Urgency) -> bool {
        let is_over = |flow| self.parking.is_over_quota(flow, 0, tags, urgency);
        self.flows.get(flow).is_some_and(is_over) && !self.is_draining
    }

    /// The flow of `tenant`, if a request that cannot be parked should wait before it takes a tag.
    /// So many others of its task are `coming`.
    pub fn flow_over_quota(
        &self,
        tenant: Tenant,
        coming: u32,
        tags: u32,
        urgency: Urgency,
    ) -> Option<u8> {
        let number = self.flows.number_of(tenant);
        let flow = self.flows.get(number)?;
        let is_over = self.parking.is_over_quota(flow, coming, tags, urgency)
            || flow.is_full(coming) && !urgency.is_prompt();
        (is_over && !self.is_draining).then_some(number)
    }

    /// Makes `most` requests the quota of `flow`, if that is `tenant`'s own. Returns whether it has them.
    #[allow(dead_code, reason = "only the elevator cannot slice")]
    pub fn limit_flow(&mut self, flow: u8, tenant: Tenant, most: Option<NonZeroU32>) -> bool {
        let own = self.flows.get_mut(flow);
        own.filter(|it| it.tenant == Some(tenant))
            .is_some_and(|flow| {
                flow.most_held = most;
                flow.is_full(0)
            })
    }

    /// Whether a flow may be over its quota before a batch of requests has come.
    #[allow(dead_code, reason = "only the elevator has to know in advance")]
    #[inline(always)]
    pub fn is_short_of(&self, tags: u32) -> bool {
        self.parking.is_short_of(tags)
    }

    /// Unless it `has_tags` for more commands, its part of the window counts as full. Its flows then
    /// fall behind the clock, and do not hold that back for the other queues.
    #[allow(dead_code, reason = "only the elevator has so few")]
    #[inline(always)]
    pub fn set_has_tags(&mut self, has_tags: bool) {
        self.has_tags = has_tags;
    }

    /// Whether it is to hold nothing.
    #[allow(dead_code, reason = "only the elevator asks")]
    pub fn is_draining(&self) -> bool {
        self.is_draining
    }

    /// Notes that the driver keeps a request of `tenant` without a tag, for `flow`.
    pub fn park(&mut self, flow: u8, tenant: Tenant) {
        if let Some(parked) = self.flows.get_mut(flow) {
            self.parking.park(flow, parked, tenant);
        }
    }

    /// Notes that the driver keeps no more for `flow`.
    pub fn parking_emptied(&mut self, flow: u8) {
        if let Some(emptied) = self.flows.get_mut(flow) {
            self.parking.emptied(flow, emptied);
        }
    }

    /// Whether [`Self::unpark`] should be called. It waits until a batch is due.
    #[inline]
    pub fn wants_unpark(&self, tags: u32) -> bool {
        self.parking.wants_unpark(&self.flows, tags)
    }

    /// Names a flow to submit one parked bio of again, and the tenant to submit it as.
    pub fn unpark(&mut self, tags: u32) -> Option<(u8, Tenant)> {
        self.parking.unpark(&mut self.flows, tags)
    }
}
