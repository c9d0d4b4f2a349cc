// SPDX-License-Identifier: GPL-2.0

//! The settings of cgroups and volumes. `Documentation/cgroups.rst` describes their effect.

pub mod group;
pub mod record;
pub mod selector;
