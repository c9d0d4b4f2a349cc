// SPDX-License-Identifier: GPL-2.0

//! The data formats of the NVMe specification.
//!
//! Nothing here names a kernel type, so cargo builds it too, to test and fuzz it.
//! Whatever a drive sent is untrusted: no input may make this code panic.

mod bytes;
pub mod command;
pub mod controller;
pub mod layout;
pub mod log;
pub mod namespace;
pub mod power;
pub mod prp;
pub mod quirks;
pub mod status;

pub use bytes::Text;

/// The memory page size that the controller is set to, whatever the CPU's is.
pub const PAGE_SIZE: u32 = 4096;

/// The largest transfer of one command, which bounds the size of a PRP list.
pub const MAX_TRANSFER: u32 = 4 << 20;
