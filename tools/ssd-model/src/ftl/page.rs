// SPDX-License-Identifier: GPL-2.0

//! Page mapping with greedy garbage collection.
//!
//! Each plane fills one block at a time. When it opens its last empty block, it moves the live
//! pages of the block that has the fewest into it, and erases that block as its new spare.

use super::sparse_map::SparseMap;
use super::Ftl;
use crate::flash::{Flash, Place};
use crate::profile::{Placement, Profile};
use std::ops::Range;

/// Marks a flash page whose data was overwritten or trimmed.
const STALE: u64 = u64::MAX;

#[derive(Clone, Copy)]
struct Address {
    block: u32,
    plane: u16,
    page_in_block: u16,
}

impl From<Address> for Place {
    fn from(address: Address) -> Self {
        Self {
            plane: address.plane.into(),
            page_in_block: address.page_in_block.into(),
        }
    }
}

#[derive(Clone, Default)]
struct Block {
    /// The host's page in each flash page programmed so far.
    owners: Vec<u64>,
    live: u32,
}

#[derive(Clone, Default)]
struct Plane {
    /// Grows as blocks are first used, so that an empty drive takes no memory.
    blocks: Vec<Block>,
    open: usize,
    spare: Option<usize>,
    live: u64,
}

impl Plane {
    fn invalidate(&mut self, address: Address) {
        let block = &mut self.blocks[address.block as usize];
        block.owners[usize::from(address.page_in_block)] = STALE;
        block.live -= 1;
        self.live -= 1;
    }
}

pub(super) struct PageFtl {
    map: SparseMap<Address>,
    planes: Vec<Plane>,
    placement: Placement,
    cursor: usize,
    pages_per_block: usize,
    blocks_per_plane: usize,
    /// A plane takes no more live pages than this, so collection always frees one.
    live_limit: u64,
}

impl PageFtl {
    pub(super) fn new(profile: &Profile) -> Self {
        let planes = profile.flash.planes();
        let pages_per_block = u64::from(profile.flash.pages_per_block);
        let share = profile.pages().div_ceil(planes.into());
        let extra = ((share as f64 * profile.ftl.over_provisioning) as u64).max(2);
        let mut ftl = Self {
            map: SparseMap::new(),
            planes: vec![Plane::default(); planes as usize],
            placement: profile.ftl.placement,
            cursor: 0,
            pages_per_block: pages_per_block as usize,
            // The spare block never holds data, so it comes on top.
            blocks_per_plane: (share + extra).div_ceil(pages_per_block) as usize + 1,
            live_limit: share + extra / 2,
        };
        if profile.ftl.aged {
            ftl.age(profile.pages(), profile.seed);
        }
        ftl
    }

    /// Fills the drive and overwrites it at random until collection is in its steady state.
    fn age(&mut self, pages: u64, seed: u64) {
        let mut random = fastrand::Rng::with_seed(!seed);
        for page in 0..pages {
            self.remap(page);
        }
        let flash_pages = self.planes.len() * self.blocks_per_plane * self.pages_per_block;
        let mut programmed = 0;
        while programmed < 3 * flash_pages {
            let (_, moved) = self.remap(random.u64(..pages));
            programmed += 1 + moved.unwrap_or(0) as usize;
        }
    }

    /// Gives `page` a new place. Also returns how many pages were moved, if it took a collection.
    fn remap(&mut self, page: u64) -> (Address, Option<u32>) {
        let index = self.next_plane(page);
        self.cursor = (index + 1) % self.planes.len();
        if let Some(old) = self.map.get(page) {
            self.planes[usize::from(old.plane)].invalidate(old);
        }
        let plane = &mut self.planes[index];
        plane.live += 1;
        let open = plane.blocks.get(plane.open);
        let moved = match open.is_some_and(|block| block.owners.len() < self.pages_per_block) {
            true => None,
            false => self.open_block(index),
        };
        (self.append(index, page), moved)
    }

    fn open_block(&mut self, index: usize) -> Option<u32> {
        let plane = &mut self.planes[index];
        plane.open = plane.spare.take().unwrap_or_else(|| {
            plane.blocks.push(Block::default());
            plane.blocks.len() - 1
        });
        if plane.blocks.len() < self.blocks_per_plane {
            return None;
        }
        let victim = (0..plane.blocks.len())
            .filter(|&block| block != plane.open)
            .min_by_key(|&block| plane.blocks[block].live)?;
        plane.spare = Some(victim);
        let Block { owners, live } = std::mem::take(&mut plane.blocks[victim]);
        for page in owners.into_iter().filter(|&page| page != STALE) {
            self.append(index, page);
        }
        Some(live)
    }

    fn append(&mut self, index: usize, page: u64) -> Address {
        let plane = &mut self.planes[index];
        let block = &mut plane.blocks[plane.open];
        let address = Address {
            block: plane.open as u32,
            plane: index as u16,
            page_in_block: block.owners.len() as u16,
        };
        block.owners.push(page);
        block.live += 1;
        self.map.insert(page, address);
        address
    }

    /// Where `page` would be after one sequential write of the whole drive.
    fn home(&self, page: u64) -> Place {
        let planes = self.planes.len() as u64;
        Place {
            plane: (page % planes) as usize,
            page_in_block: (page / planes % self.pages_per_block as u64) as u32,
        }
    }
}

impl Ftl for PageFtl {
    fn locate(&self, page: u64) -> Place {
        self.map
            .get(page)
            .map_or_else(|| self.home(page), Place::from)
    }

    fn next_plane(&self, page: u64) -> usize {
        match self.placement {
            Placement::Striped => self.home(page).plane,
            // The limits add up to more than the capacity, so some plane has room.
            Placement::RoundRobin => (self.cursor..self.planes.len())
                .chain(0..self.cursor)
                .find(|&plane| self.planes[plane].live < self.live_limit)
                .unwrap_or(self.cursor),
        }
    }

    fn write(&mut self, flash: &mut Flash, at: u64, page: u64) -> u64 {
        let (address, moved) = self.remap(page);
        if let Some(pages) = moved {
            flash.collect(at, address.plane.into(), pages);
        }
        flash.program(at, address.into())
    }

    fn trim(&mut self, _flash: &mut Flash, at: u64, pages: Range<u64>) -> u64 {
        self.map.remove_range(pages, |address| {
            self.planes[usize::from(address.plane)].invalidate(address)
        });
        at
    }
}
