// SPDX-License-Identifier: GPL-2.0

//! The types that the scheduler is built with here.

use crate::lock;
use qos_core::qos::{Fifo, Io, Platform};
use std::collections::VecDeque;

#[derive(Default)]
pub(super) struct List(VecDeque<(u32, Io)>);

impl Fifo for List {
    type Request = (u32, Io);
    type Part = u32;

    fn io(request: &Self::Request) -> Io {
        request.1
    }

    fn push(&mut self, request: Self::Request) {
        self.0.push_back(request);
    }

    fn front(&self) -> Option<Io> {
        self.0.front().map(Self::io)
    }

    fn share_front(&mut self) -> Option<u32> {
        self.0.front().map(|request| request.0)
    }

    fn pop(&mut self) -> Option<u32> {
        self.0.pop_front().map(|request| request.0)
    }
}

pub(super) struct Simulated;

impl Platform for Simulated {
    type Fifo = List;
    type Table<T> = Box<[T]>;
    type Boxed<T> = Box<T>;

    fn boxed<T: Default>() -> Option<Box<T>> {
        Some(Box::default())
    }

    fn table<T: Default>(length: usize) -> Option<Box<[T]>> {
        let table: Box<[T]> = (0..length).map(|_| T::default()).collect();
        lock::note_table(&table);
        Some(table)
    }
}
