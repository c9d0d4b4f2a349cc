// SPDX-License-Identifier: GPL-2.0

//! The flows of one queue, and which tenant has which.

use super::{
    class::{Class, PerClass},
    device::Device,
    flow::Flow,
    flow_set::FlowSet,
    group,
    io::Platform,
    tenant::Tenant,
};

/// The flows of a queue. The first four are those of the common groups, and take the requests of
/// tenants for which no other is left.
pub const FLOWS: usize = u128::BITS as usize;

/// So many are kept for each class, so that a crowd in one leaves some to the others.
const RESERVED: u32 = 8;

/// The last so many are not for a cgroup's tenants but for its common flow, so that a crowd in one
/// cgroup leaves some to the others.
const FOR_CGROUPS: u32 = 32;

pub(super) struct FlowTable<P: Platform> {
    flows: P::Table<Flow<P::Fifo>>,
    /// By a tenant's hash, the first flow of a chain. The end is 0, which is no tenant's own.
    chains: [u8; FLOWS],
    /// The flow of the tenant that was seen last.
    latest: Option<(Tenant, u8)>,
    used: FlowSet,
    /// How many the tenants of each class have.
    counts: PerClass<u32>,
    /// A cgroup has found none in this period.
    is_crowded: bool,
}

impl<P: Platform> FlowTable<P> {
    pub(super) fn new() -> Option<Self> {
        let mut flows: P::Table<Flow<P::Fifo>> = P::table(FLOWS)?;
        for (flow, class) in flows.iter_mut().zip(Class::ALL) {
            (flow.class, flow.slot) = (class, group::common(class));
        }
        Some(Self {
            flows,
            chains: [0; FLOWS],
            latest: None,
            used: FlowSet((1 << Class::ALL.len()) - 1),
            counts: PerClass::default(),
            is_crowded: false,
        })
    }

    pub(super) fn used(&self) -> FlowSet {
        self.used
    }

    #[inline(always)]
    pub(super) fn get(&self, number: u8) -> Option<&Flow<P::Fifo>> {
        self.flows.get(usize::from(number))
    }

    #[inline(always)]
    pub(super) fn get_mut(&mut self, number: u8) -> Option<&mut Flow<P::Fifo>> {
        self.flows.get_mut(usize::from(number))
    }

    /// The number of the flow for the requests of `tenant`.
    #[inline(always)]
    pub(super) fn number_for(&mut self, device: &Device<P>, tenant: Tenant) -> u8 {
        match self.latest {
            Some((latest, number)) if latest == tenant => number,
            _ => self.look_up(device, tenant),
        }
    }

    #[inline(never)]
    fn look_up(&mut self, device: &Device<P>, tenant: Tenant) -> u8 {
        let common = tenant.common();
        let spare = common.map_or(0, |_| FOR_CGROUPS);
        let number = self
            .find(tenant)
            .or_else(|| self.add(device, tenant, spare))
            .or_else(|| self.find(common?))
            .or_else(|| self.add(device, common?, 0));
        self.is_crowded |= number.is_none() && common.is_some();
        let number = number.unwrap_or(tenant.class().index() as u8);
        self.latest = Some((tenant, number));
        number
    }

    /// The number of the flow that has the requests of `tenant`, without making it one.
    pub(super) fn number_of(&self, tenant: Tenant) -> u8 {
        let number = self.find(tenant).or_else(|| self.find(tenant.common()?));
        number.unwrap_or(tenant.class().index() as u8)
    }

    /// Whether `number` is a common flow that `tenant` may use.
    pub(super) fn is_common_for(&self, number: u8, tenant: Tenant) -> bool {
        usize::from(number) == tenant.class().index()
            || tenant.common().and_then(|common| self.find(common)) == Some(number)
    }

    pub(super) fn take_crowded(&mut self) -> bool {
        core::mem::take(&mut self.is_crowded)
    }

    fn find(&self, tenant: Tenant) -> Option<u8> {
        let mut number = *self.chains.get(tenant.hash(FLOWS))?;
        while number != 0 {
            let flow = self.get(number)?;
            if flow.tenant == Some(tenant) {
                return Some(number);
            }
            number = flow.next_in_chain;
        }
        None
    }

    /// A newcomer is charged to a common group until the planner has made it one. It has to leave
    /// so many flows `spare`.
    fn add(&mut self, device: &Device<P>, tenant: Tenant, spare: u32) -> Option<u8> {
        let lacking = |class| RESERVED.saturating_sub(self.counts[class]);
        let kept: u32 = Class::ALL.into_iter().map(lacking).sum();
        if lacking(tenant.class()) == 0 && self.used.0.count_zeros() <= kept + spare {
            return None;
        }
        let number = FlowSet(!self.used.0).first()?;
        self.used.insert(number);
        let flow = self.get_mut(number)?;
        (flow.tenant, flow.slot) = (Some(tenant), device.slot_of(tenant));
        (flow.class, flow.is_dying, flow.most_held) = (tenant.class(), false, None);
        self.link(number).map(|()| number)
    }

    fn link(&mut self, number: u8) -> Option<()> {
        let flow = self.flows.get_mut(usize::from(number))?;
        let first = self.chains.get_mut(flow.tenant?.hash(FLOWS))?;
        self.counts[flow.tenant?.class()] += 1;
        flow.next_in_chain = core::mem::replace(first, number);
        Some(())
    }

    /// Visits all flows in use, and frees those of tenants for which `keep` returns false.
    pub(super) fn retain(&mut self, mut keep: impl FnMut(&mut Flow<P::Fifo>) -> bool) {
        (self.chains, self.latest, self.counts) = ([0; FLOWS], None, PerClass::default());
        for number in self.used.iter() {
            let Some(flow) = self.get_mut(number) else {
                continue;
            };
            if keep(flow) || flow.tenant.is_none() {
                self.link(number);
            } else {
                self.used.remove(number);
            }
        }
    }
}
