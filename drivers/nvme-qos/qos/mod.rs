// SPDX-License-Identifier: GPL-2.0

//! The I/O scheduler. `Documentation/scheduler.rst` explains it.
//!
//! It knows no kernel type, allocates nothing and is told the time, in nanoseconds. The same
//! source is built into the module, and by cargo for the tests and the simulator.

mod bypass;
mod cap;
mod class;
mod credit;
mod dataless;
mod demand;
mod desk;
mod epoch;
mod guard;
mod io;
mod knob;
mod lane;
mod lease;
mod math;
pub mod meter;
#[cfg(not(MODULE))]
pub mod next;
mod parking;
mod pollers;
mod reach;
mod rotation;
mod scheduler;
mod seat;
mod settings;
mod shares;
mod tenant;
mod unloaded;
mod window;
mod write_cost;

// The module does not have to name every type that it is handed.
#[allow(unused_imports)]
pub use self::{
    bypass::Bypass,
    class::{classify, Class, PerClass, DEFAULT_LEVEL},
    demand::LEASE_IOPS,
    desk::{Desk, AUDIT_INTERVAL},
    io::{ClassStats, Fifo, Grant, Io, Op, Tags, Ticket, Verdict},
    knob::{parse_cgroup_rules, Invalid, Knob},
    pollers::PollLoad,
    scheduler::{Scheduler, MAX_SLICES},
    seat::{Seat, SEATS},
    settings::{Completion, Enforcement, Policy, Settings},
    tenant::{Owner, Tenant},
};
