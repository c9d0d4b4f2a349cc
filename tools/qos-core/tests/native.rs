// SPDX-License-Identifier: GPL-2.0

//! What only the driver's own interface shows: positions on the drive, and the size of the state.

use qos_core::qos::*;
use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
};

/// A database's largest page.
const PAGE: u32 = 16 << 10;

thread_local! {
    static ALLOCATED: Cell<usize> = const { Cell::new(0) };
}

#[derive(Default)]
struct List(VecDeque<Io>);

impl Fifo for List {
    type Request = Io;
    type Part = ();

    fn io(request: &Io) -> Io {
        *request
    }
    fn push(&mut self, request: Io) {
        self.0.push_back(request);
    }
    fn front(&self) -> Option<Io> {
        self.0.front().copied()
    }
    fn share_front(&mut self) -> Option<()> {
        self.0.front().map(|_| ())
    }
    fn pop(&mut self) -> Option<()> {
        self.0.pop_front().map(|_| ())
    }
}

struct Counted;

impl Platform for Counted {
    type Fifo = List;
    type Table<T> = Box<[T]>;
    type Boxed<T> = Box<T>;

    fn boxed<T: Default>() -> Option<Box<T>> {
        ALLOCATED.set(ALLOCATED.get() + size_of::<T>());
        Some(Box::default())
    }
    fn table<T: Default>(length: usize) -> Option<Box<[T]>> {
        ALLOCATED.set(ALLOCATED.get() + length * size_of::<T>());
        Some((0..length).map(|_| T::default()).collect())
    }
}

/// A host whose time stands still, and whose queue is run by hand.
struct Still(RefCell<Planner<Counted>>);

impl Host<Counted> for Still {
    fn now(&self) -> u64 {
        0
    }
    fn with_planner<R>(&self, action: impl FnOnce(&mut Planner<Counted>) -> R) -> R {
        action(&mut self.0.borrow_mut())
    }
    fn with_queue(&self, _index: usize, _action: impl FnOnce(&mut Queue<Counted>)) {}
    fn run_queue(&self, _index: usize) -> Sequel {
        Sequel::default()
    }
    fn set_timer(&self, _when: u64) {}
}

/// The lengths of the commands for one write, under the narrowest window.
fn slices(start: u32, bytes: u32) -> Vec<u32> {
    let scheduler = Scheduler::<Counted>::new(1).unwrap();
    let host = Still(scheduler.new_planner().unwrap().into());
    let settings = Settings {
        window_kb: Some(4),
        ..Settings::default()
    };
    scheduler.configure(&host, settings);
    let queue = &mut Queue::new(0).unwrap();
    let io = Io {
        op: Op::Write,
        start,
        bytes,
        granule: 512,
        ..Io::default()
    };
    let flow = scheduler.flow_for(queue, io.tenant, false);
    scheduler.submit(queue, 0, flow, io);
    let next = || {
        let grant = scheduler.release(queue, 0)?;
        scheduler.complete(queue, 0, &grant.ticket, true);
        Some(grant.bytes)
    };
    std::iter::from_fn(next).collect()
}

#[test]
fn a_write_is_cut_only_between_pages_of_the_drive() {
    for start in [0, 512, 4096, PAGE - 512, PAGE, 4096u32.wrapping_neg()] {
        for bytes in [512, 8192, PAGE] {
            assert_eq!(slices(start, bytes), [bytes]);
        }
        for bytes in [PAGE + 512, 2 * PAGE, 4 * PAGE + 4096] {
            let slices = slices(start, bytes);
            assert_eq!(slices.iter().sum::<u32>(), bytes);
            // The first is short if the write starts inside a page.
            assert_eq!(slices[0], PAGE - start % PAGE);
            assert!(slices[1..slices.len() - 1]
                .iter()
                .all(|&slice| slice == PAGE));
        }
    }
}

#[test]
fn the_state_suits_a_kernel() {
    assert!(size_of::<Ticket>() <= 24);
    let on_stack = [
        size_of::<Scheduler<Counted>>(),
        size_of::<Planner<Counted>>(),
        size_of::<Queue<Counted>>(),
    ];
    assert!(on_stack.iter().all(|&size| size <= 2048), "{on_stack:?}");

    ALLOCATED.set(0);
    Scheduler::<Counted>::new(1).unwrap().new_planner().unwrap();
    let for_drive = ALLOCATED.take();
    Queue::<Counted>::new(0).unwrap();
    let for_queue = ALLOCATED.take();
    assert!(for_drive <= 512 << 10, "{for_drive}");
    assert!(for_queue <= 64 << 10, "{for_queue}");
}

#[test]
fn what_others_wait_for_is_not_parked_behind_a_flood() {
    const TAGS: u32 = 1024;
    let scheduler = Scheduler::<Counted>::new(1).unwrap();
    let queue = &mut Queue::new(0).unwrap();
    let tenant = Io::default().tenant;
    let flow = scheduler.flow_for(queue, tenant, false);
    let mut flood = |urgency| {
        let mut taken = 0;
        while taken < TAGS && !queue.should_park(flow, TAGS, urgency) {
            let io = Io {
                urgency,
                ..Io::default()
            };
            scheduler.submit(queue, 0, flow, io);
            taken += 1;
        }
        queue.park(flow, tenant);
        taken
    };
    assert_eq!(flood(Urgency::Normal), TAGS / 2 + 1);
    assert_eq!(flood(Urgency::Prompt), TAGS / 16 + 1);
    assert_eq!(flood(Urgency::Commit), TAGS);
}
