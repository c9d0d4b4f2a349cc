// SPDX-License-Identifier: GPL-2.0

//! A flow's use of its caps. All CPUs share those, so it bills them for a batch at a time.

use super::{
    device::Device,
    group::Group,
    io::{Io, Op, Platform},
    limit::{for_op, Limits, BURST},
    math::{narrow, scale, MILLISECOND, PAGE},
};
use core::mem;

/// All flows together may use so much of a cap before they bill it, and each so many commands.
pub(super) const BATCH_TIME: u64 = 4 * MILLISECOND;
const BATCH_COMMANDS: u32 = 32;

/// Some commands of one operation.
#[derive(Clone, Copy, Default)]
pub(super) struct CapBatch {
    bytes: u64,
    requests: u32,
    commands: u32,
    op: Op,
}

impl CapBatch {
    /// So many `commands` of `bytes`, each of which `counts` as a request or does not.
    #[inline(always)]
    pub(super) fn of(op: Op, bytes: u32, counts: bool, commands: u32) -> Self {
        let moves_data = matches!(op, Op::Read | Op::Write);
        Self {
            bytes: u64::from(bytes) * u64::from(commands) * u64::from(moves_data),
            requests: commands * u32::from(counts),
            commands,
            op,
        }
    }

    /// How long the slowest of `limits` takes to allow it.
    #[inline(never)]
    fn time<P: Platform>(&self, device: &Device<P>, limits: Limits) -> u64 {
        let limits = device.limits_on(limits, self.op);
        let times = limits.map(|(_, it)| it.time_for(self.bytes, self.requests.into()));
        times.max().unwrap_or(0)
    }
}

#[derive(Default)]
pub(super) struct CapUse {
    /// Whether a cap held its reads when it last looked, and its writes.
    is_held: [bool; 2],
    unbilled: CapBatch,
    recent: RecentUse,
}

impl CapUse {
    #[inline(always)]
    pub(super) fn holds(&self, op: Op) -> bool {
        for_op(self.is_held, op)
    }

    /// Looks at `limits`, and returns how long it is until one of the `firsts` of its lists may go.
    #[inline(never)]
    pub(super) fn meet<P: Platform>(
        &mut self,
        device: &Device<P>,
        limits: Limits,
        now: u64,
        firsts: impl Iterator<Item = Io>,
    ) -> Option<u64> {
        let then = now.saturating_sub(self.recent.reserve(now));
        let waits = [Op::Read, Op::Write].map(|op| device.cap_wait(then, limits, op));
        self.is_held = waits.map(|wait| wait != 0);
        let waits = firsts.map(|io| (for_op(waits, io.op), io));
        let (wait, io) = waits.filter(|it| it.0 != 0).min_by_key(|it| it.0)?;
        // Each flow is to find a batch when the timer rings.
        let batch = CapBatch::of(io.op, io.bytes, true, BATCH_COMMANDS).time(device, limits);
        let for_all = batch.saturating_mul(device.plan.capped_flows.get());
        Some(wait.max(for_all.min(BATCH_TIME)))
    }

    /// Whether `limits` are open, and a batch has room for more than one of any of its `firsts`.
    #[inline(never)]
    pub(super) fn may_batch<P: Platform>(
        &self,
        device: &Device<P>,
        limits: Limits,
        firsts: impl Iterator<Item = Io>,
    ) -> bool {
        let mut times =
            firsts.map(|io| CapBatch::of(io.op, io.bytes, true, 1).time(device, limits));
        self.is_held == [false; 2] && times.all(|time| time < device.plan.cap_batch.get())
    }

    /// How many requests like `io` end its batch, unless a cap holds them.
    #[inline(never)]
    pub(super) fn affords<P: Platform>(
        &self,
        device: &Device<P>,
        limits: Limits,
        io: &Io,
    ) -> Option<u32> {
        let each = CapBatch::of(io.op, io.bytes, !io.is_piece, 1).time(device, limits);
        let used = self.unbilled.time(device, limits).saturating_add(1);
        let left = device.plan.cap_batch.get().saturating_sub(used);
        let by_time = narrow(scale(left, 1, each)).saturating_add(1);
        (!self.holds(io.op))
            .then(|| by_time.min(BATCH_COMMANDS.saturating_sub(self.unbilled.commands)))
    }

    /// Adds `more` to its batch, and returns whether that has room left.
    #[inline(never)]
    pub(super) fn add<P: Platform>(
        &mut self,
        device: &Device<P>,
        group: &Group,
        now: u64,
        more: CapBatch,
    ) -> bool {
        if self.unbilled.op != more.op {
            self.bill(device, group, now);
        }
        let batch = &mut self.unbilled;
        *batch = CapBatch {
            bytes: batch.bytes.saturating_add(more.bytes),
            requests: batch.requests.saturating_add(more.requests),
            commands: batch.commands.saturating_add(more.commands),
            op: more.op,
        };
        batch.commands < BATCH_COMMANDS
            && batch.time(device, group.limits()) < device.plan.cap_batch.get()
    }

    /// Ends its batch.
    #[inline(always)]
    pub(super) fn bill<P: Platform>(&mut self, device: &Device<P>, group: &Group, now: u64) {
        if self.unbilled.commands != 0 {
            self.charge(device, group, now);
        }
    }

    #[inline(never)]
    fn charge<P: Platform>(&mut self, device: &Device<P>, group: &Group, now: u64) {
        let batch = mem::take(&mut self.unbilled);
        for (_, limit) in device.limits_on(group.limits(), batch.op) {
            limit.charge(now, batch.bytes, batch.requests.into());
        }
        let price = group.price.get().max(1).saturating_mul(group.flows());
        let bytes = batch.bytes.max(u64::from(batch.commands) * u64::from(PAGE));
        self.recent.add(now, bytes.saturating_mul(price));
    }
}

/// What a flow has lately taken of its caps, for its share.
///
/// The more that is, the more a cap must have saved before the flow may go. So of those who wait
/// for one cap, on any CPUs, the one that has had the least goes first.
#[derive(Clone, Copy, Default)]
struct RecentUse {
    amount: u64,
    at: u64,
}

impl RecentUse {
    /// After so long, half is forgotten.
    const MEMORY: u64 = 128 * MILLISECOND;

    fn amount(&self, now: u64) -> u64 {
        let age = now.saturating_sub(self.at);
        scale(self.amount, Self::MEMORY, Self::MEMORY.saturating_add(age))
    }

    fn add(&mut self, now: u64, amount: u64) {
        (self.amount, self.at) = (self.amount(now).saturating_add(amount), now);
    }

    /// How much of the [`BURST`] has to be saved: a millisecond for each doubling.
    fn reserve(&self, now: u64) -> u64 {
        let amount = (self.amount(now) >> 16).max(1);
        let doublings = amount.ilog2();
        let fraction = scale(amount, MILLISECOND, 1 << doublings).saturating_sub(MILLISECOND);
        (u64::from(doublings) * MILLISECOND + fraction).min(BURST * 3 / 4)
    }
}
