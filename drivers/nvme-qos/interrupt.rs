// SPDX-License-Identifier: GPL-2.0

//! Interrupt handlers.

use crate::{abstractions::clock, controller::Controller, nvme::admin::Admin};
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use kernel::{
    irq::{self, IrqReturn},
    sync::Arc,
};

/// Far fewer than make the kernel disable a line for good, and for all who share it.
const STORM: u32 = 1024;

/// No drive raises so many in vain within this time, but a busy neighbour on its line may.
const STORM_MS: u32 = 100;

/// Keeps a drive that has hung with its interrupt line up from taking a CPU.
#[derive(Default)]
pub(crate) struct StormGuard {
    /// Interrupts that brought nothing, since the jiffy in `since`.
    in_vain: AtomicU32,
    since: AtomicU32,
    masked: AtomicBool,
}

impl Controller {
    #[cold]
    fn note_vain_interrupt(&self) {
        let guard = &self.storm_guard;
        if guard.in_vain.fetch_add(1, Relaxed) % STORM != STORM - 1 {
            return;
        }
        let now = clock::jiffies();
        let took = now.wrapping_sub(guard.since.swap(now, Relaxed));
        if took <= clock::ms_to_jiffies(STORM_MS)
            && self.hardware().function.mask_line_if_asserted()
        {
            guard.masked.store(true, Relaxed);
            self.supervisor.signal();
        }
    }

    /// Gives the line of a live controller another chance, if it was masked for a storm.
    pub(crate) fn unmask_after_storm(&self) {
        if self.storm_guard.masked.swap(false, Relaxed) {
            self.hardware().function.mask_line(false);
        }
    }

    pub(crate) fn is_masked_for_storm(&self) -> bool {
        self.storm_guard.masked.load(Relaxed)
    }
}

/// The handler of one interrupt.
pub(crate) enum Interrupt {
    Admin(Arc<Admin>),
    Queue(Arc<Controller>, usize),
}

impl irq::Handler for Interrupt {
    fn handle(&self) -> IrqReturn {
        match self {
            Self::Admin(admin) if admin.reap() => IrqReturn::Handled,
            Self::Admin(_) => IrqReturn::None,
            Self::Queue(controller, index) if controller.reap_now(*index) != 0 => {
                IrqReturn::Handled
            }
            Self::Queue(controller, _) => {
                controller.note_vain_interrupt();
                IrqReturn::None
            }
        }
    }
}
