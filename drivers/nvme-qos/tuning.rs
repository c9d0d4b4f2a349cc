// SPDX-License-Identifier: GPL-2.0

//! The `qos/` directory, and putting its settings in force. `Documentation/ABI/` describes it.

use crate::{
    abstractions::{
        sysfs::{Access, Directory, Entry, Provider},
        thread::Thread,
    },
    controller::Controller,
    drive::Drive,
    lifecycle::{Cause, Mode, State},
    nvme::hardware::Arbitration,
    pollers::Poller,
    qos::{Class, Completion, Enforcement, Knob, Policy, Settings},
    queue::Counters,
};
use core::fmt::Write;
use kernel::{device::Device, prelude::*, sync::Arc};

/// A file in `qos/`.
#[derive(Clone, Copy)]
pub(crate) enum File {
    Setting(Knob),
    Cgroups,
    DirectAccess,
    DirectUsers,
    Stat(Class),
    WindowNow,
    WriteCostNow,
    PollersNow,
    LeasesNow,
}

/// Serves `qos/`.
pub(crate) struct Tuning(Arc<Drive>);

const fn setting(name: &'static CStr, knob: Knob) -> Entry<Tuning> {
    (name, Access::ReadWrite, File::Setting(knob))
}

const FILES: [Entry<Tuning>; 14] = [
    setting(c"policy", Knob::Policy),
    setting(c"urgent_levels", Knob::UrgentLevels),
    setting(c"window_kb", Knob::Window),
    setting(c"write_cost", Knob::WriteCost),
    setting(c"enforcement", Knob::Enforcement),
    setting(c"completion", Knob::Completion),
    setting(c"pollers", Knob::Pollers),
    (c"cgroups", Access::ReadWrite, File::Cgroups),
    (c"direct_access", Access::ReadWrite, File::DirectAccess),
    (c"direct_users", Access::ReadWrite, File::DirectUsers),
    (c"window_now_kb", Access::Read, File::WindowNow),
    (c"write_cost_now", Access::Read, File::WriteCostNow),
    (c"pollers_now", Access::Read, File::PollersNow),
    (c"leases_now", Access::Read, File::LeasesNow),
];

const CLASSES: [(&CStr, Class); 4] = [
    (c"urgent", Class::Urgent),
    (c"high", Class::High),
    (c"medium", Class::Medium),
    (c"low", Class::Low),
];

fn class_files(class: Class) -> impl Iterator<Item = Entry<Tuning>> {
    let files = [
        (class != Class::Urgent).then_some(setting(c"weight", Knob::Weight(class))),
        (class != Class::Low).then_some(setting(c"latency_target_us", Knob::LatencyTarget(class))),
        Some(setting(c"max_bps", Knob::MaxBps(class))),
        Some(setting(c"max_iops", Knob::MaxIops(class))),
        Some((c"stat", Access::Read, File::Stat(class))),
    ];
    files.into_iter().flatten()
}

impl Controller {
    /// The mode that `settings` need, or `EOPNOTSUPP` if the drive lacks it.
    fn mode_for(&self, settings: &Settings) -> Result<Mode> {
        let (hardware, layout) = (self.hardware(), &self.facts.layout);
        let preferences: &[Arbitration] = match (settings.enforcement, settings.policy) {
            (Enforcement::Software, _) => &[Arbitration::RoundRobin],
            (Enforcement::Hardware, _) if !layout.separates_priorities() => &[],
            (Enforcement::Hardware, Policy::Drr | Policy::Time) => {
                &[Arbitration::Deficit, Arbitration::Weighted]
            }
            (Enforcement::Hardware, Policy::Wrr | Policy::None) => &[Arbitration::Weighted],
        };
        let offered = preferences
            .iter()
            .find(|&&arbitration| hardware.offers(arbitration));
        let offered = *offered.ok_or(EOPNOTSUPP)?;
        Ok(Mode {
            arbitration: if settings.policy == Policy::None {
                Arbitration::RoundRobin
            } else {
                offered
            },
            interrupts: settings.completion == Completion::Irq || layout.poll.count != 0,
        })
    }

    /// Puts `settings` in force. Callers take turns.
    fn apply(&self, old: &Settings, settings: Settings) -> Result {
        let (old_mode, mode) = (self.mode_for(old)?, self.mode_for(&settings)?);
        let enact = || {
            self.classifier.set_urgent_levels(settings.urgent_levels);
            self.pollers
                .configure(settings.completion == Completion::Poll, settings.pollers);
            self.configure_scheduler(settings);
        };
        let has_new_weights =
            mode.arbitration != Arbitration::RoundRobin && settings.weights != old.weights;
        // Most settings are the driver's alone, and need not wait for a reset to end.
        if mode == old_mode && !has_new_weights {
            enact();
            return Ok(());
        }

        let mut life = self.lifecycle.lock();
        if self.state() != State::Live {
            return Err(ENODEV);
        }
        if mode == old_mode {
            self.program_weights(&settings)?;
            enact();
            return Ok(());
        }
        life.mode = mode;
        enact();
        self.reset(&mut life, Cause::Request)
    }

    /// What `classes` have done on all queues.
    pub(crate) fn counters(&self, classes: &[Class]) -> Counters {
        self.queues.iter().fold(Counters::default(), |sum, queue| {
            let books = queue.books.lock();
            let counters = classes.iter().map(|&class| books.tally.classes[class]);
            counters.fold(sum, Counters::plus)
        })
    }

    fn write_stat(&self, class: Class, out: &mut dyn Write) -> Result {
        let done = self.counters(&[class]);
        let scheduler = self.class_stats(class);
        let fields = [
            done.reads.requests,
            done.reads.sectors,
            done.writes.requests,
            done.writes.sectors,
            done.others.requests,
            done.in_drive,
            scheduler.held,
            scheduler.waited,
            scheduler.wait_ns / 1000,
            scheduler.scheduled,
            scheduler.drive_ns / 1000,
            scheduler.over_target,
        ];
        fields
            .iter()
            .try_for_each(|field| write!(out, "{field} "))?;
        Ok(writeln!(out, "{}", scheduler.target_unmet)?)
    }
}

impl Tuning {
    /// Creates `qos/` below `parent`.
    pub(crate) fn directory(parent: &Device, drive: Arc<Drive>) -> Result<Directory<Self>> {
        let mut directory = Directory::new(parent, c"qos", Arc::new(Self(drive), GFP_KERNEL)?)?;
        directory.add(None, FILES)?;
        for (name, class) in CLASSES {
            directory.add(Some(name), class_files(class))?;
        }
        Ok(directory)
    }

    fn start_pollers(&self, threads: &mut KVec<Thread<Poller>>) -> Result {
        let controller = &self.0.controller;
        for number in threads.len()..controller.pollers.most() {
            let poller = Poller {
                controller: controller.clone(),
                number,
            };
            let thread = Thread::spawn(
                fmt!("nvmeq{}-poll/{}", controller.facts.number, number),
                poller,
            )?;
            threads.push(thread, GFP_KERNEL)?;
        }
        Ok(())
    }
}

impl Provider for Tuning {
    type Key = File;

    fn lock_class() -> Pin<&'static kernel::sync::LockClassKey> {
        kernel::static_lock_class!()
    }

    fn show(&self, file: File, out: &mut dyn Write) -> Result {
        let controller = &self.0.controller;
        let (arbiter, pollers) = (&controller.arbiter, &controller.pollers);
        Ok(match file {
            File::Setting(knob) => arbiter.settings().show(knob, out),
            File::Cgroups => return controller.classifier.show_rules(out),
            File::DirectAccess => return controller.show_direct_access(out),
            File::DirectUsers => return controller.show_direct_users(out),
            File::Stat(class) => return controller.write_stat(class, out),
            File::WindowNow => writeln!(out, "{}", arbiter.window_bytes().div_ceil(1024)),
            File::WriteCostNow => writeln!(out, "{}", arbiter.write_cost_percent()),
            File::LeasesNow => writeln!(out, "{}", arbiter.leases()),
            File::PollersNow => writeln!(
                out,
                "{}",
                if pollers.are_enabled() {
                    pollers.active()
                } else {
                    0
                }
            ),
        }?)
    }

    fn store(&self, file: File, text: &str) -> Result {
        let controller = &self.0.controller;
        let mut threads = self.0.poller_threads.lock();
        let knob = match file {
            File::Setting(knob) => knob,
            File::Cgroups => return controller.classifier.change_rules(text),
            File::DirectAccess => return controller.set_direct_access(text),
            File::DirectUsers => return controller.set_direct_users(text),
            _ => return Err(EPERM),
        };
        let old = controller.arbiter.settings();
        let mut settings = old;
        settings.store(knob, text).map_err(|_| EINVAL)?;
        if settings.completion == Completion::Poll {
            self.start_pollers(&mut threads)?;
        }
        controller.apply(&old, settings)
    }
}
