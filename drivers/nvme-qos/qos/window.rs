// SPDX-License-Identifier: GPL-2.0

//! How much may be inside the drive.
//!
//! By Little's law, throughput times unloaded latency is the number of commands that the drive
//! works on at once: its parallelism. Commands land on dies at random, so keeping every die busy
//! takes a multiple of that, here called the reach. A drive that does one thing at a time has no
//! such collisions, hence
//!
//! ```text
//! window = (1 + reach * (parallelism - 1)) * mean size * trim
//! ```
//!
//! A window that is too narrow grows by this rule, since the parallelism seen is then all of it.
//! The trim corrects for drives that do not fit the picture, going by how many commands meet no
//! queue.

use core::num::NonZeroU64;

use super::{
    credit::Standing,
    demand::Demand,
    desk::LONGEST_TERM,
    epoch::Epoch,
    io::Ticket,
    lease::Footprint,
    math::{add, blend, narrow, scale, MICROSECOND, MILLISECOND, ONE, PAGE},
    reach::Reach,
    unloaded::{Probe, Unloaded},
};

/// One command at work and one behind it, so that the drive never waits for the host.
const MIN_COMMANDS: u32 = 2;

/// With this trim the short reach is about two commands for each that the drive works on.
const MIN_TRIM: u64 = 2 * ONE / 5;

/// Enough for a drive whose dies spend most of their time collecting garbage.
const MAX_TRIM: u64 = 64 * ONE;

/// A drive that is empty for more of the time than this is waiting for the host.
const HOST_BOUND: u64 = ONE / 8;

/// Where the drive often runs empty the host is the bottleneck, and a window would only break up
/// its batches. The window then covers this much of the drive's time.
const HOST_BATCH: u64 = 2 * MILLISECOND;

/// Credit covers this much of the drive's time: a few time slices of a busy CPU.
const CREDIT_TIME: u64 = 64 * MILLISECOND;

/// And at least this many commands, so that chance does not pass for lagging.
const CREDIT_COMMANDS: u64 = 128;

/// The commands in the drive, and the limit on them.
pub(super) struct Window {
    /// The limit in bytes, if it is not to be learned.
    fixed: Option<NonZeroU64>,
    learned: u64,
    /// The bytes in the drive, or kept for leases.
    load: u64,
    in_flight: u32,
    leases: u32,
    pub(super) demand: Demand,
    /// The part of `load` that belongs to lagging tenants, and how much is kept free for them.
    /// Else others would take their room between a completion and their next request.
    lagging_load: u64,
    reserved: u64,
    /// The part of `in_flight` that belongs to lagging tenants.
    lagging: u32,
    /// When a command last completed.
    last_completion: u64,
    /// Commands issued before this shared the drive with some that the scheduler never saw.
    unseen_until: u64,
    pub(super) epoch: Epoch,
    pub(super) unloaded: Unloaded,
    /// A fixed window may empty the drive all the time, and needs no sample before this time.
    next_sample: u64,
    probe: Probe,
    parallelism: u64,
    /// `(parallelism - 1) * mean size`, averaged as a whole since a new mix changes both.
    breadth: u64,
    /// The parallelism once it had settled after the last probe.
    probed_parallelism: u64,
    epochs_since_probe: u8,
    epochs_adrift: u8,
    /// For this many more epochs the drive is filling up after a probe.
    refilling_epochs: u8,
    /// In the last epoch commands spent longer waiting in the drive than being served.
    pub(super) is_queueing: bool,
    reach: Reach,
    trim: u64,
    /// The fraction of time for which the drive is empty.
    idleness: u64,
    mean_size: u32,
    /// How much unused share, in bytes of the whole drive, may be saved up.
    pub(super) credit: u32,
}

impl Default for Window {
    fn default() -> Self {
        Self {
            fixed: None,
            learned: 16 * u64::from(PAGE),
            load: 0,
            in_flight: 0,
            leases: 0,
            demand: Demand::default(),
            lagging_load: 0,
            reserved: 0,
            lagging: 0,
            last_completion: 0,
            unseen_until: 0,
            epoch: Epoch::default(),
            unloaded: Unloaded::default(),
            next_sample: 0,
            probe: Probe::default(),
            parallelism: ONE,
            breadth: 0,
            probed_parallelism: 0,
            epochs_since_probe: 0,
            epochs_adrift: 0,
            refilling_epochs: 0,
            is_queueing: false,
            reach: Reach::default(),
            trim: ONE,
            idleness: 0,
            mean_size: PAGE,
            credit: CREDIT_COMMANDS as u32 * PAGE,
        }
    }
}

impl Window {
    pub(super) fn fix(&mut self, now: u64, bytes: Option<u64>) {
        self.fixed = bytes.and_then(NonZeroU64::new);
        if bytes.is_some() {
            self.probe.finish(now);
        }
    }

    pub(super) fn bytes(&self) -> u64 {
        self.fixed.map_or(self.learned, NonZeroU64::get)
    }

    pub(super) fn usage(&self) -> (u64, u32) {
        (self.load, self.in_flight)
    }

    pub(super) fn mean_size(&self) -> u32 {
        self.mean_size
    }

    pub(super) fn last_completion(&self) -> u64 {
        self.last_completion
    }

    /// When a probe must be given up.
    pub(super) fn deadline(&self) -> Option<u64> {
        self.probe.give_up_at
    }

    /// Whether the latency of `ticket` is the doing of the scheduler's own commands.
    #[inline]
    pub(super) fn accounts_for(&self, ticket: &Ticket) -> bool {
        ticket.issued >= self.unseen_until
    }

    /// Whether one more command, of any size, may go.
    #[inline]
    pub(super) fn has_room(&mut self, now: u64) -> bool {
        match (self.fixed, self.probe.give_up_at) {
            (Some(bytes), _) => self.load < bytes.get(),
            (None, Some(give_up_at)) if now < give_up_at => self.in_flight == 0,
            (None, _) => {
                self.probe.finish(now);
                let unclaimed = self.reserved.saturating_sub(self.lagging_load);
                self.load.saturating_add(unclaimed) < self.learned
                    || self.in_flight < MIN_COMMANDS + self.lagging.min(1)
            }
        }
    }

    /// What is left of a lease's `room` if the window has narrowed by more than the usual
    /// overshoot.
    pub(super) fn fitted(&self, room: u32) -> u32 {
        match self.load / 3 > self.bytes() / 2 {
            true => narrow(scale(room.into(), self.bytes(), self.load)),
            false => room,
        }
    }

    pub(super) fn has_spare_bytes(&self) -> bool {
        self.load < self.bytes()
    }

    /// Notes that a request waits for room. The first to do so starts the first probe.
    #[inline]
    pub(super) fn found_full(&mut self, now: u64) {
        if !core::mem::replace(&mut self.epoch.window_full, true) && self.unloaded.least() == 0 {
            self.start_probe(now, 0);
        }
    }

    /// Counts a command in, and says whether it will show the unloaded latency.
    #[inline]
    pub(super) fn enter(&mut self, now: u64, load: u32, lagging: bool, waited: bool) -> bool {
        let empty = self.in_flight == 0;
        if empty {
            add(
                &mut self.epoch.idle,
                now.saturating_sub(self.last_completion.max(self.epoch.start)),
            );
        }
        self.in_flight = self.in_flight.wrapping_add(1);
        add(&mut self.load, load.into());
        if lagging {
            add(&mut self.lagging_load, load.into());
            self.lagging = self.lagging.saturating_add(1);
        }
        // A drive that was idle by itself may be asleep, or have saved up a burst.
        empty && (waited || self.probe.give_up_at.is_some())
    }

    #[inline]
    pub(super) fn leave(&mut self, now: u64, ticket: &Ticket) {
        self.in_flight = self.in_flight.saturating_sub(1);
        self.load = self.load.saturating_sub(ticket.load.into());
        if ticket.is(Ticket::LAGGING) {
            self.lagging_load = self.lagging_load.saturating_sub(ticket.load.into());
            self.lagging = self.lagging.saturating_sub(1);
        }
        self.last_completion = now;
    }

    pub(super) fn count_lease(&mut self, opens: bool) {
        let step = if opens { 1 } else { -1 };
        self.leases = self.leases.saturating_add_signed(step);
    }

    pub(super) fn leases(&self) -> u32 {
        self.leases
    }

    /// Counts `new` in the place of `old`.
    pub(super) fn rebook(&mut self, old: Footprint, new: Footprint) {
        self.load = self.load.wrapping_add(new.load).saturating_sub(old.load);
        let commands = self.in_flight.wrapping_add(new.commands);
        self.in_flight = commands.saturating_sub(old.commands);
    }

    /// Learns from what a desk has completed.
    pub(super) fn absorb(&mut self, now: u64, completed: &Epoch) {
        if completed.commands != 0 {
            self.last_completion = now;
            self.epoch.merge(completed);
            self.end_epoch_if_over(now);
        }
    }

    /// Notes that the drive has been working on commands that the scheduler never saw.
    pub(super) fn disturb(&mut self, now: u64) {
        self.unseen_until = now.saturating_add(1);
        self.epoch = Epoch::starting(now);
    }

    /// Learns from a read or write. Returns the epoch that it ends, if any.
    #[inline]
    pub(super) fn measure(&mut self, now: u64, ticket: &Ticket, latency: u64) -> Option<Epoch> {
        if ticket.is(Ticket::ALONE) && self.accounts_for(ticket) {
            let expected = self.unloaded.of(ticket).0;
            if self.fixed.is_none() || now >= self.next_sample {
                self.next_sample = now.saturating_add(MILLISECOND);
                self.unloaded.learn(ticket, latency);
            }
            if self.probe.give_up_at.is_some() {
                self.probe.sampled(now, ticket.issued, expected);
                self.epoch = Epoch::starting(now);
                return None;
            }
        }
        self.epoch.record(ticket, latency, self.unloaded.of(ticket));
        self.end_epoch_if_over(now)
    }

    #[inline]
    fn end_epoch_if_over(&mut self, now: u64) -> Option<Epoch> {
        // An epoch has to take in most desks, which report once a term.
        let unreported = self.leases.wrapping_mul(LONGEST_TERM / 2);
        if !self.epoch.is_over(now, self.in_flight.max(unreported))
            || self.probe.give_up_at.is_some()
        {
            return None;
        }
        let mut epoch = core::mem::replace(&mut self.epoch, Epoch::starting(now));
        epoch.follows_probe = self.refilling_epochs != 0;
        epoch.has_slowed = self.probe.fell_short();
        self.refilling_epochs = self.refilling_epochs.saturating_sub(1);
        self.adapt(now, &epoch);
        Some(epoch)
    }

    #[cold]
    fn adapt(&mut self, now: u64, epoch: &Epoch) {
        let length = now.saturating_sub(epoch.start);
        let mean_latency = scale(epoch.latency, 1, epoch.commands);
        // Completions that were reaped late stand for a longer time than the epoch took.
        let busy = length.saturating_sub(epoch.idle).max(mean_latency);
        let size = scale(epoch.bytes(), 1, epoch.commands);
        self.demand.measure(now, epoch.commands, length);
        self.mean_size = narrow(blend(self.mean_size.into(), size, 2)).max(PAGE);
        self.idleness = blend(self.idleness, scale(epoch.idle, ONE, length).min(ONE), 8);
        self.adapt_credit(scale(epoch.bytes(), CREDIT_TIME, busy));
        let lagging = scale(epoch.lagging_latency, ONE, length.max(mean_latency));
        let starved = self.reach.adapt(now, epoch, lagging, self.parallelism);

        let queueing = epoch.latency / 2 > epoch.unloaded_latency && epoch.stolen <= busy / 8;
        self.is_queueing = queueing;
        if starved && queueing {
            // Leases would take the room of such tenants between a completion and their next
            // request.
            self.demand.pause_leases(now);
        }
        if self.unloaded.least() != 0 {
            self.adapt_parallelism(scale(epoch.unloaded_latency, ONE, busy), size, queueing);
            self.adapt_trim(epoch);
            let bytes =
                scale(self.breadth, self.reach.get(), ONE).saturating_add(self.mean_size.into());
            self.learned = scale(bytes, self.trim, ONE);
        }
        let host_bound = self.idleness > HOST_BOUND;
        if host_bound {
            self.learned = self.learned.max(scale(epoch.bytes(), HOST_BATCH, busy));
        }
        self.reserved = match epoch.standing {
            Standing::Shallow => {
                scale(epoch.lagging_volume, MICROSECOND, length).min(self.learned / 8 * 7)
            }
            _ => 0,
        };

        // Tenants may lag under a window that is too wide ever to fill.
        let crowded =
            epoch.standing >= Standing::Lagging && epoch.latency / 4 > busy && !host_bound;
        let suspect = epoch.guessed_latency > epoch.latency / 2
            || queueing && self.has_drifted()
            || epoch.has_slowed
            || self.probe.is_stale(now);
        if (epoch.window_full || crowded) && suspect && !epoch.guarded {
            self.start_probe(now, mean_latency);
        }
    }

    fn adapt_credit(&mut self, wanted: u64) {
        let wanted = wanted.max(CREDIT_COMMANDS * u64::from(self.mean_size));
        // It shrinks slowly, or a stall of the drive would wipe out what tenants have saved.
        let weight = if wanted > self.credit.into() { 4 } else { 64 };
        self.credit = narrow(blend(self.credit.into(), wanted, weight));
    }

    fn adapt_parallelism(&mut self, seen: u64, size: u64, queueing: bool) {
        let breadth = scale(seen.saturating_sub(ONE), size, ONE);
        if queueing {
            self.parallelism = blend(self.parallelism, seen, 4);
            self.breadth = blend(self.breadth, breadth, 4);
        } else {
            // The drive may be able to do more than it was asked to.
            self.parallelism = self.parallelism.max(seen);
            self.breadth = self.breadth.max(breadth);
        }
    }

    /// Whether the drive seems so different that its unloaded latency may have changed.
    fn has_drifted(&mut self) -> bool {
        /// By then the mean has taken in nine tenths of a change.
        const SETTLING_EPOCHS: u8 = 8;
        if self.epochs_since_probe < SETTLING_EPOCHS {
            self.epochs_since_probe += 1;
            self.probed_parallelism = self.parallelism;
        }
        let (now, then) = (self.parallelism, self.probed_parallelism);
        let differs = now.abs_diff(then) > now.min(then) / 2;
        // A garbage collection passes; a change stays.
        self.epochs_adrift = if differs {
            self.epochs_adrift.saturating_add(1)
        } else {
            0
        };
        self.epochs_adrift >= SETTLING_EPOCHS
    }

    fn start_probe(&mut self, now: u64, latency: u64) {
        if self.fixed.is_none() && self.probe.give_up_at.is_none() && self.probe.is_affordable(now)
        {
            self.probe.start(now, latency);
            self.epochs_since_probe = 0;
            self.refilling_epochs = 2;
        }
    }

    fn adapt_trim(&mut self, epoch: &Epoch) {
        let unqueued = epoch.unqueued_percent();
        // Twice what the reach should give, and a margin for chance.
        let too_many = 15 + scale(200, ONE, self.reach.get());
        let lagging = self.reach.is_short();
        self.trim = if unqueued > too_many
            && self.idleness <= HOST_BOUND
            && epoch.window_full
            && epoch.commands >= 16
        {
            (self.trim * 5 / 4).min(MAX_TRIM)
        } else if self.trim > ONE && unqueued < too_many / 2 {
            (self.trim * if unqueued < too_many / 4 { 5 } else { 7 } / 8).max(ONE)
        } else if self.trim <= ONE && lagging && epoch.all_queued() {
            (self.trim * 7 / 8).max(MIN_TRIM)
        } else if self.trim < ONE {
            (self.trim * 17 / 16).min(ONE)
        } else {
            self.trim
        };
    }
}
