// SPDX-License-Identifier: GPL-2.0

//! Who pays for a request: its submitter, the dirtier of its pages, or whoever waits for a commit.

use super::{
    classify::Classifier,
    iocost::{self, Iocost},
    page_cache::PageCache,
    planner::Planner,
    platform::Kernel,
};
use crate::{
    abstractions::block::{DirtyFolio, RequestView},
    qos::{Bypass, Class, Fifo, Io, Owner, Rule, Rules, Settings, Tenant, Urgency},
};
use core::mem;
use kernel::{
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};

#[pin_data]
pub(crate) struct Tenants<F: Fifo + 'static> {
    planner: Arc<Planner<F>>,
    classifier: Classifier,
    page_cache: PageCache<F>,
    iocost: Iocost,
    /// Held while rules change, so that the classifier and the scheduler get the same.
    #[pin]
    rules_turn: Mutex<()>,
}

impl<F: Fifo + 'static> Tenants<F> {
    pub(crate) fn new(planner: Arc<Planner<F>>) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            classifier: Classifier::new(),
            page_cache: PageCache::new(planner.clone())?,
            iocost: Iocost::new(),
            planner,
            rules_turn <- new_mutex!(()),
        })
    }

    #[inline(always)]
    pub(crate) fn classifier(&self) -> &Classifier {
        &self.classifier
    }

    /// Notes who dirties `folio`, and has it pay.
    pub(crate) fn dirtied(&self, folio: &DirtyFolio) {
        self.page_cache.dirtied(&self.classifier, folio);
    }

    /// Gives the `io` of a request the tenant that pays, and returns whose the request is. Those
    /// differ if that tenant is [merged](super::iocost). One that `is_known` has been here before.
    #[inline(always)]
    pub(crate) fn assign(
        &self,
        request: &RequestView,
        io: &mut Io,
        is_known: bool,
    ) -> Option<Tenant> {
        if io.urgency == Urgency::Commit {
            io.tenant = self.planner.core().tenant_of_commit(io.tenant);
            return Some(io.tenant);
        }
        if is_known {
            return None;
        }
        self.page_cache.attribute(request, io);
        // A cap's debts are those of a process.
        let debts = self.planner.core().debts();
        let stand_in = self.iocost.stand_in(request, io.tenant);
        let stand_in = stand_in.filter(|_| !debts.is_capped(io.tenant, io.op))?;
        Some(mem::replace(&mut io.tenant, stand_in))
    }

    /// Makes the tenant of `io` known to the scheduler, unless it may `bypass` that, and has its
    /// process wait in place of the request where that must not be held.
    #[inline(always)]
    pub(crate) fn admit(&self, request: &RequestView, io: &mut Io, bypass: Bypass, is_known: bool) {
        if !bypass.admits(io.tenant) {
            self.planner.introduce(io.tenant, || request.cgroup());
        }
        if io.urgency == Urgency::Swap && !is_known {
            self.page_cache.charge_swap(&self.classifier, io);
        }
        self.page_cache
            .prepay(&self.classifier, request, io, is_known);
    }

    /// Whether [`Self::assign`] and [`Self::admit`] have nothing to do for `io`, nor for any request of the
    /// [kind](RequestView::kind) of this `request`.
    #[inline(always)]
    pub(crate) fn is_usual(&self, request: &RequestView, io: &Io) -> bool {
        let core = self.planner.core();
        let may_prepay = || !request.is_direct() && core.debts().is_capped(io.tenant, io.op);
        io.urgency == Urgency::Normal
            && match io.tenant.owner() {
                Owner::Process(_) => !iocost::is_merged(io.tenant) && !may_prepay(),
                Owner::Volume(_) => true,
                Owner::Cgroup(_) => false,
            }
            && self.iocost.stand_in(request, io.tenant).is_none()
            && core.knows(io.tenant)
    }

    pub(crate) fn configure(&self, settings: &Settings) {
        self.classifier.set_urgent_levels(settings.urgent_levels);
    }

    /// Applies all lines of `text`, as the file `cgroups` takes them, or none.
    pub(super) fn change_classes(&self, text: &str) -> Result {
        let _turn = self.rules_turn.lock();
        self.classifier.change_rules(text)
    }

    /// Replaces the rules of cgroups and volumes, and the `classes` that come with them; or neither.
    /// `swap` hands the former to the scheduler.
    pub(super) fn set_rules(
        &self,
        rules: KVVec<Rule>,
        classes: KVVec<(u64, Class)>,
        serial: u32,
        swap: impl FnOnce(&mut Rules<Kernel<F>>),
    ) -> Result {
        let names_cgroups = Iocost::names_cgroups(&rules);
        let mut rules = Rules::new(rules, serial).map_err(|_| EINVAL)?;
        let _turn = self.rules_turn.lock();
        self.classifier.set_table(classes)?;
        self.iocost.set_has_rules(names_cgroups);
        swap(&mut rules);
        Ok(())
    }
}
