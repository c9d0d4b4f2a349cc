// SPDX-License-Identifier: GPL-2.0

//! Taking turns at a controller's [`StateMachine`].

use super::{
    controller::{Controller, State},
    direct::{DirectQueue, Revoked},
    health::ResetReason,
    state_machine::{Cause, Mode, StateMachine},
};
use crate::{
    abstractions::{pci::Pause, power::Sleeper, task::NoIo},
    nvme::{
        handover::PreservedState, host_memory::HostMemory, private_queue::PrivateRings,
        spec::quirks::Quirks,
    },
    parameters,
    qos::Drain,
    qos::{Class, Settings},
};
use kernel::{
    device::{Bound, Device},
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};

/// Starts, stops and configures a controller. Any of that may have to wait for a reset.
#[pin_data]
pub(crate) struct Lifecycle {
    /// Never held while waiting for a request that only a reset can end.
    #[pin]
    machine: Mutex<StateMachine>,
    controller: Arc<Controller>,
}

impl Lifecycle {
    pub(crate) fn new(device: &Device<Bound>, controller: Arc<Controller>) -> Result<Arc<Self>> {
        let limit_pages = parameters::MAX_HOST_MEM_SIZE_MB.value().saturating_mul(256);
        let host_memory = HostMemory::new(device, &controller.info().identity.memory, limit_pages)?;
        let init = pin_init!(Self {
            machine <- new_mutex!(StateMachine::new(controller.clone(), host_memory)),
            controller,
        });
        Arc::pin_init(init, GFP_KERNEL)
    }

    pub(crate) fn controller(&self) -> &Arc<Controller> {
        &self.controller
    }

    /// Fails with `ENODEV` unless the controller is live once it is our turn.
    fn while_live<R>(&self, action: impl FnOnce(&mut StateMachine) -> Result<R>) -> Result<R> {
        let _no_io = NoIo::enter();
        let mut machine = self.machine.lock();
        match self.controller.state() {
            State::Live => action(&mut machine),
            _ => Err(ENODEV),
        }
    }

    /// As [`StateMachine::start`].
    pub(crate) fn start(&self, identify_data: &[u8], preserved: Option<PreservedState>) -> Result {
        self.machine.lock().start(identify_data, preserved)
    }

    /// Resets a live controller for a user.
    pub(crate) fn reset(&self) -> Result {
        let mut machine = self.machine.lock();
        match self.controller.state() {
            State::Live => machine.reset(Cause::Request),
            State::Dead | State::Deleting => Err(ENODEV),
            State::New | State::Resetting | State::Suspended => Err(EBUSY),
        }
    }

    /// Runs `check` on a live controller, and recovers that if it fails. Returns whether to check
    /// again even if nothing happens, which is for `check` to say if it succeeds.
    pub(super) fn supervise(&self, check: impl FnOnce() -> Result<bool, ResetReason>) -> bool {
        let supervise = |machine: &mut StateMachine| {
            Ok(check()
                .inspect_err(|reason| machine.recover(reason))
                .unwrap_or(true))
        };
        self.while_live(supervise).unwrap_or(false)
    }

    /// As [`StateMachine::reconfigure`].
    pub(super) fn reconfigure(&self, mode: Mode, settings: Settings) -> Result {
        self.while_live(|machine| machine.reconfigure(mode, settings))
    }

    /// The longest wake-up that is allowed, if the drive may go to sleep by itself at all.
    pub(crate) fn latency_tolerance(&self) -> Option<u32> {
        let may_sleep = self.controller.info().identity.autonomous_power
            && !self.controller.hardware().quirks().has(Quirks::NO_APST);
        may_sleep.then(|| self.machine.lock().latency_tolerance())
    }

    /// Stops a live controller until [`Self::resume`].
    pub(crate) fn pause(&self, why: Pause) {
        self.machine.lock().pause(why);
    }

    pub(crate) fn resume(&self) -> Result {
        self.machine.lock().resume()
    }

    /// Gives up on the drive, and has its disks removed.
    pub(crate) fn mark_dead(&self, reason: &str) {
        self.machine.lock().mark_dead(reason);
    }

    /// Has all I/O end soon: nothing is held any more, and what the drive cannot do fails at once.
    pub(crate) fn begin_removal(&self) {
        self.controller.io().drain(Drain::Removal, true);
        let mut machine = self.machine.lock();
        if !self.controller.hardware().function().is_present() {
            machine.mark_dead("it has been removed");
        } else if self.controller.state() == State::Suspended {
            machine.mark_dead("it was not resumed");
        }
    }

    /// Stops the controller for good, with its cache safe if it still works.
    pub(crate) fn shut_down(&self) {
        self.controller.io().drain(Drain::Removal, true);
        self.machine.lock().shut_down();
    }

    /// As [`StateMachine::start_direct`].
    pub(crate) fn start_direct(
        &self,
        queue: &Arc<DirectQueue>,
        rings: &PrivateRings,
        class: Class,
    ) -> Result<(u16, [usize; 6])> {
        self.while_live(|machine| machine.start_direct(queue, rings, class))
    }

    /// As [`StateMachine::stop_direct`].
    pub(crate) fn stop_direct(&self, reason: Revoked, pick: impl Fn(&DirectQueue) -> bool) {
        if self.controller.direct().any(&pick) {
            let _no_io = NoIo::enter();
            self.machine.lock().stop_direct(reason, pick);
        }
    }

    /// Stops the direct queues that `pick` chooses, and frees their memory.
    pub(crate) fn end_direct(&self, reason: Revoked, pick: impl Fn(&DirectQueue) -> bool) {
        self.stop_direct(reason, &pick);
        self.controller.direct().free(pick);
    }
}

impl Sleeper for Lifecycle {
    fn set_latency_tolerance(&self, microseconds: u32) {
        let _no_io = NoIo::enter();
        if let Err(error) = self.machine.lock().set_latency_tolerance(microseconds) {
            dev_warn!(
                self.controller.device(),
                "cannot change its power saving: {error:?}\n"
            );
        }
    }
}
