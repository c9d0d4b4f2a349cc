// SPDX-License-Identifier: GPL-2.0

//! Values by small number.

pub(super) struct Slab<T> {
    pub(super) slots: Vec<T>,
    pub(super) free: Vec<u32>,
}

impl<T> Slab<T> {
    pub(super) fn new() -> Self {
        Self {
            slots: Vec::new(),
            free: Vec::new(),
        }
    }

    pub(super) fn insert(&mut self, value: T) -> u32 {
        if let Some(id) = self.free.pop() {
            self.slots[id as usize] = value;
            return id;
        }
        self.slots.push(value);
        self.slots.len() as u32 - 1
    }
}
