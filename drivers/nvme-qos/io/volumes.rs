// SPDX-License-Identifier: GPL-2.0

//! Stretches of a disk that are tenants themselves, whoever reads or writes them.

use crate::{abstractions::rcu::RcuBox, qos::Tenant};
use core::ops::Range;
use kernel::{prelude::*, sync::rcu};

/// The sectors from `start` up to `end` belong to `tenant`.
pub(crate) struct Extent {
    pub(crate) start: u64,
    pub(crate) end: u64,
    pub(crate) tenant: Tenant,
}

/// The extents of one disk, in ascending order.
pub(crate) struct Volumes(RcuBox<KVVec<Extent>>);

impl Volumes {
    pub(super) fn new() -> Self {
        Self(RcuBox::empty())
    }

    pub(crate) fn count(&self) -> usize {
        self.0.read(&rcu::read_lock()).map_or(0, |list| list.len())
    }

    /// The volume that `sector` is in, if any, and the sectors around it for which the same holds.
    #[inline(always)]
    pub(super) fn around(&self, sector: u64) -> (Option<Tenant>, Range<u64>) {
        let found = (!self.0.is_empty()).then(|| self.search(sector));
        found.flatten().unwrap_or((None, 0..u64::MAX))
    }

    #[inline(never)]
    fn search(&self, sector: u64) -> Option<(Option<Tenant>, Range<u64>)> {
        let rcu = rcu::read_lock();
        let extents = self.0.read(&rcu)?;
        let index = extents.partition_point(|extent| extent.end <= sector);
        Some(match extents.get(index) {
            Some(it) if it.start <= sector => (Some(it.tenant), it.start..it.end),
            next => {
                let before = extents.get(index.wrapping_sub(1));
                let start = before.map_or(0, |it| it.end);
                (None, start..next.map_or(u64::MAX, |it| it.start))
            }
        })
    }

    /// Replaces all extents, or none. They must be in ascending order and not overlap.
    pub(crate) fn replace(&self, extents: KVVec<Extent>) -> Result {
        let mut neighbours = extents.iter().zip(extents.iter().skip(1));
        if neighbours.any(|(first, next)| next.start < first.end) {
            return Err(EINVAL);
        }
        let extents = (!extents.is_empty()).then(|| KBox::new(extents, GFP_KERNEL));
        self.0.replace(extents.transpose()?);
        Ok(())
    }
}
