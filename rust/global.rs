// SPDX-License-Identifier: GPL-2.0

//! Values that all devices share, which callbacks have to find by themselves.

use super::rcu::RcuBox;
use kernel::{
    prelude::*,
    sync::{rcu, Arc},
};

/// A place for a value that exists while the module is loaded.
pub(crate) struct Global<T>(RcuBox<Arc<T>>);

impl<T> Global<T> {
    pub(crate) const fn new() -> Self {
        Self(RcuBox::empty())
    }

    pub(crate) fn install(&'static self, value: Arc<T>) -> Result<Installed<T>> {
        self.0.replace(Some(KBox::new(value, GFP_KERNEL)?));
        Ok(Installed(self))
    }

    /// Fails with `ENODEV` if nothing is installed.
    pub(crate) fn get(&self) -> Result<Arc<T>> {
        self.0.read(&rcu::read_lock()).cloned().ok_or(ENODEV)
    }
}

/// Empties a [`Global`] on drop.
pub(crate) struct Installed<T: 'static>(&'static Global<T>);

impl<T> Drop for Installed<T> {
    fn drop(&mut self) {
        self.0 .0.replace(None);
    }
}
