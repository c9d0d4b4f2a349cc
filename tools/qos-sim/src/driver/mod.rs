// SPDX-License-Identifier: GPL-2.0

//! The driver's side of a scheduler's contract, with blk-mq's tags.

pub(crate) mod current;
pub(crate) mod next;

use crate::{
    device::Timing,
    events::{Event, Events},
    lock::Lock,
};
use qos_core::{Class, ClassStats, Io, Settings, Tenant};

/// The tags of one hardware context.
const TAGS: u32 = 1024;

/// A request, with or without a tag.
#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub(crate) io: Io,
    pub(crate) offset: u64,
    pub(crate) process: u32,
    pub(crate) cpu: usize,
    /// When the process submitted it.
    pub(crate) born: u64,
    pub(crate) returning: bool,
}

/// Values by small number.
struct Slab<T> {
    slots: Vec<T>,
    free: Vec<u32>,
}

impl<T> Slab<T> {
    fn new() -> Self {
        Self {
            slots: Vec::new(),
            free: Vec::new(),
        }
    }

    fn insert(&mut self, value: T) -> u32 {
        if let Some(id) = self.free.pop() {
            self.slots[id as usize] = value;
            return id;
        }
        self.slots.push(value);
        self.slots.len() as u32 - 1
    }
}

pub(crate) trait Driver {
    fn events(&mut self) -> &mut Events;

    fn drive(&mut self) -> &mut Timing;

    /// The lock that every CPU takes, if there is one.
    fn lock(&mut self) -> Option<&mut Lock> {
        None
    }

    /// Sets the module parameter `lease_iops`, if there are leases.
    fn lease_from(&mut self, _iops: u32) {}

    /// How long a task of `tenant` is made to sleep for its prompt requests.
    fn debt(&self, _tenant: Tenant) -> u64 {
        0
    }

    fn settings(&self) -> Settings;

    fn configure(&mut self, settings: Settings);

    /// Adds a request to the current batch. Returns false if it has to wait for a tag.
    fn submit(&mut self, request: Request) -> bool;

    /// Ends a batch of submissions or completions on `cpu`.
    fn end_batch(&mut self, cpu: usize);

    /// Posts a completion. Returns the CPU to interrupt, unless an interrupt is pending there.
    fn post(&mut self, command: u32) -> Option<usize>;

    /// Reaps the completions of `cpu`, telling `done` the bytes of each and if its request ended.
    fn reap(&mut self, cpu: usize, done: &mut dyn FnMut(&Request, u32, bool));

    /// Handles an event that it has asked for.
    fn handle(&mut self, event: Event);

    fn stats(&self, class: Class) -> ClassStats;

    fn window_bytes(&self) -> u64;

    fn write_cost_percent(&self) -> u32;
}
