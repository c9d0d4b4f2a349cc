// SPDX-License-Identifier: GPL-2.0

//! Counting commands as they start and end.

use super::{
    super::{
        device::{kind_of, Device, UNLIMITED},
        io::{Op, Platform, Ticket},
        math::{add, ahead, MICROSECOND},
    },
    Queue,
};

impl<P: Platform> Queue<P> {
    /// Counts so many commands with this `ticket` as being in the drive.
    #[inline(always)]
    pub(super) fn start(&mut self, device: &Device<P>, ticket: &Ticket, count: u32) -> Option<()> {
        let load = u64::from(ticket.load()) * u64::from(count);
        if ticket.op == Op::Write {
            self.writes = self.writes.wrapping_add(count);
            if device.write_room.0.get() != UNLIMITED {
                device.write_room.0.add(load.wrapping_neg());
            }
        }
        if !ticket.is(Ticket::UNCOUNTED) {
            self.load.add(ticket.issued, load);
        }
        if ticket.is(Ticket::EXPRESS) {
            add(&mut self.flows.get_mut(ticket.flow)?.express, load);
        }
        Some(())
    }

    /// As [`super::super::Scheduler::complete_batch`].
    #[inline(always)]
    pub(in super::super) fn complete(
        &mut self,
        device: &Device<P>,
        now: u64,
        ticket: &Ticket,
        measured: bool,
        count: u32,
    ) {
        let Some(flow) = self.flows.get_mut(ticket.flow) else {
            return;
        };
        let times = |each: u64| each.wrapping_mul(count.into());
        let (load, latency) = (
            times(ticket.load().into()),
            now.saturating_sub(ticket.issued),
        );
        flow.commands = flow.commands.wrapping_sub(count);
        if ticket.op == Op::Write {
            self.writes = self.writes.wrapping_sub(count);
        }
        if ticket.is(Ticket::EXPRESS) {
            flow.express = flow.express.wrapping_sub(load);
            if flow.held != 0 {
                self.ready.insert(ticket.flow);
            }
        }
        if !ticket.is(Ticket::UNCOUNTED) {
            self.load.remove(now, load, &mut self.usage.busy);
        }
        match ticket.is(Ticket::SLICE) {
            true => self.slices = self.slices.saturating_sub(count as usize),
            false => flow.end_requests(now, ticket.base, count),
        }
        if !measured {
            return;
        }

        match ticket.op {
            Op::Read => add(&mut flow.usage.read, times(ticket.bytes.into())),
            Op::Write => add(&mut flow.usage.written, times(ticket.bytes.into())),
            Op::Flush => {}
            Op::Discard | Op::WriteZeroes => {
                let others = ahead(self.load.total(device), 0);
                let others = others.max(0).unsigned_abs();
                (0..count).for_each(|_| flow.charge_time(device, latency, others));
            }
        }
        if ticket.is(Ticket::SAMPLE) && matches!(ticket.op, Op::Read | Op::Write) {
            (0..count).for_each(|_| device.add_sample(kind_of(ticket.op, ticket.bytes), latency));
        } else {
            self.usage
                .count(ticket, flow.class, latency, &device.plan, count);
        }
        let stats = &mut self.stats[flow.class];
        add(&mut stats.scheduled, count.into());
        add(&mut stats.drive_ns, times(latency));
        let target = device.target(ticket.target());
        if target != 0 && !ticket.is(Ticket::SLICE) {
            let waited = u64::from(ticket.waited_us) * MICROSECOND;
            // No window shortens the wait for a cap.
            let latency = match flow.last_capped > ticket.issued.saturating_sub(waited) {
                true => latency,
                false => latency.saturating_add(waited),
            };
            self.usage
                .judge(ticket, latency, target, &device.plan, count);
            add(&mut stats.over_target, times((latency > target).into()));
        }
    }
}
