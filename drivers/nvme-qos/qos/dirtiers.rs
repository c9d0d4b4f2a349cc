// SPDX-License-Identifier: GPL-2.0

//! The priority of the process that last dirtied a file.

use super::{io::Platform, tenant::Tenant};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// A file's hash chooses one of so many entries, and takes that over from any other file.
const INDEX_BITS: u32 = 15;

/// A table without a lock. An entry is a priority below more bits of the file's hash, or 0.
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
        Some((entry, tag & !Tenant::PRIORITY))
    }

    /// Notes that `dirtier` has dirtied `file`.
    pub fn note(&self, file: usize, dirtier: Tenant) {
        if let Some((entry, tag)) = self.entry(file) {
            let value = tag | dirtier.bits() as u32 & Tenant::PRIORITY;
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

    /// A tenant with the class and the level of the last dirtier of `file`.
    pub fn get(&self, file: usize) -> Option<Tenant> {
        let (entry, tag) = self.entry(file)?;
        let value = entry.load(Relaxed);
        (value & !Tenant::PRIORITY == tag)
            .then(|| Tenant::from_bits((value & Tenant::PRIORITY).into()))
    }
}
