// SPDX-License-Identifier: GPL-2.0

//! The I/O path. Nothing here sleeps, and no two locks are held at once.

use crate::{
    abstractions::{
        block::{self, Batch, DiskRef, Failure, MapError, Op},
        chardev::Ioctl,
        task::Context,
    },
    arbiter::Released,
    controller::Controller,
    namespace::Namespace,
    nvme::admin::Admin,
    qos::Bypass,
    queue::Harvest,
    request::{self, Order, Outcome, Request, RequestData, RequestList},
};
use kernel::{
    irq::{self, IrqReturn},
    prelude::*,
    sync::{atomic::Relaxed, Arc},
};

/// What is to go to the drive, in order.
trait Orders {
    /// The hardware queue of the next order's request.
    fn next_origin(&self) -> Option<usize>;

    fn take(&mut self) -> Option<Order>;
}

/// Requests that bypass the scheduler.
impl Orders for RequestList {
    #[inline(always)]
    fn next_origin(&self) -> Option<usize> {
        self.front().map(|request| request.hardware_queue())
    }

    #[inline(always)]
    fn take(&mut self) -> Option<Order> {
        self.pop().map(|request| Order::whole(request, None))
    }
}

impl Orders for Released {
    #[inline(always)]
    fn next_origin(&self) -> Option<usize> {
        self.front().map(|order| order.part.hardware_queue())
    }

    #[inline(always)]
    fn take(&mut self) -> Option<Order> {
        self.pop_front()
    }
}

impl block::Operations for Controller {
    type RequestData = RequestData;
    type Disk = Namespace;

    const MODULE: &'static ThisModule = crate::THIS_MODULE;

    fn queue(&self, mut requests: RequestList) {
        let context = Context::current();
        let returning = self.arbiter.is_unparker(context);
        let bypass = if returning {
            Bypass::NOBODY
        } else {
            self.arbiter.bypass()
        };

        let (mut direct, mut contended) = (RequestList::default(), RequestList::default());
        while let Some(request) = requests.pop() {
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

    fn poll(&self, hardware_queue: usize, batch: &mut Batch) -> u32 {
        if let Some(queue) = self.queues.get(hardware_queue) {
            queue.was_polled.store(true, Relaxed);
        }
        self.reap(hardware_queue, batch)
    }

    fn ioctl(disk: &DiskRef<Self>, ioctl: Ioctl) -> Result<i32> {
        disk.data().handle.enter()?.disk_ioctl(disk, ioctl)
    }
}

impl Controller {
    /// Classifies and maps a request, or disposes of it.
    #[inline]
    fn accept(&self, mut request: Request, context: Context) -> Option<Request> {
        let refusal = match request.op() {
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

        if !request.data().classified {
            request.data_mut().io = self.classifier.describe(&request, context);
        } else {
            request.data_mut().io.bytes = request.bytes();
        }
        match request.map() {
            Ok(()) => return Some(request),
            Err(MapError::Busy) => request::postpone(request),
            Err(MapError::Unreachable) => request::fail(request, Failure::Io),
        }
        None
    }

    /// Sends all `orders`, with one doorbell write for each run of them.
    #[inline(always)]
    fn issue(&self, orders: &mut impl Orders, harvest: &mut Harvest) {
        while let Some(origin) = orders.next_origin() {
            let threaded = self.pollers.are_enabled();
            let index = if threaded {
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
            let had_poller = books.needs_poller();
            while let Some(order) = orders.take() {
                books.submit(order, threaded, harvest);
                if orders.next_origin() != Some(origin) {
                    break;
                }
            }
            books.set.announce(self.hardware());
            let wake_poller = !had_poller && books.needs_poller();
            let was_watched = core::mem::replace(&mut books.watch.active, true);
            drop(books);

            if wake_poller {
                self.pollers.wake_for(index);
            }
            if !was_watched {
                self.supervisor.signal();
            }
        }
    }

    /// Runs the scheduler until it has taken all `arrivals` and receipts and releases no more.
    #[inline(never)]
    fn schedule(&self, arrivals: &mut RequestList, returning: bool, harvest: &mut Harvest) {
        let mut released = Released::new();
        loop {
            self.arbitrate(arrivals, returning, harvest, &mut released);
            let may_have_more = released.is_full();
            self.issue(&mut released, harvest);
            // A command that could not be sent has left a receipt.
            if !may_have_more && harvest.receipts.is_empty() {
                return;
            }
        }
    }

    #[inline]
    fn conclude_all(&self, harvest: &mut Harvest, batch: &mut Batch) {
        while let Some(request) = harvest.requests.pop() {
            self.conclude(request, batch);
        }
    }

    /// Refills the drive, and then ends the harvest's requests.
    #[inline]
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
        let mut harvest = Harvest::new();
        self.schedule(&mut RequestList::default(), false, &mut harvest);
        Batch::scope(|batch| self.conclude_all(&mut harvest, batch));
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
            total = total.saturating_add(count);
            books.set.announce(self.hardware());
            // What was there at the start is taken; what came since raises an interrupt of its own.
            // The bound keeps a drive that answers at once from holding this CPU for ever.
            let has_more = total < books.set.completion_room().into() && books.set.has_completion();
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

/// The handler of one interrupt.
pub(crate) enum Interrupt {
    Admin(Arc<Admin>),
    Queue(Arc<Controller>, usize),
}

impl irq::Handler for Interrupt {
    fn handle(&self) -> IrqReturn {
        let found = match self {
            Self::Admin(admin) => admin.reap(),
            Self::Queue(controller, index) => controller.reap_now(*index) != 0,
        };
        match found {
            true => IrqReturn::Handled,
            false => IrqReturn::None,
        }
    }
}
