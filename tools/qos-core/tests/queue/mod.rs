// SPDX-License-Identifier: GPL-2.0

//! A scheduler of numbered requests. A part says whether it is the last of its request.

use qos_core::{Fifo, Io, Op, Scheduler, Seat, SEATS};
use std::collections::VecDeque;

pub type TestScheduler = Scheduler<Queue, Box<[Seat<Queue>]>>;

pub fn scheduler() -> TestScheduler {
    Scheduler::new((0..SEATS).map(|_| Seat::default()).collect())
}

#[derive(Default)]
pub struct Queue(VecDeque<(usize, Io)>);

impl Fifo for Queue {
    type Request = (usize, Io);
    type Part = (usize, bool);

    fn io((_, io): &(usize, Io)) -> Io {
        *io
    }
    fn can_park((_, io): &(usize, Io)) -> bool {
        io.op != Op::Flush
    }
    fn push(&mut self, request: (usize, Io)) {
        self.0.push_back(request);
    }
    fn front(&self) -> Option<Io> {
        Some(self.0.front()?.1)
    }
    fn share_front(&mut self) -> Option<(usize, bool)> {
        Some((self.0.front()?.0, false))
    }
    fn pop(&mut self) -> Option<(usize, bool)> {
        Some((self.0.pop_front()?.0, true))
    }
}
