// SPDX-License-Identifier: GPL-2.0

//! Starting, resetting, pausing and stopping a controller.
//!
//! The block layer and the scheduler notice none of it. The queues are stopped, so commands wait
//! in their slots, and those that were in the drive join them once it can no longer touch their
//! memory. Starting the queues replays them all.

use crate::{
    abstractions::{block::Batch, clock, pci::Pause, power::Sleeper, task::NoIo},
    arbiter::Drain,
    controller::Controller,
    direct::{self, Revoked},
    nvme::{
        admin::{Admission, Data, Sender},
        handover::Legacy,
        hardware::{Arbitration, Condition},
        host_memory::HostMemory,
        queue_set::Flow,
        setup::Granted,
        spec::{
            command::Command,
            controller::{activation_ms, Identity},
            quirks::Quirks,
        },
    },
    parameters,
    qos::{Class, Settings},
    queue::Harvest,
};
use kernel::{
    prelude::*,
    sync::atomic::Relaxed,
    time::{delay::fsleep, Delta},
};

/// The longest time for a shutdown that a drive can ask for.
const LONGEST_SHUTDOWN_US: u32 = 60_000_000;

/// Where a controller is in its life.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum State {
    New,
    Live,
    Resetting,
    /// Stopped until the PCI core resumes it. I/O waits.
    Suspended,
    /// Shut down for good, on unbind or power-off.
    Deleting,
    /// Given up on. I/O fails.
    Dead,
}

impl State {
    const ALL: [(Self, &'static str); 6] = [
        (Self::New, "new"),
        (Self::Live, "live"),
        (Self::Resetting, "resetting"),
        (Self::Suspended, "suspended"),
        (Self::Deleting, "deleting"),
        (Self::Dead, "dead"),
    ];

    pub(crate) fn from_number(number: u32) -> Self {
        Self::ALL
            .get(number as usize)
            .map_or(Self::Dead, |&(state, _)| state)
    }

    pub(crate) fn name(self) -> &'static str {
        Self::ALL.get(self as usize).map_or("", |&(_, name)| name)
    }
}

/// The settings that only a reset can change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Mode {
    pub(crate) arbitration: Arbitration,
    /// Off only for `completion=poll` on a drive with no queue to spare for polling.
    pub(crate) interrupts: bool,
}

/// Why a controller is reset.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cause {
    /// By a user, a change of [`Mode`], or the end of a pause.
    Request,
    /// It has failed, maybe because of a command in it, so each of those gets a strike.
    Fault,
}

/// What belongs to whoever holds [`Controller::lifecycle`].
pub(crate) struct Lifecycle {
    pub(crate) mode: Mode,
    host_memory: Option<HostMemory>,
    /// The longest that the drive may take to wake up, in microseconds.
    latency_tolerance: u32,
}

impl Lifecycle {
    pub(crate) fn new(host_memory: Option<HostMemory>) -> Self {
        let mode = Mode {
            arbitration: Arbitration::RoundRobin,
            interrupts: true,
        };
        Self {
            mode,
            host_memory,
            latency_tolerance: parameters::DEFAULT_PS_MAX_LATENCY_US.value(),
        }
    }
}

impl Controller {
    /// Takes over from probe, which has enabled the controller and asked for its queues.
    pub(crate) fn start(&self, identify_data: &[u8], legacy: Option<Legacy>) -> Result {
        let mut life = self.lifecycle.lock();
        let configured = self.configure(&mut life, identify_data, self.facts.granted);
        let needs_reset = match legacy {
            // Only a reset would make it stop watching the shadows.
            Some(legacy) => {
                configured.is_err()
                    || legacy.uses_shadows && !self.hardware().uses_shadow_doorbells()
            }
            // It has refused even its first queues, and gets another try.
            None => configured == Err(EIO),
        };
        if needs_reset {
            return self.reset(&mut life, Cause::Request);
        }
        configured?;
        self.was_handed_over.store(legacy.is_some(), Relaxed);
        self.go_live(&mut life);
        Ok(())
    }

    /// The longest wake-up that is allowed, if the drive may go to sleep by itself at all.
    pub(crate) fn latency_tolerance(&self) -> Option<u32> {
        let may_sleep =
            self.facts.identity.autonomous_power && !self.hardware().quirks().has(Quirks::NO_APST);
        may_sleep.then(|| self.lifecycle.lock().latency_tolerance)
    }

    /// Sets the drive's own weights.
    pub(crate) fn program_weights(&self, settings: &Settings) -> Result {
        let weights = [Class::High, Class::Medium, Class::Low].map(|class| settings.weight(class));
        let command = Command::set_weights(weights);
        self.admin
            .require(Sender::Owner, command, Data::None)
            .map(drop)
    }

    /// Creates the I/O queues up to the first that the drive refuses. Classes then share the lanes
    /// that there are, and CPUs without a set use the first.
    fn create_queues(&self, mode: Mode, granted: Granted) -> Result {
        let weighted = mode.arbitration != Arbitration::RoundRobin;
        let mut is_whole = true;
        for queue in self.queues.iter() {
            let commands = queue.books.lock().set.creation(mode.interrupts, weighted);
            let created = match is_whole {
                true => self.admin.create_set(queue.place, commands, granted)?,
                false => None,
            };
            is_whole = created == Some(queue.place);
            let mut books = queue.books.lock();
            books.muted = !mode.interrupts;
            books.created = created;
            books.set.use_lanes(created.map_or(0, |place| place.lanes));
        }
        if !is_whole {
            dev_warn!(self.device(), "the drive has refused some of its queues\n");
        }
        let first = self.queues.first().filter(|it| it.books.lock().has_lanes());
        first.map(drop).ok_or(EIO)
    }

    /// Sets up an enabled controller, up to its I/O queues.
    fn configure(&self, life: &mut Lifecycle, identify_data: &[u8], granted: Granted) -> Result {
        let admin = &self.admin;
        admin.allow_activation(activation_ms(identify_data));
        if let Some(memory) = &mut life.host_memory {
            memory.lend(admin)?;
        }
        admin.start_shadow_doorbells()?;

        if life.mode.arbitration != Arbitration::RoundRobin {
            self.program_weights(&self.arbiter.settings())?;
        }
        self.create_queues(life.mode, granted)?;
        admin.configure_power(identify_data, life.latency_tolerance)?;
        admin.subscribe(&self.facts.identity)?;
        self.examine(Sender::Owner)
    }

    fn go_live(&self, life: &mut Lifecycle) {
        for queue in self.queues.iter() {
            let mut books = queue.books.lock();
            if !books.has_lanes() {
                books.set.set_flow(Flow::Diverted);
            }
        }
        self.evict();
        for queue in self.queues.iter() {
            let mut books = queue.books.lock();
            if books.has_lanes() {
                books.set.set_flow(Flow::Running);
                books.set.announce(self.hardware());
            }
        }
        self.admin.admit(Admission::Everyone);
        self.set_state(life, State::Live);
        self.pollers.wake_all();
        self.supervisor.signal();
    }

    fn set_flow(&self, flow: Flow) {
        for queue in self.queues.iter() {
            queue.books.lock().set.set_flow(flow);
        }
    }

    /// Sends nothing more to the drive but the owner's admin commands.
    fn hold_back(&self, life: &mut Lifecycle, state: State) {
        self.set_state(life, state);
        let reason = match state {
            State::Dead | State::Deleting => Revoked::Removal,
            _ => Revoked::Reset,
        };
        self.revoke_direct(life, reason);
        self.hardware().function.mask_line(true);
        self.set_flow(Flow::Stopped);
        self.health.forget_errors();
        self.admin.admit(Admission::OwnerOnly);
    }

    /// Fails the waiting commands that may not go to the drive any more.
    fn evict(&self) {
        for queue in self.queues.iter() {
            let mut harvest = Harvest::new();
            let mut more = true;
            while more {
                more = queue.books.lock().evict(&mut harvest);
                Batch::scope(|batch| self.settle(&mut harvest, batch));
            }
        }
    }

    /// Takes every command back from a drive that can do no DMA, after those that it has finished.
    fn take_back(&self, cause: Cause) {
        for (index, queue) in self.queues.iter().enumerate() {
            self.reap_now(index);
            queue.rewind(|transfer| {
                transfer.interrupted = true;
                transfer.strikes = transfer
                    .strikes
                    .saturating_add((cause == Cause::Fault).into());
            });
        }
        self.admin.rewind();
        self.forget_direct_queues();
    }

    /// Stops the drive: by its own reset or, if that fails or `hard`, by the PCI function's.
    fn silence(&self, hard: bool) -> Result {
        let hardware = self.hardware();
        self.admin.detach();
        if !hard && hardware.disable().is_ok() {
            return Ok(());
        }
        hardware.function.stop_dma();
        if !hardware.function.is_present() {
            return Err(ENODEV);
        }
        dev_warn!(
            self.device(),
            "the controller does not reset; resetting its PCI function\n"
        );
        hardware.function.reset()?;
        hardware.disable()
    }

    /// Enables a disabled controller and checks that it is the same. `ESTALE` says that it is not.
    fn revive(&self, life: &mut Lifecycle) -> Result {
        self.admin.enable(life.mode.arbitration)?;
        let data = self.admin.identify_controller_again()?;
        let identity = Identity::parse(&data);
        if !identity.continues(&self.facts.identity) {
            dev_err!(
                self.device(),
                "another drive has come back from the reset\n"
            );
            return Err(ESTALE);
        }
        self.firmware
            .store(u64::from_ne_bytes(identity.firmware.0), Relaxed);

        let granted = self
            .admin
            .request_queues(self.facts.cpus, direct::queues_wanted())?;
        self.configure(life, &data, granted)?;
        self.verify_namespaces(Sender::Owner, |_| false)
    }

    /// Resets the controller and replays its commands, or gives up on it.
    pub(crate) fn reset(&self, life: &mut Lifecycle, cause: Cause) -> Result {
        let _no_io = NoIo::enter();
        self.hold_back(life, State::Resetting);
        let mut attempt = |hard| {
            self.silence(hard)?;
            self.take_back(cause);
            self.revive(life)
        };
        match attempt(false).or_else(|error| {
            if error == ESTALE {
                Err(error)
            } else {
                attempt(true)
            }
        }) {
            Ok(()) => {
                self.go_live(life);
                self.scanner.signal();
                dev_info!(self.device(), "the controller is back\n");
                Ok(())
            }
            Err(_) if self.hardware().function.is_link_recovering() => {
                self.set_state(life, State::Suspended);
                Err(EAGAIN)
            }
            Err(_) => {
                self.abandon(life, "it does not come back from a reset");
                Err(ENODEV)
            }
        }
    }

    /// Resets a live controller for a user.
    pub(crate) fn reset_on_request(&self) -> Result {
        let mut life = self.lifecycle.lock();
        match self.state() {
            State::Live => self.reset(&mut life, Cause::Request),
            State::Dead | State::Deleting => Err(ENODEV),
            State::New | State::Resetting | State::Suspended => Err(EBUSY),
        }
    }

    /// Cuts the drive off from memory, and fails all I/O from now on.
    fn close(&self, life: &mut Lifecycle, state: State) {
        self.hold_back(life, state);
        self.admin.detach();
        self.admin.admit(Admission::Closed);
        self.hardware().function.stop_dma();
        self.take_back(Cause::Request);
        self.set_flow(Flow::Closed);
        self.evict();
        self.drain(Drain::Removal, true);
    }

    /// Gives up on the drive, and has its disks removed.
    pub(crate) fn abandon(&self, life: &mut Lifecycle, reason: &str) {
        if !matches!(self.state(), State::Dead | State::Deleting) {
            dev_err!(self.device(), "giving up on the drive: {reason}\n");
            self.close(life, State::Dead);
            self.declare_lost();
            self.scanner.signal();
        }
    }

    /// Waits until the drive has finished the commands of the running queues.
    fn await_idle(&self) -> Result {
        let (start, timeout) = (clock::jiffies(), io_timeout_jiffies());
        loop {
            let condition = self.admin.condition();
            if !matches!(condition, Condition::Running | Condition::Paused) {
                return Err(EIO);
            }
            let queues = self.queues.iter().enumerate();
            let is_idle = queues.fold(true, |is_idle, (index, queue)| {
                self.reap_now(index);
                is_idle && queue.books.lock().set.is_empty()
            });
            if is_idle && condition == Condition::Running {
                return Ok(());
            }
            let waited = clock::jiffies().wrapping_sub(start);
            if waited.min(self.admin.time_since_pause()) > timeout {
                return Err(ETIMEDOUT);
            }
            fsleep(Delta::from_millis(1));
        }
    }

    /// Has a live drive finish its commands and make its cache safe.
    fn power_down(&self, life: &mut Lifecycle, state: State) {
        let _no_io = NoIo::enter();
        // Only a drive that runs can be told to save its cache, so one that does not is revived.
        // Before sleep one that is merely slow is left alone: the cache has been flushed, and
        // resuming has a better chance than a reset now.
        let result = self.try_power_down(life, state).or_else(|error| {
            if state == State::Suspended && error == ETIMEDOUT {
                return Err(error);
            }
            self.reset(life, Cause::Fault)?;
            self.try_power_down(life, state)
        });
        if result.is_err() && self.state() == state {
            dev_err!(self.device(), "the drive did not finish its shutdown\n");
            self.admin.detach();
            let _ = self.hardware().disable();
        }
    }

    /// Takes the host memory and the I/O queues from an idle drive.
    fn strip(&self, life: &mut Lifecycle) -> Result {
        if let Some(memory) = &life.host_memory {
            memory.reclaim(&self.admin)?;
        }
        self.delete_direct_queues(life, Revoked::Removal, |_| true)?;
        let mut queues = self.queues.iter();
        queues.try_for_each(|queue| {
            let created = queue.books.lock().created;
            created.map_or(Ok(()), |place| self.admin.delete_queues(place))
        })
    }

    fn try_power_down(&self, life: &mut Lifecycle, state: State) -> Result {
        let is_orderly = self.await_idle().is_ok();
        self.hold_back(life, state);
        match self.admin.condition() {
            Condition::Absent => return Ok(()),
            Condition::Failed | Condition::Stalled => return Err(EIO),
            Condition::Running | Condition::Paused => {}
        }

        // A drive that has not finished its I/O is unlikely to answer these.
        let is_bare = is_orderly && self.strip(life).is_ok();
        if is_bare
            && state == State::Deleting
            && self.hands_over.load(Relaxed)
            && life.mode.arbitration == Arbitration::RoundRobin
            && self.admin.bequeath(self.facts.granted).is_ok()
        {
            return Ok(());
        }

        let wanted_us = self.facts.identity.shutdown_us.min(LONGEST_SHUTDOWN_US);
        let timeout_us = wanted_us.max(u32::from(parameters::SHUTDOWN_TIMEOUT.value()) * 1_000_000);
        self.admin.detach();
        self.hardware()
            .shut_down(Delta::from_micros(timeout_us.into()))
    }

    /// Stops the controller for good, with its cache safe if it still works.
    pub(crate) fn shut_down(&self) {
        self.drain(Drain::Removal, true);
        let mut life = self.lifecycle.lock();
        match self.state() {
            State::Live | State::New => self.power_down(&mut life, State::Deleting),
            State::Dead | State::Deleting => return,
            State::Resetting | State::Suspended => {}
        }
        self.close(&mut life, State::Deleting);
    }

    /// Stops a live controller until [`Self::resume`].
    pub(crate) fn pause(&self, why: Pause) {
        let mut life = self.lifecycle.lock();
        if self.state() != State::Live {
            return;
        }
        if why == Pause::LinkError {
            self.hold_back(&mut life, State::Suspended);
            self.admin.detach();
            return;
        }
        self.power_down(&mut life, State::Suspended);
        self.hardware().function.stop_dma();
    }

    pub(crate) fn resume(&self) -> Result {
        let mut life = self.lifecycle.lock();
        match self.state() {
            State::Suspended => self
                .reset(&mut life, Cause::Request)
                // The PCI core makes no second attempt.
                .inspect_err(|_| self.abandon(&mut life, "it does not resume")),
            State::Live => Ok(()),
            _ => Err(ENODEV),
        }
    }
}

impl Sleeper for Controller {
    fn set_latency_tolerance(&self, microseconds: u32) {
        let _no_io = NoIo::enter();
        let mut life = self.lifecycle.lock();
        let old = core::mem::replace(&mut life.latency_tolerance, microseconds);
        // A controller that does not run gets it when it starts.
        if old == microseconds || self.state() != State::Live {
            return;
        }
        let data = self.admin.identify_controller();
        if let Err(error) = data.and_then(|data| self.admin.configure_power(&data, microseconds)) {
            dev_warn!(self.device(), "cannot change its power saving: {error:?}\n");
        }
    }
}

/// The block layer's form of the `io_timeout` parameter.
pub(crate) fn io_timeout_jiffies() -> u32 {
    clock::ms_to_jiffies(parameters::IO_TIMEOUT.value().saturating_mul(1000))
}
