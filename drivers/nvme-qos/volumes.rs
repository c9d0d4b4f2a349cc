// SPDX-License-Identifier: GPL-2.0

//! Stretches of a disk that are tenants themselves, whoever reads or writes them.
//!
//! `Documentation/ABI/testing/dev-nvmeq` describes the ioctl.

use crate::{
    abstractions::{chardev::Ioctl, rcu::RcuBox, task},
    ioctl::read_user,
    qos::{Class, Owner, Tenant, DEFAULT_LEVEL},
};
use kernel::{ioctl::_IOW, prelude::*, sync::rcu, uaccess::UserSlice};

pub(crate) const SET_VOLUMES: u32 = _IOW::<UserTable>(b'N' as u32, 0xc1);

const MOST_EXTENTS: u32 = 65_536;

#[repr(C)]
#[derive(FromBytes)]
struct UserTable {
    address: u64,
    count: u32,
    zero: u32,
}

#[repr(C)]
#[derive(FromBytes)]
struct UserExtent {
    first_sector: u64,
    sectors: u64,
    volume: u32,
    class: u32,
}

struct Extent {
    start: u64,
    end: u64,
    tenant: Tenant,
}

impl Extent {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let user = UserExtent::read_from_bytes(bytes).ok()?;
        let class = *Class::ALL.get(user.class as usize)?;
        let extent = Self {
            start: user.first_sector,
            end: user.first_sector.checked_add(user.sectors)?,
            tenant: Tenant::new(class, DEFAULT_LEVEL, Owner::Volume(user.volume)),
        };
        (user.sectors != 0).then_some(extent)
    }
}

/// The extents of one disk, in ascending order.
pub(crate) struct Volumes(RcuBox<KVVec<Extent>>);

impl Volumes {
    pub(crate) fn new() -> Self {
        Self(RcuBox::empty())
    }

    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn count(&self) -> usize {
        self.0.read(&rcu::read_lock()).map_or(0, |list| list.len())
    }

    #[inline(never)]
    pub(crate) fn tenant_at(&self, sector: u64) -> Option<Tenant> {
        let rcu = rcu::read_lock();
        let extents = self.0.read(&rcu)?;
        let extent = extents.get(extents.partition_point(|extent| extent.end <= sector))?;
        (extent.start <= sector).then_some(extent.tenant)
    }

    /// Replaces all extents, or none.
    pub(crate) fn set(&self, ioctl: Ioctl) -> Result {
        task::is_admin().then_some(()).ok_or(EACCES)?;
        let table: UserTable = read_user(ioctl, size_of::<UserTable>())?;
        if ioctl.on_partition || table.count > MOST_EXTENTS || table.zero != 0 {
            return Err(EINVAL);
        }
        let count = table.count as usize;
        let mut bytes = [0; size_of::<UserExtent>()];
        let mut reader =
            UserSlice::new(task::user_pointer(table.address), count * bytes.len()).reader();
        let mut extents = KVVec::<Extent>::with_capacity(count, GFP_KERNEL)?;
        for _ in 0..count {
            reader.read_slice(&mut bytes)?;
            let free_from = extents.last().map_or(0, |last| last.end);
            let extent = Extent::parse(&bytes).filter(|extent| extent.start >= free_from);
            extents.push_within_capacity(extent.ok_or(EINVAL)?)?;
        }
        let extents = (count != 0).then(|| KBox::new(extents, GFP_KERNEL));
        self.0.replace(extents.transpose()?);
        Ok(())
    }
}
