// SPDX-License-Identifier: GPL-2.0

//! The priority of the process that last dirtied a file.

use super::{io::Platform, tenant::Tenant};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// A file's hash chooses one of so many entries, and takes that over from any other file.
const INDEX_BITS: u32 = 15;

/// An entry is a priority and this bit, below more bits of the file's hash; or 0.
const UNPAID: u32 = Tenant::PRIORITY + 1;
const VALUE: u32 = Tenant::PRIORITY | UNPAID;

/// What is known of a file's last dirtier.
#[derive(Clone, Copy, Debug)]
pub struct Dirtier {
    /// Has its class and its level.
    pub priority: Tenant,
    /// It had a cap and could not be made to wait, so its writeback has to.
    pub is_unpaid: bool,
}

/// A table without a lock.
pub struct Dirtiers<P: Platform>(P::Table<AtomicU32>);

impl<P: Platform> Dirtiers<P> {
    /// An empty table.
    pub fn new() -> Option<Self> {
        P::table(1 << INDEX_BITS).map(Self)
    }

    /// The entry for `file`, and the tag that says that it is that file's.
    fn entry(&self, file: usize) -> Option<(&AtomicU32, u32)> {
        // Files lie at a fixed stride, and one round leaves some strides in clusters.
        let mix = |bits: u64| (bits ^ (bits >> 29)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let hash = mix(mix(file as u64));
        let tag = (hash >> (u32::BITS - INDEX_BITS)) as u32 | (1 << 31);
        let entry = self.0.get((hash >> (u64::BITS - INDEX_BITS)) as usize)?;
        Some((entry, tag & !VALUE))
    }

    /// Notes that `dirtier` has dirtied `file`.
    pub fn note(&self, file: usize, dirtier: Dirtier) {
        if let Some((entry, tag)) = self.entry(file) {
            let unpaid = if dirtier.is_unpaid { UNPAID } else { 0 };
            let value = tag | unpaid | (dirtier.priority.bits() as u32 & Tenant::PRIORITY);
            if entry.load(Relaxed) != value {
                entry.store(value, Relaxed);
            }
        }
    }

    /// Drops what is known of `file`.
    pub fn forget(&self, file: usize) {
        if let Some((entry, _)) = self.get(file).and(self.entry(file)) {
            entry.store(0, Relaxed);
        }
    }

    /// The last dirtier of `file`.
    pub fn get(&self, file: usize) -> Option<Dirtier> {
        let (entry, tag) = self.entry(file)?;
        let value = entry.load(Relaxed);
        (value & !VALUE == tag).then(|| Dirtier {
            priority: Tenant::from_bits((value & Tenant::PRIORITY).into()),
            is_unpaid: value & UNPAID != 0,
        })
    }
}
