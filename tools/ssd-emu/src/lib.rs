// SPDX-License-Identifier: GPL-2.0

//! An NVMe SSD as a PCI function.
//!
//! [`Device`] has no thread or clock: the caller forwards the host's register accesses with the
//! time, and calls [`Device::run`] when [`Device::next_deadline`] comes. The `ssd-emu` program
//! does so in real time for QEMU, the tests in virtual time.
#![forbid(unsafe_code)]

mod bus;
mod commands;
mod constants;
mod device;
mod engine;
mod state;
mod storage;

pub use bus::interrupts::Interrupts;
pub use bus::memory::{Access, HostMemory};
pub use bus::pci::CONFIG_SIZE;
pub use commands::fingerprint::fingerprint;
pub use device::Device;
pub use state::faults::Fault;
