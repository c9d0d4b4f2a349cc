// SPDX-License-Identifier: GPL-2.0

//! The PCI function's connections to the host: configuration space, memory and interrupts.

pub(crate) mod interrupts;
pub(crate) mod memory;
pub(crate) mod pci;
pub(crate) mod transfer;
