// SPDX-License-Identifier: GPL-2.0

//! A flow: the requests of one group on one queue, and its budget there.

use super::{
    cap_use::{CapBatch, CapUse},
    class::Class,
    device::Device,
    group::{Group, PRICE_SHIFT},
    io::{Fifo, Io, Op, Platform, Urgency},
    limit::Limits,
    math::{add, ahead, narrow, scale, signed, SECOND},
    tenant::Tenant,
    usage::GroupUsage,
};
use core::{mem, num::NonZeroU32, ops::Range};

/// Larger requests are taken for part of a scan.
const POINT_BYTES: u32 = 32 << 10;

/// Requests that go together may take so many budgets in advance, which keeps batches whole.
const OVERDRAFT_BUDGETS: u64 = 3;

/// The places of a flow's FIFOs. Prompt requests go first, and the others take turns by bytes, so
/// that a tenant's point reads do not wait behind its own scans.
const PROMPT: usize = 0;
const POINT: usize = 1;
const BULK: usize = 2;
const PREPAID: usize = 3;
/// Used while writes and reads have caps of their own, so that neither wait behind the others.
const WRITES: usize = 4;

#[derive(Default)]
struct List<F> {
    requests: F,
    /// How much of the first has been issued.
    offset: u32,
    /// The flow's `turn` from which it goes next.
    turn: u32,
}

/// The request that a flow would issue next.
#[derive(Clone, Copy)]
pub(super) struct Next {
    pub(super) io: Io,
    pub(super) offset: u32,
    list: usize,
}

#[derive(Default)]
pub(super) struct Flow<F> {
    lists: [List<F>; 5],
    /// A bit for each list that is not empty.
    filled: u8,
    turn: u32,
    /// Whose it is, unless it is a common one.
    pub(super) tenant: Option<Tenant>,
    pub(super) class: Class,
    pub(super) next_in_chain: u8,
    /// The slot of its group.
    pub(super) slot: usize,
    /// Requests in its lists, and those of them that others wait for.
    pub(super) held: u32,
    pub(super) held_prompt: u32,
    /// The most that it is to hold, however many tags are free.
    pub(super) most_held: Option<NonZeroU32>,
    /// Those that it holds, and the requests in the drive.
    outstanding: u32,
    /// Commands in the drive.
    pub(super) commands: u32,
    /// The bytes that it has in the drive past the window.
    pub(super) express: u64,
    /// Whose bios the driver has parked, if any.
    pub(super) parked: Option<Tenant>,
    pub(super) parked_bios: u32,
    /// It is in its queue's heap.
    pub(super) is_listed: bool,
    /// Its process is ending, and must not wait for a cap to do so.
    pub(super) is_dying: bool,
    /// It has swapped out since it was last idle.
    pub(super) has_swapped: bool,

    /// What it may spend before it looks at its group again. The next two hold until then.
    budget: i64,
    pub(super) vtime: u64,
    /// When a cap lets it go on, if one holds it.
    pub(super) capped_until: Option<u64>,
    /// Until when a cap has last held it.
    pub(super) last_capped: u64,
    pub(super) caps: CapUse,
    /// What it has spent since then.
    spent: u64,

    pub(super) usage: GroupUsage,
    counted_until: u64,
}

impl<F: Fifo> Flow<F> {
    /// Brings the times in `usage` up to `now`.
    #[inline(always)]
    fn count_time(&mut self, now: u64) {
        let passed = now.saturating_sub(mem::replace(&mut self.counted_until, now));
        if self.outstanding != 0 {
            add(&mut self.usage.busy, passed);
            add(
                &mut self.usage.area,
                passed.wrapping_mul(self.outstanding.wrapping_add(self.parked_bios).into()),
            );
        }
    }

    pub(super) fn take_usage(&mut self, now: u64) -> GroupUsage {
        self.count_time(now);
        self.usage.held = self.usage.held.saturating_add(self.held);
        self.usage.capped |= self.held != 0 && self.capped_until.is_some();
        self.usage.flows = 1;
        mem::take(&mut self.usage)
    }

    pub(super) fn outstanding(&self) -> u64 {
        self.outstanding.into()
    }

    /// Whether it would hold its most with so many more.
    pub(super) fn is_full(&self, coming: u32) -> bool {
        let held = self.held.saturating_add(coming);
        self.most_held.is_some_and(|most| held >= most.get())
    }

    pub(super) fn is_idle(&self) -> bool {
        self.outstanding | self.commands == 0 && self.parked.is_none() && !self.is_listed
    }

    #[inline(always)]
    fn begin_requests(&mut self, now: u64, io: &Io, count: u32) {
        self.usage.has_written |= io.op == Op::Write && !io.urgency.is_prompt();
        self.usage.capped |= io.was_capped;
        self.count_time(now);
        self.outstanding = self.outstanding.wrapping_add(count);
    }

    /// Takes so many requests like `io`, which go to the drive at once.
    #[inline(always)]
    pub(super) fn pass<P: Platform>(
        &mut self,
        device: &Device<P>,
        group: &Group,
        now: u64,
        io: &Io,
        count: u32,
    ) {
        self.begin_requests(now, io, count);
        self.commands = self.commands.wrapping_add(count);
        self.pay(device, group, now, io, 0..io.bytes, count);
    }

    /// How many whole requests like `io` may go on one decision, unless a cap holds them. Paced writes
    /// go one by one.
    #[inline(always)]
    pub(super) fn affords<P: Platform>(
        &self,
        device: &Device<P>,
        group: &Group,
        io: &Io,
    ) -> Option<u32> {
        let budget = u64::try_from(self.budget.saturating_sub(1)).unwrap_or(0);
        let spare = budget.saturating_add(group.batch.get().saturating_mul(OVERDRAFT_BUDGETS));
        let more = spare.checked_div(device.plan.charge(io.op, io.bytes));
        let most = match device.paces(io.op) {
            true => 1,
            false => narrow(more.unwrap_or(0)).saturating_add(1),
        };
        match group.limits.get() {
            0 => Some(most),
            _ => Some(most.min(self.caps.affords(device, group.limits(), io)?)),
        }
    }

    #[inline(always)]
    pub(super) fn push(&mut self, now: u64, request: F::Request, limits: Limits) {
        let io = F::io(&request);
        let index = match io.urgency {
            Urgency::Swap => {
                self.has_swapped = true;
                PROMPT
            }
            Urgency::Prompt | Urgency::Commit => PROMPT,
            Urgency::Prepaid => PREPAID,
            Urgency::Normal if limits.nearest != [0; 2] && io.op != Op::Read => WRITES,
            Urgency::Normal if io.bytes <= POINT_BYTES => POINT,
            Urgency::Normal => BULK,
        };
        let Some(list) = self.lists.get_mut(index) else {
            return;
        };
        if self.filled & (1 << index) == 0 {
            list.turn = self.turn;
        }
        list.requests.push(request);
        self.filled |= 1 << index;
        self.begin_requests(now, &io, 1);
        self.held = self.held.wrapping_add(1);
        self.held_prompt = self.held_prompt.wrapping_add((index == PROMPT).into());
    }

    /// The request whose turn it is, of those that no cap holds and that are `allowed`.
    #[inline(always)]
    pub(super) fn next(&self, allowed: impl Fn(&Io) -> bool) -> Option<Next> {
        let mut lists = self.filled;
        let mut best: Option<(Next, u32)> = None;
        while lists != 0 {
            let index = lists.trailing_zeros() as usize;
            lists &= lists - 1;
            let list = self.lists.get(index)?;
            let next = Next {
                io: list.requests.front()?,
                offset: list.offset,
                list: index,
            };
            if index == PROMPT {
                return Some(next);
            }
            let is_earlier = |(_, turn): (Next, u32)| (list.turn.wrapping_sub(turn) as i32) < 0;
            let is_capped =
                self.capped_until.is_some() && index != PREPAID && self.caps.holds(next.io.op);
            if !is_capped && allowed(&next.io) && best.is_none_or(is_earlier) {
                best = Some((next, list.turn));
            }
        }
        best.map(|(next, _)| next)
    }

    /// Takes `bytes` of `next`. Returns the handle for them, and whether they are its last.
    #[inline(always)]
    pub(super) fn take(&mut self, next: &Next, bytes: u32) -> Option<(F::Part, bool)> {
        let list = self.lists.get_mut(next.list)?;
        self.turn = list.turn;
        list.turn = list.turn.wrapping_add(bytes.min(1 << 20));
        list.offset = list.offset.saturating_add(bytes);
        self.commands = self.commands.wrapping_add(1);
        if list.offset < next.io.bytes {
            return Some((list.requests.share_front()?, false));
        }
        list.offset = 0;
        let part = list.requests.pop()?;
        self.held_prompt = self.held_prompt.wrapping_sub((next.list == PROMPT).into());
        if list.requests.front().is_none() {
            self.filled &= !(1 << next.list);
        }
        self.held = self.held.wrapping_sub(1);
        Some((part, true))
    }

    /// Takes the request after `taken` whole, if it is like that and has come with it, and if no other
    /// list waits for its turn.
    #[inline(always)]
    pub(super) fn take_like(&mut self, taken: &Next) -> Option<F::Part> {
        let io = self.lists.get(taken.list)?.requests.front()?;
        let is_like = io.arrived == taken.io.arrived && io.is_like(&taken.io);
        let is_next = self.filled == 1 << taken.list && taken.list != PROMPT;
        (is_like && is_next).then_some(())?;
        self.take(taken, io.bytes).map(|(part, _)| part)
    }

    /// Notes that the last commands of so many requests have ended.
    #[inline(always)]
    pub(super) fn end_requests(&mut self, now: u64, base: u32, count: u32) {
        self.count_time(now);
        self.outstanding = self.outstanding.wrapping_sub(count);
        add(&mut self.usage.requests, count.into());
        add(&mut self.usage.base, u64::from(base) * u64::from(count));
    }

    /// Looks at its group, unless it has a budget. Returns false if that is too far ahead of the
    /// clock to get one.
    #[inline(always)]
    pub(super) fn renew<P: Platform>(
        &mut self,
        device: &Device<P>,
        group: &Group,
        now: u64,
    ) -> bool {
        self.budget > 0 || self.take_budget(device, group, now)
    }

    #[inline(never)]
    fn take_budget<P: Platform>(&mut self, device: &Device<P>, group: &Group, now: u64) -> bool {
        let (clock, slack) = (device.clock.0.get(), signed(device.plan.slack.get()));
        self.vtime = group.vtime.get();
        let earliest = clock.wrapping_sub(device.plan.credit.get());
        if ahead(earliest, self.vtime) > 0 {
            self.vtime = group.vtime.advance(earliest);
        }
        let is_due = ahead(self.vtime, clock) <= slack;
        self.caps.bill(device, group, now);
        let is_open = match group.limits.get() {
            limits if limits == 0 || self.is_dying => {
                self.capped_until = None;
                true
            }
            _ => self.meet_caps(device, group.limits(), now),
        };
        self.usage.was_ahead |= self.capped_until.is_some() && !is_due;
        if is_due && is_open {
            self.budget = signed(group.batch.get());
        }
        is_due
    }

    /// Finds which of its requests `limits` hold. Returns whether they let it have a budget.
    #[inline(never)]
    fn meet_caps<P: Platform>(&mut self, device: &Device<P>, limits: Limits, now: u64) -> bool {
        let firsts = || self.lists.iter().filter_map(|list| list.requests.front());
        let wait = self.caps.meet(device, limits, now, firsts());
        self.capped_until = wait.map(|wait| now.saturating_add(wait));
        if let Some(until) = self.capped_until {
            (self.usage.capped, self.last_capped) = (true, until);
        }
        self.caps.may_batch(device, limits, firsts())
    }

    /// Pays for so many commands like that for this `part` of `io`.
    #[inline(always)]
    pub(super) fn pay<P: Platform>(
        &mut self,
        device: &Device<P>,
        group: &Group,
        now: u64,
        io: &Io,
        part: Range<u32>,
        count: u32,
    ) {
        // A request is counted by its first command.
        let (counts, bytes) = (
            part.start == 0 && !io.is_piece,
            part.end.wrapping_sub(part.start),
        );
        let charge = match !counts && device.plan.charges_requests() {
            true => 0,
            false => device.plan.charge(io.op, bytes),
        };
        // A commit serves all who have written, so nobody's cap pays for it.
        let is_paid = matches!(io.urgency, Urgency::Commit | Urgency::Prepaid);
        if group.limits.get() != 0 && !is_paid {
            let batch = CapBatch::of(io.op, bytes, counts, count);
            self.use_caps(device, group, now, batch);
        }
        self.spend(group, charge.saturating_mul(count.into()));
    }

    /// Its budget ends with the batch that it may take of its caps.
    #[inline(never)]
    fn use_caps<P: Platform>(
        &mut self,
        device: &Device<P>,
        group: &Group,
        now: u64,
        batch: CapBatch,
    ) {
        if !self.caps.add(device, group, now, batch) || self.budget <= 0 {
            self.caps.bill(device, group, now);
            self.budget = 0;
        }
    }

    /// Charges a command without data as if it had had the drive to itself, once that had done as
    /// much as the `others` bytes that are in it.
    #[cold]
    pub(super) fn charge_time<P: Platform>(
        &mut self,
        device: &Device<P>,
        latency: u64,
        others: u64,
    ) {
        let queued = scale(others, SECOND, device.plan.capacity.get());
        // It may have overtaken them.
        let latency = latency.saturating_sub(queued).max(latency / 4);
        add(&mut self.usage.dataless, latency);
        if let Some(group) = device
            .groups
            .get(self.slot)
            .filter(|_| !device.plan.charges_requests())
        {
            let charge = scale(latency, device.plan.capacity.get(), SECOND);
            self.spend(group, charge);
        }
    }

    /// Spends `charge`, and has the group pay once the budget is used up.
    #[inline(always)]
    pub(super) fn spend(&mut self, group: &Group, charge: u64) {
        add(&mut self.spent, charge);
        self.budget = self.budget.wrapping_sub(charge as i64);
        if self.budget <= 0 {
            self.settle(group);
        }
    }

    /// Has the group pay for what has been spent, and gives up the budget.
    #[inline(never)]
    pub(super) fn settle(&mut self, group: &Group) {
        let charge = mem::take(&mut self.spent);
        self.budget = 0;
        if charge == 0 {
            return;
        }
        add(&mut self.usage.charged, charge);
        // So far behind is as good as any further, and keeps virtual times comparable.
        group
            .vtime
            .add((charge.saturating_mul(group.price.get()) >> PRICE_SHIFT).min(1 << 52));
    }
}
