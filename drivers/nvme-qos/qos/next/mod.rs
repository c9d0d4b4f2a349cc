// SPDX-License-Identifier: GPL-2.0

//! The core that is to replace the one around it: a tree of groups, one gate and one planner.
//!
//! Only the simulator runs it so far. `Documentation/next-core.rst` explains it.

mod device;
mod flow;
mod flow_set;
mod group;
mod heap;
mod io;
mod math;
mod plan;
mod queue;
mod scheduler;
mod usage;

use super::{bypass, class, settings, tenant};

pub use self::{
    io::{Fifo, Grant, Io, Platform, Ticket, Urgency},
    plan::{Decision, Planner},
    queue::{Queue, Sequel, FLOWS, MAX_SLICES},
    scheduler::{Host, Scheduler},
};
