// SPDX-License-Identifier: GPL-2.0

//! The white-box mode: addresses map straight to flash, and the host erases.
//!
//! A zone is one block on each of a group of neighbouring planes, with its pages striped over
//! them. Zones take the groups in turn.

use super::Ftl;
use crate::flash::{Flash, Place};
use crate::Profile;
use std::collections::BTreeSet;
use std::ops::Range;

pub(super) struct ZonedFtl {
    planes_per_zone: u64,
    pages_per_zone: u64,
    groups: u64,
    /// The zones that need erasing.
    written: BTreeSet<u64>,
}

impl ZonedFtl {
    pub(super) fn new(profile: &Profile) -> Self {
        let planes_per_zone = u64::from(profile.ftl.planes_per_zone);
        Self {
            planes_per_zone,
            pages_per_zone: planes_per_zone * u64::from(profile.flash.pages_per_block),
            groups: u64::from(profile.flash.planes()) / planes_per_zone,
            written: BTreeSet::new(),
        }
    }

    fn planes_of(&self, zone: u64) -> Range<usize> {
        let first = zone % self.groups * self.planes_per_zone;
        first as usize..(first + self.planes_per_zone) as usize
    }
}

impl Ftl for ZonedFtl {
    fn locate(&self, page: u64) -> Place {
        let (zone, in_zone) = (page / self.pages_per_zone, page % self.pages_per_zone);
        Place {
            plane: self.planes_of(zone).start + (in_zone % self.planes_per_zone) as usize,
            page_in_block: (in_zone / self.planes_per_zone) as u32,
        }
    }

    fn next_plane(&self, page: u64) -> usize {
        self.locate(page).plane
    }

    fn write(&mut self, flash: &mut Flash, at: u64, page: u64) -> u64 {
        self.written.insert(page / self.pages_per_zone);
        flash.program(at, self.locate(page))
    }

    fn trim(&mut self, flash: &mut Flash, at: u64, pages: Range<u64>) -> u64 {
        let first = pages.start.div_ceil(self.pages_per_zone);
        let whole = first..(pages.end / self.pages_per_zone).max(first);
        let zones: Vec<u64> = self.written.range(whole).copied().collect();
        let mut done = at;
        for zone in zones {
            self.written.remove(&zone);
            for plane in self.planes_of(zone) {
                done = done.max(flash.erase(at, plane));
            }
        }
        done
    }
}
