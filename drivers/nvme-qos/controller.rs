// SPDX-License-Identifier: GPL-2.0

//! What the I/O path and recovery share of one controller.

use crate::{
    abstractions::{numa, thread::Event},
    arbiter::Arbiter,
    classify::Classifier,
    direct::Direct,
    health::Health,
    interrupt::StormGuard,
    lifecycle::{Lifecycle, State},
    namespace::Namespace,
    nvme::{
        admin::Admin,
        hardware::Hardware,
        host_memory::HostMemory,
        setup::Granted,
        spec::{
            controller::{Identity, RangeLimits},
            layout::Layout,
        },
    },
    pollers::Pollers,
    queue::Queue,
};
use kernel::{
    alloc::NumaNode,
    device::{Bound, Device},
    new_mutex,
    prelude::*,
    sync::{
        aref::ARef,
        atomic::{Acquire, Atomic, Release},
        Arc, Mutex, SetOnce,
    },
};

/// What probe has found out about a controller.
pub(crate) struct Facts {
    /// The 0 of `nvmeq0`.
    pub(crate) number: u32,
    pub(crate) cpus: u16,
    pub(crate) identity: Identity,
    pub(crate) range_limits: RangeLimits,
    /// The Commands Supported and Effects log, or nothing.
    pub(crate) effects: KVec<u8>,
    pub(crate) granted: Granted,
    pub(crate) layout: Layout,
    /// The largest request, which the DMA layer may hold below the drive's limit.
    pub(crate) max_transfer: u32,
}

/// Stops DMA on drop. As a first field it keeps the memory of the others from being freed under a
/// running controller, however probe has failed.
struct DmaFence(Arc<Admin>);

impl Drop for DmaFence {
    fn drop(&mut self) {
        self.0.hardware.function.stop_dma();
    }
}

/// An NVMe controller.
#[pin_data]
pub(crate) struct Controller {
    _fence: DmaFence,
    pub(crate) admin: Arc<Admin>,
    pub(crate) facts: Facts,
    /// Indexed like the hardware queues of the block layer.
    pub(crate) queues: KVec<Pin<KBox<Queue>>>,
    pub(crate) classifier: Classifier,
    #[pin]
    pub(crate) arbiter: Arbiter,
    #[pin]
    pub(crate) pollers: Pollers,
    pub(crate) health: Health,
    pub(crate) storm_guard: StormGuard,
    /// Held by whoever starts, stops or configures the controller.
    #[pin]
    pub(crate) lifecycle: Mutex<Lifecycle>,
    /// A [`State`], written under `lifecycle`.
    state: Atomic<u32>,
    /// The next unbind is to leave the controller enabled.
    pub(crate) hands_over: Atomic<bool>,
    /// Probe has done without a reset.
    pub(crate) was_handed_over: Atomic<bool>,
    /// The firmware revision, which a reset can change.
    pub(crate) firmware: Atomic<u64>,
    /// The namespaces that have disks. Never held across I/O.
    #[pin]
    pub(crate) namespaces: Mutex<KVec<Arc<Namespace>>>,
    /// Never held across I/O.
    #[pin]
    pub(crate) direct: Mutex<Direct>,
    /// The controller's own device, once it is registered.
    pub(crate) member: SetOnce<ARef<Device>>,
    pub(crate) supervisor: Arc<Event>,
    #[pin]
    pub(crate) scanner: Event,
}

impl Controller {
    /// `cpu_of` names a CPU that an interrupt vector goes to.
    pub(crate) fn new(
        device: &Device<Bound>,
        admin: Arc<Admin>,
        supervisor: Arc<Event>,
        facts: Facts,
        cpu_of: impl Fn(u16) -> Option<u32>,
    ) -> Result<Arc<Self>> {
        let layout = facts.layout;
        let mut queues = KVec::new();
        for (index, place) in layout.places().enumerate() {
            let cpu = layout.vector_near(index).and_then(&cpu_of);
            let node = cpu.map_or(NumaNode::NO_NODE, numa::node_of);
            let queue = Queue::new(device, &admin.hardware, &facts, place, node);
            queues.push(numa::pin_on(node, queue)?, GFP_KERNEL)?;
        }

        if facts.identity.shadow_doorbells {
            let ends = layout
                .places()
                .map(|place| place.first_lane.saturating_add(place.lanes));
            let last_queue = ends.max().unwrap_or(0).saturating_sub(1);
            admin
                .hardware
                .allocate_shadow_doorbells(device, last_queue)?;
        }
        let limit_pages = crate::parameters::MAX_HOST_MEM_SIZE_MB
            .value()
            .saturating_mul(256);
        let host_memory = HostMemory::new(device, &facts.identity.memory, limit_pages)?;

        let init = try_pin_init!(Self {
            _fence: DmaFence(admin.clone()),
            admin,
            firmware: Atomic::new(u64::from_ne_bytes(facts.identity.firmware.0)),
            facts,
            arbiter <- Arbiter::new(queues.len()),
            queues,
            classifier: Classifier::new(),
            pollers <- Pollers::new(&layout),
            health: Health::new(),
            storm_guard: StormGuard::default(),
            lifecycle <- new_mutex!(Lifecycle::new(host_memory)),
            state: Atomic::new(State::New as u32),
            hands_over: Atomic::new(false),
            was_handed_over: Atomic::new(false),
            namespaces <- new_mutex!(KVec::new()),
            direct <- new_mutex!(Direct::default()),
            member: SetOnce::new(),
            supervisor,
            scanner <- Event::new(),
        });
        Arc::pin_init(init, GFP_KERNEL)
    }

    #[inline]
    pub(crate) fn hardware(&self) -> &Hardware {
        &self.admin.hardware
    }

    /// The PCI device, for messages.
    pub(crate) fn device(&self) -> &Device {
        self.hardware().device()
    }

    /// Whether the hardware queue with this index is polled.
    #[inline]
    pub(crate) fn is_poll_queue(&self, index: usize) -> bool {
        index >= self.facts.layout.interrupt.count.into()
    }

    pub(crate) fn state(&self) -> State {
        State::from_number(self.state.load(Acquire))
    }

    pub(crate) fn set_state(&self, _lifecycle: &mut Lifecycle, state: State) {
        self.state.store(state as u32, Release);
    }
}
