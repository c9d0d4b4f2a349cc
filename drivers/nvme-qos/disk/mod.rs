// SPDX-License-Identifier: GPL-2.0

//! A controller's disks: adding, changing, freezing and removing them.
//!
//! All of that waits for I/O, which may need a reset. So none of it is done by the watchdog, and
//! none while the controller's state machine is locked.

pub(crate) mod drive;
mod limits;
pub(crate) mod list;
pub(crate) mod names;
mod paused;
pub(crate) mod scanner;
pub(crate) mod skipped;
