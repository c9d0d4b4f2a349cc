// SPDX-License-Identifier: GPL-2.0

//! What the NVMe specification fixes: the layout of entries, status codes and ids.

pub(crate) mod entry;
pub(crate) mod feature;
pub(crate) mod ids;
pub(crate) mod log_page;
pub(crate) mod status;
