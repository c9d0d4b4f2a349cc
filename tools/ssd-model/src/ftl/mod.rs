// SPDX-License-Identifier: GPL-2.0

//! Flash translation layers. A new one is a file that implements [`Ftl`], and an arm in [`new`].

mod page;
mod sparse_map;
mod zoned;

use crate::flash::{Flash, Place};
use crate::profile::{FtlKind, Profile};
use std::ops::Range;

/// Decides where the host's pages live. Page numbers are below the drive's capacity.
pub(crate) trait Ftl: Send {
    /// Where a read of `page` goes, whether or not it was ever written.
    fn locate(&self, page: u64) -> Place;

    /// The plane that [`Ftl::write`] would use for `page` now.
    fn next_plane(&self, page: u64) -> usize;

    /// Programs `page` no earlier than `at`, making room first; returns when it is done.
    fn write(&mut self, flash: &mut Flash, at: u64, page: u64) -> u64;

    /// Forgets `pages`; returns when it is done.
    fn trim(&mut self, flash: &mut Flash, at: u64, pages: Range<u64>) -> u64;
}

pub(crate) fn new(profile: &Profile) -> Box<dyn Ftl> {
    match profile.ftl.kind {
        FtlKind::Page => Box::new(page::PageFtl::new(profile)),
        FtlKind::Zoned => Box::new(zoned::ZonedFtl::new(profile)),
    }
}
