// SPDX-License-Identifier: GPL-2.0

//! The driver's scheduler, built for the host under the rules that hold in the kernel.

#![no_std]
#![forbid(unsafe_code)]
#![deny(
    clippy::float_arithmetic,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used
)]

#[path = "../../../drivers/nvme-qos/qos/mod.rs"]
mod qos;

pub use qos::*;
