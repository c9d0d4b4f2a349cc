// SPDX-License-Identifier: GPL-2.0

//! What the controller remembers, and the changes to it that both commands and the engine make.

pub(crate) mod arbiter;
pub(crate) mod completion;
pub(crate) mod controller;
mod counters;
pub(crate) mod doorbells;
pub(crate) mod events;
pub(crate) mod faults;
pub(crate) mod health;
pub(crate) mod host_buffer;
pub(crate) mod in_flight;
pub(crate) mod lifecycle;
pub(crate) mod notify;
pub(crate) mod outcome;
mod pace;
pub(crate) mod power;
pub(crate) mod queues;
pub(crate) mod registers;
pub(crate) mod session;
pub(crate) mod trace;
