// SPDX-License-Identifier: GPL-2.0

//! What the scheduler's shared state would cost CPUs that share it.

use std::{cell::RefCell, fs::File, os::unix::fs::FileExt, time::Instant};

const LINE: usize = 64;

/// Lines written when a CPU runs another's queue: its lock, two of its counters and a flow.
const REMOTE_LINES: u64 = 4;

/// The groups take long to compare, so only one batch in so many is sampled, and no more than that.
const STRIDE: u64 = 7;
const SAMPLES: u64 = 2048;

/// What to find out about each batch of submissions or completions. Each spoils the other.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Gauge {
    /// Nothing.
    #[default]
    Off,
    /// How long the host takes over it.
    Time,
    /// How many shared cache lines it changes.
    Lines,
}

/// The use of what all CPUs share over one stretch of a run.
#[derive(Clone, Copy, Debug, Default)]
pub struct LockUse {
    /// How often the planner's lock was taken, which is the only one that all CPUs take.
    pub holds: u64,
    /// For how long that or a queue's lock was held, by the host's clock, under [`Gauge::Time`].
    pub held_ns: u64,
    /// How often any lock has gone to another CPU, under [`Sim::on_queues`](crate::Sim::on_queues).
    pub moves: u64,
    /// For how long CPUs have then waited for locks, in all.
    pub waited_ns: u64,
    pub(crate) remote_runs: u64,
    batches: u64,
    samples: u64,
    sampled_lines: u64,
}

impl LockUse {
    /// The writes to cache lines that other CPUs use too, under [`Gauge::Lines`].
    pub fn shared_writes(&self) -> f64 {
        let each = self.sampled_lines as f64 / self.samples.max(1) as f64;
        self.batches as f64 * each + (self.holds + self.remote_runs * REMOTE_LINES) as f64
    }
}

/// The state at the start of a batch.
pub(crate) enum Start {
    Counted,
    Since(Instant),
    Before(Vec<Vec<u8>>),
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

thread_local! {
    /// The shared tables of the scheduler that is being created.
    static TABLES: RefCell<Vec<Memory>> = const { RefCell::new(Vec::new()) };
}

/// Notes a new table of the scheduler's. Those that CPUs share are the caps, and those that give
/// each entry lines of its own.
pub(crate) fn note_table<T>(table: &[T]) {
    if align_of::<T>() >= LINE || std::any::type_name::<T>().ends_with("::Limit") {
        TABLES.with_borrow_mut(|tables| tables.push(Memory::of(table)));
    }
}

pub(crate) struct Lock {
    pub(crate) gauge: Gauge,
    pub(crate) usage: LockUse,
    shared: Vec<Memory>,
}

impl Lock {
    /// The `scheduler` has just been created, and must stay where it is.
    pub(crate) fn watching<T>(scheduler: &T) -> Self {
        let mut shared = TABLES.take();
        shared.push(Memory::of(scheduler));
        Self {
            gauge: Gauge::Off,
            usage: LockUse::default(),
            shared,
        }
    }

    fn snapshot(&self) -> Vec<Vec<u8>> {
        self.shared.iter().map(|memory| memory.copy()).collect()
    }

    pub(crate) fn begin(&mut self) -> Start {
        self.usage.batches += 1;
        let is_sampled = self.usage.samples < SAMPLES && self.usage.batches % STRIDE == 0;
        match self.gauge {
            Gauge::Time => Start::Since(Instant::now()),
            Gauge::Lines if is_sampled => Start::Before(self.snapshot()),
            _ => Start::Counted,
        }
    }

    pub(crate) fn end(&mut self, start: Start) {
        match start {
            Start::Counted => {}
            Start::Since(start) => self.usage.held_ns += start.elapsed().as_nanos() as u64,
            Start::Before(before) => {
                for (old, new) in before.iter().zip(self.snapshot()) {
                    let lines = old.chunks(LINE).zip(new.chunks(LINE));
                    self.usage.sampled_lines += lines.filter(|(a, b)| a != b).count() as u64;
                }
                self.usage.samples += 1;
            }
        }
    }
}
