// SPDX-License-Identifier: GPL-2.0

//! MSI-X vectors and the interrupt pin, delivered through eventfds.
//!
//! The hypervisor keeps the MSI-X table, and with it the masks of the vectors.

use std::fs::File;
use std::io::Write;

/// Where the device's interrupts go.
pub struct Interrupts {
    vectors: Vec<Option<File>>,
    pin: Option<File>,
    /// VFIO's convention: the pin masks itself when it fires, until the host has served it.
    pin_masked: bool,
    pub(crate) sent: u64,
}

fn signal(eventfd: Option<&File>) -> bool {
    eventfd.is_some_and(|mut eventfd| eventfd.write_all(&1u64.to_ne_bytes()).is_ok())
}

impl Interrupts {
    pub(crate) fn new(vectors: u16) -> Self {
        Self {
            vectors: (0..vectors).map(|_| None).collect(),
            pin: None,
            pin_masked: false,
            sent: 0,
        }
    }

    /// How many MSI-X vectors there are.
    pub fn vectors(&self) -> u32 {
        self.vectors.len() as u32
    }

    /// Connects or disconnects an MSI-X vector, if it exists.
    pub fn connect_vector(&mut self, vector: u32, eventfd: Option<File>) {
        if let Some(slot) = self.vectors.get_mut(vector as usize) {
            *slot = eventfd;
        }
    }

    /// Connects or disconnects the pin.
    pub fn connect_pin(&mut self, eventfd: Option<File>) {
        self.pin = eventfd;
        self.pin_masked = false;
    }

    /// Masks or unmasks the pin.
    pub fn mask_pin(&mut self, masked: bool) {
        self.pin_masked = masked;
    }

    pub(crate) fn raise_vector(&mut self, vector: u16) {
        let eventfd = self.vectors.get(usize::from(vector));
        self.sent += u64::from(signal(eventfd.and_then(Option::as_ref)));
    }

    pub(crate) fn raise_pin(&mut self) {
        if !self.pin_masked && signal(self.pin.as_ref()) {
            self.pin_masked = true;
            self.sent += 1;
        }
    }
}
