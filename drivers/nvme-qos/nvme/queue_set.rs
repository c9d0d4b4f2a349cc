// SPDX-License-Identifier: GPL-2.0

//! One completion queue and the submission queues that feed it.
//!
//! Each command owns a slot from [`QueueSet::submit`] until its completion. A command that finds
//! its ring full, or the set stopped, waits in its slot. A reset puts the commands in the drive
//! back among the waiting ones, which is all there is to replaying them.
//!
//! A command's identifier is its slot and a generation, so a completion that is unknown, late or
//! repeated matches nothing.

use super::{
    doorbell::Doorbells,
    hardware::Hardware,
    ring::{CompletionPeek, CompletionRing, Mark, SubmissionRing},
    spec::{
        command::{Command, Priority},
        layout::{Place, LANES},
        status::Completion,
    },
};
use crate::abstractions::{clock, numa};
use core::mem;
use kernel::{
    alloc::NumaNode,
    device::{Bound, Device},
    prelude::*,
};

const SLOT_BITS: u32 = 11;
const SLOT_MASK: u16 = (1 << SLOT_BITS) - 1;

/// The end of a list of slots. No slot has this index.
const NONE: u16 = SLOT_MASK;

/// Deep enough to saturate a drive from one CPU, while four take no more memory than the one
/// queue of 1,024 entries that is usual.
const RING_ENTRIES: u16 = 256;

/// One page, for a priority that is meant for little work and is unused by default.
const URGENT_ENTRIES: u16 = 64;

/// What a slot keeps for its command.
pub(crate) trait Payload {
    fn command(&self) -> Command;
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Waiting,
    InDrive,
    /// In the drive, and overdue once already.
    Aborting,
}

struct Slot<P> {
    payload: Option<P>,
    /// When the stage began, in jiffies.
    since: u32,
    /// The identifier of the slot's latest command.
    id: u16,
    /// The next slot in the free list or in a submission queue's waiting list.
    next: u16,
    sq: u8,
    stage: Stage,
}

struct SubmissionQueue {
    ring: SubmissionRing,
    /// How many more commands the ring takes.
    room: u16,
    first_waiting: u16,
    last_waiting: u16,
}

impl SubmissionQueue {
    /// Writes the command of a slot to the ring, which must have room.
    #[inline(always)]
    fn issue<P>(&mut self, slot: &mut Slot<P>, command: &Command) {
        slot.id = slot.id.wrapping_add(1 << SLOT_BITS);
        slot.stage = Stage::InDrive;
        slot.since = clock::jiffies();
        self.room = self.room.wrapping_sub(1);
        self.ring.push(command, slot.id);
    }
}

/// Whether commands go to the drive.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SetState {
    Running,
    /// They wait, and the drive's registers are left alone.
    Stopped,
    /// The drive has refused the queues, so they are for another set to take.
    Diverted,
    /// They are refused.
    Closed,
}

/// A command that has been in the drive for too long.
pub(crate) enum Overdue {
    /// For the first time. This command asks the drive to abort it.
    Abort(Command),
    /// Again, after an abort.
    Lost,
}

/// The payload of a completed command, still in its slot, which spares copying it.
pub(crate) struct Claimed<'a, P>(&'a mut Option<P>);

impl<P> Claimed<'_, P> {
    #[inline(always)]
    pub(crate) fn get(&self) -> Option<&P> {
        self.0.as_ref()
    }

    #[inline(always)]
    pub(crate) fn take(self) -> Option<P> {
        self.0.take()
    }
}

impl<P> Drop for Claimed<'_, P> {
    #[inline(always)]
    fn drop(&mut self) {
        *self.0 = None;
    }
}

/// The commands that create a set's queues, in the order to send them.
pub(crate) type Commands = [Option<Command>; 1 + LANES as usize];

/// A completion queue, its submission queues and their commands.
pub(crate) struct QueueSet<P> {
    /// With only the submission queues that the drive has created, and at least one.
    place: Place,
    completions: CompletionRing,
    sqs: KVVec<SubmissionQueue>,
    /// In whole pages, where `kmalloc` would round up to a power of two.
    slots: VVec<Slot<P>>,
    first_free: u16,
    /// How many more commands the completion ring has room for.
    room: u16,
    waiting: u16,
    /// A bit for each submission queue with commands that the drive has not been told of.
    unrung: u32,
    /// The submission queue whose waiting command goes next, so that none starves.
    turn: usize,
    state: SetState,
}

impl<P: Payload> QueueSet<P> {
    /// A stopped set for `capacity` commands, with rings for up to `most_lanes` submission queues.
    pub(crate) fn new(
        device: &Device<Bound>,
        hardware: &Hardware,
        place: Place,
        most_lanes: u16,
        capacity: u16,
        node: NumaNode,
    ) -> Result<Self> {
        let mut sqs = numa::vec_on(node, most_lanes.into())?;
        for sq in 0..most_lanes {
            let entries = if sq < place.lane(Priority::High) {
                URGENT_ENTRIES
            } else if sq < place.lanes {
                // One submission queue alone has to carry what four would.
                RING_ENTRIES * (LANES / place.lanes)
            } else {
                RING_ENTRIES
            };
            let entries = entries.min(hardware.max_entries());
            let sq = SubmissionQueue {
                ring: SubmissionRing::new(device, place.first_lane.saturating_add(sq), entries)?,
                room: entries.saturating_sub(1),
                first_waiting: NONE,
                last_waiting: NONE,
            };
            sqs.push(sq, GFP_KERNEL)?;
        }

        let capacity = capacity.min(NONE);
        let mut slots = numa::vec_on(node, capacity.into())?;
        for index in 0..capacity {
            let slot = Slot {
                payload: None,
                since: 0,
                id: index,
                next: if index + 1 < capacity {
                    index + 1
                } else {
                    NONE
                },
                sq: 0,
                stage: Stage::Waiting,
            };
            slots.push(slot, GFP_KERNEL)?;
        }

        let entries = (RING_ENTRIES * LANES).min(hardware.max_entries());
        Ok(Self {
            place,
            completions: CompletionRing::new(device, place.completion_queue, entries)?,
            sqs,
            slots,
            first_free: 0,
            room: entries.saturating_sub(1),
            waiting: 0,
            unrung: 0,
            turn: 0,
            state: SetState::Stopped,
        })
    }

    #[inline]
    pub(crate) fn state(&self) -> SetState {
        self.state
    }

    /// A closed set stays closed.
    pub(crate) fn set_state(&mut self, state: SetState) {
        if self.state != SetState::Closed {
            self.state = state;
        }
    }

    pub(crate) fn in_drive(&self) -> u16 {
        self.completion_room().saturating_sub(self.room)
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.in_drive() == 0 && self.waiting == 0
    }

    #[inline]
    pub(crate) fn has_completion(&self) -> bool {
        self.completions.is_pending()
    }

    pub(crate) fn peek(&self) -> CompletionPeek {
        self.completions.peek()
    }

    /// For [`CompletionPeek::follow`].
    #[inline(always)]
    pub(crate) fn mark(&self) -> Mark {
        self.completions.mark()
    }

    /// How many completions can be taken before [`Self::ring_doorbells`] is due.
    #[inline]
    pub(crate) fn completion_room(&self) -> u16 {
        self.completions.entries.wrapping_sub(1)
    }

    #[inline]
    pub(crate) fn has_free_slot(&self) -> bool {
        self.first_free != NONE
    }

    /// Writes the commands that `next` gives straight to their ring and keeps their payloads, for as
    /// long as none would have to wait. Returns how many. [`Self::ring_doorbells`] must follow.
    #[inline(always)]
    pub(crate) fn send(
        &mut self,
        priority: Priority,
        mut next: impl FnMut() -> Option<(Command, P)>,
    ) -> u16 {
        let number = self.place.lane(priority);
        let is_open = self.state == SetState::Running && self.waiting == 0;
        let Some(sq) = self.sqs.get_mut(usize::from(number)).filter(|_| is_open) else {
            return 0;
        };
        let (slots, most) = (&mut *self.slots, self.room.min(sq.room));
        let (mut free, mut count) = (self.first_free, 0);
        while count < most {
            let Some(slot) = slots.get_mut(usize::from(free)) else {
                break;
            };
            let Some((command, payload)) = next() else {
                break;
            };
            // A free slot has no payload to drop.
            mem::forget(slot.payload.replace(payload));
            slot.sq = number as u8;
            (free, count) = (slot.next, count + 1);
            sq.issue(slot, &command);
        }
        (self.first_free, self.room) = (free, self.room.wrapping_sub(count));
        self.unrung |= u32::from(count != 0).wrapping_shl(number.into());
        count
    }

    /// Takes a command, for which there must be a free slot. [`Self::ring_doorbells`] must follow.
    #[inline(always)]
    pub(crate) fn submit(&mut self, priority: Priority, payload: P) {
        let index = self.first_free;
        let sq = self.place.lane(priority);
        let Some(slot) = self.slots.get_mut(usize::from(index)) else {
            return;
        };
        self.first_free = slot.next;
        slot.sq = sq as u8;
        // A free slot has no payload to drop.
        mem::forget(slot.payload.replace(payload));

        let overtakes = self.waiting != 0 && self.first_waiting(sq.into()) != NONE;
        if overtakes || !self.try_issue(index) {
            self.enqueue(index);
        }
    }

    fn first_waiting(&self, sq: usize) -> u16 {
        self.sqs.get(sq).map_or(NONE, |sq| sq.first_waiting)
    }

    /// Writes a slot's command to its ring, if the set runs and there is room.
    fn try_issue(&mut self, index: u16) -> bool {
        let room = self.state == SetState::Running && self.room != 0;
        let Some(slot) = self.slots.get_mut(usize::from(index)).filter(|_| room) else {
            return false;
        };
        let (Some(sq), Some(payload)) = (self.sqs.get_mut(usize::from(slot.sq)), &slot.payload)
        else {
            return false;
        };
        if sq.room == 0 {
            return false;
        }
        let command = payload.command();
        self.room -= 1;
        self.unrung |= 1u32.wrapping_shl(slot.sq.into());
        sq.issue(slot, &command);
        true
    }

    /// Appends a slot to its submission queue's waiting list.
    #[inline(never)]
    fn enqueue(&mut self, index: u16) {
        let Some(slot) = self.slots.get_mut(usize::from(index)) else {
            return;
        };
        slot.stage = Stage::Waiting;
        slot.next = NONE;
        let Some(sq) = self.sqs.get_mut(usize::from(slot.sq)) else {
            return;
        };
        let last = mem::replace(&mut sq.last_waiting, index);
        match self.slots.get_mut(usize::from(last)) {
            Some(last) if sq.first_waiting != NONE => last.next = index,
            _ => sq.first_waiting = index,
        }
        self.waiting += 1;
    }

    /// Issues waiting commands, one submission queue after the other, until none fits.
    #[inline(never)]
    fn issue_waiting(&mut self) {
        let mut stuck = 0;
        let mut sq = self.turn;
        while self.waiting != 0 && stuck < self.sqs.len() {
            let index = self.first_waiting(sq);
            let following = if sq + 1 < self.sqs.len() { sq + 1 } else { 0 };
            stuck += 1;
            if self.try_issue(index) {
                let next = self
                    .slots
                    .get(usize::from(index))
                    .map_or(NONE, |slot| slot.next);
                if let Some(sq) = self.sqs.get_mut(sq) {
                    sq.first_waiting = next;
                }
                self.waiting -= 1;
                self.turn = following;
                stuck = 0;
            }
            sq = following;
        }
    }

    /// Tells the drive of the completions taken and the commands submitted since the last call.
    #[inline(always)]
    pub(crate) fn ring_doorbells(&mut self, doorbells: &Doorbells) {
        if self.state != SetState::Running {
            return;
        }
        self.completions.ring_doorbell(doorbells);
        if self.waiting != 0 {
            self.issue_waiting();
        }
        let mut sqs = mem::take(&mut self.unrung);
        while sqs != 0 {
            if let Some(sq) = self.sqs.get_mut(sqs.trailing_zeros() as usize) {
                sq.ring.ring_doorbell(doorbells);
            }
            sqs &= sqs - 1;
        }
    }

    /// Takes the next completion, with its command's payload unless it matches no command.
    #[inline(always)]
    pub(crate) fn reap(&mut self) -> Option<(Completion, Option<Claimed<'_, P>>)> {
        let completion = self.completions.pop()?;
        Some((completion, self.claim(&completion)))
    }

    #[inline(always)]
    fn claim(&mut self, completion: &Completion) -> Option<Claimed<'_, P>> {
        let index = completion.id & SLOT_MASK;
        let slot = self.slots.get_mut(usize::from(index))?;
        let sq = self.sqs.get_mut(usize::from(slot.sq))?;
        if (slot.id, sq.ring.id) != (completion.id, completion.queue)
            || slot.stage == Stage::Waiting
        {
            return None;
        }
        slot.stage = Stage::Waiting;
        slot.next = mem::replace(&mut self.first_free, index);
        sq.room = sq.room.wrapping_add(1);
        self.room = self.room.wrapping_add(1);
        Some(Claimed(&mut slot.payload))
    }

    /// Reports the commands in the drive that are late, by the jiffies since they were issued or
    /// last reported.
    pub(crate) fn find_overdue(
        &mut self,
        is_late: impl Fn(&P, u32) -> bool,
        mut report: impl FnMut(&mut P, Overdue),
    ) {
        let now = clock::jiffies();
        for slot in self
            .slots
            .iter_mut()
            .filter(|slot| slot.stage != Stage::Waiting)
        {
            let Some(payload) = &mut slot.payload else {
                continue;
            };
            if !is_late(payload, now.wrapping_sub(slot.since)) {
                continue;
            }
            let queue = self.place.first_lane.saturating_add(slot.sq.into());
            let overdue = match mem::replace(&mut slot.stage, Stage::Aborting) {
                Stage::Aborting => Overdue::Lost,
                _ => Overdue::Abort(Command::abort(queue, slot.id)),
            };
            slot.since = now;
            report(payload, overdue);
        }
    }

    /// Empties the rings and makes every command wait, after `visit` has seen those that were in
    /// the drive. The set must not be running, and the controller must be unable to do DMA.
    pub(crate) fn rewind(&mut self, mut visit: impl FnMut(&mut P)) {
        self.completions.rewind();
        (self.room, self.unrung) = (self.completion_room(), 0);
        for sq in &mut self.sqs {
            sq.ring.rewind();
            sq.room = sq.ring.entries.saturating_sub(1);
        }
        for index in 0..NONE {
            let slot = self.slots.get_mut(usize::from(index));
            let slot = slot.filter(|slot| slot.stage != Stage::Waiting);
            if let Some(payload) = slot.and_then(|slot| slot.payload.as_mut()) {
                visit(payload);
                self.enqueue(index);
            }
        }
    }

    /// Takes out the waiting commands that are `unwanted`, and passes them to `evicted`. Returns
    /// true if it stopped at `most` of them.
    pub(crate) fn evict(
        &mut self,
        most: usize,
        unwanted: impl Fn(&P) -> bool,
        mut evicted: impl FnMut(P),
    ) -> bool {
        let mut count = 0;
        self.waiting = 0;
        for sq in 0..self.sqs.len() {
            let mut index = self.take_waiting(sq);
            while let Some(slot) = self.slots.get_mut(usize::from(index)) {
                let next = slot.next;
                match slot
                    .payload
                    .take_if(|payload| count < most && unwanted(payload))
                {
                    Some(payload) => {
                        slot.next = mem::replace(&mut self.first_free, index);
                        count += 1;
                        evicted(payload);
                    }
                    None => self.enqueue(index),
                }
                index = next;
            }
        }
        count == most
    }

    /// Makes do with the first `count` submission queues, which the drive has created. The set must
    /// be stopped and have no command in the drive.
    pub(crate) fn use_first(&mut self, count: u16) {
        self.place.lanes = count.max(1);
        let last = self.place.lanes.saturating_sub(1) as u8;
        for sq in usize::from(self.place.lanes)..self.sqs.len() {
            let mut index = self.take_waiting(sq);
            while let Some(slot) = self.slots.get_mut(usize::from(index)) {
                let next = slot.next;
                slot.sq = last;
                self.waiting = self.waiting.saturating_sub(1);
                self.enqueue(index);
                index = next;
            }
        }
    }

    /// Empties the waiting list of a submission queue, and returns its first slot.
    fn take_waiting(&mut self, sq: usize) -> u16 {
        let take = |sq: &mut SubmissionQueue| mem::replace(&mut sq.first_waiting, NONE);
        self.sqs.get_mut(sq).map_or(NONE, take)
    }

    /// Moves a set that the drive does not have to `place`, and returns the commands that create it
    /// there. Unless `weighted`, all get the medium priority, as some drives weigh queues even under
    /// round robin.
    pub(crate) fn creation(&mut self, place: Place, interrupts: bool, weighted: bool) -> Commands {
        use Priority::*;
        self.place = place;
        for (sq, lane) in self.sqs.iter_mut().zip(0..) {
            sq.ring.id = place.first_lane.saturating_add(lane);
        }
        let ring = &self.completions;
        let vector = self.place.vector.filter(|_| interrupts);
        let mut commands = Commands::default();
        let [first, rest @ ..] = &mut commands;
        *first = Some(Command::create_completion_queue(
            ring.id,
            ring.address(),
            ring.entries,
            vector,
        ));
        for ((command, sq), priority) in rest
            .iter_mut()
            .zip(&self.sqs)
            .zip([Urgent, High, Medium, Low])
            .take(place.lanes.into())
        {
            *command = Some(Command::create_submission_queue(
                sq.ring.id,
                sq.ring.address(),
                sq.ring.entries,
                ring.id,
                if weighted { priority } else { Medium },
            ));
        }
        commands
    }
}
