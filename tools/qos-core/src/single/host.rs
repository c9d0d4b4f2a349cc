// SPDX-License-Identifier: GPL-2.0

//! What the core needs of a program with one queue.

use super::request::{Fifo, List, Part};
use crate::qos::{Grant, Host, Planner, Platform, Queue, Scheduler, Sequel};
use alloc::{boxed::Box, collections::VecDeque};
use core::{
    cell::{Cell, RefCell},
    marker::PhantomData,
};

pub(super) struct Heap<Q>(PhantomData<Q>);

impl<Q: Fifo> Platform for Heap<Q> {
    type Fifo = List<Q>;
    type Table<T> = Box<[T]>;
    type Boxed<T> = Box<T>;

    fn boxed<T: Default>() -> Option<Box<T>> {
        Some(Box::default())
    }

    fn table<T: Default>(length: usize) -> Option<Box<[T]>> {
        Some((0..length).map(|_| T::default()).collect())
    }
}

pub(super) struct Single<Q: Fifo> {
    pub(super) core: Box<Scheduler<Heap<Q>>>,
    pub(super) planner: Box<Planner<Heap<Q>>>,
    pub(super) queue: Box<Queue<Heap<Q>>>,
    /// What the core has released, and the program has not yet taken.
    pub(super) granted: VecDeque<Grant<Part<Q>>>,
    pub(super) timer: Option<u64>,
    pub(super) now: u64,
}

/// A [`Single`] during a call to the core. Cells of its own would keep it from being `Sync`.
pub(super) struct Borrowed<'a, Q: Fifo> {
    core: &'a Scheduler<Heap<Q>>,
    planner: RefCell<&'a mut Planner<Heap<Q>>>,
    queue: RefCell<&'a mut Queue<Heap<Q>>>,
    granted: RefCell<&'a mut VecDeque<Grant<Part<Q>>>>,
    timer: &'a Cell<Option<u64>>,
    now: u64,
}

impl<Q: Fifo> Single<Q> {
    pub(super) fn new() -> Self {
        let core = Scheduler::new(1).expect("memory");
        let (planner, queue) = core.new_planner().zip(Queue::new(0)).expect("memory");
        Self {
            core: Box::new(core),
            planner: Box::new(planner),
            queue: Box::new(queue),
            granted: VecDeque::new(),
            timer: None,
            now: 0,
        }
    }

    pub(super) fn call(&mut self, action: impl FnOnce(&Scheduler<Heap<Q>>, &Borrowed<Q>)) {
        let host = Borrowed {
            core: &self.core,
            planner: RefCell::new(&mut self.planner),
            queue: RefCell::new(&mut self.queue),
            granted: RefCell::new(&mut self.granted),
            timer: Cell::from_mut(&mut self.timer),
            now: self.now,
        };
        action(host.core, &host);
    }

    /// Takes all that is released by `now`.
    pub(super) fn run(&mut self, now: u64) {
        self.now = now;
        self.call(|core, host| {
            core.follow_up(host, host.run_queue(0));
            if host.timer.get().is_some_and(|when| when <= now) {
                host.timer.set(None);
                core.ring(host);
            }
        });
    }
}

impl<Q: Fifo> Host<Heap<Q>> for Borrowed<'_, Q> {
    fn now(&self) -> u64 {
        self.now
    }

    fn with_planner<R>(&self, action: impl FnOnce(&mut Planner<Heap<Q>>) -> R) -> R {
        action(&mut self.planner.borrow_mut())
    }

    fn with_queue(&self, _index: usize, action: impl FnOnce(&mut Queue<Heap<Q>>)) {
        action(&mut self.queue.borrow_mut());
    }

    fn run_queue(&self, _index: usize) -> Sequel {
        let queue = &mut self.queue.borrow_mut();
        let grants = core::iter::from_fn(|| self.core.release(queue, self.now));
        self.granted.borrow_mut().extend(grants);
        self.core.finish(queue)
    }

    fn set_timer(&self, when: u64) {
        self.timer.set(Some(when));
    }
}
