// SPDX-License-Identifier: GPL-2.0

//! Requests that go to the drive as they come, without joining a list.

use super::{
    super::{
        device::{fits, Device},
        io::{Io, Platform, Ticket, Urgency},
        math::{narrow, part},
    },
    Queue,
};

impl<P: Platform> Queue<P> {
    /// As [`super::super::Scheduler::pass`]. The first ticket is for at `least` so many requests.
    #[inline(always)]
    pub(in super::super) fn pass(
        &mut self,
        device: &Device<P>,
        now: u64,
        number: u8,
        io: &Io,
        least: u32,
        mut send: impl FnMut(Ticket) -> bool,
    ) -> Option<Ticket> {
        let (most, flags) = self.room_to_pass(device, now, number, io, least)?;
        let group = device.groups.get(self.flows.get(number)?.slot)?;
        let ticket = device.ticket(
            group,
            number,
            &Io {
                arrived: now,
                ..*io
            },
            io.bytes,
            now,
            flags,
        );
        let mut count = least;
        while send(ticket) && count < most {
            count += 1;
        }
        let flow = self.flows.get_mut(number)?;
        flow.pass(device, group, now, io, count);
        self.start(device, &ticket, count).map(|()| ticket)
    }

    /// How many requests like `io` [`Self::release`] would let go now, whole and one after the other,
    /// and with which flags. There is no answer under the `least`, or while anything is held here.
    #[inline(always)]
    fn room_to_pass(
        &mut self,
        device: &Device<P>,
        now: u64,
        number: u8,
        io: &Io,
        least: u32,
    ) -> Option<(u32, u8)> {
        let is_usual = io.urgency == Urgency::Normal && self.is_active && !self.is_draining;
        if !is_usual
            || self.parking.holds_anything()
            || device.is_probing()
            || device.slice_of(io, 0) < io.bytes
        {
            return None;
        }
        let group = device.groups.get(self.flows.get(number)?.slot)?;
        if !device.allows(group, io.op) {
            return None;
        }
        let express = group.express.get();
        while !self.flows.get_mut(number)?.renew(device, group, now) {
            if express != 0 || !self.move_clock(device, self.flows.get(number)?.vtime) {
                return None;
            }
        }
        let (flow, load) = (self.flows.get(number)?, device.load_of(io.op, io.bytes));
        let before_last = u64::from(load) * u64::from(least.saturating_sub(1));
        let is_express =
            express != 0 && fits(flow.express.saturating_add(before_last), load, express);
        let (taken, room, flags) = match is_express {
            true => (flow.express, express, group.express_flags()),
            false => (self.load.total(device), device.plan.window.get(), 0),
        };
        let fitting = part(narrow(room.saturating_sub(taken)), load);
        let most = fitting.min(flow.affords(device, group, io)?).max(1);
        (fits(taken, load, room) && most >= least).then_some((most, flags))
    }
}
