// SPDX-License-Identifier: GPL-2.0

//! The scheduler of [`crate::qos`], with its lock.
//!
//! The lock is taken once for a batch of submissions or completions, far more rarely for a tenant
//! with a lease, and not at all for one that the scheduler lets bypass it.

use super::{
    batch::CompletionBatch,
    request::{Part, Request, RequestList},
    slice::{Released, Slice},
};
use crate::{
    abstractions::{block::BioList, clock, task::Context, thread::Wakeup},
    nvme::spec::layout::Layout,
    parameters,
    qos::{
        Bypass, Class, ClassStats, Desk, Fifo, Io, Scheduler, Seat, Settings, Tags, Tenant, Ticket,
        Verdict, AUDIT_INTERVAL, SEATS,
    },
};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use kernel::{
    new_spinlock_irq,
    prelude::*,
    sync::{Arc, SpinLockIrq},
};

/// A completion that its submitter does not poll for is reaped after the drive's own latency, but
/// within these bounds: the timer must be rare on a fast drive, and prompt before the latency is
/// known.
const PATIENCE_NS: (u64, u64) = (250_000, 2_000_000);

impl Fifo for RequestList {
    type Request = Request;
    type Part = Part;

    #[inline]
    fn io(request: &Request) -> Io {
        request.data().io
    }

    #[inline]
    fn can_park(request: &Request) -> bool {
        request.is_detachable()
    }

    #[inline]
    fn push(&mut self, request: Request) {
        RequestList::push(self, request);
    }

    #[inline]
    fn front(&self) -> Option<Io> {
        RequestList::front(self).map(|request| request.data().io)
    }

    #[inline]
    fn share_front(&mut self) -> Option<Part> {
        RequestList::share_front(self)
    }

    #[inline]
    fn pop(&mut self) -> Option<Part> {
        self.pop_part()
    }
}

/// Why nothing may be held.
#[derive(Clone, Copy)]
pub(crate) enum Drain {
    /// A queue freeze or a CPU going offline waits for the requests.
    Awaited = 1 << 0,
    /// The controller is being suspended.
    Pause = 1 << 1,
    /// The controller is going away.
    Removal = 1 << 2,
}

struct Inner {
    scheduler: Scheduler<RequestList, KVVec<Seat<RequestList>>>,
    /// The bios that each seat has parked.
    parked: KVVec<BioList>,
    /// How many tags of each hardware queue are taken by held requests.
    held_tags: KVec<u32>,
    /// Scheduled commands in the drive that their submitters are to poll for.
    polled: u32,
    /// Polled queues with leases.
    polled_desks: u32,
    /// Whose bio the unparking thread is submitting.
    returning: Tenant,
    /// When the timer rings, if it is set.
    alarm: Option<u64>,
    next_audit: u64,
    drains: u8,
    /// The watchdog will look again without being woken.
    watched: bool,
}

impl Inner {
    fn new(hardware_queues: usize) -> Result<Self> {
        fn defaults<T: Default>() -> Result<KVVec<T>> {
            let mut list = KVVec::with_capacity(SEATS, GFP_KERNEL)?;
            (0..SEATS).try_for_each(|_| list.push_within_capacity(T::default()))?;
            Ok(list)
        }
        let mut inner = Self {
            scheduler: Scheduler::new(defaults()?),
            parked: defaults()?,
            held_tags: KVec::from_elem(0, hardware_queues, GFP_KERNEL)?,
            polled: 0,
            polled_desks: 0,
            returning: Tenant::default(),
            alarm: None,
            next_audit: 0,
            drains: 0,
            watched: false,
        };
        inner.scheduler.lease_from(parameters::LEASE_IOPS.value());
        Ok(inner)
    }

    #[inline]
    fn awaits_polling(&self) -> bool {
        self.polled | self.polled_desks != 0
    }

    /// Offers a request to the scheduler, and returns its command if that is to go at once.
    #[inline]
    fn submit(&mut self, now: u64, mut request: Request, returning: bool) -> Option<Slice> {
        let held_tags = self.held_tags.get_mut(request.hardware_queue())?;
        let tags = if returning {
            request.data_mut().io.tenant = self.returning;
            Tags::Returning
        } else if request.data().classified {
            // Parking would forget a request's retries.
            Tags::Pinned
        } else if *held_tags > request.tag_allowance() / 2 {
            Tags::Scarce
        } else {
            Tags::Plenty
        };
        request.data_mut().io.arrived = now;

        match self.scheduler.submit(now, request, tags) {
            Verdict::Issue(request, ticket) => return Some(Slice::whole(request, Some(ticket))),
            Verdict::Held => *held_tags = held_tags.wrapping_add(1),
            Verdict::Park(request, seat) => {
                let parked = request.into_bios(self.parked.get_mut(seat)?);
                kernel::warn_on!(parked.is_err());
            }
        }
        None
    }

    #[inline]
    fn release(&mut self, now: u64) -> Option<Slice> {
        let slice = Slice::granted(self.scheduler.release(now)?);
        if let Some(held_tags) = self.held_tags.get_mut(slice.part.hardware_queue()) {
            *held_tags = held_tags.saturating_sub(slice.is_last().into());
        }
        Some(slice)
    }

    /// When the arbiter must run though nothing arrives or completes.
    #[inline]
    fn deadline(&self, now: u64) -> Option<u64> {
        let mut deadline = self.scheduler.deadline().unwrap_or(u64::MAX);
        if self.scheduler.leases() != 0 {
            deadline = deadline.min(self.next_audit.max(now));
        }
        if self.awaits_polling() && self.scheduler.has_waiting() {
            let latency = self.scheduler.unloaded_latency();
            let patience = latency.clamp(PATIENCE_NS.0, PATIENCE_NS.1);
            deadline = deadline.min(now.saturating_add(patience));
        }
        (deadline != u64::MAX).then_some(deadline)
    }

    /// Whether the desks are to be audited now.
    fn begin_audit(&mut self, now: u64) -> bool {
        let is_due = now >= self.next_audit && self.scheduler.leases() != 0;
        if is_due {
            self.next_audit = now.saturating_add(AUDIT_INTERVAL);
        }
        is_due
    }
}

/// On a cache line of its own, as every request reads it.
#[repr(align(64))]
struct Published {
    bypass: AtomicU64,
    is_leasing: AtomicBool,
    /// The id of the thread that submits parked bios.
    unparker: AtomicU32,
}

/// A controller's scheduler.
#[pin_data]
pub(crate) struct Arbiter {
    published: Published,
    #[pin]
    inner: SpinLockIrq<Inner>,
    /// The first hardware queue that is polled.
    first_polled: usize,
    watchdog: Arc<Wakeup>,
    #[pin]
    refill: Wakeup,
}

impl Arbiter {
    pub(super) fn new(layout: Layout, watchdog: Arc<Wakeup>) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            published: Published {
                bypass: AtomicU64::new(Bypass::NOBODY.to_bits()),
                is_leasing: AtomicBool::new(false),
                unparker: AtomicU32::new(u32::MAX),
            },
            inner <- new_spinlock_irq!(Inner::new(layout.places().count())?),
            first_polled: layout.interrupt.count.into(),
            watchdog,
            refill <- Wakeup::new(),
        })
    }

    #[inline]
    pub(super) fn bypass(&self) -> Bypass {
        Bypass::from_bits(self.published.bypass.load(Relaxed))
    }

    #[inline]
    pub(super) fn is_leasing(&self) -> bool {
        self.published.is_leasing.load(Relaxed)
    }

    /// Renews a desk, and adds the requests that it gives up to `handed_back`. Returns whether
    /// [`Self::run`] must follow.
    #[inline(never)]
    pub(super) fn renew(
        &self,
        desk: &mut Desk<RequestList>,
        is_polled: bool,
        handed_back: &mut RequestList,
    ) -> bool {
        let mut inner = self.inner.lock();
        let was_in_force = desk.has_leases_in_force();
        let mut left_in_drive: u32 = 0;
        let hand_back = |mut waiting: RequestList, in_drive| {
            left_in_drive = left_in_drive.saturating_add(in_drive);
            while let Some(request) = waiting.pop() {
                handed_back.push(request);
            }
        };
        let has_news = inner.scheduler.renew(clock::now_ns(), desk, hand_back);
        if is_polled {
            let is_in_force = desk.has_leases_in_force();
            let desks = inner.polled_desks.saturating_add(is_in_force.into());
            inner.polled_desks = desks.saturating_sub(was_in_force.into());
            inner.polled = inner.polled.saturating_add(left_in_drive);
        }
        // The timer is set from there.
        has_news || inner.alarm.is_none()
    }

    /// Ends a command that was never sent. [`Self::run`] must follow.
    #[cold]
    pub(super) fn take_back(&self, ticket: Ticket, is_polled: bool) {
        let mut inner = self.inner.lock();
        inner.scheduler.complete(clock::now_ns(), ticket, false);
        inner.polled = inner.polled.saturating_sub(is_polled.into());
    }

    /// Whether what is submitted in `context` comes back from parking.
    #[inline]
    pub(super) fn is_unparker(&self, context: Context) -> bool {
        matches!(context, Context::KernelThread(id) if id == self.published.unparker.load(Relaxed))
    }

    pub(crate) fn settings(&self) -> Settings {
        *self.inner.lock().scheduler.settings()
    }

    pub(super) fn stats(&self, class: Class) -> ClassStats {
        self.inner.lock().scheduler.stats(class)
    }

    pub(crate) fn window_bytes(&self) -> u64 {
        self.inner.lock().scheduler.window_bytes()
    }

    pub(crate) fn leases(&self) -> u32 {
        self.inner.lock().scheduler.leases()
    }

    pub(crate) fn write_cost_percent(&self) -> u32 {
        self.inner.lock().scheduler.write_cost_percent()
    }

    /// Whether `tenant` holds as many requests as it may while others need tags.
    pub(crate) fn has_its_tags(&self, tenant: Tenant) -> bool {
        !self.bypass().admits(tenant) && self.inner.lock().scheduler.has_its_tags(tenant)
    }

    /// Tells the scheduler that nobody has used the bypass lately, which it cannot see.
    pub(crate) fn note_idle(&self) {
        let mut inner = self.inner.lock();
        inner.scheduler.idle(clock::now_ns());
        self.publish(&inner);
    }

    /// Writes the shared line only if there is news.
    #[inline]
    fn publish(&self, inner: &Inner) {
        let bypass = inner.scheduler.bypass();
        if bypass != self.bypass() {
            self.published.bypass.store(bypass.to_bits(), Relaxed);
        }
        let is_leasing = inner.scheduler.is_leasing();
        if is_leasing != self.is_leasing() {
            self.published.is_leasing.store(is_leasing, Relaxed);
        }
    }

    pub(crate) fn is_watched(&self) -> bool {
        self.inner.lock().watched
    }

    /// Whether requests are held. If not, the watchdog is woken when one is.
    pub(crate) fn keep_watching(&self) -> bool {
        let mut inner = self.inner.lock();
        inner.watched = inner.scheduler.held() != 0;
        inner.watched
    }

    /// Gives the scheduler the receipts in `ended` and some of `arrivals`, and takes what it
    /// releases. If `released` is then full, there may be more to do.
    pub(super) fn run(
        &self,
        arrivals: &mut RequestList,
        returning: bool,
        ended: &mut CompletionBatch,
        released: &mut Released,
        set_timer: impl FnOnce(u64),
    ) {
        let mut inner = self.inner.lock();
        let inner = &mut *inner;
        // Read under the lock, so that the scheduler's time never goes back.
        let now = clock::now_ns();

        if ended.bypassed != 0 {
            inner
                .scheduler
                .complete_bypassed(now, core::mem::take(&mut ended.bypassed));
        }
        while let Some(receipt) = ended.receipts.pop_front() {
            inner
                .scheduler
                .complete(now, receipt.ticket, receipt.measured);
            if receipt.hardware_queue >= self.first_polled {
                inner.polled = inner.polled.saturating_sub(1);
            }
        }
        while !released.is_full() {
            let Some(request) = arrivals.pop() else {
                break;
            };
            if let Some(slice) = inner.submit(now, request, returning) {
                self.add_released(inner, slice, released);
            }
        }
        while !released.is_full() {
            let Some(slice) = inner.release(now) else {
                break;
            };
            self.add_released(inner, slice, released);
        }

        self.publish(inner);
        if let Some(deadline) = inner.deadline(now) {
            if inner.alarm.is_none_or(|alarm| deadline < alarm) {
                inner.alarm = Some(deadline);
                set_timer(deadline);
            }
        }
        if inner.scheduler.wants_refill() {
            self.refill.signal();
        }
        if !inner.watched && inner.scheduler.held() != 0 {
            inner.watched = true;
            self.watchdog.signal();
        }
    }

    #[inline(always)]
    fn add_released(&self, inner: &mut Inner, slice: Slice, released: &mut Released) {
        if slice.part.hardware_queue() >= self.first_polled {
            inner.polled = inner.polled.saturating_add(1);
        }
        kernel::warn_on!(released.push(slice).is_err());
    }

    /// [`Self::run`] must follow.
    pub(super) fn configure(&self, settings: Settings) {
        self.inner
            .lock()
            .scheduler
            .configure(clock::now_ns(), settings);
    }

    /// Starts or ends one reason to hold nothing. Returns whether [`Self::run`] must follow.
    pub(super) fn drain(&self, reason: Drain, applies: bool) -> bool {
        let mut inner = self.inner.lock();
        let drains = inner.drains & !(reason as u8) | if applies { reason as u8 } else { 0 };
        let has_changed = core::mem::replace(&mut inner.drains, drains) != drains;
        if has_changed {
            inner.scheduler.set_draining(drains != 0);
        }
        has_changed
    }

    /// Notes that the timer has rung. Returns whether polled commands are awaited, and whether
    /// the desks are to be audited.
    pub(super) fn note_alarm(&self) -> (bool, bool) {
        let mut inner = self.inner.lock();
        inner.alarm = None;
        (inner.awaits_polling(), inner.begin_audit(clock::now_ns()))
    }

    /// Makes the current thread the one that submits parked bios again.
    pub(super) fn become_unparker(&self) {
        if let Context::KernelThread(id) = Context::current() {
            self.published.unparker.store(id, Relaxed);
        }
    }

    /// Wakes that thread.
    pub(super) fn unparker(&self) -> &Wakeup {
        &self.refill
    }

    /// Submits one parked bio, and returns false if none is due.
    pub(super) fn unpark(&self) -> bool {
        let bio = {
            let mut inner = self.inner.lock();
            let Some((seat, tenant)) = inner.scheduler.refill() else {
                return false;
            };
            inner.returning = tenant;
            let bio = inner.parked.get_mut(seat).and_then(BioList::pop);
            if inner.parked.get(seat).is_none_or(BioList::is_empty) {
                inner.scheduler.parking_emptied(seat);
            }
            bio
        };
        if let Some(bio) = bio {
            bio.resubmit();
        }
        true
    }
}
