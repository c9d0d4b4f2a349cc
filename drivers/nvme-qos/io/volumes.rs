// SPDX-License-Identifier: GPL-2.0

//! Stretches of a disk that are tenants themselves, whoever reads or writes them.

use crate::{abstractions::rcu::RcuBox, qos::Tenant};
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

    #[inline(always)]
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn count(&self) -> usize {
        self.0.read(&rcu::read_lock()).map_or(0, |list| list.len())
    }

    #[inline(never)]
    pub(super) fn tenant_at(&self, sector: u64) -> Option<Tenant> {
        let rcu = rcu::read_lock();
        let extents = self.0.read(&rcu)?;
        let extent = extents.get(extents.partition_point(|extent| extent.end <= sector))?;
        (extent.start <= sector).then_some(extent.tenant)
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
