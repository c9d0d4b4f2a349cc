// SPDX-License-Identifier: GPL-2.0

//! The requests that the scheduler holds for one hardware queue, under a lock of their own.

use super::{
    batch::Receipts,
    request::{Part, Request, RequestList},
    slice::{Released, Slice},
};
use crate::{
    abstractions::{
        block::{Bio, BioList},
        clock,
        compat::{new_spinlock_irq, SpinLockIrq},
        numa,
        warning::warn_on,
    },
    qos::{self, Fifo, Io, Op, Platform, Sequel, Tenant, Ticket, Urgency, FLOWS},
    sched::platform,
};
use kernel::{
    alloc::NumaNode,
    cpu::CpuId,
    prelude::*,
    sync::atomic::{Atomic, Relaxed},
};

/// A completion that its submitter does not poll for is reaped after the drive's own latency, but
/// within these bounds: the timer must be rare on a fast drive, and prompt before the latency is
/// known.
const PATIENCE_NS: (u64, u64) = (250_000, 2_000_000);

pub(super) type Kernel = platform::Kernel<RequestList>;
type Core = platform::Core<RequestList>;

impl Fifo for RequestList {
    type Request = Request;
    type Part = Part;

    #[inline]
    fn io(request: &Request) -> Io {
        request.data().io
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

struct State {
    queue: qos::Queue<Kernel>,
    /// The bios that each flow has parked, and the CPU that parked the last.
    parked: KVVec<BioList>,
    cpu: u32,
    /// The tags that the disk of the latest request may have.
    tags: u32,
    /// Commands in the drive that their submitters are to poll for.
    polled: u32,
    /// The watchdog will look again without being woken.
    is_watched: bool,
}

impl State {
    #[inline(always)]
    fn submit(&mut self, core: &Core, now: u64, flow: u8, mut request: Request, returns: bool) {
        request.data_mut().io.arrived = now;
        let Io { op, urgency, .. } = request.data().io;
        // Parking would forget a request's retries, and that a read is paid for.
        let is_paid = op == Op::Read && urgency == Urgency::Prepaid;
        let may_park = !returns && !request.data().classified && !is_paid;
        if may_park && self.queue.should_park(flow, self.tags, urgency) {
            match self.park(flow, request) {
                Ok(()) => return,
                Err(kept) => request = kept,
            }
        }
        core.submit(&mut self.queue, now, flow, request);
    }

    /// Has the timer reap what nobody may poll for, while that could keep the window shut.
    #[inline(always)]
    fn watch_polled(&mut self, core: &Core, now: u64) {
        if self.polled != 0 && core.has_waiting() {
            let patience = core.base_latency().clamp(PATIENCE_NS.0, PATIENCE_NS.1);
            self.queue.ring_by(now.saturating_add(patience));
        }
    }

    #[inline(never)]
    fn park(&mut self, flow: u8, request: Request) -> Result<(), Request> {
        let tenant = request.data().tenant();
        let Some(bios) = self.parked.get_mut(usize::from(flow)) else {
            return Err(request);
        };
        request.into_bios(bios)?;
        self.queue.park(flow, tenant);
        self.cpu = CpuId::current().as_u32();
        Ok(())
    }
}

/// What is left to do once a queue's requests are unlocked.
pub(super) struct Served {
    pub(super) sequel: Sequel,
    pub(super) wakes_unparker: bool,
    pub(super) wakes_watchdog: bool,
}

/// On cache lines of its own. No hardware queue's lock is taken with this one.
#[pin_data]
#[repr(align(64))]
pub(super) struct Held {
    #[pin]
    state: SpinLockIrq<State>,
    /// Bios are due to come back. Written under the lock.
    wants_unpark: Atomic<bool>,
    index: usize,
}

impl Held {
    #[inline(never)]
    pub(super) fn new(index: usize, node: NumaNode) -> Result<Pin<KBox<Self>>> {
        let init = try_pin_init!(Self {
            state <- new_spinlock_irq!(State {
                queue: qos::Queue::new(index).ok_or(ENOMEM)?,
                parked: Kernel::table(FLOWS).ok_or(ENOMEM)?,
                cpu: 0,
                tags: u32::MAX,
                polled: 0,
                is_watched: false,
            }),
            wants_unpark: Atomic::new(false),
            index,
        });
        numa::pin_on(node, init)
    }

    /// The ticket for so many of its own requests like `io`, if all may go to the drive at once.
    #[inline(never)]
    pub(super) fn pass(
        &self,
        core: &Core,
        io: &Io,
        count: u32,
        are_polled: bool,
    ) -> Option<(Ticket, Sequel)> {
        let mut state = self.state.lock();
        let state = &mut *state;
        let now = clock::now_ns();
        let flow = core.flow_for(&mut state.queue, io.tenant, false);
        let ticket = core.pass_all(&mut state.queue, now, flow, io, count)?;
        if are_polled {
            state.polled = state.polled.wrapping_add(count);
        }
        state.watch_polled(core, now);
        Some((ticket, core.finish(&mut state.queue)))
    }

    /// Takes the first `receipts` and `arrivals` while they are its own, and adds what may go to
    /// the drive to `released`. If that is then full, there may be more.
    #[inline(always)]
    pub(super) fn serve(
        &self,
        core: &Core,
        (arrivals, returns): (&mut RequestList, bool),
        receipts: &mut Receipts,
        released: &mut Released,
    ) -> Served {
        let mut state = self.state.lock();
        let state = &mut *state;
        // Read under the lock, so that the queue's time never goes back.
        let now = clock::now_ns();

        while receipts
            .front()
            .is_none_or(|receipt| receipt.holder == self.index)
        {
            let Some(receipt) = receipts.pop_front() else {
                break;
            };
            core.complete_batch(
                &mut state.queue,
                now,
                &receipt.ticket,
                receipt.measured,
                receipt.count,
            );
            if receipt.is_polled {
                state.polled = state.polled.wrapping_sub(receipt.count);
            }
        }
        let is_own = |arrivals: &RequestList| {
            arrivals
                .front()
                .is_some_and(|request| request.data().holder() == self.index)
        };
        if let Some(first) = arrivals.front().filter(|_| is_own(arrivals)) {
            state.tags = first.tag_allowance();
        }
        while let Some(io) = arrivals
            .front()
            .filter(|_| is_own(arrivals))
            .map(|it| it.data().io)
        {
            let flow = core.flow_for(&mut state.queue, io.tenant, returns);
            let has_room = !released.is_full();
            let send = |ticket| {
                if let Some(request) = arrivals.pop() {
                    let slice = Slice::whole(request, Some(ticket));
                    Self::release(&mut state.polled, slice, released);
                }
                let next = arrivals
                    .front()
                    .filter(|_| is_own(arrivals) && !released.is_full());
                next.is_some_and(|next| next.data().io.is_like(&io))
            };
            if !has_room || !core.pass(&mut state.queue, now, flow, &io, send) {
                let Some(request) = arrivals.pop() else {
                    break;
                };
                state.submit(core, now, flow, request, returns);
            }
        }
        while !released.is_full() {
            let send = |grant| {
                Self::release(&mut state.polled, Slice::granted(grant), released);
                !released.is_full()
            };
            if !core.release_alike(&mut state.queue, now, send) {
                break;
            }
        }

        state.watch_polled(core, now);
        let wakes_unparker = !self.wants_unpark() && state.queue.wants_unpark(state.tags);
        if wakes_unparker {
            self.wants_unpark.store(true, Relaxed);
        }
        let wakes_watchdog = !state.is_watched && state.queue.holds_anything();
        state.is_watched |= wakes_watchdog;
        Served {
            sequel: core.finish(&mut state.queue),
            wakes_unparker,
            wakes_watchdog,
        }
    }

    #[inline(always)]
    fn release(polled: &mut u32, slice: Slice, released: &mut Released) {
        *polled = polled.wrapping_add(slice.part.is_polled().into());
        warn_on(released.push(slice).is_err());
    }

    pub(super) fn with_queue(&self, action: impl FnOnce(&mut qos::Queue<Kernel>)) {
        action(&mut self.state.lock().queue);
    }

    /// Whether `tenant` holds as many requests as it may while others need tags.
    pub(super) fn has_its_tags(&self, tenant: Tenant) -> bool {
        let state = self.state.lock();
        let flow = state
            .queue
            .flow_over_quota(tenant, 0, state.tags, Urgency::Normal);
        flow.is_some()
    }

    pub(super) fn is_watched(&self) -> bool {
        self.state.lock().is_watched
    }

    /// Whether requests are held. If not, [`Self::serve`] asks for the watchdog when one is.
    pub(super) fn keep_watching(&self) -> bool {
        let mut state = self.state.lock();
        state.is_watched = state.queue.holds_anything();
        state.is_watched
    }

    #[inline(always)]
    pub(super) fn wants_unpark(&self) -> bool {
        self.wants_unpark.load(Relaxed)
    }

    /// The next parked bio that is due, with its tenant and a CPU of this queue.
    pub(super) fn unpark(&self) -> Option<(Option<Bio>, Tenant, u32)> {
        let mut state = self.state.lock();
        let state = &mut *state;
        let Some((flow, tenant)) = state.queue.unpark(state.tags) else {
            self.wants_unpark.store(false, Relaxed);
            return None;
        };
        let bios = state.parked.get_mut(usize::from(flow))?;
        let bio = bios.pop();
        if bios.is_empty() {
            state.queue.parking_emptied(flow);
        }
        Some((bio, tenant, state.cpu))
    }
}
