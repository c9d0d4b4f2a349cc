// SPDX-License-Identifier: GPL-2.0

//! The commands. A new one is a file that implements `Command`, and a line in `table.rs`.

mod abort;
mod blocks;
pub(crate) mod command;
mod deallocate;
mod doorbell_buffer;
mod event_request;
mod feature;
pub(crate) mod fingerprint;
mod flush;
mod format;
pub(crate) mod host_memory;
pub(crate) mod identify;
mod identify_controller;
mod log_page;
mod queues;
mod read_write;
pub(crate) mod table;
mod zones;
