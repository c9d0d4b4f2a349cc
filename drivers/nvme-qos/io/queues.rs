// SPDX-License-Identifier: GPL-2.0

//! All sets of a controller, and which one each hardware queue of the block layer uses.

use super::{
    batch::CompletionBatch, pollers::Pollers, queue::Queue, request::Outcome, slice::Slices,
};
use crate::{
    abstractions::{numa, thread::Wakeup},
    nvme::{
        admin::{Admin, DmaFence},
        doorbell::Doorbells,
        info::{Granted, Info},
        queue_set::SetState,
        setup,
        spec::layout::Layout,
    },
    qos::Class,
    sched::stats::Counters,
};
use kernel::{
    alloc::NumaNode,
    device::{Bound, Device},
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        Arc,
    },
};

/// The way from a hardware queue to the drive.
struct Route {
    /// The index of its set. A submitter that reads an old one is diverted.
    set: Atomic<usize>,
    /// One of its CPUs, if CPUs follow vectors.
    cpu: Option<u32>,
}

/// Each has the index of its own hardware queue: first those that interrupt, then the polled.
#[pin_data]
pub(crate) struct Queues {
    admin: DmaFence,
    list: KVec<Pin<KBox<Queue>>>,
    routes: KVec<Route>,
    layout: Layout,
    are_whole: Atomic<bool>,
    #[pin]
    pollers: Pollers,
    watchdog: Arc<Wakeup>,
}

impl Queues {
    /// `cpus` and `nodes` tell where each hardware queue is.
    pub(super) fn new<'a>(
        device: &'a Device<Bound>,
        admin: &'a Arc<Admin>,
        info: &'a Info,
        cpus: &'a [Option<u32>],
        nodes: &'a [NumaNode],
    ) -> impl PinInit<Self, Error> + 'a {
        let allocate = move || -> Result<_> {
            let (layout, arbitrated) = (&info.layout, info.layout_for(true));
            let places = layout.places().zip(layout.places_within(&arbitrated));
            let mut list = KVec::new();
            for ((place, arbitrated), &node) in places.zip(nodes) {
                let most_lanes = arbitrated.unwrap_or(place).lanes;
                let queue = Queue::new(device, admin.hardware(), info, place, most_lanes, node);
                list.push(numa::pin_on(node, queue)?, GFP_KERNEL)?;
            }
            Ok(list)
        };
        try_pin_init!(Self {
            list: allocate()?,
            routes: {
                let mut routes = KVec::new();
                for &cpu in cpus {
                    let set = Atomic::new(0);
                    routes.push(Route { set, cpu }, GFP_KERNEL)?;
                }
                routes
            },
            layout: info.layout,
            are_whole: Atomic::new(false),
            pollers <- Pollers::new(&info.layout),
            watchdog: admin.watchdog().clone(),
            admin: DmaFence::new(admin.clone()),
        })
    }

    #[inline(always)]
    pub(super) fn get(&self, index: usize) -> Option<&Queue> {
        self.list.get(index).map(|queue| &**queue)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Queue> {
        self.list.iter().map(|queue| &**queue)
    }

    #[inline]
    pub(super) fn is_polled(&self, index: usize) -> bool {
        index >= self.layout.interrupt.count.into()
    }

    /// The index of the set that takes the commands of `hardware_queue`.
    #[inline(always)]
    pub(crate) fn set_of(&self, hardware_queue: usize) -> usize {
        let route = self.routes.get(hardware_queue);
        route.map_or(0, |route| route.set.load(Relaxed))
    }

    /// Gives each hardware queue its own set if the drive has that, or else the nearest one whose
    /// interrupt arrives. A vector is shut down with the last of its CPUs.
    pub(crate) fn route(&self) {
        let is_usable = |&set: &usize| self.get(set).is_some_and(Queue::is_usable);
        let is_heard = |&set: &usize| {
            let cpu = self.routes.get(set).and_then(|route| route.cpu);
            cpu.is_none_or(numa::is_online)
        };
        let interrupting = usize::from(self.layout.interrupt.count);
        for (index, route) in self.routes.iter().enumerate() {
            let near = self.layout.set_near(index).unwrap_or(0);
            let others = Iterator::chain((0..=near).rev(), near..interrupting);
            let nearest = || others.filter(is_usable).find(is_heard);
            let set = Some(index).filter(is_usable).or_else(nearest);
            route.set.store(set.unwrap_or(0), Relaxed);
        }
    }

    #[inline(always)]
    pub(crate) fn pollers(&self) -> &Pollers {
        &self.pollers
    }

    #[inline(always)]
    pub(super) fn doorbells(&self) -> &Doorbells {
        self.admin.hardware().doorbells()
    }

    /// Sends all `slices`, with one doorbell write for each run of them.
    #[inline(always)]
    pub(super) fn issue(&self, slices: &mut impl Slices, ended: &mut CompletionBatch) {
        while let Some(origin) = slices.origin() {
            let threaded = self.pollers.are_enabled();
            let index = self.set_of(match threaded {
                true => self.pollers.queue_for(origin),
                false => origin,
            });
            if self
                .submit(index, slices, origin, threaded, ended)
                .is_none()
            {
                self.divert(slices, origin, ended);
            }
        }
    }

    #[inline(always)]
    fn submit(
        &self,
        index: usize,
        slices: &mut impl Slices,
        origin: usize,
        threaded: bool,
        ended: &mut CompletionBatch,
    ) -> Option<()> {
        let wake = self
            .get(index)?
            .submit(slices, origin, threaded, ended, self.doorbells())?;
        if wake.poller {
            self.pollers.wake_for(index);
        }
        if wake.watchdog {
            self.watchdog.signal();
        }
        Some(())
    }

    /// A controller runs only with its first set, which interrupts if any does.
    #[cold]
    #[inline(never)]
    fn divert(&self, slices: &mut impl Slices, origin: usize, ended: &mut CompletionBatch) {
        if self.submit(0, slices, origin, false, ended).is_none() {
            if let Some(slice) = slices.take() {
                ended.reject(slice, Outcome::Refused);
            }
        }
    }

    /// Creates those of `layout` in the drive, up to the first that it refuses. Classes then share
    /// the submission queues that there are, and CPUs the sets.
    pub(crate) fn create(
        &self,
        layout: &Layout,
        interrupts: bool,
        weighted: bool,
        granted: Granted,
    ) -> Result {
        let mut is_whole = true;
        for (queue, place) in self.iter().zip(self.layout.places_within(layout)) {
            let mut created = None;
            if let Some(place) = place.filter(|_| is_whole) {
                let commands = queue.creation(place, interrupts, weighted);
                created = setup::create_set(&self.admin, place, commands, granted)?;
                is_whole = created == Some(place);
            }
            queue.set_created(created, interrupts);
        }
        self.are_whole.store(is_whole, Relaxed);
        self.route();
        if !is_whole {
            let device = self.admin.hardware().device();
            dev_warn!(device, "the drive has refused some of its queues\n");
        }
        let first = self.get(0).filter(|first| first.is_usable());
        first.map(drop).ok_or(EIO)
    }

    /// Whether the drive has created all that it was asked for.
    pub(crate) fn are_whole(&self) -> bool {
        self.are_whole.load(Relaxed)
    }

    /// Deletes them from an idle drive.
    pub(crate) fn delete(&self) -> Result {
        let mut places = self.iter().filter_map(Queue::created);
        places.try_for_each(|place| setup::delete_queues(&self.admin, place))
    }

    /// Changes the state of those that `pick` chooses.
    pub(super) fn set_state(&self, state: SetState, pick: impl Fn(&Queue) -> bool) {
        for queue in self.iter().filter(|queue| pick(queue)) {
            queue.set_state(state, self.doorbells());
        }
    }

    /// What `classes` have done on all of them.
    pub(crate) fn counters(&self, classes: &[Class]) -> Counters {
        let counters = self.iter().map(|queue| queue.counters(classes));
        counters.fold(Counters::default(), Counters::plus)
    }
}
