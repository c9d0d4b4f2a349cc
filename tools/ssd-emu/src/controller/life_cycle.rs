// SPDX-License-Identifier: GPL-2.0

//! Enabling, shutdown, the resets and power loss.

use super::queues::{CompletionQueue, Ring, SubmissionQueue};
use super::registers::{Configuration, Registers};
use super::{Controller, Priority, Session};
use crate::faults::Cure;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum State {
    #[default]
    Disabled,
    Starting {
        ready_at: u64,
    },
    Running,
    ShutDown,
}

#[derive(Default)]
pub(super) struct Life {
    pub(super) state: State,
    /// CSTS.CFS.
    pub(super) fatal: bool,
    /// Does nothing more until it is reset.
    stopped: bool,
    /// Was reset behind the driver's back, so the driver may carry on as if it were running.
    surprised: bool,
    /// Until then it is activating firmware, and fetches no command.
    paused_until: u64,
}

impl Controller {
    pub(super) fn is_running(&self) -> bool {
        self.life.state == State::Running && !self.life.stopped
    }

    /// Whether the host has no way to know that the controller is not listening.
    pub(super) fn host_is_unaware(&self) -> bool {
        self.life.stopped || self.life.surprised
    }

    pub(super) fn state_name(&self) -> &'static str {
        match self.life.state {
            _ if self.faults.removed => "removed",
            _ if self.life.fatal => "fatal",
            _ if self.life.stopped => "hung",
            State::Disabled => "disabled",
            State::Starting { .. } => "starting",
            State::Running => "running",
            State::ShutDown => "shut-down",
        }
    }

    pub(crate) fn stop(&mut self, fatal: bool) {
        self.life.stopped = true;
        self.life.fatal |= fatal;
    }

    pub(crate) fn activate_firmware(&mut self, delay: u64) {
        self.life.paused_until = self.now.saturating_add(delay);
        self.announce_firmware_activation();
    }

    /// When the pause ends, if there is one (CSTS.PP).
    pub(super) fn pause_end(&self) -> Option<u64> {
        Some(self.life.paused_until).filter(|&end| end > self.now)
    }

    /// For a violation that no completion can report.
    pub(super) fn fail(&mut self, mut what: String) {
        if self.memory.is_empty() {
            what += "; no guest memory is shared: give QEMU a memory backend with share=on";
        }
        self.violation(what);
        self.stop(true);
    }

    pub(super) fn configure(&mut self, new: Configuration) {
        let old = self.registers.configuration;
        if old.enabled() && new.enabled() && old.fixed_fields() != new.fixed_fields() {
            return self.violation("CC.AMS, MPS or CSS changed while enabled".into());
        }
        self.registers.configuration = new;
        if self.faults.cure != Cure::Reset {
            return;
        }
        match (old.enabled(), new.enabled()) {
            (false, true) => self.enable(),
            (true, false) => self.disable(),
            (true, true) if new.shutdown() && self.is_running() => self.shut_down(),
            // A controller that stopped while it was disabled has no other way back.
            (false, false) if self.life.stopped => self.reset("reset"),
            _ => {}
        }
    }

    fn enable(&mut self) {
        self.life.surprised = false;
        let [submission, completion] = self.registers.admin_queues();
        let checked = self.check_configuration().and_then(|mechanism| {
            let is_valid = |(base, entries)| base % self.page_size() == 0 && entries >= 2;
            match is_valid(submission) && is_valid(completion) {
                true => Ok(mechanism),
                false => Err("an admin queue is unaligned or has one entry".into()),
            }
        });
        match checked {
            Ok(mechanism) => self.session.arbiter.mechanism = mechanism,
            Err(what) => return self.fail(what),
        }

        let ring = |(base, entries)| Ring::new(base, entries);
        let queues = &mut self.session.queues;
        let admin = SubmissionQueue::new(ring(submission), 0, Priority::Admin);
        queues.submission.insert(0, admin);
        let admin = CompletionQueue::new(ring(completion), Some(0));
        queues.completion.insert(0, admin);

        let delay = self.faults.take_start_delay();
        let delay = delay.unwrap_or(self.profile.controller.ready_ns);
        let ready_at = self.now.saturating_add(delay);
        self.life.state = State::Starting { ready_at };
        self.become_ready_if_due();
    }

    pub(super) fn become_ready_if_due(&mut self) {
        let is_due =
            matches!(self.life.state, State::Starting { ready_at } if ready_at <= self.now);
        if is_due && !self.life.stopped {
            self.life.state = State::Running;
        }
    }

    fn shut_down(&mut self) {
        self.release_host_buffer();
        self.drop_commands();
        self.namespaces.values_mut().for_each(|ns| ns.flush());
        self.life.state = State::ShutDown;
        self.counters.shutdowns += 1;
        self.counters.last_shutdown = Some("clean");
    }

    fn disable(&mut self) {
        self.release_host_buffer();
        self.counters.resets += 1;
        self.reset("reset");
    }

    /// The host may have cleared CC.EN while a fault made the controller ignore it.
    pub(crate) fn finish_ignored_reset(&mut self) {
        if !self.registers.configuration.enabled() {
            self.reset("reset");
        }
    }

    fn reset(&mut self, cause: &'static str) {
        if self.life.state == State::Running {
            self.counters.last_shutdown = Some(cause);
        }
        self.drop_commands();
        self.session = Session::default();
        self.life = Life::default();
        self.faults.note_reset();
        self.take_new_identity();
    }

    fn reset_everything(&mut self, cause: &'static str) {
        self.registers = Registers::default();
        self.reset(cause);
        self.life.surprised = true;
        match self.faults.cure {
            Cure::Clear => self.stop(true),
            _ => self.faults.cure = Cure::Reset,
        }
    }

    pub(crate) fn reset_function(&mut self) {
        self.reset_everything("reset");
    }

    /// The power comes straight back. The PCI configuration survives, so the host can recover.
    pub(crate) fn lose_power(&mut self) {
        for namespace in self.namespaces.values_mut() {
            if let Err(error) = namespace.lose_power() {
                log::warn!("image file: {error}");
            }
        }
        self.health.power_cycles += 1;
        self.health.unsafe_shutdowns += u64::from(self.life.state != State::ShutDown);
        self.reset_everything("power-loss");
    }
}
