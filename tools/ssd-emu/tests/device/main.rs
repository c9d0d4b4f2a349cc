// SPDX-License-Identifier: GPL-2.0

//! The device as a driver and a user see it. One program, because each one takes a while to link.

mod admin;
mod arbitration;
mod data;
mod faults;
mod host;
mod program;
mod protocol;
mod random;
mod zones;
