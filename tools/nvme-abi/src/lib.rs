// SPDX-License-Identifier: GPL-2.0

//! The driver's ioctls, built for the host.

#![no_std]
#![forbid(unsafe_code)]

#[path = "../../../drivers/nvme-qos/abi/mod.rs"]
mod abi;

pub use abi::*;
