// SPDX-License-Identifier: GPL-2.0

//! What the scheduler's lock would cost CPUs that share it.

use std::{fs::File, os::unix::fs::FileExt, time::Instant};

const LINE: usize = 64;

/// Lines written when a command goes to another CPU's queue: its lock, two of its books, a slot, an
/// entry of its ring, and the request.
const REMOTE_LINES: u64 = 6;

/// Lines written when another CPU's desk is audited: its lock and a flag.
const AUDIT_LINES: u64 = 2;

/// The seats take long to compare, so no more holds than this are sampled.
const SAMPLES: u64 = 512;

/// What to find out about each hold besides that it happened. Each spoils the other.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Gauge {
    /// Nothing.
    #[default]
    Off,
    /// How long the host takes over it.
    Time,
    /// How many cache lines it changes.
    Lines,
}

/// The use of the lock over one stretch of a run.
#[derive(Clone, Copy, Debug, Default)]
pub struct LockUse {
    /// How often it was taken.
    pub holds: u64,
    /// For how long, by the host's clock, under [`Gauge::Time`].
    pub held_ns: u64,
    remote_commands: u64,
    pub(crate) audited_desks: u64,
    samples: u64,
    sampled_lines: u64,
}

impl LockUse {
    /// The writes to cache lines that other CPUs use too, under [`Gauge::Lines`]. Each hold counts
    /// the lock's own line, and each line of the scheduler and its seats that it changes.
    pub fn shared_writes(&self) -> f64 {
        let per_hold = 1.0 + self.sampled_lines as f64 / self.samples.max(1) as f64;
        let remote = self.remote_commands * REMOTE_LINES + self.audited_desks * AUDIT_LINES;
        self.holds as f64 * per_hold + remote as f64
    }
}

/// The state at the start of a hold.
pub(crate) enum Hold {
    Counted,
    Since(Instant),
    Before([Vec<u8>; 2]),
}

/// A range of this process's memory.
#[derive(Clone, Copy)]
struct Memory {
    address: usize,
    bytes: usize,
}

impl Memory {
    fn of<T: ?Sized>(value: &T) -> Self {
        Self {
            address: std::ptr::from_ref(value).cast::<u8>().expose_provenance(),
            bytes: size_of_val(value),
        }
    }

    /// Through the kernel, since a program may not read its own padding.
    fn copy(self) -> Vec<u8> {
        let mut copy = vec![0; self.bytes];
        File::open("/proc/self/mem")
            .and_then(|memory| memory.read_exact_at(&mut copy, self.address as u64))
            .expect("this process's own memory");
        copy
    }
}

pub(crate) struct Lock {
    pub(crate) gauge: Gauge,
    pub(crate) usage: LockUse,
    seats: Memory,
}

impl Lock {
    /// `seats` must stay where they are.
    pub(crate) fn guarding<T>(seats: &[T]) -> Self {
        Self {
            gauge: Gauge::Off,
            usage: LockUse::default(),
            seats: Memory::of(seats),
        }
    }

    fn snapshot<T>(&self, scheduler: &T) -> [Vec<u8>; 2] {
        [Memory::of(scheduler), self.seats].map(Memory::copy)
    }

    pub(crate) fn take<T>(&mut self, scheduler: &T) -> Hold {
        self.usage.holds += 1;
        match self.gauge {
            Gauge::Time => Hold::Since(Instant::now()),
            Gauge::Lines if self.usage.samples < SAMPLES => Hold::Before(self.snapshot(scheduler)),
            _ => Hold::Counted,
        }
    }

    /// Ends a hold that released `remote_commands` for other CPUs.
    pub(crate) fn release<T>(&mut self, hold: Hold, scheduler: &T, remote_commands: u64) {
        self.usage.remote_commands += remote_commands;
        match hold {
            Hold::Counted => {}
            Hold::Since(start) => self.usage.held_ns += start.elapsed().as_nanos() as u64,
            Hold::Before(before) => {
                for (old, new) in before.iter().zip(self.snapshot(scheduler)) {
                    let lines = old.chunks(LINE).zip(new.chunks(LINE));
                    self.usage.sampled_lines += lines.filter(|(a, b)| a != b).count() as u64;
                }
                self.usage.samples += 1;
            }
        }
    }
}
