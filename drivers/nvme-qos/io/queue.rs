// SPDX-License-Identifier: GPL-2.0

//! A set of NVMe queues and its commands.
//!
//! Where each CPU has its own, nothing here is written by another CPU but to release a held
//! request.

use super::{
    batch::CompletionBatch,
    request::Outcome,
    slice::{InFlight, Slices, Span, Transfer, BATCH},
    stats::Stats,
};
use crate::{
    abstractions::{
        compat::{new_spinlock_irq, SpinLockIrq},
        inline_vec::InlineVec,
    },
    nvme::{
        doorbell::Doorbells,
        hardware::Hardware,
        info::Info,
        pointer::{Pointer, Pools},
        queue_set::{Claimed, Commands, Overdue, QueueSet, SetState},
        ring::CompletionPeek,
        spec::{
            command::Priority,
            layout::Place,
            status::{Completion, Status},
        },
    },
    qos::{Class, PerClass},
    sched::{meter::Meter, stats::Counters},
};
use core::mem;
use kernel::{
    alloc::NumaNode,
    device::{Bound, Device},
    prelude::*,
    sync::atomic::{Atomic, Relaxed},
};

/// Tags per hardware queue, whatever the drive's queues hold: requests wait in the driver.
pub(crate) const TAGS: u16 = 1024;

#[inline]
pub(crate) fn priority(class: Class) -> Priority {
    use Priority::*;
    PerClass([Urgent, High, Medium, Low])[class]
}

/// Takes a command off the counts, and notes its end.
#[inline(always)]
fn note_end(stats: &mut Stats, command: &InFlight, outcome: Outcome, ended: &mut CompletionBatch) {
    let succeeded = matches!(outcome, Outcome::Success);
    stats.end(command, succeeded);
    ended.note(&command.slice, succeeded && !command.interrupted);
}

/// Ends a command that the drive has completed.
#[inline(always)]
fn complete(
    stats: &mut Stats,
    claimed: Claimed<'_, InFlight>,
    outcome: Outcome,
    ended: &mut CompletionBatch,
) {
    if let Some(command) = claimed.get() {
        note_end(stats, command, outcome, ended);
    }
    if let Some(InFlight { slice, .. }) = claimed.take() {
        ended.collect(slice.part, outcome);
    }
}

/// As [`complete`], for a command that has failed, is a user's own or moves no data.
#[inline(never)]
fn complete_rare(
    stats: &mut Stats,
    claimed: Claimed<'_, InFlight>,
    (status, result): (Status, u64),
    ended: &mut CompletionBatch,
) {
    let passthrough = claimed
        .get()
        .and_then(|command| command.slice.part.data().passthrough.as_ref());
    let outcome = match passthrough {
        None if !status.is_success() => Outcome::Error(status),
        None => Outcome::Success,
        // The status is the user's to judge.
        Some(passthrough) => {
            passthrough.answer(status, result);
            Outcome::Success
        }
    };
    complete(stats, claimed, outcome, ended);
}

/// What the watchdog has seen of a queue, and what the queue has for it.
#[derive(Default)]
struct WatchdogState {
    /// It will look again without being woken.
    active: bool,
    /// A completion was taken since it last looked.
    progressed: bool,
    /// A completion was waiting when it last looked.
    was_pending: bool,
    /// The latest completion that matched no command.
    stray: Option<Completion>,
}

/// The part of a [`Queue`] under its lock.
struct QueueState {
    set: QueueSet<InFlight>,
    pools: Pools,
    takes_descriptors: bool,
    stats: Stats,
    watchdog: WatchdogState,
    /// The set was created without its interrupt, so all its commands need a polling thread.
    interrupts_off: bool,
    /// The queues that the drive has of this set, if it has not refused them all.
    created: Option<Place>,
}

impl QueueState {
    fn is_usable(&self) -> bool {
        self.created.is_some_and(|place| place.lanes != 0)
    }

    #[inline]
    fn needs_poller(&self) -> bool {
        self.stats.has_threaded() || self.interrupts_off && !self.set.is_empty()
    }

    /// Sends the first `slices` while they are reads or writes of one kind and class that need no
    /// list, and find room in their ring. Returns nothing if the first is not.
    #[inline(always)]
    fn send_alike(&mut self, slices: &mut impl Slices, threaded: bool) -> Option<()> {
        let first = slices.first()?.request;
        if !first.is_transfer() || first.disk().is_stale() {
            return None;
        }
        let (kind, class) = (first.command_kind(), first.data().io.tenant.class());
        let (transfer, takes_descriptors) = (Transfer::of(first), self.takes_descriptors);
        let count = self.set.send(
            priority(class),
            #[inline(always)]
            || {
                let span = slices.first().filter(|Span { request, .. }| {
                    request.command_kind() == kind && request.data().io.tenant.class() == class
                })?;
                let data = span.direct_pointer(takes_descriptors)?;
                let command = transfer.command(span).with_data(data);
                let payload = InFlight::new(slices.take()?, Pointer::direct(data), threaded);
                Some((command, payload))
            },
        );
        self.stats.begin(class, threaded, count);
        (count != 0).then_some(())
    }

    /// Queues the first of `slices`, or ends it if that cannot be done.
    #[inline(never)]
    fn submit_first(
        &mut self,
        slices: &mut impl Slices,
        threaded: bool,
        ended: &mut CompletionBatch,
    ) {
        let Some(slice) = slices.take() else {
            return;
        };
        // Checked under the lock, so that nothing slips in behind an eviction.
        if self.set.state() == SetState::Closed || slice.part.disk().is_stale() {
            return ended.reject(slice, Outcome::Refused);
        }
        if !self.set.has_free_slot() {
            return ended.reject(slice, Outcome::Busy);
        }
        let pointer = match slice.pointer(&self.pools) {
            Ok(pointer) => pointer,
            Err(obstacle) => return ended.reject(slice, obstacle.into()),
        };
        let class = slice.class();
        self.stats.begin(class, threaded, 1);
        self.set
            .submit(priority(class), InFlight::new(slice, pointer, threaded));
    }

    /// Takes completions for as long as `ended` has room, and returns how many.
    #[inline(always)]
    fn reap(&mut self, ended: &mut CompletionBatch) -> u32 {
        let most = u32::from(self.set.completion_room());
        let mut count = 0;
        while count < most && !ended.receipts.is_full() {
            let Some((completion, claimed)) = self.set.reap() else {
                break;
            };
            count += 1;
            let Some(claimed) = claimed else {
                self.watchdog.stray = Some(completion);
                continue;
            };
            self.watchdog.progressed = true;
            let moves_data = |command: &InFlight| command.slice.part.is_transfer();
            if completion.status.is_success() && claimed.get().is_some_and(moves_data) {
                complete(&mut self.stats, claimed, Outcome::Success, ended);
            } else {
                complete_rare(
                    &mut self.stats,
                    claimed,
                    (completion.status, completion.result),
                    ended,
                );
            }
        }
        count
    }

    /// Ends up to a batch of the waiting commands that may not go to the drive any more. Returns
    /// whether there may be more. `ended` must be empty.
    fn evict(&mut self, ended: &mut CompletionBatch) -> bool {
        let closed = self.set.state() == SetState::Closed;
        let diverted = self.set.state() == SetState::Diverted;
        let is_refused = |command: &InFlight| closed || command.slice.part.disk().is_stale();
        let mut evicted = InlineVec::<InFlight, { BATCH / 4 }>::new();
        let more = self.set.evict(
            BATCH / 4,
            |command| diverted || is_refused(command) || command.is_spent(),
            |command| drop(evicted.push(command)),
        );
        while let Some(command) = evicted.pop_front() {
            let outcome = match (is_refused(&command), command.is_spent()) {
                (true, _) => Outcome::Refused,
                (false, true) => Outcome::TimedOut,
                // It comes back, and finds the other set.
                (false, false) => Outcome::Busy,
            };
            note_end(&mut self.stats, &command, outcome, ended);
            ended.collect(command.slice.part, outcome);
        }
        more
    }
}

/// Who has to be woken once a queue is unlocked.
pub(super) struct Wake {
    pub(super) poller: bool,
    pub(super) watchdog: bool,
}

/// What one hold of a queue's lock has taken from the drive.
pub(super) struct Reaped {
    pub(super) count: u32,
    /// How many completions the ring holds.
    pub(super) capacity: u32,
    pub(super) has_stray: bool,
}

/// A set, on cache lines of its own.
#[pin_data]
#[repr(align(64))]
pub(crate) struct Queue {
    #[pin]
    state: SpinLockIrq<QueueState>,
    peek: CompletionPeek,
    /// A submitter has polled this queue since its interrupt, or else the timer, last looked.
    was_polled: Atomic<bool>,
    /// A polling thread is reaping it.
    has_poller: Atomic<bool>,
    place: Place,
}

impl Queue {
    pub(super) fn new<'a>(
        device: &'a Device<Bound>,
        hardware: &'a Hardware,
        info: &'a Info,
        place: Place,
        most_lanes: u16,
        node: NumaNode,
    ) -> impl PinInit<Self, Error> + 'a {
        try_pin_init!(Self {
            state <- new_spinlock_irq!(QueueState {
                set: QueueSet::new(device, hardware, place, most_lanes, TAGS, node)?,
                pools: Pools::new(device, hardware.quirks(), info.max_transfer)?,
                takes_descriptors: info.identity.descriptors,
                stats: Stats::default(),
                watchdog: WatchdogState::default(),
                interrupts_off: false,
                created: None,
            }),
            peek: state.lock().set.peek(),
            was_polled: Atomic::new(false),
            has_poller: Atomic::new(false),
            place,
        })
    }

    /// The queues that it should have in a drive that does not arbitrate.
    pub(crate) fn place(&self) -> Place {
        self.place
    }

    /// The queues that it has there.
    pub(crate) fn created(&self) -> Option<Place> {
        self.state.lock().created
    }

    /// Takes the first `slices` while they are of `origin`, or none if the set is diverted.
    #[inline(always)]
    pub(super) fn submit(
        &self,
        slices: &mut impl Slices,
        origin: usize,
        threaded: bool,
        ended: &mut CompletionBatch,
        doorbells: &Doorbells,
    ) -> Option<Wake> {
        let mut state = self.state.lock();
        if state.set.state() == SetState::Diverted {
            return None;
        }
        let had_poller = state.needs_poller();
        while slices.origin() == Some(origin) {
            if state.send_alike(slices, threaded).is_none() {
                state.submit_first(slices, threaded, ended);
            }
        }
        state.set.ring_doorbells(doorbells);
        Some(Wake {
            poller: !had_poller && state.needs_poller(),
            watchdog: !mem::replace(&mut state.watchdog.active, true),
        })
    }

    /// Takes completions for as long as `ended` has room, if there are any.
    #[inline(always)]
    pub(super) fn reap(
        &self,
        ended: &mut CompletionBatch,
        doorbells: &Doorbells,
    ) -> Option<Reaped> {
        let mut state = self.state.lock();
        let count = state.reap(ended);
        if count == 0 {
            return None;
        }
        self.peek.follow(state.set.mark());
        state.set.ring_doorbells(doorbells);
        Some(Reaped {
            count,
            capacity: state.set.completion_room().into(),
            has_stray: state.watchdog.stray.is_some(),
        })
    }

    /// Takes no lock, and so is only a hint.
    #[inline(always)]
    pub(super) fn has_completion(&self) -> bool {
        self.peek.is_pending()
    }

    #[inline(always)]
    pub(super) fn note_poll(&self) {
        self.was_polled.store(true, Relaxed);
    }

    /// Whether it has been polled since the last call.
    pub(super) fn take_poll(&self) -> bool {
        let was_polled = self.was_polled.load(Relaxed);
        if was_polled {
            self.was_polled.store(false, Relaxed);
        }
        was_polled
    }

    pub(super) fn needs_poller(&self) -> bool {
        self.state.lock().needs_poller()
    }

    /// Runs `reap` unless another polling thread is at this queue.
    pub(super) fn as_sole_poller<R>(&self, reap: impl FnOnce() -> R) -> Option<R> {
        // The flag guards no data. It only keeps the threads from lining up at the lock.
        if self.has_poller.load(Relaxed) || self.has_poller.xchg(true, Relaxed) {
            return None;
        }
        let result = reap();
        self.has_poller.store(false, Relaxed);
        Some(result)
    }

    /// As [`QueueSet::creation`].
    pub(super) fn creation(&self, place: Place, interrupts: bool, weighted: bool) -> Commands {
        self.state.lock().set.creation(place, interrupts, weighted)
    }

    /// Notes which of its queues the drive has created.
    pub(super) fn set_created(&self, created: Option<Place>, interrupts: bool) {
        let mut state = self.state.lock();
        (state.created, state.interrupts_off) = (created, !interrupts);
        state.set.use_first(created.map_or(0, |place| place.lanes));
    }

    /// Whether the drive has created a submission queue for it.
    pub(super) fn is_usable(&self) -> bool {
        self.state.lock().is_usable()
    }

    /// A set that comes to run sends its waiting commands.
    pub(super) fn set_state(&self, new: SetState, doorbells: &Doorbells) {
        let mut state = self.state.lock();
        state.set.set_state(new);
        state.set.ring_doorbells(doorbells);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.state.lock().set.is_empty()
    }

    /// As [`QueueState::evict`].
    pub(super) fn evict(&self, ended: &mut CompletionBatch) -> bool {
        self.state.lock().evict(ended)
    }

    /// Makes the commands in a stopped drive wait again. After a fault that counts as a retry.
    pub(super) fn rewind(&self, is_fault: bool) {
        let mut state = self.state.lock();
        state.set.rewind(|command| {
            command.interrupted = true;
            command.retry_count = command.retry_count.saturating_add(is_fault.into());
        });
        self.peek.follow(state.set.mark());
    }

    /// Whether the watchdog has to look again, as there is or has just been I/O.
    pub(crate) fn is_watched(&self) -> bool {
        self.state.lock().watchdog.active
    }

    /// The latest completion that matched no command.
    pub(crate) fn take_stray(&self) -> Option<Completion> {
        self.state.lock().watchdog.stray.take()
    }

    pub(crate) fn should_interrupt(&self) -> bool {
        self.place.vector.is_some() && !self.state.lock().interrupts_off
    }

    /// Begins a tick of the watchdog. Returns whether a completion has been left since the last.
    pub(crate) fn begin_tick(&self) -> bool {
        let mut state = self.state.lock();
        let is_pending = state.set.has_completion();
        let was_pending = mem::replace(&mut state.watchdog.was_pending, is_pending);
        was_pending && is_pending && !state.watchdog.progressed
    }

    /// Ends that tick, and reports the commands that are overdue. No more than `unpaused` jiffies
    /// count against one.
    pub(crate) fn end_tick(&self, unpaused: u32, mut report: impl FnMut(Overdue)) {
        let mut state = self.state.lock();
        let has_progressed = mem::take(&mut state.watchdog.progressed);
        state.watchdog.active = has_progressed || !state.set.is_empty();
        // A command is not overdue for want of being reaped.
        if state.set.in_drive() == 0 || state.watchdog.was_pending && !has_progressed {
            return;
        }
        state.set.find_overdue(
            |command, waited| waited.min(unpaused) > command.slice.part.timeout(),
            |command, overdue| {
                command.overdue = true;
                report(overdue);
            },
        );
    }

    /// What `classes` have done here.
    pub(super) fn counters(&self, classes: &[Class]) -> Counters {
        let state = self.state.lock();
        let counters = classes.iter().map(|&class| state.stats.of(class));
        counters.fold(Counters::default(), Counters::plus)
    }

    pub(super) fn with_meter<R>(&self, action: impl FnOnce(&mut Meter) -> R) -> R {
        action(&mut self.state.lock().stats.meter)
    }
}
