// SPDX-License-Identifier: GPL-2.0

//! The requests of a hardware queue that have been released and have not ended, and their counts.

use crate::{
    abstractions::block::elevator::{self, Tags},
    qos::{self, Class, Op, PerClass, Tenant, Ticket},
    request::{Core, Kernel, Request},
    sched::{
        meter::{Ended, Meter},
        stats::Counters,
    },
};
use core::mem;
use kernel::prelude::*;

/// A queue that is polled ends some command within so many base latencies, or this time if that is more.
const PATIENCE_BASES: u64 = 16;
const LEAST_PATIENCE_NS: u64 = 2_000_000;

/// Who takes a command from the drive.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reaping {
    Interrupt,
    /// Its submitter.
    Polled,
    /// Nobody seems to, so it no longer counts as being in the drive.
    Neglected,
}

#[derive(Clone, Copy)]
pub(crate) struct Command {
    tenant: Tenant,
    submitter: Tenant,
    /// When it was made, if it bypassed the scheduler and that is known; or 0.
    started: u64,
    ticket: Option<Ticket>,
    bytes: u32,
    op: Op,
    is_piece: bool,
    reaping: Reaping,
    /// Its latency tells how the drive performs.
    is_measured: bool,
}

/// A place for each tag.
pub(crate) type Table = KVVec<Option<Command>>;

pub(crate) struct Commands {
    table: Table,
    /// Those that the driver has yet to take.
    ready: elevator::RequestList,
    tags: Tags,
    in_drive: u32,
    /// How many of those are polled for, and since when none has ended, or 0.
    polled: u32,
    polled_at: u64,
    classes: PerClass<Counters>,
    pub(crate) meter: Meter,
}

impl Commands {
    pub(crate) fn new(table: Table, tags: Tags) -> Self {
        Self {
            table,
            ready: elevator::RequestList::default(),
            tags,
            in_drive: 0,
            polled: 0,
            polled_at: 0,
            classes: PerClass::default(),
            meter: Meter::default(),
        }
    }

    /// Exchanges the table, which must be empty.
    pub(crate) fn resize(&mut self, table: &mut Table, tags: Tags) {
        mem::swap(&mut self.table, table);
        self.tags = tags;
    }

    #[inline(always)]
    pub(crate) fn has_place_for(&self, tag: usize) -> bool {
        tag < self.table.len()
    }

    /// Makes a request ready for the driver. It is not counted if there is no place for it.
    #[inline(always)]
    pub(crate) fn release(&mut self, request: Request, ticket: Option<Ticket>) {
        self.add(&request, ticket);
        self.ready.push(request.with(()));
    }

    #[inline(always)]
    pub(crate) fn first_ready(&self) -> Option<&elevator::Request> {
        self.ready.front()
    }

    #[inline(always)]
    pub(crate) fn take_ready(&mut self) -> Option<elevator::Request> {
        self.ready.pop()
    }

    #[inline(always)]
    fn add(&mut self, request: &Request, ticket: Option<Ticket>) {
        let Some(place) = self.table.get_mut(request.tag()) else {
            return;
        };
        let data = request.data();
        *place = Some(Command {
            tenant: data.io.tenant,
            submitter: data.submitter,
            started: request.started_ns().unwrap_or(0),
            ticket,
            bytes: data.io.bytes,
            op: data.io.op,
            is_piece: data.io.is_piece,
            reaping: match request.is_polled() {
                true => Reaping::Polled,
                false => Reaping::Interrupt,
            },
            is_measured: true,
        });
        let counters = &mut self.classes[data.io.tenant.class()];
        counters.in_drive = counters.in_drive.wrapping_add(1);
        self.in_drive = self.in_drive.wrapping_add(1);
        self.polled = self.polled.wrapping_add(request.is_polled().into());
    }

    /// Makes a request ready that the driver has handed back, or that has waited for a flush.
    pub(crate) fn requeue(&mut self, request: Request) {
        match self.table.get_mut(request.tag()).and_then(Option::as_mut) {
            Some(command) => command.is_measured = false,
            None => self.add(&request, None),
        }
        self.ready.push(request.with(()));
    }

    /// Counts the command with this `tag`, if there is one, and returns its ticket and whether it is
    /// measured. An elevator is not told of errors.
    #[inline(always)]
    pub(crate) fn end(&mut self, tag: usize) -> Option<(Option<Ticket>, bool)> {
        let place = self.table.get_mut(tag)?;
        let command = place.as_ref()?;
        let counters = &mut self.classes[command.tenant.class()];
        counters.in_drive = counters.in_drive.wrapping_sub(1);
        counters.count(command.op, command.bytes, !command.is_piece);
        if command.reaping != Reaping::Neglected {
            self.in_drive = self.in_drive.wrapping_sub(1);
        }
        if command.reaping == Reaping::Polled {
            (self.polled, self.polled_at) = (self.polled.wrapping_sub(1), 0);
        }
        self.meter.note(|| Ended {
            tenant: command.tenant,
            submitter: command.submitter,
            op: command.op,
            bytes: command.bytes,
            is_last: !command.is_piece,
            ticket: command.ticket,
            started: Some(command.started).filter(|&it| it != 0),
        });
        place.take().map(|it| (it.ticket, it.is_measured))
    }

    #[inline(always)]
    pub(crate) fn are_polled(&self) -> bool {
        self.polled != 0
    }

    /// Gives back the room of the polled commands if none has ended for long. Their submitter may
    /// have stopped polling, and an elevator cannot reap them.
    #[inline(never)]
    pub(crate) fn expire_polled(&mut self, core: &Core, queue: &mut qos::Queue<Kernel>, now: u64) {
        if self.polled_at == 0 {
            self.polled_at = now;
        }
        let patience = core.base_latency().saturating_mul(PATIENCE_BASES);
        let deadline = self
            .polled_at
            .saturating_add(patience.max(LEAST_PATIENCE_NS));
        if now < deadline {
            return queue.ring_by(deadline);
        }
        let commands = self.table.iter_mut().flatten();
        for command in commands.filter(|it| it.reaping == Reaping::Polled) {
            command.reaping = Reaping::Neglected;
            if let Some(ticket) = command.ticket.take() {
                core.complete(queue, now, &ticket, false);
            }
        }
        self.in_drive = self.in_drive.wrapping_sub(mem::take(&mut self.polled));
        self.polled_at = 0;
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.in_drive == 0
    }

    /// Whether they have fewer than so many eighths of the tags.
    #[inline(always)]
    pub(crate) fn are_below(&self, eighths: u32) -> bool {
        self.in_drive.wrapping_mul(8) < self.tags.count.wrapping_mul(eighths)
    }

    /// The tags that held requests can have.
    #[inline(always)]
    pub(crate) fn spare_tags(&self) -> u32 {
        let spare = self.tags.count.saturating_sub(self.in_drive);
        match self.tags.sharers {
            0 | 1 => spare,
            sharers => spare / sharers,
        }
    }

    /// How many tags may be in the tasks' plugs, where the scheduler does not see them.
    pub(crate) fn most_plugged(&self) -> u32 {
        self.tags.count.div_ceil(4)
    }

    /// How many of the `taken` tags are not theirs. Of tags that queues share, that is not known.
    pub(crate) fn other_tags(&self, taken: u32) -> u32 {
        match self.tags.sharers {
            0 | 1 => taken.min(self.tags.count).saturating_sub(self.in_drive),
            _ => 0,
        }
    }

    pub(crate) fn counters(&self, class: Class) -> Counters {
        self.classes[class]
    }
}
