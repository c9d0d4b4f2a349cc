// SPDX-License-Identifier: GPL-2.0

//! One hardware queue of the block layer: a set of NVMe queues, and its books.
//!
//! Where each CPU has its own, nothing here is written by another CPU but to release a held
//! request.

use crate::{
    abstractions::{
        block::{Op, SECTOR_SHIFT},
        inline_vec::InlineVec,
    },
    meter::Meter,
    nvme::{
        hardware::Hardware,
        pointer::Pools,
        queue_set::{Claimed, Flow, QueueSet},
        spec::{command::Priority, layout::Place, status::Completion},
    },
    qos::{Class, PerClass, Ticket, MAX_SLICES},
    request::{Order, Outcome, Part, RequestList, Transfer},
};
use kernel::{
    device::{Bound, Device},
    new_spinlock_irq,
    prelude::*,
    sync::{atomic::Atomic, SpinLockIrq},
};

/// Tags per hardware queue, whatever the drive's queues hold: requests wait in the driver.
pub(crate) const TAGS: u16 = 1024;

/// The most commands that go to or come from the scheduler under one hold of its lock.
pub(crate) const BATCH: usize = 16;

/// A scheduled command that has ended.
pub(crate) struct Receipt {
    pub(crate) ticket: Ticket,
    /// Whether its latency tells how the drive performs.
    pub(crate) measured: bool,
    /// Whose tag its request has.
    pub(crate) hardware_queue: usize,
}

/// What ended commands leave to be done once the queue is unlocked.
pub(crate) struct Harvest {
    /// Requests whose commands have all ended.
    pub(crate) requests: RequestList,
    pub(crate) receipts: InlineVec<Receipt, BATCH>,
    /// How many of the commands had bypassed the scheduler.
    pub(crate) bypassed: u32,
}

impl Harvest {
    #[inline]
    pub(crate) fn new() -> Self {
        Self {
            requests: RequestList::default(),
            receipts: InlineVec::new(),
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

/// What a class has done on one queue.
#[derive(Clone, Copy, Default)]
pub(crate) struct Counters {
    pub(crate) reads: u64,
    pub(crate) read_sectors: u64,
    pub(crate) writes: u64,
    pub(crate) written_sectors: u64,
    pub(crate) others: u64,
    pub(crate) in_drive: u64,
}

impl Counters {
    /// Counts a command that succeeded. A sliced request counts once.
    #[inline(always)]
    fn count(&mut self, order: &Order) {
        let (requests, sectors) = match order.part.op() {
            Op::Read => (&mut self.reads, Some(&mut self.read_sectors)),
            Op::Write => (&mut self.writes, Some(&mut self.written_sectors)),
            _ => (&mut self.others, None),
        };
        *requests = requests.wrapping_add((order.offset == 0).into());
        if let Some(sectors) = sectors {
            *sectors = sectors.wrapping_add((order.bytes >> SECTOR_SHIFT).into());
        }
    }

    pub(crate) fn plus(self, other: Self) -> Self {
        Self {
            reads: self.reads.wrapping_add(other.reads),
            read_sectors: self.read_sectors.wrapping_add(other.read_sectors),
            writes: self.writes.wrapping_add(other.writes),
            written_sectors: self.written_sectors.wrapping_add(other.written_sectors),
            others: self.others.wrapping_add(other.others),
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
    /// Takes a command off the books, and notes it in the harvest.
    #[inline(always)]
    fn end(&mut self, transfer: &Transfer, outcome: Outcome, harvest: &mut Harvest) {
        let counters = &mut self.classes[transfer.order.class()];
        counters.in_drive -= 1;
        let succeeded = matches!(outcome, Outcome::Success);
        if succeeded {
            counters.count(&transfer.order);
            self.meter.note(&transfer.order);
        }
        self.threaded -= u32::from(transfer.threaded);
        harvest.note(&transfer.order, succeeded && !transfer.interrupted);
    }
}

/// The part of a [`Queue`] under its lock.
pub(crate) struct Books {
    pub(crate) set: QueueSet<Transfer>,
    pools: Pools,
    pub(crate) tally: Tally,
    pub(crate) watch: Watch,
    /// The set should interrupt but was created without, so all its commands need such a thread.
    pub(crate) muted: bool,
}

#[inline]
fn priority(class: Class) -> Priority {
    match class {
        Class::Urgent => Priority::Urgent,
        Class::High => Priority::High,
        Class::Medium => Priority::Medium,
        Class::Low => Priority::Low,
    }
}

impl Books {
    #[inline]
    pub(crate) fn needs_poller(&self) -> bool {
        self.tally.threaded != 0 || self.muted && !self.set.is_empty()
    }

    /// Queues a command, or ends it if that cannot be done.
    #[inline(always)]
    pub(crate) fn submit(&mut self, order: Order, threaded: bool, harvest: &mut Harvest) {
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
        self.tally.classes[class].in_drive += 1;
        self.tally.threaded += u32::from(threaded);
        self.set
            .submit(priority(class), Transfer::new(order, pointer, threaded));
    }

    /// Takes completions for as long as the harvest has room, and returns how many.
    #[inline]
    pub(crate) fn reap(&mut self, harvest: &mut Harvest) -> u32 {
        let mut count = 0;
        while count < self.set.completion_room() && !harvest.receipts.is_full() {
            let Some((completion, claimed)) = self.set.reap() else {
                break;
            };
            count += 1;
            let Some(transfer) = claimed.as_ref().and_then(Claimed::get) else {
                self.watch.stray = Some(completion);
                continue;
            };
            let outcome = match &transfer.order.part.data().passthrough {
                None if !completion.status.is_success() => Outcome::Error(completion.status),
                None => Outcome::Success,
                // The status is the user's to judge.
                Some(passthrough) => {
                    passthrough.answer(&completion);
                    Outcome::Success
                }
            };
            self.watch.progressed = true;
            self.tally.end(transfer, outcome, harvest);
            if let Some(Transfer { order, .. }) = claimed.and_then(Claimed::take) {
                harvest.collect(order.part, outcome);
            }
        }
        count.into()
    }

    /// Ends up to a batch of the waiting commands that may not go to the drive any more. Returns
    /// whether there may be more. The harvest must be empty.
    pub(crate) fn evict(&mut self, harvest: &mut Harvest) -> bool {
        let closed = self.set.flow() == Flow::Closed;
        let is_refused = |transfer: &Transfer| closed || transfer.order.part.disk().is_stale();
        let mut evicted = InlineVec::<Transfer, { BATCH / 4 }>::new();
        let more = self.set.evict(
            BATCH / 4,
            |transfer| is_refused(transfer) || transfer.is_spent(),
            |transfer| drop(evicted.push(transfer)),
        );
        while let Some(transfer) = evicted.pop_front() {
            let outcome = match is_refused(&transfer) {
                true => Outcome::Refused,
                false => Outcome::TimedOut,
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
    /// A submitter has polled this queue since the arbiter's timer last looked.
    pub(crate) was_polled: Atomic<bool>,
    pub(crate) place: Place,
}

impl Queue {
    pub(crate) fn new<'a>(
        device: &'a Device<Bound>,
        hardware: &'a Hardware,
        place: Option<Place>,
        max_transfer: u32,
    ) -> impl PinInit<Self, Error> + 'a {
        try_pin_init!(Self {
            books <- new_spinlock_irq!(Books {
                set: QueueSet::new(device, hardware, place.ok_or(EINVAL)?, TAGS + MAX_SLICES as u16)?,
                pools: Pools::new(device, hardware.quirks, max_transfer)?,
                tally: Tally::default(),
                watch: Watch::default(),
                muted: false,
            }),
            was_polled: Atomic::new(false),
            place: place.ok_or(EINVAL)?,
        })
    }

    /// The lane that serves `class`.
    pub(crate) fn lane(&self, class: Class) -> u16 {
        self.place.lane(priority(class))
    }
}
