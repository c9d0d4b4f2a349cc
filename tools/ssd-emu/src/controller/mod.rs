// SPDX-License-Identifier: GPL-2.0

//! The NVMe controller.
//!
//! A command takes effect when it is fetched: its data moves then, and the timing model says when
//! it would be done. It stays in flight until that time, when its completion is posted.

mod arbiter;
mod completion;
mod counters;
mod doorbells;
pub(crate) mod events;
mod fetch;
pub(crate) mod health;
pub(crate) mod host_buffer;
mod in_flight;
mod life_cycle;
mod namespaces;
mod pace;
pub(crate) mod power;
pub(crate) mod queues;
mod registers;

pub(crate) use arbiter::Priority;
pub(crate) use counters::Traffic;
pub(crate) use doorbells::{ShadowDoorbells, Side};
pub(crate) use in_flight::InFlight;
pub use namespaces::fingerprint;

use crate::entry::Entry;
use crate::faults::Faults;
use crate::memory::{Access, HostMemory};
use crate::pci::Permissions;
use crate::status::{demand, Failure};
use crate::storage::Namespace;
use crate::trace::Trace;
use crate::transfer::Buffer;
use crate::Interrupts;
use ssd_model::{Drive, Profile, ProfileError, Request};
use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;

/// Everything that a controller reset wipes out.
#[derive(Default)]
pub(crate) struct Session {
    pub(crate) queues: queues::Queues,
    pub(crate) arbiter: arbiter::Arbiter,
    pub(crate) in_flight: in_flight::Schedule,
    pub(crate) events: events::Events,
    pub(crate) power: power::Power,
    pub(crate) host_buffer: Option<host_buffer::HostBuffer>,
    pub(crate) shadow: Option<ShadowDoorbells>,
    /// The features that the host has set, by id and selector.
    pub(crate) features: BTreeMap<(u8, u16), u32>,
    /// Vectors with completions that the host has not been told of.
    vectors_due: Vec<u16>,
    interrupt_mask: u32,
}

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
    pub(crate) health: health::Health,
    pub(crate) faults: Faults,
    pub(crate) counters: counters::Counters,
    pub(crate) trace: Trace,
    /// Data passes through here on its way to or from the host.
    pub(crate) bounce: Vec<u8>,
    flash: pace::PacedFlash,
    registers: registers::Registers,
    life: life_cycle::Life,
    namespaces_added: u64,
}

impl Controller {
    pub(crate) fn new(profile: Profile, images: Vec<File>) -> Result<Self, ProfileError> {
        let flash = pace::PacedFlash::new(Drive::new(&profile)?);
        Ok(Self {
            now: 0,
            memory: HostMemory::default(),
            interrupts: Interrupts::new(profile.controller.vectors),
            permissions: Permissions::default(),
            session: Session::default(),
            namespaces: namespaces::lay_out(&profile, images),
            reshaped: BTreeSet::new(),
            health: health::Health::new(profile.controller.temperature),
            faults: Faults::default(),
            counters: counters::Counters::default(),
            trace: Trace::default(),
            bounce: Vec::new(),
            flash,
            registers: registers::Registers::default(),
            life: life_cycle::Life::default(),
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
}
