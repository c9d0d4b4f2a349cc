// SPDX-License-Identifier: GPL-2.0

//! The driver's lock-free protocols, in the orders that the memory model allows.

#[path = "../../../rust/block/parts.rs"]
mod parts;
#[path = "../../../drivers/nvme-qos/io/thread_pool.rs"]
mod thread_pool;

use loom::{
    cell::UnsafeCell,
    sync::{Arc, Mutex},
    thread,
};
use parts::Parts;
use thread_pool::{ThreadPool, Waker};

/// Without a bound this takes minutes.
fn explore(model: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(2);
    builder.check(model);
}

/// A request whose slices each write a cell, which whoever ends the request reads.
#[derive(Default)]
struct Request {
    parts: Parts,
    slices: [UnsafeCell<bool>; 3],
}

impl Request {
    fn end_slice(&self, slice: usize, outcome: u32) -> Option<u32> {
        // SAFETY: loom fails the test if an access to a cell races with another.
        self.slices[slice].with_mut(|done| unsafe { *done = true });
        let worst = self.parts.end(outcome)?;
        for slice in &self.slices {
            // SAFETY: As above.
            assert!(slice.with(|done| unsafe { *done }));
        }
        Some(worst)
    }
}

#[test]
fn a_sliced_request_ends_once_with_its_worst_outcome() {
    for outcomes in [[7, 0, 3], [0, 0, 0], [0, 3, 7]] {
        explore(move || {
            let request = Arc::new(Request::default());
            // The first slice may end before the second is cut.
            let others = [0, 1].map(|slice| {
                request.parts.add();
                let request = request.clone();
                thread::spawn(move || request.end_slice(slice, outcomes[slice]))
            });
            let own = request.end_slice(2, outcomes[2]);
            let others = others.map(|other| other.join().unwrap());
            let ends: Vec<_> = others.into_iter().chain([own]).flatten().collect();
            assert_eq!(ends, [outcomes.into_iter().max().unwrap()]);
            assert_eq!(request.parts.end(0), Some(0), "the tag's next request");
        });
    }
}

/// Stands in for the kernel's completion.
#[derive(Default)]
struct Event(Mutex<bool>);

impl Waker for Event {
    fn wake(&self) {
        *self.0.lock().unwrap() = true;
    }
}

struct Pollers {
    pool: ThreadPool,
    events: [Event; 2],
    /// Whether each queue has a command to reap.
    queues: [Mutex<bool>; 2],
}

impl Pollers {
    fn run_until_asleep(&self, thread: usize) {
        while std::mem::take(&mut *self.events[thread].0.lock().unwrap()) {
            for queue in self.pool.queues_of(thread) {
                if std::mem::take(&mut *self.queues[queue].lock().unwrap()) {
                    self.pool.wake_others(thread, &self.events);
                }
            }
            self.pool.note_sleeper(thread);
        }
    }
}

#[test]
fn no_command_is_left_behind_as_the_number_of_threads_changes() {
    for (before, after) in [(1, 2), (2, 1)] {
        explore(move || {
            let pollers = Arc::new(Pollers {
                pool: ThreadPool::new(0..2),
                events: Default::default(),
                queues: Default::default(),
            });
            pollers.pool.resize(before, &pollers.events);
            let resizer = pollers.clone();
            let resizer = thread::spawn(move || resizer.pool.resize(after, &resizer.events));
            let heir = pollers.clone();
            let heir = thread::spawn(move || heir.run_until_asleep(after - 1));

            *pollers.queues[1].lock().unwrap() = true;
            pollers.pool.wake_for(1, &pollers.events);

            resizer.join().unwrap();
            heir.join().unwrap();
            (0..2).for_each(|thread| pollers.run_until_asleep(thread));
            assert!(!*pollers.queues[1].lock().unwrap());
        });
    }
}

#[test]
fn a_thread_that_finds_work_wakes_the_other_active_ones() {
    explore(|| {
        let (pool, events) = (ThreadPool::new(4..7), <[Event; 3]>::default());
        let woken = || {
            events
                .each_ref()
                .map(|event| std::mem::take(&mut *event.0.lock().unwrap()))
        };
        pool.resize(2, &events);
        woken();
        pool.note_sleeper(2);
        pool.wake_others(0, &events);
        assert_eq!(woken(), [false; 3]);
        pool.note_sleeper(1);
        pool.wake_others(0, &events);
        assert_eq!(woken(), [false, true, false]);
        assert!(pool.queues_of(1).eq([5, 6, 4]));
        assert_eq!(pool.queues_of(2).count(), 0);
    });
}
