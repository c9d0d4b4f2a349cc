// SPDX-License-Identifier: GPL-2.0

//! The I/O path. Nothing here sleeps, and no lock is held together with a queue's books.

use crate::{
    abstractions::{
        block::{self, Batch, DiskRef, Failure, MapError, Op},
        chardev::Ioctl,
        task::Context,
    },
    arbiter::Released,
    controller::Controller,
    namespace::Namespace,
    nvme::queue_set::Flow,
    qos::{Bypass, Io},
    queue::{Harvest, Orders},
    request::{self, Arrivals, Outcome, Request, RequestData, RequestList},
};
use core::{mem, sync::atomic::Ordering::Relaxed};
use kernel::prelude::*;

/// The hardware queue of the first order's request.
#[inline(always)]
fn origin_of(orders: &impl Orders) -> Option<usize> {
    orders.first().map(|span| span.request.hardware_queue())
}

impl block::Operations for Controller {
    type RequestData = RequestData;
    type Disk = Namespace;

    const MODULE: &'static ThisModule = crate::THIS_MODULE;

    #[inline(never)]
    fn queue(&self, mut arrivals: Arrivals) {
        let context = Context::current();
        let mut requests = RequestList::default();
        self.take_lone(&mut arrivals, context, &mut requests);
        self.send_lone(&mut requests);
        if !requests.is_empty() || arrivals.peek().is_some() {
            self.queue_any(mem::take(&mut requests), arrivals, context);
        }
    }

    #[inline(always)]
    fn poll(&self, hardware_queue: usize, batch: &mut Batch) -> u32 {
        let Some(queue) = self.queues.get(hardware_queue) else {
            return 0;
        };
        queue.was_polled.store(true, Relaxed);
        match queue.lookout.sees_completion() {
            true => self.reap(hardware_queue, batch),
            false => 0,
        }
    }

    fn ioctl(disk: &DiskRef<Self>, ioctl: Ioctl) -> Result<i32> {
        disk.data().handle.enter()?.disk_ioctl(disk, ioctl)
    }
}

impl Controller {
    /// Takes the first `arrivals` while they are reads and writes of a process that may bypass the
    /// scheduler, and maps them. Whatever goes wrong here is left to [`Self::queue_any`].
    #[inline(always)]
    fn take_lone(&self, arrivals: &mut Arrivals, context: Context, taken: &mut RequestList) {
        let first = arrivals
            .peek()
            .filter(|request| request.disk().volumes.is_empty());
        let Some(priority) = first.map(|request| request.priority()) else {
            return;
        };
        let tenant = self.classifier.common_tenant(priority, context);
        let Some(tenant) = tenant.filter(|&tenant| self.arbiter.bypass().admits(tenant)) else {
            return;
        };
        if self.pollers.are_enabled() || self.health.is_isolated() {
            return;
        }
        while arrivals.peek().is_some_and(|request| {
            request.is_transfer()
                && request.priority() == priority
                && !request.data().classified
                && request::is_aligned(request)
        }) {
            let Some(mut request) = arrivals.next() else {
                return;
            };
            request.data_mut().io.tenant = tenant;
            let _ = request.map();
            taken.push(request);
        }
    }

    /// Sends the first `requests` while they are of the usual kind and for one queue.
    #[inline(always)]
    fn send_lone(&self, requests: &mut RequestList) {
        let Some(origin) = origin_of(requests) else {
            return;
        };
        let Some(queue) = self.queues.get(origin) else {
            return;
        };
        let mut books = queue.books.lock();
        if books.muted {
            return;
        }
        while books.send_first(requests, false).is_some() && origin_of(requests) == Some(origin) {}
        books.set.announce_sent(self.hardware());
        let was_watched = mem::replace(&mut books.watch.active, true);
        drop(books);
        if !was_watched {
            self.supervisor.signal();
        }
    }

    /// Takes requests of any kind and tenant: those `begun`, and then the `arrivals`.
    #[inline(never)]
    fn queue_any(&self, mut begun: RequestList, mut arrivals: Arrivals, context: Context) {
        let returning = self.arbiter.is_unparker(context);
        let bypass = if returning {
            Bypass::NOBODY
        } else {
            self.arbiter.bypass()
        };

        let (mut direct, mut contended) = (RequestList::default(), RequestList::default());
        while let Some(request) = begun.pop().or_else(|| arrivals.next()) {
            match self.accept(request, context) {
                Some(request) if bypass.admits(request.data().io.tenant) => direct.push(request),
                Some(request) => contended.push(request),
                None => {}
            }
        }

        let mut harvest = Harvest::new();
        self.issue(&mut direct, &mut harvest);
        if !contended.is_empty() {
            self.schedule(&mut contended, returning, &mut harvest);
        }
        if !harvest.requests.is_empty() {
            Batch::scope(|batch| self.conclude_all(&mut harvest, batch));
        }
    }

    /// Classifies and maps a request, or disposes of it.
    #[inline(always)]
    fn accept(&self, mut request: Request, context: Context) -> Option<Request> {
        let refusal = match request.op() {
            Op::Read | Op::Write | Op::Discard | Op::WriteZeroes
                if !request::is_aligned(&request) =>
            {
                Some(Failure::Io)
            }
            Op::Read | Op::Flush => None,
            Op::Write | Op::Discard | Op::WriteZeroes => {
                self.health.is_isolated().then_some(Failure::Io)
            }
            Op::Driver if request.data().passthrough.is_some() => None,
            Op::Driver | Op::Unsupported => Some(Failure::NotSupported),
        };
        if let Some(failure) = refusal {
            request::fail(request, failure);
            return None;
        }

        if request.data().classified {
            if request.data().is_early() || self.health.awaits_reset() {
                request::postpone(request);
                return None;
            }
            request.data_mut().io = self.describe_again(&request, context);
        } else {
            request.data_mut().io = self.classifier.describe(&request, context);
        }
        match request.map() {
            Ok(()) => return Some(request),
            Err(MapError::Busy) => request::postpone(request),
            Err(MapError::Unreachable) => request::fail(request, Failure::Io),
        }
        None
    }

    /// Describes a request whose tenant is known.
    #[cold]
    #[inline(never)]
    fn describe_again(&self, request: &Request, context: Context) -> Io {
        let (known, seen) = (
            request.data().io,
            self.classifier.describe(request, context),
        );
        match request.data().passthrough {
            None => Io {
                tenant: known.tenant,
                ..seen
            },
            Some(_) => Io {
                bytes: seen.bytes,
                ..known
            },
        }
    }

    /// Sends all `orders`, with one doorbell write for each run of them.
    #[inline(always)]
    pub(crate) fn issue(&self, orders: &mut impl Orders, harvest: &mut Harvest) {
        while let Some(origin) = origin_of(orders) {
            let mut threaded = self.pollers.are_enabled();
            let mut index = if threaded {
                self.pollers.queue_for(origin)
            } else {
                origin
            };
            let Some(queue) = self.queues.get(index) else {
                orders
                    .take()
                    .into_iter()
                    .for_each(|order| harvest.reject(order, Outcome::Refused));
                continue;
            };

            let mut books = queue.books.lock();
            if books.set.flow() == Flow::Diverted {
                // A controller runs only with its first set, which interrupts if any does.
                drop(books);
                (index, threaded) = (0, false);
                books = self.queues.first().unwrap_or(queue).books.lock();
            }
            let had_poller = books.needs_poller();
            while origin_of(orders) == Some(origin) {
                if books.send_first(orders, threaded).is_none() {
                    books.submit_first(orders, threaded, harvest);
                }
            }
            books.set.announce(self.hardware());
            let wake_poller = !had_poller && books.needs_poller();
            let was_watched = mem::replace(&mut books.watch.active, true);
            drop(books);

            if wake_poller {
                self.pollers.wake_for(index);
            }
            if !was_watched {
                self.supervisor.signal();
            }
        }
    }

    /// Has the desks and the scheduler take all `arrivals` and receipts.
    #[inline(always)]
    fn schedule(&self, arrivals: &mut RequestList, returning: bool, harvest: &mut Harvest) {
        let meets_desks =
            harvest.has_leased || !returning && !arrivals.is_empty() && self.arbiter.is_leasing();
        if !meets_desks || self.serve_leases(arrivals, harvest) {
            self.consult(arrivals, returning, harvest);
        }
    }

    /// Runs the scheduler until it has taken all `arrivals` and receipts and releases no more.
    #[inline(never)]
    fn consult(&self, arrivals: &mut RequestList, returning: bool, harvest: &mut Harvest) {
        loop {
            let mut released = Released::new();
            self.arbitrate(arrivals, returning, harvest, &mut released);
            let may_have_more = released.is_full();
            self.issue(&mut released, harvest);
            // A command that could not be sent has left a receipt.
            if !may_have_more && harvest.receipts.is_empty() {
                return;
            }
        }
    }

    #[inline(always)]
    fn conclude_all(&self, harvest: &mut Harvest, batch: &mut Batch) {
        while let Some(request) = harvest.requests.pop() {
            self.conclude(request, batch);
        }
    }

    /// Refills the drive, and then ends the harvest's requests.
    #[inline(always)]
    pub(crate) fn settle(&self, harvest: &mut Harvest, batch: &mut Batch) {
        if !harvest.receipts.is_empty()
            || harvest.bypassed != 0 && self.arbiter.bypass() == Bypass::NOBODY
        {
            self.schedule(&mut RequestList::default(), false, harvest);
        }
        harvest.bypassed = 0;
        self.conclude_all(harvest, batch);
    }

    /// Sends what the scheduler releases because time has passed or a setting has changed.
    pub(crate) fn release_due(&self) {
        self.consult_and_conclude(&mut RequestList::default(), &mut Harvest::new());
    }

    pub(crate) fn consult_and_conclude(&self, arrivals: &mut RequestList, harvest: &mut Harvest) {
        self.consult(arrivals, false, harvest);
        Batch::scope(|batch| self.conclude_all(harvest, batch));
    }

    /// Handles the completions on a queue, and returns how many there were.
    pub(crate) fn reap(&self, index: usize, batch: &mut Batch) -> u32 {
        let Some(queue) = self.queues.get(index) else {
            return 0;
        };
        let mut harvest = Harvest::new();
        let mut total: u32 = 0;
        loop {
            let mut books = queue.books.lock();
            let count = books.reap(&mut harvest);
            if count == 0 {
                return total;
            }
            total = total.wrapping_add(count);
            queue.lookout.follow(books.set.mark());
            books.set.announce(self.hardware());
            // What was there at the start is taken; what came since raises an interrupt of its own.
            // The bound keeps a drive that answers at once from holding this CPU for ever.
            let has_more = harvest.receipts.is_full() && total < books.set.completion_room().into();
            let has_stray = books.watch.stray.is_some();
            drop(books);

            if has_stray {
                self.supervisor.signal();
            }
            self.settle(&mut harvest, batch);
            if !has_more {
                return total;
            }
        }
    }

    /// As [`Self::reap`], for callers without a batch.
    #[inline]
    pub(crate) fn reap_now(&self, index: usize) -> u32 {
        Batch::scope(|batch| self.reap(index, batch))
    }

    /// Reaps the polled queues that nobody polls, whose commands would keep the window shut.
    pub(crate) fn reap_neglected(&self) {
        for (index, queue) in self.queues.iter().enumerate() {
            if !self.is_poll_queue(index) {
                continue;
            }
            if queue.was_polled.load(Relaxed) {
                queue.was_polled.store(false, Relaxed);
            } else {
                self.reap_now(index);
            }
        }
    }
}
