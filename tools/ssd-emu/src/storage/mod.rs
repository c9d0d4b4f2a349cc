// SPDX-License-Identifier: GPL-2.0

//! The data of a namespace. Nothing here knows about time.

mod cache;
mod namespace;
mod store;
pub(crate) mod zones;

pub(crate) use namespace::{Format, Namespace};
