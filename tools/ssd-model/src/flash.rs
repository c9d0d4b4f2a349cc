// SPDX-License-Identifier: GPL-2.0

//! Channels, dies and planes, and how long each operation occupies them.
//!
//! Planes are numbered so that neighbours differ first in channel and then in die.

use crate::channel::Channel;
use crate::profile::{GcBlocking, Profile, Registers};

/// A page as far as timing cares: its plane, and its position in its block.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub(crate) plane: usize,
    pub(crate) page_in_block: u32,
}

impl Place {
    /// Index into the per-level times. A block starts `LLLLLLuLLu` and then repeats `LLuu`.
    fn level(self) -> usize {
        usize::from(match self.page_in_block {
            6 | 9 => true,
            0..10 => false,
            page => (page - 10) % 4 >= 2,
        })
    }
}

/// What does one operation at a time: a plane, or a die whose planes are not independent.
struct Array {
    /// For a lower and an upper page.
    read_ns: [u64; 2],
    program_ns: [u64; 2],
    erase_ns: u64,
    channel: usize,
    free_at: u64,
    cache_register_free_at: u64,
    /// All the time booked so far, including what lies ahead.
    booked_ns: u64,
}

impl Array {
    fn occupy(&mut self, from: u64, until: u64) {
        self.booked_ns += until.saturating_sub(from.max(self.free_at));
        self.free_at = self.free_at.max(until);
    }
}

/// What the flash has done.
#[derive(Clone, Copy, Default)]
pub(crate) struct Wear {
    pub(crate) pages_programmed: u64,
    pub(crate) pages_moved: u64,
    pub(crate) blocks_erased: u64,
}

pub(crate) struct Flash {
    arrays: Vec<Array>,
    channels: Vec<Channel>,
    arrays_per_die: u64,
    transfer_ns: u64,
    registers: Registers,
    gc_blocking: GcBlocking,
    previous: u64,
    now: u64,
    pub(crate) wear: Wear,
}

impl Flash {
    pub(crate) fn new(profile: &Profile) -> Self {
        let flash = &profile.flash;
        let mut random = fastrand::Rng::with_seed(profile.seed);
        let slowness: Vec<f64> = (0..flash.dies())
            .map(|_| 1.0 + flash.variability * (2.0 * random.f64() - 1.0))
            .collect();
        let arrays_per_die = match flash.independent_planes {
            true => flash.planes_per_die,
            false => 1,
        };
        let arrays = (0..(flash.dies() * arrays_per_die) as usize).map(|index| {
            let factor = slowness[index % slowness.len()];
            let time = |ns| (profile.scaled(ns) as f64 * factor).round() as u64;
            let levels = |lower, upper: u64| [time(lower), time(upper.max(lower))];
            Array {
                read_ns: levels(flash.read_ns, flash.upper_read_ns),
                program_ns: levels(flash.program_ns, flash.upper_program_ns),
                erase_ns: time(flash.erase_ns),
                channel: index % flash.channels as usize,
                free_at: 0,
                cache_register_free_at: 0,
                booked_ns: 0,
            }
        });
        let transfer_ns = profile.scaled(flash.transfer_ns);
        Self {
            arrays: arrays.collect(),
            channels: vec![Channel::new(transfer_ns); flash.channels as usize],
            arrays_per_die: arrays_per_die.into(),
            transfer_ns,
            registers: flash.registers,
            gc_blocking: profile.ftl.gc_blocking,
            previous: 0,
            now: 0,
            wear: Wear::default(),
        }
    }

    /// Moves the clock, never backwards. The write buffer may still start work since the last move.
    pub(crate) fn advance(&mut self, now: u64) -> u64 {
        self.previous = self.now;
        self.now = self.now.max(now);
        self.now
    }

    fn array_of(&self, plane: usize) -> usize {
        plane % self.arrays.len()
    }

    pub(crate) fn free_at(&self, plane: usize) -> u64 {
        self.arrays[self.array_of(plane)].free_at
    }

    /// Reads a page no earlier than `at`; returns when it has reached the controller.
    pub(crate) fn read(&mut self, at: u64, place: Place) -> u64 {
        let index = self.array_of(place.plane);
        let array = &mut self.arrays[index];
        let sensed = at.max(array.free_at) + array.read_ns[place.level()];
        let in_register = sensed.max(array.cache_register_free_at);
        let done = self.channels[array.channel].transfer(self.previous, in_register);
        array.cache_register_free_at = done;
        let released = match self.registers {
            Registers::Single => done,
            Registers::Double => in_register,
        };
        array.occupy(at.min(self.now), released);
        done
    }

    /// Programs a page no earlier than `at`; returns when it is safe.
    pub(crate) fn program(&mut self, at: u64, place: Place) -> u64 {
        let index = self.array_of(place.plane);
        let array = &mut self.arrays[index];
        let register_free = match self.registers {
            Registers::Single => array.free_at,
            Registers::Double => array.cache_register_free_at,
        };
        let loaded = self.channels[array.channel].transfer(self.previous, at.max(register_free));
        let start = loaded.max(array.free_at);
        let done = start + array.program_ns[place.level()];
        array.cache_register_free_at = start;
        array.occupy(at.min(self.now), done);
        self.wear.pages_programmed += 1;
        done
    }

    /// Erases one block of `plane`; returns when it is done.
    pub(crate) fn erase(&mut self, at: u64, plane: usize) -> u64 {
        let index = self.array_of(plane);
        let array = &mut self.arrays[index];
        let done = at.max(array.free_at) + array.erase_ns;
        array.occupy(at.min(self.now), done);
        self.wear.blocks_erased += 1;
        done
    }

    /// Moves `pages` live pages to the start of an empty block of `plane` and erases the block
    /// that they left, holding up as much of the drive as the profile says.
    pub(crate) fn collect(&mut self, at: u64, plane: usize, pages: u32) {
        let index = self.array_of(plane);
        let array = &self.arrays[index];
        let (transfers, first, stride) = match self.gc_blocking {
            // Copy-back: the data never leaves the plane.
            GcBlocking::Plane => (0, index, self.arrays.len()),
            GcBlocking::Channel => (2, array.channel, self.channels.len()),
            GcBlocking::Controller => (2, 0, 1),
        };
        let moving: u64 = (0..pages)
            .map(|page_in_block| {
                let level = Place {
                    plane,
                    page_in_block,
                }
                .level();
                array.read_ns[level] + transfers * self.transfer_ns + array.program_ns[level]
            })
            .sum();
        let done = at.max(array.free_at) + moving + array.erase_ns;
        for blocked in self.arrays[first..].iter_mut().step_by(stride) {
            blocked.occupy(at.min(self.now), done);
        }
        self.wear.pages_moved += u64::from(pages);
        self.wear.blocks_erased += 1;
    }

    /// Die time used up to now. What is booked ahead runs without a gap from now on.
    pub(crate) fn die_busy_ns(&self) -> u64 {
        let used = |array: &Array| array.booked_ns - array.free_at.saturating_sub(self.now);
        let total: u128 = self.arrays.iter().map(|a| u128::from(used(a))).sum();
        (total / u128::from(self.arrays_per_die)) as u64
    }
}
