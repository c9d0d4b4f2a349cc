// SPDX-License-Identifier: GPL-2.0

//! The thread that watches over a controller and recovers it.
//!
//! Each remedy is tried when the milder one has failed: a lost interrupt is made up for by
//! polling; an overdue command is aborted; the controller is reset; its PCI function is reset.
//! The thread ticks only while there is I/O.

use crate::{
    abstractions::{
        block::TagSet,
        clock,
        task::NoIo,
        thread::{Job, Stop},
    },
    arbiter::Drain,
    controller::Controller,
    lifecycle::{Cause, Lifecycle, State},
    nvme::{
        admin::{Data, Sender},
        hardware::Condition,
        queue_set::Overdue,
        spec::{command::Command, log::Event, status::Completion},
    },
    queue::Queue,
};
use core::mem;
use kernel::{prelude::*, sync::Arc};

/// A lost interrupt is found within two ticks, and a failed or removed drive within one.
const TICK_MS: u32 = 250;

/// How many commands are aborted in one tick. If more are overdue, the drive itself is stuck.
const MOST_ABORTS: usize = 8;

/// Keeps a drive that misbehaves all the time from flooding the log.
const LOG_INTERVAL_MS: u32 = 5000;

/// What calls for a reset.
type Trouble = &'static str;

const STALLED: Trouble = "it does not finish activating firmware";

/// The thread.
pub(crate) struct Supervisor {
    pub(crate) controller: Arc<Controller>,
    pub(crate) tag_set: Arc<TagSet<Controller>>,
}

/// Lets something happen at most once in a period.
#[derive(Default)]
struct Pace(Option<u32>);

impl Pace {
    fn is_due(&mut self, period_ms: u32) -> bool {
        let now = clock::jiffies();
        let is_due = self
            .0
            .is_none_or(|last| now.wrapping_sub(last) >= clock::ms_to_jiffies(period_ms));
        if is_due {
            self.0 = Some(now);
        }
        is_due
    }
}

/// The state of a running supervisor.
struct Rounds<'a> {
    controller: &'a Controller,
    tag_set: &'a TagSet<Controller>,
    ticks: Pace,
    stray_messages: Pace,
    interrupt_messages: Pace,
    error_messages: Pace,
    /// An event has been handled and the next one has not been asked for.
    owes_event_request: bool,
}

/// What one tick has found on the queues.
#[derive(Default)]
struct Findings {
    has_lost_command: bool,
    aborts: [Option<Command>; MOST_ABORTS],
    overdue: usize,
}

impl Rounds<'_> {
    fn report_stray(&mut self, stray: Option<Completion>) {
        if let Some(stray) = stray.filter(|_| self.stray_messages.is_due(LOG_INTERVAL_MS)) {
            let (id, queue) = (stray.id, stray.queue);
            dev_warn!(
                self.controller.device(),
                "ignored a completion for no command: id {id:#06x}, queue {queue}\n"
            );
        }
    }

    /// Reaps a queue whose completions have been left for a whole tick.
    fn catch_up(&mut self, index: usize, queue: &Queue) {
        let mut books = queue.books.lock();
        let is_pending = books.set.has_completion();
        let was_pending = mem::replace(&mut books.watch.was_pending, is_pending);
        let is_neglected = was_pending && is_pending && !books.watch.progressed;
        let should_interrupt = queue.place.vector.is_some() && !books.muted;
        drop(books);

        if is_neglected
            && self.controller.reap_now(index) != 0
            && should_interrupt
            && self.interrupt_messages.is_due(LOG_INTERVAL_MS)
        {
            let id = queue.place.completion_queue;
            dev_warn!(
                self.controller.device(),
                "lost an interrupt of queue {id}; polled it\n"
            );
        }
    }

    /// `unpaused` is the most jiffies that count against a command.
    fn inspect(&mut self, index: usize, queue: &Queue, unpaused: u32, findings: &mut Findings) {
        self.catch_up(index, queue);

        let mut books = queue.books.lock();
        let has_progressed = mem::take(&mut books.watch.progressed);
        books.watch.active = has_progressed || !books.set.is_empty();
        // A command is not overdue for want of being reaped.
        if books.set.in_drive() == 0 || books.watch.was_pending && !has_progressed {
            return;
        }
        books.set.find_overdue(
            |transfer, waited| waited.min(unpaused) > transfer.order.part.timeout(),
            |transfer, overdue| {
                transfer.overdue = true;
                match overdue {
                    Overdue::Lost => findings.has_lost_command = true,
                    Overdue::Abort(command) => {
                        if let Some(free) = findings.aborts.get_mut(findings.overdue) {
                            *free = Some(command);
                        }
                        findings.overdue = findings.overdue.saturating_add(1);
                    }
                }
            },
        );
    }

    fn check_queues(&mut self) -> Result<(), Trouble> {
        let controller = self.controller;
        let condition = controller.admin.condition();
        let unpaused = controller.admin.time_since_pause();
        let mut findings = Findings::default();
        for (index, queue) in controller.queues.iter().enumerate() {
            self.inspect(index, queue, unpaused, &mut findings);
        }

        match condition {
            Condition::Absent => return Err("its registers do not answer"),
            Condition::Failed => return Err("it reports a fatal error"),
            Condition::Stalled => return Err(STALLED),
            Condition::Running | Condition::Paused => {}
        }
        if findings.has_lost_command {
            return Err("a command has timed out and could not be aborted");
        }
        if findings.overdue != 0 {
            let count = findings.overdue;
            dev_warn!(
                controller.device(),
                "{count} commands timed out; aborting\n"
            );
        }
        for abort in findings.aborts.into_iter().flatten() {
            let sent = controller
                .admin
                .execute(Sender::Owner, abort, Data::None, None);
            sent.map_err(|_| "a command and its abort have timed out")?;
        }
        Ok(())
    }

    fn handle_event(&mut self, completion: Completion) -> Result<(), Trouble> {
        // A drive that refuses the request would refuse it for ever.
        if !completion.status.is_success() {
            return Ok(());
        }
        self.owes_event_request = true;
        let (controller, event) = (self.controller, Event::parse(completion.result as u32));
        let mut read = Ok(());
        if event == Event::Firmware {
            dev_info!(controller.device(), "the drive is activating firmware\n");
        }
        if let Some(page) = event.page() {
            read = controller.admin.log(Sender::Owner, page).map(drop);
        }
        match event {
            Event::PersistentError => return Err("it reports a persistent internal error"),
            Event::Namespaces => controller.scanner.signal(),
            Event::Health | Event::Error => {
                read = read.and_then(|()| controller.examine(Sender::Owner))
            }
            Event::Firmware | Event::Other => {}
        }
        read.map_err(|_| match controller.admin.condition() {
            Condition::Stalled => STALLED,
            _ => "it does not give its logs",
        })
    }

    fn check(&mut self) -> Result<(), Trouble> {
        let controller = self.controller;
        let news = controller.admin.take_news();
        if news.stuck {
            return Err("an admin command has timed out");
        }
        self.report_stray(news.stray);
        news.event
            .map_or(Ok(()), |event| self.handle_event(event))?;
        for queue in controller.queues.iter() {
            let stray = queue.books.lock().watch.stray.take();
            self.report_stray(stray);
        }

        if !self.ticks.is_due(TICK_MS) {
            return Ok(());
        }
        // Once a tick, so that a drive cannot keep this thread busy with events.
        if mem::take(&mut self.owes_event_request) {
            controller.admin.await_event();
        }
        controller.admin.reap();
        controller.unmask_after_storm();
        let is_awaited = controller.arbiter.keep_watching() && self.tag_set.is_awaited();
        controller.drain(Drain::Awaited, is_awaited);
        self.check_queues()?;
        controller.diagnose(|| self.error_messages.is_due(LOG_INTERVAL_MS))
    }

    fn recover(&mut self, life: &mut Lifecycle, trouble: Trouble) {
        let (controller, function) = (self.controller, &self.controller.hardware().function);
        if function.is_link_recovering() {
            // The PCI core is at work, and will pause and resume the controller.
        } else if !function.is_present() {
            controller.abandon(life, "it has been removed");
        } else {
            dev_warn!(controller.device(), "resetting the controller: {trouble}\n");
            if controller.reset(life, Cause::Fault).is_ok() {
                controller.declare_recovered();
            }
        }
    }

    /// Does what is due, and returns whether another round is needed even if nothing happens.
    fn round(&mut self) -> bool {
        let controller = self.controller;
        let mut life = controller.lifecycle.lock();
        if controller.state() != State::Live {
            return false;
        }
        if let Err(trouble) = self.check() {
            self.recover(&mut life, trouble);
            return true;
        }
        let mut queues = controller.queues.iter();
        let has_io =
            controller.arbiter.is_watched() || queues.any(|queue| queue.books.lock().watch.active);
        if !has_io {
            controller.arbiter.note_idle();
        }
        has_io
            || self.owes_event_request
            || controller.admin.is_paused()
            || controller.health.has_report()
            || controller.is_masked_for_storm()
            || controller.has_direct_queues()
    }
}

impl Job for Supervisor {
    fn run(&self, stop: &Stop) {
        // Memory reclaim may be waiting for the drive that this thread is to recover.
        let _no_io = NoIo::enter();
        let mut rounds = Rounds {
            controller: &self.controller,
            tag_set: &self.tag_set,
            ticks: Pace::default(),
            stray_messages: Pace::default(),
            interrupt_messages: Pace::default(),
            error_messages: Pace::default(),
            owes_event_request: false,
        };
        while !stop.requested() {
            let is_busy = rounds.round();
            self.controller.supervisor.idle(is_busy.then_some(TICK_MS));
        }
    }

    fn wake(&self) {
        self.controller.supervisor.signal();
    }
}
