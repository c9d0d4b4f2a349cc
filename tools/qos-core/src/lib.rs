// SPDX-License-Identifier: GPL-2.0

//! The driver's scheduler, built for the host under the rules that hold in the kernel.
//!
//! [`qos`] is that source. [`Scheduler`] wraps it for a program with one queue and no locks.

#![no_std]
#![forbid(unsafe_code)]
#![deny(
    clippy::float_arithmetic,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used
)]

extern crate alloc;

#[path = "../../../drivers/nvme-qos/qos/mod.rs"]
pub mod qos;
mod single;

pub use qos::{
    classify, meter, parse_cgroup_rules, Bypass, Class, ClassStats, Completion, Enforcement, Grant,
    Invalid, Knob, Op, Owner, PerClass, Policy, PollLoad, Settings, Tenant, Ticket, DEFAULT_LEVEL,
    MAX_SLICES,
};
pub use single::{
    obsolete::{Desk, Seat, AUDIT_INTERVAL, LEASE_IOPS, SEATS},
    request::{Fifo, Io, Tags, Verdict},
    Scheduler,
};
