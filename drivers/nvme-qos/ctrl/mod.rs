// SPDX-License-Identifier: GPL-2.0

//! A controller's life: starting, resetting and stopping it, and watching over it meanwhile.

pub(crate) mod configuration;
pub(crate) mod controller;
pub(crate) mod direct;
pub(crate) mod health;
pub(crate) mod lifecycle;
pub(crate) mod namespaces;
mod state_machine;
pub(crate) mod watchdog;
