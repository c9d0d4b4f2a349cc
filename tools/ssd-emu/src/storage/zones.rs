// SPDX-License-Identifier: GPL-2.0

//! The state and write pointer of each zone. Any number may be open.

use crate::constants::status::Status;
use std::collections::BTreeMap;
use std::ops::Range;

/// With the specification's codes.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum State {
    #[default]
    Empty = 0x1,
    ImplicitlyOpen = 0x2,
    ExplicitlyOpen = 0x3,
    Closed = 0x4,
    Full = 0xe,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Action {
    Close,
    Finish,
    Open,
    Reset,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Zone {
    pub(crate) state: State,
    pub(crate) written: u64,
}

pub(crate) struct Zones {
    /// The size of each.
    pub(crate) blocks: u64,
    /// By index; only those that are not empty.
    used: BTreeMap<u64, Zone>,
}

impl Zones {
    pub(super) fn new(blocks: u64) -> Self {
        Self {
            blocks,
            used: BTreeMap::new(),
        }
    }

    pub(crate) fn get(&self, index: u64) -> Zone {
        self.used.get(&index).copied().unwrap_or_default()
    }

    pub(crate) fn range(&self, index: u64) -> Range<u64> {
        index * self.blocks..(index + 1) * self.blocks
    }

    pub(crate) fn write_pointer(&self, index: u64) -> u64 {
        index * self.blocks + self.get(index).written
    }

    /// Whether `count` blocks may go to zone `index` from `block` on.
    pub(crate) fn check_write(&self, index: u64, block: u64, count: u64) -> Result<(), Status> {
        if self.get(index).state == State::Full {
            Err(Status::ZONE_IS_FULL)
        } else if block != self.write_pointer(index) {
            Err(Status::ZONE_INVALID_WRITE)
        } else if block + count > self.range(index).end {
            Err(Status::ZONE_BOUNDARY_ERROR)
        } else {
            Ok(())
        }
    }

    /// Moves the write pointer past a write that [`Zones::check_write`] allowed.
    pub(crate) fn advance(&mut self, blocks: &Range<u64>) {
        let zone = self.used.entry(blocks.start / self.blocks).or_default();
        zone.written += blocks.end - blocks.start;
        zone.state = match zone.state {
            _ if zone.written == self.blocks => State::Full,
            State::ExplicitlyOpen => State::ExplicitlyOpen,
            _ => State::ImplicitlyOpen,
        };
    }

    /// The zones that `action` applies to when the host selects all.
    pub(crate) fn all_for(&self, action: Action) -> Vec<u64> {
        let applies = |state| match action {
            Action::Close => matches!(state, State::ImplicitlyOpen | State::ExplicitlyOpen),
            Action::Open => state == State::Closed,
            Action::Finish | Action::Reset => true,
        };
        let used = self.used.iter().filter(|(_, zone)| applies(zone.state));
        used.map(|(&index, _)| index).collect()
    }

    pub(crate) fn apply(&mut self, index: u64, action: Action) -> Result<(), Status> {
        let Zone { state, written } = self.get(index);
        let state = match (action, state) {
            (Action::Reset, _) => {
                self.used.remove(&index);
                return Ok(());
            }
            (Action::Finish, _) => State::Full,
            (_, State::Full) | (Action::Close, State::Empty) => {
                return Err(Status::INVALID_ZONE_TRANSITION)
            }
            (Action::Open, _) => State::ExplicitlyOpen,
            (Action::Close, _) => State::Closed,
        };
        self.used.insert(index, Zone { state, written });
        Ok(())
    }
}
