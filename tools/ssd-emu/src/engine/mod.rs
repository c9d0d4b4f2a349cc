// SPDX-License-Identifier: GPL-2.0

//! What drives the controller: register accesses, fetching, resets, faults and control requests.

pub(crate) mod control;
mod fault_spec;
pub(crate) mod fetch;
pub(crate) mod inject;
pub(crate) mod mmio;
mod namespaces;
mod options;
mod snapshot;
pub(crate) mod transitions;
