// SPDX-License-Identifier: GPL-2.0

//! The NVMe protocol over PCI. It knows neither the block layer nor the scheduler.

mod activation;
pub(crate) mod admin;
pub(crate) mod doorbell;
pub(crate) mod handover;
pub(crate) mod hardware;
pub(crate) mod host_memory;
pub(crate) mod info;
pub(crate) mod pointer;
mod preserved;
pub(crate) mod private_queue;
pub(crate) mod query;
pub(crate) mod queue_set;
mod regs;
pub(crate) mod ring;
pub(crate) mod setup;
#[allow(unreachable_pub)]
pub(crate) mod spec;
