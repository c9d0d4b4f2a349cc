// SPDX-License-Identifier: GPL-2.0

//! What a queue reports to the planner.

use super::{
    super::{
        device::{kind_of, Device},
        flow::Next,
        io::{Op, Platform},
        math::{add, PAGE},
        tenant::Tenant,
        usage::{GroupUsage, Usage},
    },
    Queue,
};
use core::mem;

impl<P: Platform> Queue<P> {
    /// Ends a period. `report` takes what a flow has done, with its tenant and its group's slot,
    /// and returns the slot to charge from now on. Flows that have done nothing are freed.
    pub(in super::super) fn collect(
        &mut self,
        device: &Device<P>,
        now: u64,
        mut report: impl FnMut(Option<Tenant>, usize, &GroupUsage) -> usize,
    ) -> Usage {
        let (mut is_active, mut has_writer, mut has_swap) = (false, false, false);
        self.flows.retain(|flow| {
            if let Some(group) = device.groups.get(flow.slot) {
                flow.caps.bill(device, group, now);
                flow.settle(group);
            }
            if let Some(Next { io, .. }) = flow.next(|io| matches!(io.op, Op::Read | Op::Write)) {
                self.usage.kinds |= 1u32.wrapping_shl(kind_of(io.op, PAGE) as u32);
                has_writer |= io.op == Op::Write && !io.urgency.is_prompt();
            }
            has_writer |= flow.usage.has_written;
            has_swap |= flow.has_swapped;
            add(&mut self.usage.in_drive, flow.commands.into());
            let mut usage = flow.take_usage(now);
            let is_used = usage.busy | usage.charged != 0 || !flow.is_idle();
            if is_used {
                // A process that ends after one request would leave its own group's debt unpaid.
                let is_new = usage.requests + flow.outstanding() <= 1
                    && flow.tenant.and_then(|it| device.find(it)) != Some(flow.slot);
                if is_new {
                    // The common group of its cgroup may have been removed.
                    flow.slot = flow.tenant.map_or(flow.slot, |it| device.slot_of(it));
                    report(None, flow.slot, &mem::take(&mut usage));
                }
                if !is_new || flow.held == 0 {
                    flow.slot = report(flow.tenant, flow.slot, &usage);
                }
            }
            flow.has_swapped &= is_used;
            is_active |= is_used;
            is_used
        });
        // Swap passes a probe, so readers would wait for samples of it in vain.
        if has_swap && !has_writer {
            self.usage.kinds &= (1 << kind_of(Op::Write, PAGE)) - 1;
        }
        self.set_active(device, is_active);
        self.load.collect(now, &mut self.usage.busy);
        self.usage.writes_in_drive = self.writes.into();
        self.usage.queues = is_active.into();
        self.usage.is_crowded = self.flows.take_crowded();
        mem::take(&mut *self.usage)
    }
}
