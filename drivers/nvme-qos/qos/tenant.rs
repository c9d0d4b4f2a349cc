// SPDX-License-Identifier: GPL-2.0

//! Who a request is charged to.

use super::class::{Class, DEFAULT_LEVEL, LEVELS};

/// On whose behalf a request is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    /// A process, by thread group id.
    Process(u32),
    /// A cgroup, by id, for I/O that the kernel issues.
    Cgroup(u64),
    /// A volume, by the number that its extents were given, whoever uses it.
    Volume(u32),
}

/// An owner at one class and level. Tenants of a class share it by level.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tenant(u64);

impl Tenant {
    const LEVEL_SHIFT: u32 = 2;
    /// The bits of the class and the level.
    pub(super) const PRIORITY: u32 = (1 << 5) - 1;
    const CGROUP: u64 = 1 << 5;
    const ID_SHIFT: u32 = 6;
    /// Above the id of a process.
    const VOLUME: u64 = 1 << (Self::ID_SHIFT + u32::BITS);
    /// Cgroup ids count up from 1, so their top byte is free. It leaves `Bypass` two bits.
    const ID_MASK: u64 = u64::MAX >> 8;

    /// Names a tenant. `level` is 0 (largest share) to 7.
    #[inline]
    pub fn new(class: Class, level: u8, owner: Owner) -> Self {
        let owner = match owner {
            Owner::Process(id) => u64::from(id) << Self::ID_SHIFT,
            Owner::Volume(id) => (u64::from(id) << Self::ID_SHIFT) | Self::VOLUME,
            Owner::Cgroup(id) => ((id & Self::ID_MASK) << Self::ID_SHIFT) | Self::CGROUP,
        };
        Self(owner | (u64::from(level.min(LEVELS - 1)) << Self::LEVEL_SHIFT) | class as u64)
    }

    /// The tenant's class.
    #[inline]
    pub fn class(self) -> Class {
        Class::from_low_bits(self.0 as usize)
    }

    /// Who it is.
    #[inline]
    pub fn owner(self) -> Owner {
        match self.0 & Self::CGROUP {
            0 if self.0 & Self::VOLUME != 0 => Owner::Volume((self.0 >> Self::ID_SHIFT) as u32),
            0 => Owner::Process((self.0 >> Self::ID_SHIFT) as u32),
            _ => Owner::Cgroup(self.0 >> Self::ID_SHIFT),
        }
    }

    /// 0 (largest share) to 7.
    #[inline]
    pub fn level(self) -> u8 {
        (self.0 >> Self::LEVEL_SHIFT) as u8 % LEVELS
    }

    /// Whether it has the class and the level of a process that nobody has given any.
    #[inline]
    pub fn has_default_priority(self) -> bool {
        self.class() == Class::Medium && self.level() == DEFAULT_LEVEL
    }

    /// The same owner with the class and the level of `other`, unless it has its own.
    #[inline]
    pub fn or_priority_of(self, other: Self) -> Self {
        match self.has_default_priority() {
            true => Self::new(other.class(), other.level(), self.owner()),
            false => self,
        }
    }

    /// The packed form, whose top two bits are clear.
    #[inline]
    pub fn bits(self) -> u64 {
        self.0
    }

    /// A number below `range`, spread evenly over tenants.
    #[inline]
    pub(super) fn hash(self, range: usize) -> usize {
        let mixed = self.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> u32::BITS;
        (mixed.wrapping_mul(range as u64) >> u32::BITS) as usize
    }

    /// The inverse of [`Self::bits`].
    pub const fn from_bits(bits: u64) -> Self {
        Self(bits)
    }
}
