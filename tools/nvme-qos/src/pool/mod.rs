// SPDX-License-Identifier: GPL-2.0

//! Pools of drives, and their volumes. `Documentation/pools.rst` has the picture.
//!
//! A [`label`] marks a drive as a member. The rest of the drive is mapped as a [`slot`], which can
//! let go of it. The slots are the physical volumes of a volume group, kept by [`lvm`]. The driver
//! learns where each volume lies from its [`extents`].

pub mod assembly;
pub mod copy;
pub mod erasure;
pub mod export;
pub mod extents;
pub mod label;
pub mod lvm;
pub mod medium;
pub mod progress;
pub mod replacement;
pub mod scratch;
pub mod slot;
pub mod unfinished;

use anyhow::{ensure, Result};

/// Parses the name of a pool or a volume, which becomes part of paths and of LVM's arguments.
pub fn name(text: &str) -> Result<String> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_.-".contains(c);
    ensure!(
        text.starts_with(|c: char| c.is_ascii_alphanumeric())
            && text.chars().all(is_plain)
            && text.len() <= 30,
        "a name has up to 30 letters, digits, '_', '.' and '-', and starts with a letter or digit"
    );
    Ok(text.into())
}
