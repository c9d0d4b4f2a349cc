// SPDX-License-Identifier: GPL-2.0

//! The controller's own files in sysfs. `Documentation/ABI/` describes them.

use crate::{
    abstractions::sysfs::{Access, Entry, Provider},
    drive::Drive,
    nvme::spec::Text,
    qos::Class,
    queue::priority,
};
use core::fmt::{self, Write};
use kernel::{prelude::*, sync::atomic::Relaxed};

/// A file of a controller.
#[derive(Clone, Copy)]
pub(crate) enum File {
    Model,
    Serial,
    Firmware,
    ControllerId,
    Address,
    Transport,
    State,
    Health,
    Queues,
    Reset,
    Rescan,
    Handover,
    StartedBy,
    Quirks,
    SkippedNamespaces,
}

pub(crate) const FILES: [Entry<Drive>; 15] = [
    (c"model", Access::Read, File::Model),
    (c"serial", Access::Read, File::Serial),
    (c"firmware_rev", Access::Read, File::Firmware),
    (c"cntlid", Access::Read, File::ControllerId),
    (c"address", Access::Read, File::Address),
    (c"transport", Access::Read, File::Transport),
    (c"state", Access::Read, File::State),
    (c"health", Access::Read, File::Health),
    (c"queues", Access::Read, File::Queues),
    (c"reset_controller", Access::Write, File::Reset),
    (c"rescan_controller", Access::Write, File::Rescan),
    (c"handover", Access::ReadWrite, File::Handover),
    (c"started_by", Access::Read, File::StartedBy),
    (c"quirks", Access::Read, File::Quirks),
    (c"skipped_namespaces", Access::Read, File::SkippedNamespaces),
];

/// Reads 0 or 1.
pub(crate) fn parse_switch(text: &str) -> Result<bool> {
    match text.trim_ascii() {
        "0" => Ok(false),
        "1" => Ok(true),
        _ => Err(EINVAL),
    }
}

/// Writes rising numbers as `0-3,8`.
fn write_ranges(out: &mut dyn Write, numbers: impl Iterator<Item = u32>) -> fmt::Result {
    let mut numbers = numbers.peekable();
    let mut separator = "";
    while let Some(first) = numbers.next() {
        let mut last = first;
        while let Some(next) = numbers.next_if_eq(&last.wrapping_add(1)) {
            last = next;
        }
        write!(out, "{separator}{first}")?;
        if last != first {
            write!(out, "-{last}")?;
        }
        separator = ",";
    }
    Ok(())
}

impl Drive {
    fn write_skipped(&self, out: &mut dyn Write) -> fmt::Result {
        self.skipped
            .lock()
            .iter()
            .try_for_each(|entry| match entry {
                (id, Some(reason)) => writeln!(out, "{id} {reason}"),
                (id, None) => writeln!(out, "{id} it could not be set up"),
            })
    }

    fn write_queues(&self, out: &mut dyn Write) -> fmt::Result {
        for (index, queue) in self.controller.queues.iter().enumerate() {
            let Some(place) = queue.books.lock().created else {
                continue;
            };
            let kind = if place.vector.is_some() {
                "irq"
            } else {
                "poll"
            };
            for lane in 0..place.lanes {
                let id = place.first_lane.saturating_add(lane);
                write!(out, "{id} {} {kind}", place.completion_queue)?;
                let mut separator = " ";
                for class in Class::ALL
                    .into_iter()
                    .filter(|&class| place.lane(priority(class)) == lane)
                {
                    write!(out, "{separator}{}", class.name())?;
                    separator = ",";
                }
                out.write_char(' ')?;
                write_ranges(out, self.tag_set.cpus(index))?;
                out.write_char('\n')?;
            }
        }
        Ok(())
    }
}

impl Provider for Drive {
    type Key = File;

    fn lock_class() -> Pin<&'static kernel::sync::LockClassKey> {
        kernel::static_lock_class!()
    }

    fn show(&self, file: File, out: &mut dyn Write) -> Result {
        let controller = &self.controller;
        let identity = &controller.facts.identity;
        Ok(match file {
            File::Model => writeln!(out, "{}", identity.model),
            File::Serial => writeln!(out, "{}", identity.serial),
            File::Firmware => writeln!(
                out,
                "{}",
                Text(controller.firmware.load(Relaxed).to_ne_bytes())
            ),
            File::ControllerId => writeln!(out, "{}", identity.id),
            File::Address => writeln!(out, "{}", controller.device().name().to_str()?),
            File::Transport => writeln!(out, "pcie"),
            File::State => writeln!(out, "{}", controller.state().name()),
            File::Health => writeln!(out, "{}", controller.health.name()),
            // On a large machine these lists are cut off at the end of the page.
            File::Queues => self.write_queues(out).or(Ok(())),
            File::SkippedNamespaces => self.write_skipped(out).or(Ok(())),
            File::Quirks => {
                let mut names = controller.hardware().quirks().names();
                names.try_for_each(|name| writeln!(out, "{name}"))
            }
            File::Handover => writeln!(out, "{}", u8::from(controller.hands_over.load(Relaxed))),
            File::StartedBy => match controller.was_handed_over.load(Relaxed) {
                true => writeln!(out, "handover"),
                false => writeln!(out, "reset"),
            },
            File::Reset | File::Rescan => return Err(EPERM),
        }?)
    }

    fn store(&self, file: File, text: &str) -> Result {
        match file {
            File::Reset => self.controller.reset_on_request(),
            File::Rescan => self.scan(),
            File::Handover => {
                self.controller
                    .hands_over
                    .store(parse_switch(text)?, Relaxed);
                Ok(())
            }
            _ => Err(EPERM),
        }
    }
}
