// SPDX-License-Identifier: GPL-2.0

//! The profiles that are built in.

use super::units::normalise;
use super::{Profile, ProfileError};

macro_rules! presets {
    ($($name:literal,)*) => {
        &[$(($name, include_str!(concat!("../../presets/", $name, ".toml"))),)*]
    };
}

const PRESETS: &[(&str, &str)] = presets![
    "slow-motion",
    "arbitrated",
    "instant",
    "femu",
    "datacenter",
    "consumer",
    "zoned",
    "one-queue",
    "one-vector",
    "pin-interrupt",
    "short-queues",
    "wide-stride",
    "tiny-transfer",
    "huge-transfer",
    "fake-wrr",
    "nvme-1.0",
    "sparse-ids",
    "bogus-ids",
    "metadata",
];

/// The names that [`Profile::preset`] takes.
pub fn preset_names() -> impl Iterator<Item = &'static str> {
    PRESETS.iter().map(|&(name, _)| name)
}

impl Profile {
    /// A built-in profile.
    pub fn preset(name: &str) -> Result<Self, ProfileError> {
        let wanted = normalise(name);
        match PRESETS.iter().find(|(known, _)| normalise(known) == wanted) {
            Some((known, text)) => Self::from_toml(known, text.as_bytes()),
            None => Err(ProfileError::new(format!(
                "there is no preset '{name}'; there are {}",
                preset_names().collect::<Vec<_>>().join(", ")
            ))),
        }
    }
}
