// SPDX-License-Identifier: GPL-2.0

//! The data of a namespace. Nothing here knows about time.

mod cache;
pub(crate) mod namespace;
mod store;
pub(crate) mod traffic;
pub(crate) mod zones;
