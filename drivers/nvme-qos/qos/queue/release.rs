// SPDX-License-Identifier: GPL-2.0

//! Which held request goes to the drive next.
//!
//! A flow whose group lags behind the clock goes *express*, past the window. The others take the
//! window's room in the order of their virtual times.

use super::{
    super::{
        device::{fits, Device},
        flow::Next,
        group::PRICE_SHIFT,
        io::{Fifo, Grant, Op, Platform, Ticket, Urgency},
        math::{add, ahead, narrow, part, signed, PAGE},
    },
    Queue,
};
use core::mem;

/// The most slices in the drive for a queue, not counting the last of each request.
pub const MAX_SLICES: usize = 128;

/// A flow may have so much in the drive past the window for prompt requests.
const PROMPT_BYTES: u64 = 16 * PAGE as u64;

type Part<P> = <<P as Platform>::Fifo as Fifo>::Part;

/// The flow whose command goes next.
struct Choice {
    number: u8,
    next: Next,
    bytes: u32,
    flags: u8,
    /// What it may have in the drive from this command on, or 0 if no other may follow that.
    room: u64,
}

impl<P: Platform> Queue<P> {
    /// The choice of a flow that need not wait for the window.
    #[inline(always)]
    fn choose_express(&mut self, device: &Device<P>, now: u64, number: u8) -> Option<Choice> {
        let load = self.load.total(device);
        let flow = self.flows.get_mut(number).filter(|flow| flow.held != 0)?;
        let group = device.groups.get(flow.slot)?;
        if self.is_draining {
            flow.capped_until = None;
            let next = flow.next(|_| true)?;
            return Some(Choice {
                number,
                next,
                bytes: next.io.bytes.saturating_sub(next.offset),
                flags: Ticket::EXPRESS,
                room: 0,
            });
        }
        let is_due = flow.renew(device, group, now);
        let next = flow.next(|io| device.allows(group, io.op))?;
        let bytes = device.slice_of(&next.io, next.offset);
        let room = if next.io.urgency == Urgency::Swap {
            Some(group.express.get().max(PROMPT_BYTES))
        } else if next.io.urgency.is_prompt() {
            // The debt is bounded, so that such requests are no way round the shares.
            let debt = ahead(flow.vtime, device.clock.0.get());
            let most = device
                .plan
                .charge(Op::Write, PROMPT_BYTES as u32)
                .saturating_mul(group.price.get());
            (debt <= signed((device.plan.credit.get() / 2).max(most >> PRICE_SHIFT)))
                .then(|| group.express.get().max(PROMPT_BYTES))
        } else {
            // A group with a target waits for no probe, but may be a part of it.
            let awaits_probe =
                device.is_probing() && (device.target(group.target()) == 0 || load == 0);
            Some(group.express.get()).filter(|&room| room != 0 && is_due && !awaits_probe)
        }?;
        fits(flow.express, device.load_of(next.io.op, bytes), room).then(|| Choice {
            number,
            next,
            bytes,
            flags: group.express_flags(),
            room: room.saturating_sub(flow.express),
        })
    }

    /// As [`super::super::Scheduler::release_alike`].
    #[inline(always)]
    pub(in super::super) fn release(
        &mut self,
        device: &Device<P>,
        now: u64,
        send: impl FnMut(Grant<Part<P>>) -> bool,
    ) -> Option<()> {
        let choice = self.choose(device, now)?;
        self.issue(device, now, &choice, send)
    }

    #[inline(always)]
    fn choose(&mut self, device: &Device<P>, now: u64) -> Option<Choice> {
        while let Some(number) = self.ready.first() {
            if let Some(choice) = self.choose_express(device, now, number) {
                return Some(choice);
            }
            self.ready.remove(number);
            let flow = self.flows.get_mut(number)?;
            if flow.held != 0 && !mem::replace(&mut flow.is_listed, true) {
                self.waiting.push(number, flow.vtime);
            }
        }
        loop {
            let (number, listed_time) = self.waiting.first()?;
            let flow = self.flows.get_mut(number)?;
            let group = device.groups.get(flow.slot)?;
            let is_due = flow.held != 0 && flow.renew(device, group, now);
            let Some(next) = flow.next(|io| device.allows(group, io.op)) else {
                flow.is_listed = false;
                self.waiting.remove_first();
                if flow.held != 0 {
                    self.sleeping.insert(number);
                    if let Some(when) = flow.capped_until {
                        self.ring_by(when);
                    }
                }
                continue;
            };
            if flow.vtime != listed_time {
                self.waiting.replace_first(number, flow.vtime);
                if self.waiting.first() != Some((number, flow.vtime)) {
                    continue;
                }
            }
            if !is_due {
                let vtime = flow.vtime;
                if self.move_clock(device, vtime) {
                    continue;
                }
                add(&mut self.usage.full, (!device.has_room()).into());
                return None;
            }

            let bytes = device.slice_of(&next.io, next.offset);
            let load = self.load.total(device);
            let (wanted, window) = (device.load_of(next.io.op, bytes), device.plan.window.get());
            let flags = match (device.is_probing(), load) {
                (true, 0) => Ticket::SAMPLE,
                (true, _) => return None,
                (false, _) if self.has_tags && fits(load, wanted, window) => 0,
                (false, _) => {
                    // Any less fits wherever there is room at all.
                    self.needs = wanted * u32::from(u64::from(wanted) > window / 8);
                    add(&mut self.usage.full, 1);
                    return None;
                }
            };
            return Some(Choice {
                number,
                next,
                bytes,
                flags,
                room: window.saturating_sub(load) * u64::from(flags != Ticket::SAMPLE),
            });
        }
    }

    /// Whole requests that have come together also go together, as far as room and budget allow.
    #[inline(always)]
    fn issue(
        &mut self,
        device: &Device<P>,
        now: u64,
        choice: &Choice,
        mut send: impl FnMut(Grant<Part<P>>) -> bool,
    ) -> Option<()> {
        let (next, io, offset) = (&choice.next, &choice.next.io, choice.next.offset);
        let bytes = if self.slices < MAX_SLICES {
            choice.bytes
        } else {
            io.bytes.saturating_sub(offset)
        };
        let flow = self.flows.get_mut(choice.number)?;
        let group = device.groups.get(flow.slot)?;
        let (first, is_last) = flow.take(next, bytes)?;
        let flags = choice.flags | if is_last { 0 } else { Ticket::SLICE };
        let ticket = device.ticket(group, choice.number, io, bytes, now, flags);
        let grant = |part| Grant {
            part,
            offset,
            bytes,
            ticket,
        };
        let mut takes_more = send(grant(first));
        let (is_whole, fitting) = (
            choice.bytes == io.bytes,
            part(narrow(choice.room), ticket.load()),
        );
        let most = match takes_more && fitting > 1 && is_whole && !device.is_probing() {
            true => fitting.min(flow.affords(device, group, io).unwrap_or(1)),
            false => 1,
        };
        let mut count = 1;
        while takes_more && count < most {
            let Some(follower) = flow.take_like(next) else {
                break;
            };
            count += 1;
            takes_more = send(grant(follower));
        }
        flow.pay(
            device,
            group,
            now,
            io,
            offset..offset.wrapping_add(bytes),
            count,
        );
        if is_last {
            self.parking.release(flow, count);
            let (stats, waited) = (
                &mut self.stats[io.tenant.class()],
                now.saturating_sub(io.arrived),
            );
            let were_held = count * u32::from(waited != 0);
            stats.held = stats.held.wrapping_sub(count.into());
            add(&mut stats.waited, were_held.into());
            add(&mut stats.wait_ns, waited.wrapping_mul(count.into()));
            flow.usage.held = flow.usage.held.saturating_add(were_held);
        } else {
            self.slices += 1;
        }
        self.start(device, &ticket, count)
    }
}
