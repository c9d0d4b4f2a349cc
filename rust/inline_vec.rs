// SPDX-License-Identifier: GPL-2.0

//! A short list on the stack.

use core::mem::MaybeUninit;

/// A queue that costs nothing to create. It takes `N` values, and `N` more each time it is emptied.
///
/// # Invariants
///
/// `taken <= filled <= N`, and exactly the `items` from `taken` up to `filled` are initialised.
pub(crate) struct InlineVec<T, const N: usize> {
    items: [MaybeUninit<T>; N],
    taken: usize,
    filled: usize,
}

impl<T, const N: usize> InlineVec<T, N> {
    #[inline]
    pub(crate) const fn new() -> Self {
        Self {
            items: [const { MaybeUninit::uninit() }; N],
            taken: 0,
            filled: 0,
        }
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.taken == self.filled
    }

    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.filled == N
    }

    /// Appends `value`, or returns it if the list is full.
    #[inline]
    pub(crate) fn push(&mut self, value: T) -> Result<(), T> {
        let Some(free) = self.items.get_mut(self.filled) else {
            return Err(value);
        };
        free.write(value);
        self.filled += 1;
        Ok(())
    }

    /// The oldest value.
    #[inline]
    pub(crate) fn front(&self) -> Option<&T> {
        // SAFETY: The item is within the array and initialised, by the type invariants.
        (!self.is_empty())
            .then(|| unsafe { self.items.get_unchecked(self.taken).assume_init_ref() })
    }

    /// Removes the oldest value.
    #[inline]
    pub(crate) fn pop_front(&mut self) -> Option<T> {
        // SAFETY: The item stops counting as initialised below.
        let value = unsafe { core::ptr::read(self.front()?) };
        self.taken += 1;
        if self.is_empty() {
            (self.taken, self.filled) = (0, 0);
        }
        Some(value)
    }
}

impl<T, const N: usize> Drop for InlineVec<T, N> {
    #[inline]
    fn drop(&mut self) {
        while self.pop_front().is_some() {}
    }
}
