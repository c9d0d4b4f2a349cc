// SPDX-License-Identifier: GPL-2.0

//! Serves competing tenants from the desks of their hardware queues, so that a busy CPU takes the
//! arbiter's lock once in hundreds of requests. That lock nests inside a desk's.

use crate::{
    abstractions::clock,
    arbiter::Released,
    controller::Controller,
    qos::{Class, ClassStats, Desk},
    queue::{Harvest, Receipt, Receipts},
    request::{Order, RequestList},
};
use core::mem;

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
    fn hand_over(&mut self, arrivals: &mut RequestList, harvest: &mut Harvest) -> bool {
        harvest.has_leased = false;
        harvest.receipts = Receipts::new();
        while let Some(receipt) = self.receipts.pop_front() {
            kernel::warn_on!(harvest.receipts.push(receipt).is_err());
        }
        while let Some(request) = self.ended.pop() {
            harvest.requests.push(request);
        }
        mem::swap(arrivals, &mut self.arrivals);
        self.has_news
            || harvest.bypassed != 0
            || !arrivals.is_empty()
            || !harvest.receipts.is_empty()
    }

    fn keep_receipt(&mut self, receipt: Receipt) {
        kernel::warn_on!(self.receipts.push(receipt).is_err());
    }
}

impl Controller {
    /// Takes what is leased from `arrivals` and the harvest's receipts. Returns whether the
    /// scheduler must run.
    #[inline(never)]
    pub(crate) fn serve_leases(&self, arrivals: &mut RequestList, harvest: &mut Harvest) -> bool {
        let mut rest = Remainder::new();
        loop {
            let receipt = harvest.receipts.front();
            let origin = receipt.map(|receipt| receipt.hardware_queue);
            let origin = origin.or(arrivals.front().map(|request| request.hardware_queue()));
            let Some(origin) = origin else { break };
            self.visit_desk(origin, arrivals, &mut harvest.receipts, &mut rest);
        }

        rest.hand_over(arrivals, harvest)
    }

    /// Renews the desks that have not been lately.
    #[inline(never)]
    pub(crate) fn audit_desks(&self) {
        for (origin, queue) in self.queues.iter().enumerate() {
            if queue.desk.lock().audit() {
                let (mut arrivals, mut harvest) = (RequestList::default(), Harvest::new());
                let mut rest = Remainder::new();
                self.visit_desk(origin, &mut arrivals, &mut harvest.receipts, &mut rest);
                rest.hand_over(&mut arrivals, &mut harvest);
                self.consult_and_conclude(&mut arrivals, &mut harvest);
            }
        }
    }

    /// Takes the first `receipts` and `arrivals` while they are of `origin`, and sends all that
    /// its desk then releases.
    #[inline(never)]
    fn visit_desk(
        &self,
        origin: usize,
        arrivals: &mut RequestList,
        receipts: &mut Receipts,
        rest: &mut Remainder,
    ) {
        let Some(queue) = self.queues.get(origin) else {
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
        let is_polled = self.is_poll_queue(origin);
        let mut unsent = Harvest::new();
        loop {
            let mut desk = queue.desk.lock();
            let now = clock::now_ns();
            let is_leasing = self.arbiter.is_leasing();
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
                    self.arbiter.take_back(receipt.ticket, is_polled);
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
                rest.has_news |= self.arbiter.renew(&mut desk, is_polled, &mut rest.arrivals);
            }
            let mut released = Released::new();
            while !released.is_full() {
                let Some(grant) = desk.release(now) else {
                    break;
                };
                kernel::warn_on!(released.push(Order::granted(grant)).is_err());
            }
            drop(desk);

            let may_have_more = released.is_full();
            self.issue(&mut released, &mut unsent);
            if !may_have_more && unsent.receipts.is_empty() {
                break;
            }
        }
        while let Some(request) = unsent.requests.pop() {
            rest.ended.push(request);
        }
    }

    /// The counters of the scheduler and of all desks.
    pub(crate) fn class_stats(&self, class: Class) -> ClassStats {
        let desks = self
            .queues
            .iter()
            .map(|queue| queue.desk.lock().stats(class));
        desks.fold(self.arbiter.stats(class), ClassStats::plus)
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
