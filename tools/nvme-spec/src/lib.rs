// SPDX-License-Identifier: GPL-2.0

//! The driver's NVMe data formats, built for the host so that they can be tested and fuzzed.

#![no_std]
#![forbid(unsafe_code)]

#[path = "../../../drivers/nvme-qos/nvme/spec/mod.rs"]
mod spec;

pub use spec::*;

impl quirks::Quirks {
    /// As [`Self::of_subject`], for a drive of which only the PCI ids are known.
    pub fn of(vendor: u16, device: u16, overrides: &str) -> Result<Self, quirks::Malformed<'_>> {
        let subject = quirks::Subject {
            vendor,
            device,
            ..Default::default()
        };
        Self::of_subject(&subject, overrides)
    }
}
