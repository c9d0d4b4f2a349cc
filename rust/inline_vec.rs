// SPDX-License-Identifier: GPL-2.0

//! A short list on the stack.

use core::mem::MaybeUninit;

/// A queue that costs nothing to create. It takes `N` values, and `N` more each time
/// [`Self::pop_front`] has found it empty.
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
    #[inline(always)]
    pub(crate) fn new() -> Self {
        Self {
            // A constant would be cleared together with the counts, all of it.
            items: core::array::from_fn(|_| MaybeUninit::uninit()),
            taken: 0,
            filled: 0,
        }
    }

    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        self.taken == self.filled
    }

    #[inline(always)]
    pub(crate) fn is_full(&self) -> bool {
        self.filled == N
    }

    /// Appends `value`, or returns it if the list is full.
    #[inline(always)]
    pub(crate) fn push(&mut self, value: T) -> Result<(), T> {
        let Some(free) = self.items.get_mut(self.filled) else {
            return Err(value);
        };
        self.filled += 1;
        free.write(value);
        Ok(())
    }

    /// The oldest value.
    #[inline(always)]
    pub(crate) fn front(&self) -> Option<&T> {
        if self.is_empty() {
            return None;
        }
        // SAFETY: The item is within the array and initialised, by the type invariants.
        Some(unsafe { self.items.get_unchecked(self.taken).assume_init_ref() })
    }

    /// The newest value.
    #[inline(always)]
    pub(crate) fn back_mut(&mut self) -> Option<&mut T> {
        let last = self
            .filled
            .checked_sub(1)
            .filter(|&last| last >= self.taken)?;
        // SAFETY: The item is initialised, by the type invariants.
        Some(unsafe { self.items.get_mut(last)?.assume_init_mut() })
    }

    /// Removes the oldest value.
    #[inline(always)]
    pub(crate) fn pop_front(&mut self) -> Option<T> {
        let Some(front) = self.front() else {
            (self.taken, self.filled) = (0, 0);
            return None;
        };
        // SAFETY: The item stops counting as initialised below.
        let value = unsafe { core::ptr::read(front) };
        self.taken = self.taken.wrapping_add(1);
        Some(value)
    }
}

impl<T, const N: usize> Drop for InlineVec<T, N> {
    #[inline(always)]
    fn drop(&mut self) {
        while core::mem::needs_drop::<T>() && self.pop_front().is_some() {}
    }
}
