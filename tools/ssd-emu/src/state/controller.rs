// SPDX-License-Identifier: GPL-2.0

//! The NVMe controller.
//!
//! A command takes effect when it is fetched: its data moves then, and the timing model says when
//! it would be done. It stays in flight until that time, when its completion is posted.

use super::counters::{Counters, LOGGED_VIOLATIONS};
use super::faults::{Faults, Warning};
use super::health::{Health, WARNING_KELVIN};
use super::lifecycle::{ControllerState, Lifecycle};
use super::pace::PacedFlash;
use super::power::{self, PowerState};
use super::registers::{Registers, CSS_ALL};
use super::session::Session;
use super::trace::Trace;
use crate::bus::interrupts::Interrupts;
use crate::bus::memory::{Access, HostMemory};
use crate::bus::pci::Permissions;
use crate::bus::transfer::Buffer;
use crate::constants::entry::{bit, bits, Entry};
use crate::constants::feature;
use crate::constants::ids::{NVM_COMMAND_SET, ZONED_COMMAND_SET};
use crate::constants::status::{demand, Failure, Status};
use crate::storage::namespace::Namespace;
use ssd_model::profile::{self, Version};
use ssd_model::{Drive, Profile, ProfileError, Request};
use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;

pub(crate) struct Controller {
    pub(crate) profile: Profile,
    pub(crate) now: u64,
    pub(crate) memory: HostMemory,
    pub(crate) interrupts: Interrupts,
    pub(crate) permissions: Permissions,
    pub(crate) session: Session,
    pub(crate) namespaces: BTreeMap<u32, Namespace>,
    /// Namespaces that changed under the host, which is not to blame if it uses their old shape.
    pub(crate) reshaped: BTreeSet<u32>,
    pub(crate) health: Health,
    pub(crate) faults: Faults,
    pub(crate) counters: Counters,
    pub(crate) trace: Trace,
    /// Data passes through here on its way to or from the host.
    pub(crate) bounce: Vec<u8>,
    pub(crate) flash: PacedFlash,
    pub(crate) registers: Registers,
    pub(crate) lifecycle: Lifecycle,
    pub(crate) namespaces_added: u64,
}

impl Controller {
    pub(crate) fn new(profile: Profile, images: Vec<File>) -> Result<Self, ProfileError> {
        let flash = PacedFlash::new(Drive::new(&profile)?);
        Ok(Self {
            now: 0,
            memory: HostMemory::default(),
            interrupts: Interrupts::new(profile.controller.vectors),
            permissions: Permissions::default(),
            session: Session::default(),
            namespaces: lay_out(&profile, images),
            reshaped: BTreeSet::new(),
            health: Health::new(profile.controller.temperature),
            faults: Faults::default(),
            counters: Counters::default(),
            trace: Trace::default(),
            bounce: Vec::new(),
            flash,
            registers: Registers::default(),
            lifecycle: Lifecycle::default(),
            namespaces_added: 0,
            profile,
        })
    }

    pub(crate) fn set_time(&mut self, now: u64) {
        self.now = self.now.max(now);
        self.become_ready_if_due();
    }

    /// When the flash would have done `request`, once the drive is awake.
    pub(crate) fn time(&mut self, request: Request) -> u64 {
        let start = self.session.power.wake(self.now);
        let done = self.flash.submit(start, request);
        self.session.power.busy_until(done);
        done
    }

    /// Makes the flash take `factor` times as long as its profile says.
    pub(crate) fn slow_down(&mut self, factor: u64) -> Result<(), String> {
        self.flash.slow_down(self.now, factor)
    }

    /// The `len` bytes that the data pointer of `entry` describes.
    pub(crate) fn buffer(
        &self,
        entry: &Entry,
        len: u64,
        access: Access,
    ) -> Result<Buffer, Failure> {
        let most = self.profile.controller.max_transfer;
        demand!(
            most == 0 || len <= most,
            INVALID_FIELD,
            "a transfer of {len} bytes exceeds the limit of {most}"
        );
        Buffer::of_command(&self.memory, entry, len, self.page_size(), access)
    }

    /// Returns `len` bytes to the host: `data`, cut short or padded with zeroes.
    pub(crate) fn reply(&self, entry: &Entry, data: &[u8], len: u64) -> Result<(), Failure> {
        let mut buffer = self.buffer(entry, len, Access::Write)?;
        buffer.write(&self.memory, &data[..data.len().min(len as usize)])?;
        buffer.pad_with_zeroes(&self.memory)
    }

    /// Fetches the few bytes that come with a command.
    pub(crate) fn receive(&self, entry: &Entry, len: usize) -> Result<Vec<u8>, Failure> {
        let mut data = vec![0; len];
        let mut buffer = self.buffer(entry, len as u64, Access::Read)?;
        buffer.read(&self.memory, &mut data).map(|()| data)
    }

    pub(crate) fn violation(&mut self, what: String) {
        self.counters.violations += 1;
        if self.counters.violation_log.len() < LOGGED_VIOLATIONS {
            let seconds = self.now as f64 / 1e9;
            log::warn!("violation at {seconds:.6} s: {what}");
            self.counters.violation_log.push(what);
        }
    }

    /// The time for which an average die has been busy.
    pub(crate) fn busy_ns(&mut self) -> u64 {
        self.flash.stats(self.now).die_busy_ns / u64::from(self.flash.dies())
    }

    pub(crate) fn can_work(&self) -> bool {
        self.is_running() && self.permissions.bus_master
    }

    pub(crate) fn is_running(&self) -> bool {
        self.lifecycle.state == ControllerState::Running && !self.lifecycle.stopped
    }

    /// Whether the host has no way to know that the controller is not listening.
    pub(crate) fn host_is_unaware(&self) -> bool {
        self.lifecycle.stopped || self.lifecycle.surprised
    }

    pub(crate) fn state_name(&self) -> &'static str {
        match self.lifecycle.state {
            _ if self.faults.removed => "removed",
            _ if self.lifecycle.fatal => "fatal",
            _ if self.lifecycle.stopped => "hung",
            ControllerState::Disabled => "disabled",
            ControllerState::Starting { .. } => "starting",
            ControllerState::Running => "running",
            ControllerState::ShutDown => "shut-down",
        }
    }

    pub(crate) fn stop(&mut self, fatal: bool) {
        self.lifecycle.stopped = true;
        self.lifecycle.fatal |= fatal;
    }

    /// When the pause ends, if there is one (CSTS.PP).
    pub(crate) fn pause_end(&self) -> Option<u64> {
        Some(self.lifecycle.paused_until).filter(|&end| end > self.now)
    }

    /// For a violation that no completion can report.
    pub(crate) fn fail(&mut self, mut what: String) {
        if self.memory.is_empty() {
            what += "; no guest memory is shared: give QEMU a memory backend with share=on";
        }
        self.violation(what);
        self.stop(true);
    }

    pub(crate) fn become_ready_if_due(&mut self) {
        let state = self.lifecycle.state;
        let is_due =
            matches!(state, ControllerState::Starting { ready_at } if ready_at <= self.now);
        if is_due && !self.lifecycle.stopped {
            self.lifecycle.state = ControllerState::Running;
        }
    }

    pub(crate) fn page_size(&self) -> u64 {
        4096 << self.registers.configuration.page_shift()
    }

    /// Whether CC has the only sizes of I/O queue entries that there are.
    pub(crate) fn entry_sizes_are_valid(&self) -> bool {
        bits(self.registers.configuration.0, 16, 8) == 0x46
    }

    pub(crate) fn has_command_sets(&self) -> bool {
        self.profile.controller.version >= Version::V2_0
    }

    /// Zoned namespaces are inactive for a host that enabled only the NVM command set.
    pub(crate) fn namespaces_are_active(&self) -> bool {
        self.profile.zone_size().is_none() || self.registers.configuration.command_set() == CSS_ALL
    }

    pub(crate) fn version(&self) -> u32 {
        match self.profile.controller.version {
            Version::V1_0 => 0x1_0000,
            Version::V1_4 => 0x1_0400,
            Version::V2_0 => 0x2_0000,
        }
    }

    /// The command set of all of this drive's namespaces.
    pub(crate) fn command_set(&self) -> u8 {
        match self.profile.zone_size() {
            Some(_) => ZONED_COMMAND_SET,
            None => NVM_COMMAND_SET,
        }
    }

    pub(crate) fn active_namespace(&self, nsid: u32) -> Option<&Namespace> {
        let namespace = self.namespaces.get(&nsid);
        namespace.filter(|_| self.namespaces_are_active())
    }

    /// A violation, unless the namespace has changed behind the host's back.
    pub(crate) fn blame(&self, nsid: u32, status: Status, what: String) -> Failure {
        match self.reshaped.contains(&nsid) {
            true => status.into(),
            false => status.violation(what),
        }
    }

    pub(crate) fn is_valid_nsid(&self, nsid: u32) -> bool {
        (1..=self.profile.controller.max_namespaces).contains(&nsid)
    }

    /// The namespace that an I/O command is for.
    pub(crate) fn namespace(&self, entry: &Entry) -> Result<&Namespace, Failure> {
        let nsid = entry.nsid();
        self.active_namespace(nsid).ok_or_else(|| {
            let status = match self.is_valid_nsid(nsid) {
                true => Status::INVALID_FIELD,
                false => Status::INVALID_NAMESPACE,
            };
            self.blame(nsid, status, format!("there is no namespace {nsid}"))
        })
    }

    /// For use after [`Controller::namespace`] has found it.
    pub(crate) fn namespace_mut(&mut self, entry: &Entry) -> Result<&mut Namespace, Status> {
        let namespace = self.namespaces.get_mut(&entry.nsid());
        namespace.ok_or(Status::INVALID_NAMESPACE)
    }

    pub(crate) fn existing_namespace(&self, nsid: u32) -> Result<&Namespace, String> {
        let namespace = self.namespaces.get(&nsid);
        namespace.ok_or(format!("there is no namespace {nsid}"))
    }

    /// What Get Features returns in dword 0.
    pub(crate) fn feature(&self, id: u8, selector: u16) -> u32 {
        let session = &self.session;
        let stored = |default| *session.features.get(&(id, selector)).unwrap_or(&default);
        match id {
            feature::ARBITRATION => session.arbiter.setting,
            feature::POWER_STATE => session.power.state_at(self.now) as u32,
            feature::APST => session.power.autonomous.into(),
            feature::HOST_MEMORY => session.host_buffer.is_some().into(),
            feature::TEMPERATURE if selector == feature::OVER_TEMPERATURE => {
                stored(WARNING_KELVIN.into())
            }
            feature::WRITE_CACHE => stored((self.profile.controller.volatile_cache > 0).into()),
            feature::QUEUE_COUNT => {
                stored(u32::from(self.profile.controller.io_queues - 1) * 0x1_0001)
            }
            feature::VECTOR => stored(selector.into()),
            _ => stored(0),
        }
    }

    pub(crate) fn write_cache_is_on(&self) -> bool {
        bit(self.feature(feature::WRITE_CACHE, 0), 0)
    }

    pub(crate) fn power_states(&self) -> &'static [PowerState] {
        match self.profile.controller.apst {
            true => &power::STATES,
            false => &power::STATES[..1],
        }
    }

    pub(crate) fn critical_warning(&self) -> u8 {
        let [over, under] = [feature::OVER_TEMPERATURE, feature::UNDER_TEMPERATURE]
            .map(|selector| self.feature(feature::TEMPERATURE, selector) as u16);
        let kelvin = self.health.kelvin();
        match kelvin >= over || kelvin < under {
            true => self.health.failures | Warning::Temperature as u8,
            false => self.health.failures,
        }
    }

    pub(crate) fn pin_is_asserted(&self) -> bool {
        let mut queues = self.session.queues.completion.values();
        !self.permissions.msix
            && self.lifecycle.state == ControllerState::Running
            && self.session.interrupt_mask & 1 == 0
            && queues.any(|queue| queue.wants_attention)
    }
}

fn lay_out(profile: &Profile, images: Vec<File>) -> BTreeMap<u32, Namespace> {
    let (mut images, mut offset) = (images.into_iter(), 0);
    let place = |shape: &profile::Namespace| {
        let mut namespace = Namespace::new(profile, shape, images.next());
        namespace.flash_offset = offset;
        offset += shape.size;
        (shape.id, namespace)
    };
    profile.namespaces.iter().map(place).collect()
}
