// SPDX-License-Identifier: GPL-2.0

//! The commands between fetch and completion.

use super::arbiter::Priority;
use super::faults::OnAbort;
use super::outcome::Outcome;
use crate::constants::entry::Entry;
use crate::constants::status::Status;
use std::collections::BTreeMap;

#[derive(Clone)]
pub(crate) struct InFlight {
    pub(crate) entry: Entry,
    pub(crate) name: &'static str,
    pub(crate) queue: u16,
    pub(crate) priority: Priority,
    pub(crate) fetched_at: u64,
    pub(crate) status: Status,
    pub(crate) outcome: Outcome,
    /// The name of the fault that it has triggered.
    pub(crate) fault: Option<&'static str>,
    pub(crate) on_abort: OnAbort,
    /// False if another command has its id, or if it is a completion that a fault made up.
    pub(crate) owns_id: bool,
    pub(crate) interrupts: bool,
    pub(crate) garbles_head: bool,
}

impl InFlight {
    /// Whether it counts against the profile's `max_in_flight`.
    pub(crate) fn holds_slot(&self) -> bool {
        self.queue != 0 && self.owns_id
    }
}

/// Commands in the order in which they fall due. Those that are held never do.
#[derive(Default)]
pub(crate) struct Schedule {
    commands: BTreeMap<(u64, u64), InFlight>,
    added: u64,
    /// I/O commands that are here or wait for room in their completion queue.
    pub(crate) slots_used: u32,
}

impl Schedule {
    pub(crate) fn add(&mut self, command: InFlight) {
        let due = command.outcome.due().unwrap_or(u64::MAX);
        self.added += 1;
        let key = (due.max(command.fetched_at), self.added);
        self.commands.insert(key, command);
    }

    pub(crate) fn next_due(&self) -> Option<u64> {
        let (&(due, _), _) = self.commands.first_key_value()?;
        (due != u64::MAX).then_some(due)
    }

    pub(crate) fn pop_due(&mut self, now: u64) -> Option<InFlight> {
        self.next_due().filter(|&due| due <= now)?;
        self.commands.pop_first().map(|(_, command)| command)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &InFlight> {
        self.commands.values().filter(|command| command.owns_id)
    }

    /// Removes the first real command that is `wanted`.
    pub(crate) fn take(&mut self, wanted: impl Fn(&InFlight) -> bool) -> Option<InFlight> {
        let (&key, _) = self.commands.iter().find(|(_, c)| c.owns_id && wanted(c))?;
        self.commands.remove(&key)
    }

    pub(super) fn take_all(&mut self, wanted: impl Fn(&InFlight) -> bool) -> Vec<InFlight> {
        let all = std::mem::take(&mut self.commands).into_iter();
        let (taken, kept): (BTreeMap<_, _>, _) = all.partition(|(_, command)| wanted(command));
        self.commands = kept;
        taken.into_values().collect()
    }
}
