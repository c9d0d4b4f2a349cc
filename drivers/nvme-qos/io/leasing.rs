// SPDX-License-Identifier: GPL-2.0

//! Serves competing tenants from the desks of their hardware queues, so that a busy CPU takes the
//! arbiter's lock once in hundreds of requests. That lock nests inside a desk's.

use super::{
    arbiter::Arbiter,
    batch::{CompletionBatch, Receipt, Receipts},
    queues::Queues,
    request::RequestList,
    slice::{Released, Slice},
};
use crate::{
    abstractions::{clock, numa},
    qos::{Class, ClassStats, Desk},
};
use core::mem;
use kernel::{alloc::NumaNode, new_spinlock_irq, prelude::*, sync::SpinLockIrq};

/// A desk keeps at most one in this many of its queue's tags waiting. With the half that the
/// scheduler may hold, that leaves tags for everybody else.
const TAG_FRACTION: u32 = 4;

/// What the desks leave to the scheduler, and what they have ended.
struct Remainder {
    arrivals: RequestList,
    receipts: Receipts,
    ended: RequestList,
    /// The scheduler may have something to release.
    has_news: bool,
}

impl Remainder {
    #[inline(always)]
    fn new() -> Self {
        Self {
            arrivals: RequestList::default(),
            receipts: Receipts::new(),
            ended: RequestList::default(),
            has_news: false,
        }
    }

    /// Puts it in the place of the `arrivals` and receipts, which the desks have all taken. Returns
    /// whether the scheduler must run.
    #[inline(always)]
    fn hand_over(&mut self, arrivals: &mut RequestList, ended: &mut CompletionBatch) -> bool {
        ended.has_leased = false;
        ended.receipts = Receipts::new();
        while let Some(receipt) = self.receipts.pop_front() {
            kernel::warn_on!(ended.receipts.push(receipt).is_err());
        }
        while let Some(request) = self.ended.pop() {
            ended.requests.push(request);
        }
        mem::swap(arrivals, &mut self.arrivals);
        self.has_news || ended.bypassed != 0 || !arrivals.is_empty() || !ended.receipts.is_empty()
    }

    fn keep_receipt(&mut self, receipt: Receipt) {
        kernel::warn_on!(self.receipts.push(receipt).is_err());
    }
}

/// On cache lines of its own.
#[pin_data]
#[repr(align(64))]
struct LockedDesk {
    #[pin]
    desk: SpinLockIrq<Desk<RequestList>>,
}

/// The desks of all hardware queues.
pub(super) struct Desks(KVec<Pin<KBox<LockedDesk>>>);

impl Desks {
    /// `nodes` has the NUMA node of each.
    pub(super) fn new(nodes: &[NumaNode]) -> Result<Self> {
        let mut desks = KVec::new();
        for &node in nodes {
            let desk = try_pin_init!(LockedDesk { desk <- new_spinlock_irq!(Desk::default()) });
            desks.push(numa::pin_on(node, desk)?, GFP_KERNEL)?;
        }
        Ok(Self(desks))
    }

    /// Takes what is leased from `arrivals` and the receipts in `ended`. Returns whether the
    /// scheduler must run.
    #[inline(never)]
    pub(super) fn serve(
        &self,
        arbiter: &Arbiter,
        queues: &Queues,
        arrivals: &mut RequestList,
        ended: &mut CompletionBatch,
    ) -> bool {
        let mut rest = Remainder::new();
        loop {
            let receipt = ended.receipts.front();
            let origin = receipt.map(|receipt| receipt.hardware_queue);
            let origin = origin.or(arrivals.front().map(|request| request.hardware_queue()));
            let Some(origin) = origin else { break };
            self.visit(
                arbiter,
                queues,
                origin,
                arrivals,
                &mut ended.receipts,
                &mut rest,
            );
        }

        rest.hand_over(arrivals, ended)
    }

    /// Renews the desks that have not been lately, and has `dispatch` take what they give up.
    #[inline(never)]
    pub(super) fn audit(
        &self,
        arbiter: &Arbiter,
        queues: &Queues,
        dispatch: impl Fn(&mut RequestList, &mut CompletionBatch),
    ) {
        for (origin, locked) in self.0.iter().enumerate() {
            if locked.desk.lock().audit() {
                let (mut arrivals, mut ended) = (RequestList::default(), CompletionBatch::new());
                let mut rest = Remainder::new();
                self.visit(
                    arbiter,
                    queues,
                    origin,
                    &mut arrivals,
                    &mut ended.receipts,
                    &mut rest,
                );
                rest.hand_over(&mut arrivals, &mut ended);
                dispatch(&mut arrivals, &mut ended);
            }
        }
    }

    /// Takes the first `receipts` and `arrivals` while they are of `origin`, and sends all that
    /// its desk then releases.
    #[inline(never)]
    fn visit(
        &self,
        arbiter: &Arbiter,
        queues: &Queues,
        origin: usize,
        arrivals: &mut RequestList,
        receipts: &mut Receipts,
        rest: &mut Remainder,
    ) {
        let Some(locked) = self.0.get(origin) else {
            // Not reached: the block layer has a hardware queue for each of ours.
            match receipts.pop_front() {
                Some(receipt) => rest.keep_receipt(receipt),
                None => arrivals
                    .pop()
                    .into_iter()
                    .for_each(|request| rest.arrivals.push(request)),
            }
            return;
        };
        let is_polled = queues.is_polled(origin);
        let mut unsent = CompletionBatch::new();
        loop {
            let mut desk = locked.desk.lock();
            let now = clock::now_ns();
            let is_leasing = arbiter.is_leasing();
            while receipts
                .front()
                .is_some_and(|receipt| receipt.hardware_queue == origin)
            {
                let receipt = receipts.pop_front();
                let is_foreign =
                    |receipt: &Receipt| !desk.complete(now, &receipt.ticket, receipt.measured);
                if let Some(receipt) = receipt.filter(is_foreign) {
                    rest.keep_receipt(receipt);
                }
            }
            while let Some(receipt) = unsent.receipts.pop_front() {
                if !desk.complete(now, &receipt.ticket, false) {
                    arbiter.take_back(receipt.ticket, is_polled);
                    rest.has_news = true;
                }
            }
            offer(
                &mut desk,
                now,
                is_leasing,
                origin,
                arrivals,
                &mut rest.arrivals,
            );
            if desk.is_due(is_leasing) {
                rest.has_news |= arbiter.renew(&mut desk, is_polled, &mut rest.arrivals);
            }
            let mut released = Released::new();
            while !released.is_full() {
                let Some(grant) = desk.release(now) else {
                    break;
                };
                kernel::warn_on!(released.push(Slice::granted(grant)).is_err());
            }
            drop(desk);

            let may_have_more = released.is_full();
            queues.issue(&mut released, &mut unsent);
            if !may_have_more && unsent.receipts.is_empty() {
                break;
            }
        }
        while let Some(request) = unsent.requests.pop() {
            rest.ended.push(request);
        }
    }

    /// Adds the counters of all desks to `sum`.
    pub(super) fn add_stats(&self, class: Class, sum: ClassStats) -> ClassStats {
        let stats = self.0.iter().map(|locked| locked.desk.lock().stats(class));
        stats.fold(sum, ClassStats::plus)
    }
}

/// Gives a desk the first `arrivals` while they are of its `origin`, or moves them to `declined`.
#[inline(always)]
fn offer(
    desk: &mut Desk<RequestList>,
    now: u64,
    is_leasing: bool,
    origin: usize,
    arrivals: &mut RequestList,
    declined: &mut RequestList,
) {
    let Some(first) = arrivals.front() else {
        return;
    };
    let most_held = first.tag_allowance() / TAG_FRACTION;
    while arrivals
        .front()
        .is_some_and(|request| request.hardware_queue() == origin)
    {
        let Some(mut request) = arrivals.pop() else {
            return;
        };
        request.data_mut().io.arrived = now;
        let outcome = match is_leasing {
            true => desk.submit(request, most_held),
            false => Err(request),
        };
        if let Err(request) = outcome {
            declined.push(request);
        }
    }
}
