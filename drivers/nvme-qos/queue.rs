// SPDX-License-Identifier: GPL-2.0

//! One hardware queue of the block layer: a set of NVMe queues, and its books.
//!
//! Where each CPU has its own, nothing here is written by another CPU but to release a held
//! request.

use crate::{
    abstractions::{block::SECTOR_SHIFT, inline_vec::InlineVec},
    controller::Facts,
    meter::Meter,
    nvme::{
        hardware::Hardware,
        pointer::{Pointer, Pools},
        queue_set::{Claimed, Flow, QueueSet},
        ring::Lookout,
        spec::{
            command::Priority,
            layout::Place,
            status::{Completion, Status},
        },
    },
    qos::{Class, Desk, PerClass, Ticket},
    request::{Order, Outcome, Part, RequestList, Span, Transfer},
};
use core::sync::atomic::AtomicBool;
use kernel::{
    alloc::NumaNode,
    device::{Bound, Device},
    new_spinlock_irq,
    prelude::*,
    sync::SpinLockIrq,
};

/// Tags per hardware queue, whatever the drive's queues hold: requests wait in the driver.
pub(crate) const TAGS: u16 = 1024;

/// The most commands that go to or come from the scheduler under one hold of its lock.
pub(crate) const BATCH: usize = 16;

/// What is to go to the drive, in order.
pub(crate) trait Orders {
    fn first(&self) -> Option<Span<'_>>;

    fn take(&mut self) -> Option<Order>;
}

/// Requests that bypass the scheduler.
impl Orders for RequestList {
    #[inline(always)]
    fn first(&self) -> Option<Span<'_>> {
        self.front().map(|request| Span {
            request,
            offset: 0,
            bytes: request.bytes(),
        })
    }

    #[inline(always)]
    fn take(&mut self) -> Option<Order> {
        self.pop().map(|request| Order::whole(request, None))
    }
}

/// A scheduled command that has ended.
pub(crate) struct Receipt {
    pub(crate) ticket: Ticket,
    /// Whether its latency tells how the drive performs.
    pub(crate) measured: bool,
    /// Whose tag its request has.
    pub(crate) hardware_queue: usize,
}

pub(crate) type Receipts = InlineVec<Receipt, BATCH>;

/// What ended commands leave to be done once the queue is unlocked.
pub(crate) struct Harvest {
    /// Requests whose commands have all ended.
    pub(crate) requests: RequestList,
    pub(crate) receipts: Receipts,
    /// Some of them are a desk's.
    pub(crate) has_leased: bool,
    /// How many of the commands had bypassed the scheduler.
    pub(crate) bypassed: u32,
}

impl Harvest {
    #[inline]
    pub(crate) fn new() -> Self {
        Self {
            requests: RequestList::default(),
            receipts: Receipts::new(),
            has_leased: false,
            bypassed: 0,
        }
    }

    /// Notes that an order has ended. There must be room for its receipt.
    #[inline(always)]
    fn note(&mut self, order: &Order, measured: bool) {
        let Some(ticket) = order.ticket else {
            self.bypassed = self.bypassed.wrapping_add(1);
            return;
        };
        self.has_leased |= ticket.is_leased();
        let added = self.receipts.push(Receipt {
            ticket,
            measured,
            hardware_queue: order.part.hardware_queue(),
        });
        kernel::warn_on!(added.is_err());
    }

    /// Gives up the part of an order that has been noted.
    #[inline(always)]
    fn collect(&mut self, part: Part, outcome: Outcome) {
        if let Some((mut request, outcome)) = part.done(outcome.pack()) {
            request.data_mut().outcome = outcome;
            self.requests.push(request);
        }
    }

    /// Ends an order that was never sent.
    #[cold]
    pub(crate) fn reject(&mut self, order: Order, outcome: Outcome) {
        self.note(&order, false);
        self.collect(order.part, outcome);
    }
}

/// The requests of one kind that have succeeded.
#[derive(Clone, Copy, Default)]
pub(crate) struct Done {
    pub(crate) requests: u64,
    pub(crate) sectors: u64,
}

impl Done {
    fn plus(self, other: Self) -> Self {
        Self {
            requests: self.requests.wrapping_add(other.requests),
            sectors: self.sectors.wrapping_add(other.sectors),
        }
    }
}

/// What a class has done on one queue.
#[derive(Clone, Copy, Default)]
pub(crate) struct Counters {
    pub(crate) reads: Done,
    pub(crate) writes: Done,
    pub(crate) others: Done,
    pub(crate) in_drive: u64,
}

impl Counters {
    /// Counts a command that succeeded. A sliced request counts once.
    #[inline(always)]
    fn count(&mut self, order: &Order) {
        let done = match (order.part.is_transfer(), order.part.writes()) {
            (true, false) => &mut self.reads,
            (true, true) => &mut self.writes,
            (false, _) => &mut self.others,
        };
        *done = done.plus(Done {
            requests: (order.offset == 0).into(),
            sectors: (order.bytes >> SECTOR_SHIFT).into(),
        });
    }

    pub(crate) fn plus(self, other: Self) -> Self {
        Self {
            reads: self.reads.plus(other.reads),
            writes: self.writes.plus(other.writes),
            others: self.others.plus(other.others),
            in_drive: self.in_drive.wrapping_add(other.in_drive),
        }
    }
}

/// What the supervisor has seen of a queue, and what the queue has for it.
#[derive(Default)]
pub(crate) struct Watch {
    /// The supervisor will look again without being woken.
    pub(crate) active: bool,
    /// A completion was taken since it last looked.
    pub(crate) progressed: bool,
    /// A completion was waiting when it last looked.
    pub(crate) was_pending: bool,
    /// The latest completion that matched no command.
    pub(crate) stray: Option<Completion>,
}

/// The counts of a queue's commands.
#[derive(Default)]
pub(crate) struct Tally {
    pub(crate) classes: PerClass<Counters>,
    pub(crate) meter: Meter,
    /// How many a polling thread is to reap.
    threaded: u32,
}

impl Tally {
    #[inline(always)]
    fn begin(&mut self, class: Class, threaded: bool) {
        let counters = &mut self.classes[class];
        counters.in_drive = counters.in_drive.wrapping_add(1);
        self.threaded = self.threaded.wrapping_add(threaded.into());
    }

    /// Takes a command off the books, and notes it in the harvest.
    #[inline(always)]
    fn end(&mut self, transfer: &Transfer, outcome: Outcome, harvest: &mut Harvest) {
        let counters = &mut self.classes[transfer.order.class()];
        counters.in_drive = counters.in_drive.wrapping_sub(1);
        let succeeded = matches!(outcome, Outcome::Success);
        if succeeded {
            counters.count(&transfer.order);
            self.meter.note(&transfer.order);
        }
        self.threaded = self.threaded.wrapping_sub(transfer.threaded.into());
        harvest.note(&transfer.order, succeeded && !transfer.interrupted);
    }

    /// Ends a command that the drive has completed.
    #[inline(always)]
    fn complete(
        &mut self,
        claimed: Claimed<'_, Transfer>,
        outcome: Outcome,
        harvest: &mut Harvest,
    ) {
        if let Some(transfer) = claimed.get() {
            self.end(transfer, outcome, harvest);
        }
        if let Some(Transfer { order, .. }) = claimed.take() {
            harvest.collect(order.part, outcome);
        }
    }

    /// As [`Self::complete`], for a command that has failed, is a user's own or moves no data.
    #[inline(never)]
    fn complete_rare(
        &mut self,
        claimed: Claimed<'_, Transfer>,
        (status, result): (Status, u64),
        harvest: &mut Harvest,
    ) {
        let passthrough = claimed
            .get()
            .and_then(|transfer| transfer.order.part.data().passthrough.as_ref());
        let outcome = match passthrough {
            None if !status.is_success() => Outcome::Error(status),
            None => Outcome::Success,
            // The status is the user's to judge.
            Some(passthrough) => {
                passthrough.answer(status, result);
                Outcome::Success
            }
        };
        self.complete(claimed, outcome, harvest);
    }
}

/// The part of a [`Queue`] under its lock.
pub(crate) struct Books {
    pub(crate) set: QueueSet<Transfer>,
    pools: Pools,
    takes_descriptors: bool,
    pub(crate) tally: Tally,
    pub(crate) watch: Watch,
    /// The set should interrupt but was created without, so all its commands need such a thread.
    pub(crate) muted: bool,
    /// The queues that the drive has of this set, if it has not refused them all.
    pub(crate) created: Option<Place>,
}

#[inline]
pub(crate) fn priority(class: Class) -> Priority {
    use Priority::*;
    PerClass([Urgent, High, Medium, Low])[class]
}

impl Books {
    pub(crate) fn has_lanes(&self) -> bool {
        self.created.is_some_and(|place| place.lanes != 0)
    }

    #[inline]
    pub(crate) fn needs_poller(&self) -> bool {
        self.tally.threaded != 0 || self.muted && !self.set.is_empty()
    }

    /// Sends the first of `orders` if it is of the usual kind: a read or a write that needs no list
    /// and finds room in its ring.
    #[inline(always)]
    pub(crate) fn send_first(&mut self, orders: &mut impl Orders, threaded: bool) -> Option<()> {
        let span = orders
            .first()
            .filter(|span| !span.request.disk().is_stale())?;
        let class = span.request.data().io.tenant.class();
        let command = span.direct_command(self.takes_descriptors)?;
        let pointer = Pointer::direct(command.data);
        self.set.send(
            priority(class),
            &command,
            #[inline(always)]
            || Some(Transfer::new(orders.take()?, pointer, threaded)),
        )?;
        self.tally.begin(class, threaded);
        Some(())
    }

    /// Queues the first of `orders`, or ends it if that cannot be done.
    #[inline(never)]
    pub(crate) fn submit_first(
        &mut self,
        orders: &mut impl Orders,
        threaded: bool,
        harvest: &mut Harvest,
    ) {
        let Some(order) = orders.take() else {
            return;
        };
        // Checked under the lock, so that nothing slips in behind an eviction.
        if self.set.flow() == Flow::Closed || order.part.disk().is_stale() {
            return harvest.reject(order, Outcome::Refused);
        }
        if !self.set.has_free_slot() {
            return harvest.reject(order, Outcome::Busy);
        }
        let pointer = match order.pointer(&self.pools) {
            Ok(pointer) => pointer,
            Err(obstacle) => return harvest.reject(order, obstacle.into()),
        };
        let class = order.class();
        self.tally.begin(class, threaded);
        self.set
            .submit(priority(class), Transfer::new(order, pointer, threaded));
    }

    /// Takes completions for as long as the harvest has room, and returns how many.
    #[inline(always)]
    pub(crate) fn reap(&mut self, harvest: &mut Harvest) -> u32 {
        let most = u32::from(self.set.completion_room());
        let mut count = 0;
        while count < most && !harvest.receipts.is_full() {
            let Some((completion, claimed)) = self.set.reap() else {
                break;
            };
            count += 1;
            let Some(claimed) = claimed else {
                self.watch.stray = Some(completion);
                continue;
            };
            self.watch.progressed = true;
            let is_transfer = |transfer: &Transfer| transfer.order.part.is_transfer();
            if completion.status.is_success() && claimed.get().is_some_and(is_transfer) {
                self.tally.complete(claimed, Outcome::Success, harvest);
            } else {
                self.tally
                    .complete_rare(claimed, (completion.status, completion.result), harvest);
            }
        }
        count
    }

    /// Ends up to a batch of the waiting commands that may not go to the drive any more. Returns
    /// whether there may be more. The harvest must be empty.
    pub(crate) fn evict(&mut self, harvest: &mut Harvest) -> bool {
        let closed = self.set.flow() == Flow::Closed;
        let diverted = self.set.flow() == Flow::Diverted;
        let is_refused = |transfer: &Transfer| closed || transfer.order.part.disk().is_stale();
        let mut evicted = InlineVec::<Transfer, { BATCH / 4 }>::new();
        let more = self.set.evict(
            BATCH / 4,
            |transfer| diverted || is_refused(transfer) || transfer.is_spent(),
            |transfer| drop(evicted.push(transfer)),
        );
        while let Some(transfer) = evicted.pop_front() {
            let outcome = match (is_refused(&transfer), transfer.is_spent()) {
                (true, _) => Outcome::Refused,
                (false, true) => Outcome::TimedOut,
                // It comes back, and finds the other set.
                (false, false) => Outcome::Busy,
            };
            self.tally.end(&transfer, outcome, harvest);
            harvest.collect(transfer.order.part, outcome);
        }
        more
    }
}

/// A hardware queue, on cache lines of its own.
#[pin_data]
#[repr(align(64))]
pub(crate) struct Queue {
    #[pin]
    pub(crate) books: SpinLockIrq<Books>,
    #[pin]
    pub(crate) desk: SpinLockIrq<Desk<RequestList>>,
    pub(crate) lookout: Lookout,
    /// A submitter has polled this queue since the arbiter's timer last looked.
    pub(crate) was_polled: AtomicBool,
    /// A polling thread is reaping it.
    pub(crate) has_poller: AtomicBool,
    pub(crate) place: Place,
}

impl Queue {
    pub(crate) fn new<'a>(
        device: &'a Device<Bound>,
        hardware: &'a Hardware,
        facts: &'a Facts,
        place: Place,
        node: NumaNode,
    ) -> impl PinInit<Self, Error> + 'a {
        try_pin_init!(Self {
            books <- new_spinlock_irq!(Books {
                set: QueueSet::new(device, hardware, place, TAGS, node)?,
                pools: Pools::new(device, hardware.quirks(), facts.max_transfer)?,
                takes_descriptors: facts.identity.descriptors,
                tally: Tally::default(),
                watch: Watch::default(),
                muted: false,
                created: None,
            }),
            desk <- new_spinlock_irq!(Desk::default()),
            lookout: books.lock().set.lookout(),
            was_polled: AtomicBool::new(false),
            has_poller: AtomicBool::new(false),
            place,
        })
    }

    /// As [`QueueSet::rewind`].
    pub(crate) fn rewind(&self, visit: impl FnMut(&mut Transfer)) {
        let mut books = self.books.lock();
        books.set.rewind(visit);
        self.lookout.follow(books.set.mark());
    }
}
