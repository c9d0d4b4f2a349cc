// SPDX-License-Identifier: GPL-2.0

//! An NVMe SSD as a PCI function.
//!
//! [`Device`] has no thread or clock: the caller forwards the host's register accesses with the
//! time, and calls [`Device::run`] when [`Device::next_deadline`] comes. The `ssd-emu` program
//! does so in real time for QEMU, the tests in virtual time.
#![forbid(unsafe_code)]

mod commands;
mod control;
mod controller;
mod device;
mod entry;
mod faults;
mod interrupts;
mod memory;
mod options;
mod pci;
mod status;
mod storage;
mod trace;
mod transfer;

pub use controller::fingerprint;
pub use device::Device;
pub use faults::Fault;
pub use interrupts::Interrupts;
pub use memory::{Access, HostMemory};
pub use pci::CONFIG_SIZE;
