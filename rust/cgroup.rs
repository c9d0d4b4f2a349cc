// SPDX-License-Identifier: GPL-2.0

//! Control groups.
//!
//! C header: `include/linux/cgroup.h`

use super::bindings;
use core::{iter, marker::PhantomData};
use kernel::{sync::rcu, task::Task};

/// A borrowed control group.
///
/// # Invariants
///
/// `raw` is valid for `'a`, and so are its ancestors, which it keeps alive.
#[derive(Clone, Copy)]
pub(crate) struct Cgroup<'a> {
    raw: *mut bindings::cgroup,
    _borrow: PhantomData<&'a ()>,
}

impl<'a> Cgroup<'a> {
    /// # Safety
    ///
    /// `raw` must be valid for `'a`.
    pub(super) unsafe fn from_raw(raw: *mut bindings::cgroup) -> Self {
        Self {
            raw,
            _borrow: PhantomData,
        }
    }

    /// The current task's group in the unified hierarchy.
    pub(crate) fn current(_rcu: &'a rcu::Guard) -> Self {
        // SAFETY: RCU keeps a task's group valid even if the task is moved.
        unsafe { Self::from_raw(bindings::task_dfl_cgroup(Task::current_raw())) }
    }

    /// The group that the current task's I/O is charged to: the nearest with the io controller.
    pub(crate) fn current_for_io(_rcu: &'a rcu::Guard) -> Self {
        // SAFETY: RCU keeps a task's css valid even if the task is moved, and that its group.
        unsafe { Self::from_raw(bindings::current_io_cgroup()) }
    }

    /// The group's id, which is the inode number of its directory.
    pub(crate) fn id(self) -> u64 {
        // SAFETY: The group is valid.
        unsafe { bindings::cgroup_id(self.raw) }
    }

    /// Whether this is `ancestor` or below it.
    pub(crate) fn is_within(self, ancestor: Cgroup<'_>) -> bool {
        // SAFETY: Both groups are valid.
        unsafe { bindings::cgroup_is_descendant(self.raw, ancestor.raw) }
    }

    /// This group, then its parent, and so on up to the root.
    pub(crate) fn lineage(self) -> impl Iterator<Item = Self> {
        iter::successors(Some(self), |group| {
            // SAFETY: The group is valid.
            let parent = unsafe { bindings::cgroup_parent(group.raw) };
            // SAFETY: A group keeps its parent alive.
            (!parent.is_null()).then(|| unsafe { Self::from_raw(parent) })
        })
    }
}
