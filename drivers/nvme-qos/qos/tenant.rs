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

/// A cgroup, by the low 31 bits of its id. No two that exist at once have the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CgroupId(u32);

impl CgroupId {
    /// The root of the tree.
    pub const ROOT: Self = Self(1);

    /// From the kernel's id. 0, for no cgroup, is the root.
    #[inline]
    pub fn new(id: u64) -> Self {
        Self((id as u32 & (u32::MAX >> 1)).max(1))
    }

    /// The number.
    pub fn get(self) -> u32 {
        self.0
    }
}

/// An owner at one class and level, in one cgroup. Tenants of a class share a cgroup by level.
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
    /// It is a process outside the root cgroup. Its id has only the bits that Linux uses, and the
    /// cgroup's follows.
    const NESTED: u64 = 1 << 61;
    const PID_BITS: u32 = 22;
    const CGROUP_SHIFT: u32 = Self::ID_SHIFT + Self::PID_BITS;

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

    /// The same process in `cgroup`. Any other owner stays where it is.
    #[inline]
    pub fn within(self, cgroup: CgroupId) -> Self {
        let plain = self.without_cgroup();
        if cgroup == CgroupId::ROOT || plain.0 & Self::CGROUP | (plain.0 >> Self::CGROUP_SHIFT) != 0
        {
            return plain;
        }
        Self(plain.0 | (u64::from(cgroup.0) << Self::CGROUP_SHIFT) | Self::NESTED)
    }

    #[inline]
    fn is_nested(self) -> bool {
        self.0 & (Self::NESTED | Self::CGROUP) == Self::NESTED
    }

    /// The form in which a tenant leaves the kernel: a process's does not tell its cgroup.
    #[inline]
    pub fn without_cgroup(self) -> Self {
        match self.is_nested() {
            true => Self(self.0 & ((1 << Self::CGROUP_SHIFT) - 1)),
            false => self,
        }
    }

    /// The cgroup that it is charged to. A volume is in the root.
    #[inline]
    pub fn cgroup(self) -> CgroupId {
        match (self.is_nested(), self.0 & Self::CGROUP) {
            (true, _) => CgroupId::new(self.0 >> Self::CGROUP_SHIFT),
            (false, 0) => CgroupId::ROOT,
            (false, _) => CgroupId::new(self.0 >> Self::ID_SHIFT),
        }
    }

    /// Stands for those of its class and its cgroup that have no group or no flow of their own. It
    /// is process 0. The root has none, as the classes' common groups are its.
    #[inline]
    pub fn common(self) -> Option<Self> {
        let common = Self::new(self.class(), DEFAULT_LEVEL, Owner::Process(0));
        Some(common.within(self.cgroup())).filter(|common| common.is_nested())
    }

    pub(super) fn is_common(self) -> bool {
        self.common() == Some(self)
    }

    /// The tenant's class.
    #[inline]
    pub fn class(self) -> Class {
        Class::from_low_bits(self.0 as usize)
    }

    /// Who it is.
    #[inline]
    pub fn owner(self) -> Owner {
        let bits = self.without_cgroup().0;
        match bits & Self::CGROUP {
            0 if bits & Self::VOLUME != 0 => Owner::Volume((bits >> Self::ID_SHIFT) as u32),
            0 => Owner::Process((bits >> Self::ID_SHIFT) as u32),
            _ => Owner::Cgroup(bits >> Self::ID_SHIFT),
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

    /// The same owner with the class and the level of `other`, unless it has its own that is no
    /// higher.
    #[inline]
    pub fn or_priority_of(self, other: Self) -> Self {
        let mask = u64::from(Self::PRIORITY);
        match self.has_default_priority() || other.class() > self.class() {
            true => Self(self.0 & !mask | other.0 & mask),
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
