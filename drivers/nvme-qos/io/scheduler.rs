// SPDX-License-Identifier: GPL-2.0

//! The scheduler of [`crate::qos`], with its locks.
//!
//! A batch of submissions or completions takes the lock of its own hardware queue's [`Held`]. The
//! planner's is taken by the timer, and around that one. A tenant that is alone takes neither.

use super::held::{Core, Held, Kernel, Served};
use crate::{
    abstractions::{
        cgroup::Cgroup,
        clock,
        task::{self, Context},
        thread::Wakeup,
    },
    nvme::info::Info,
    qos::{Bypass, CgroupId, Class, ClassStats, Planner, Settings, Tenant, TreeStats},
};
use kernel::{
    alloc::NumaNode,
    new_spinlock_irq,
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        rcu, Arc, SpinLockIrq,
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
    core: Core,
    /// The number in the controller's name.
    drive: u32,
    queues: KVec<Pin<KBox<Held>>>,
    unparking: Unparking,
    watchdog: Arc<Wakeup>,
    was_crowded: Atomic<bool>,
    #[pin]
    planner: SpinLockIrq<Planner<Kernel>>,
    #[pin]
    unparker: Wakeup,
}

impl Scheduler {
    /// `nodes` has the NUMA node of each hardware queue.
    #[inline(never)]
    pub(super) fn new(info: &Info, nodes: &[NumaNode], watchdog: Arc<Wakeup>) -> Result<Arc<Self>> {
        let mut queues = KVec::new();
        for (index, &node) in nodes.iter().enumerate() {
            let queue = Held::new(index, info.layout.interrupt.count.into(), node)?;
            queues.push(queue, GFP_KERNEL)?;
        }
        let init = try_pin_init!(Self {
            core: Core::new(nodes.len()).ok_or(ENOMEM)?,
            drive: info.number,
            queues,
            unparking: Unparking {
                thread: Atomic::new(u32::MAX),
                queue: Atomic::new(0),
                tenant: Atomic::new(0),
            },
            watchdog,
            was_crowded: Atomic::new(false),
            planner <- new_spinlock_irq!(core.new_planner().ok_or(ENOMEM)?),
            unparker <- Wakeup::new(),
        });
        Arc::pin_init(init, GFP_KERNEL)
    }

    #[inline(always)]
    pub(super) fn core(&self) -> &Core {
        &self.core
    }

    pub(super) fn drive(&self) -> u32 {
        self.drive
    }

    #[inline(always)]
    pub(super) fn bypass(&self) -> Bypass {
        self.core.bypass()
    }

    #[inline(always)]
    pub(super) fn queue(&self, index: usize) -> Option<&Held> {
        self.queues.get(index).map(|queue| &**queue)
    }

    pub(super) fn with_planner<R>(&self, action: impl FnOnce(&mut Planner<Kernel>) -> R) -> R {
        action(&mut self.planner.lock())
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

    pub(crate) fn settings(&self) -> Settings {
        *self.planner.lock().settings()
    }

    pub(crate) fn stats(&self, class: Class) -> ClassStats {
        let planned = self.planner.lock().stats(class);
        let queues = self.queues.iter().map(|queue| queue.stats(class));
        queues.fold(planned, ClassStats::plus)
    }

    pub(crate) fn tree_stats(&self) -> TreeStats {
        self.planner.lock().tree_stats()
    }

    /// Says once that there are more cgroups than the scheduler has room for.
    #[cold]
    pub(super) fn note_crowded(&self) {
        if !self.was_crowded.xchg(true, Relaxed) {
            let drive = self.drive;
            pr_warn!(
                "nvmeq{drive}: too many cgroups at once, so some share an ancestor's account\n"
            );
        }
    }

    /// Gives the cgroup of `tenant` its place in the tree, unless it has one. It is either that
    /// which a request is `charged` to, or the current task's.
    #[inline(always)]
    pub(super) fn introduce<'a>(&self, tenant: Tenant, charged: impl Fn() -> Option<Cgroup<'a>>) {
        if !self.core.knows(tenant) {
            self.introduce_now(tenant, charged());
        }
    }

    #[cold]
    fn introduce_now(&self, tenant: Tenant, charged: Option<Cgroup<'_>>) {
        let rcu = rcu::read_lock();
        let id = |cgroup: Cgroup<'_>| CgroupId::new(cgroup.id());
        let mut known = [charged, Some(Cgroup::current_for_io(&rcu))]
            .into_iter()
            .flatten();
        if let Some(cgroup) = known.find(|&cgroup| id(cgroup) == tenant.cgroup()) {
            let (now, lineage) = (clock::now_ns(), cgroup.lineage().map(id));
            self.core
                .introduce(&mut self.planner.lock(), now, tenant, lineage);
        }
    }

    pub(crate) fn window_bytes(&self) -> u64 {
        self.planner.lock().window_bytes()
    }

    pub(crate) fn write_cost_percent(&self) -> u32 {
        self.planner.lock().write_cost_percent()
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
