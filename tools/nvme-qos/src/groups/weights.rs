// SPDX-License-Identifier: GPL-2.0

//! The weights that a cgroup's owner has written for the kernel's own controllers.

use qos_core::qos::{DEFAULT_WEIGHT, MAX_WEIGHT};
use std::{fs, path::Path};

/// The first goes before the second. runc writes only the second once bfq is loaded.
pub const FILES: [&str; 2] = ["io.weight", "io.bfq.weight"];

/// Those that say something, each for a disk `MAJ:MIN` or for all. The first that fits holds.
#[derive(Debug, Default, PartialEq)]
pub struct Weights(Vec<(Option<String>, u32)>);

impl Weights {
    /// None if the cgroup has no such file, and so no `io` controller.
    pub fn read(cgroup: &Path) -> Option<Self> {
        let texts = FILES.map(|file| fs::read_to_string(cgroup.join(file)).ok());
        let mut weights = Self::default();
        texts.iter().flatten().for_each(|text| weights.add(text));
        texts.iter().any(Option::is_some).then_some(weights)
    }

    fn add(&mut self, text: &str) {
        let mut default = None;
        for line in text.lines() {
            let (disk, weight) = line.split_once(' ').unwrap_or(("default", line));
            match (disk, weight.parse()) {
                ("default", Ok(DEFAULT_WEIGHT)) => {}
                ("default", Ok(weight @ 1..=MAX_WEIGHT)) => default = Some((None, weight)),
                (_, Ok(weight @ 1..=MAX_WEIGHT)) => self.0.push((Some(disk.into()), weight)),
                _ => {}
            }
        }
        self.0.extend(default);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn names_disks(&self) -> bool {
        self.0.iter().any(|(disk, _)| disk.is_some())
    }

    /// On the drive that has `disks`.
    pub fn on(&self, disks: &[String]) -> Option<u32> {
        let fits = |disk: &Option<String>| disk.as_ref().is_none_or(|disk| disks.contains(disk));
        let found = self.0.iter().find(|(disk, _)| fits(disk));
        found.map(|&(_, weight)| weight)
    }
}
