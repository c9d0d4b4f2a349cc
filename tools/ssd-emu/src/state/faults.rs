// SPDX-License-Identifier: GPL-2.0

//! Faults: what they are, when they fire, and the damage that lasts.

use crate::constants::entry::Entry;
use crate::constants::ids::EVENT_REQUEST;
use crate::constants::status::Status;
use std::ops::Range;

/// A fault, parsed from `KIND key=value ...`.
#[derive(Clone, Debug)]
pub struct Fault {
    pub(crate) name: &'static str,
    pub(crate) effect: Effect,
    /// `None` fires at once.
    pub(crate) trigger: Option<Trigger>,
}

#[derive(Clone, Debug)]
pub(crate) enum Effect {
    Command(CommandFault),
    Drive(DriveFault),
}

/// What goes wrong with one command.
#[derive(Clone, Copy, Debug)]
pub(crate) enum CommandFault {
    LostCommand(OnAbort),
    LostCompletion(OnAbort),
    LateCompletion { delay: u64, abort: OnAbort },
    DuplicateCompletion { delay: u64 },
    UnknownCompletion { id: Option<u16> },
    LostInterrupt,
    BadHead,
    Error(Status),
}

/// What an Abort command does to a command.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum OnAbort {
    Works,
    #[default]
    Fails,
    /// The Abort itself never completes.
    Hangs,
}

/// What goes wrong with the whole drive.
#[derive(Clone, Debug)]
pub(crate) enum DriveFault {
    Stop { fatal: bool, recovery: Recovery },
    Remove,
    PowerLoss,
    MediaError(BadBlocks),
    Failing(Warning),
    Temperature(i16),
    SlowReady(SlowStart),
    ChangeIdentity(Identity),
    FirmwareActivation { delay: u64 },
}

/// What it takes to enable a controller again that has stopped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Recovery {
    #[default]
    Reset,
    FunctionReset,
    Clear,
}

/// A bit of the SMART critical warning.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Warning {
    Spare = 1 << 0,
    Temperature = 1 << 1,
    Reliability = 1 << 2,
    ReadOnly = 1 << 3,
    Backup = 1 << 4,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    Read,
    Write,
    Both,
}

#[derive(Clone, Debug)]
pub(crate) struct BadBlocks {
    /// `None` for the first namespace.
    pub(crate) nsid: Option<u32>,
    pub(crate) blocks: Range<u64>,
    pub(crate) direction: Direction,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SlowStart {
    pub(crate) delay: u64,
    /// How many more starts are slow.
    pub(crate) starts: u64,
}

/// What the drive claims to be after its next reset.
#[derive(Clone, Debug)]
pub(crate) struct Identity {
    pub(crate) serial: Option<String>,
    pub(crate) block_size: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Target {
    Io,
    Admin,
    Any,
    Named(&'static str),
}

#[derive(Clone, Debug)]
pub(crate) struct Trigger {
    pub(crate) target: Target,
    pub(crate) queue: Option<u16>,
    /// Matching commands to let pass before it next fires.
    pub(crate) skip: u64,
    pub(crate) every: u64,
    pub(crate) left: u64,
    /// A reset disarms it.
    pub(crate) ends_with_reset: bool,
}

impl Trigger {
    fn matches(&self, queue: u16, name: &str, entry: &Entry) -> bool {
        // Holding an event request back is no fault, and failing it only ends the events.
        let is_event_request = queue == 0 && entry.opcode() == EVENT_REQUEST;
        self.queue.is_none_or(|wanted| wanted == queue)
            && match self.target {
                Target::Io => queue != 0,
                Target::Admin => queue == 0 && !is_event_request,
                Target::Any => !is_event_request,
                Target::Named(wanted) => wanted == name,
            }
    }
}

#[derive(Default)]
pub(crate) struct Faults {
    pub(crate) armed: Vec<Fault>,
    pub(crate) bad_blocks: Vec<BadBlocks>,
    pub(crate) slow_start: SlowStart,
    pub(crate) fired: u64,
    pub(crate) removed: bool,
    pub(crate) recovery: Recovery,
    pub(crate) next_identity: Option<Identity>,
}

impl Faults {
    pub(crate) fn armed(&self) -> Vec<&'static str> {
        self.armed.iter().map(|fault| fault.name).collect()
    }

    pub(crate) fn note_reset(&mut self) {
        let ends = |trigger: &Trigger| trigger.ends_with_reset;
        self.armed
            .retain(|fault| !fault.trigger.as_ref().is_some_and(ends));
    }

    /// Counts a command against every trigger. Of those that are due, the oldest fires.
    pub(crate) fn fire(&mut self, queue: u16, name: &str, entry: &Entry) -> Option<Fault> {
        let mut fired = None;
        self.armed.retain_mut(|fault| {
            let trigger = fault.trigger.as_mut();
            let Some(trigger) = trigger.filter(|t| t.matches(queue, name, entry)) else {
                return true;
            };
            if trigger.skip > 0 || fired.is_some() {
                trigger.skip = trigger.skip.saturating_sub(1);
                return true;
            }
            trigger.skip = trigger.every - 1;
            trigger.left -= 1;
            let stays = trigger.left > 0;
            fired = Some(fault.clone());
            stays
        });
        self.fired += u64::from(fired.is_some());
        fired
    }

    pub(crate) fn first_bad_block(
        &self,
        nsid: u32,
        blocks: &Range<u64>,
        direction: Direction,
    ) -> Option<u64> {
        let applies = |bad: &&BadBlocks| {
            bad.nsid == Some(nsid) && [direction, Direction::Both].contains(&bad.direction)
        };
        let overlaps = self.bad_blocks.iter().filter(applies).filter_map(|bad| {
            let first = bad.blocks.start.max(blocks.start);
            (first < bad.blocks.end.min(blocks.end)).then_some(first)
        });
        overlaps.min()
    }

    /// How long this start takes, if a fault says so.
    pub(crate) fn take_start_delay(&mut self) -> Option<u64> {
        self.slow_start.starts = self.slow_start.starts.checked_sub(1)?;
        Some(self.slow_start.delay)
    }
}
