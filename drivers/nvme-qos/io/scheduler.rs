// SPDX-License-Identifier: GPL-2.0

//! The scheduler of [`crate::qos`], with its locks.
//!
//! A batch of submissions or completions takes the lock of its own hardware queue's [`Held`]. The
//! planner's is taken by the timer, and around that one. A tenant that is alone takes neither.

use super::{
    held::{Held, Served},
    request::RequestList,
};
use crate::{
    abstractions::{
        task::{self, Context},
        thread::Wakeup,
    },
    qos::Tenant,
    sched::planner::Planner,
};
use core::ops::Deref;
use kernel::{
    alloc::NumaNode,
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        Arc,
    },
};

/// The most bios of one queue that come back before the next queue has its turn.
const UNPARK_BATCH: usize = 256;

/// What the thread that submits parked bios tells itself, as they come through the block layer.
struct Unparking {
    thread: Atomic<u32>,
    queue: Atomic<usize>,
    tenant: Atomic<u64>,
}

/// A controller's scheduler.
#[pin_data]
pub(crate) struct Scheduler {
    planner: Arc<Planner<RequestList>>,
    queues: KVec<Pin<KBox<Held>>>,
    unparking: Unparking,
    watchdog: Arc<Wakeup>,
    #[pin]
    unparker: Wakeup,
}

impl Deref for Scheduler {
    type Target = Planner<RequestList>;

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        &self.planner
    }
}

impl Scheduler {
    /// `nodes` has the NUMA node of each hardware queue.
    pub(super) fn new<'a>(
        planner: Arc<Planner<RequestList>>,
        nodes: &'a [NumaNode],
        watchdog: Arc<Wakeup>,
    ) -> impl PinInit<Self, Error> + 'a {
        try_pin_init!(Self {
            planner,
            queues: {
                let mut queues = KVec::new();
                for (index, &node) in nodes.iter().enumerate() {
                    let queue = Held::new(index, node)?;
                    queues.push(queue, GFP_KERNEL)?;
                }
                queues
            },
            unparking: Unparking {
                thread: Atomic::new(u32::MAX),
                queue: Atomic::new(0),
                tenant: Atomic::new(0),
            },
            watchdog,
            unparker <- Wakeup::new(),
        })
    }

    #[inline(always)]
    pub(super) fn queue(&self, index: usize) -> Option<&Held> {
        self.queues.get(index).map(|queue| &**queue)
    }

    pub(super) fn hardware_queues(&self) -> usize {
        self.queues.len()
    }

    /// Wakes the threads that a queue has asked for.
    #[inline(always)]
    pub(super) fn wake_for(&self, served: &Served) {
        if served.wakes_unparker {
            self.unparker.signal();
        }
        if served.wakes_watchdog {
            self.watchdog.signal();
        }
    }

    /// Whether `tenant` holds as many requests of a hardware queue as it may while others need tags.
    pub(crate) fn has_its_tags(&self, hardware_queue: usize, tenant: Tenant) -> bool {
        let has_them = |queue: &Held| queue.has_its_tags(tenant);
        !self.bypass().admits(tenant) && self.queue(hardware_queue).is_some_and(has_them)
    }

    pub(crate) fn is_watched(&self) -> bool {
        self.queues.iter().any(|queue| queue.is_watched())
    }

    /// Whether requests are held. If not, the watchdog is woken when one is.
    pub(crate) fn keep_watching(&self) -> bool {
        let holding = self.queues.iter().filter(|queue| queue.keep_watching());
        holding.count() != 0
    }

    /// Makes the current thread the one that submits parked bios again.
    pub(super) fn become_unparker(&self) {
        if let Context::KernelThread(id) = Context::current() {
            self.unparking.thread.store(id, Relaxed);
        }
    }

    /// Wakes that thread.
    pub(super) fn unparker(&self) -> &Wakeup {
        &self.unparker
    }

    /// The queue and the tenant of what is submitted in `context`, if it comes back from parking.
    #[inline]
    pub(super) fn returning(&self, context: Context) -> Option<(usize, Tenant)> {
        let Unparking {
            thread,
            queue,
            tenant,
        } = &self.unparking;
        matches!(context, Context::KernelThread(id) if id == thread.load(Relaxed))
            .then(|| (queue.load(Relaxed), Tenant::from_bits(tenant.load(Relaxed))))
    }

    /// Submits a batch of each queue's parked bios, and returns false if none was due.
    pub(super) fn unpark(&self) -> bool {
        let mut has_submitted = false;
        for (index, queue) in self.queues.iter().enumerate() {
            let due = core::iter::from_fn(|| queue.wants_unpark().then(|| queue.unpark())?);
            for (bio, tenant, cpu) in due.take(UNPARK_BATCH) {
                // Elsewhere it would take the tags of another queue, beyond anybody's count.
                task::move_to(cpu);
                self.unparking.queue.store(index, Relaxed);
                self.unparking.tenant.store(tenant.bits(), Relaxed);
                if let Some(bio) = bio {
                    bio.reissue();
                }
                has_submitted = true;
                task::yield_if_due();
            }
        }
        has_submitted
    }
}
