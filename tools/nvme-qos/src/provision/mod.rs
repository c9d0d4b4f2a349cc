// SPDX-License-Identifier: GPL-2.0

//! From measurements of a drive to predictions, and from promises to settings.
//! `Documentation/command-provisioning.rst` explains the model.

pub mod calibration;
pub(crate) mod currency;
pub(crate) mod engine;
pub mod floor;
pub mod load;
pub mod model;
pub mod profile;
mod ramp;
pub(crate) mod reservation;
pub(crate) mod scratch;
pub mod solver;
