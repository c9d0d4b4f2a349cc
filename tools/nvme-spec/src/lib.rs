// SPDX-License-Identifier: GPL-2.0

//! The driver's NVMe data formats, built for the host so that they can be tested and fuzzed.

#![no_std]
#![forbid(unsafe_code)]

#[path = "../../../drivers/nvme-qos/nvme/spec/mod.rs"]
mod spec;

pub use spec::*;
