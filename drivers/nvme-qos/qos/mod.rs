// SPDX-License-Identifier: GPL-2.0

//! The I/O scheduler. `Documentation/scheduler.rst` explains it.
//!
//! It knows no kernel type, allocates only as it is created, and is told the time, in nanoseconds. The same
//! source is built into the module, and by cargo for the tests and the simulator.

mod account;
mod bypass;
mod cap_use;
mod class;
mod debt;
mod device;
mod dirtiers;
mod flow;
mod flow_set;
mod flow_table;
mod group;
mod heap;
mod io;
mod limit;
mod load;
mod math;
pub mod meter;
mod parking;
mod plan;
mod pollers;
mod queue;
mod rules;
mod scheduler;
mod settings;
mod tenant;
mod text;
mod usage;
mod word;

// The module does not have to name every type that it is handed.
#[allow(unused_imports)]
pub use self::{
    bypass::Bypass,
    class::{classify, Class, PerClass, DEFAULT_LEVEL},
    debt::{Debt, Debtor, Debts},
    device::SMALLEST_WRITE,
    dirtiers::{Dirtier, Dirtiers},
    flow_table::FLOWS,
    io::{ClassStats, Drain, Fifo, Grant, Io, Op, Platform, Ticket, Urgency},
    plan::{Decision, GroupStats, Planner, TreeStats, LINGER},
    pollers::PollLoad,
    queue::{Queue, Sequel, MAX_SLICES},
    rules::{BranchId, Rule, Rules, DEFAULT_WEIGHT, MAX_WEIGHT, WHOLE_DRIVE},
    scheduler::{Host, Scheduler},
    settings::{Completion, Enforcement, Knob, Policy, Settings},
    tenant::{CgroupId, Owner, Tenant},
    text::{parse_cgroup_rules, Invalid},
};
