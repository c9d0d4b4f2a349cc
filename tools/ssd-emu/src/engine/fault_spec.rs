// SPDX-License-Identifier: GPL-2.0

//! Faults as text.

use super::options::{split_word, Options};
use crate::commands::table;
use crate::constants::status::Status;
use crate::state::faults::{
    BadBlocks, CommandFault, Direction, DriveFault, Effect, Fault, Identity, OnAbort, Recovery,
    SlowStart, Target, Trigger, Warning,
};
use ssd_model::profile::units::{Choice, Count, Notation, Size, Switch, Text, Time, Words};
use std::str::FromStr;

pub(crate) const KINDS: [&str; 19] = [
    "lost-command",
    "lost-completion",
    "late-completion",
    "duplicate-completion",
    "unknown-completion",
    "lost-interrupt",
    "bad-head",
    "error",
    "fatal",
    "hang",
    "remove",
    "power-loss",
    "media-error",
    "failing",
    "temperature",
    "slow-ready",
    "never-ready",
    "change-identity",
    "firmware-activation",
];

impl Words for OnAbort {
    const WORDS: &'static [(&'static str, Self)] = &[
        ("works", Self::Works),
        ("fails", Self::Fails),
        ("hangs", Self::Hangs),
    ];
}

impl Words for Recovery {
    const WORDS: &'static [(&'static str, Self)] = &[
        ("reset", Self::Reset),
        ("flr", Self::FunctionReset),
        ("clear", Self::Clear),
    ];
}

impl Words for Warning {
    const WORDS: &'static [(&'static str, Self)] = &[
        ("reliability", Self::Reliability),
        ("spare", Self::Spare),
        ("read-only", Self::ReadOnly),
        ("backup", Self::Backup),
    ];
}

impl Words for Direction {
    const WORDS: &'static [(&'static str, Self)] = &[
        ("read", Self::Read),
        ("write", Self::Write),
        ("both", Self::Both),
    ];
}

/// A number from 1 up, or `all`.
struct Times;

impl Notation<u64> for Times {
    fn parse(text: &str) -> Result<u64, String> {
        match Count::parse(text) {
            _ if text.eq_ignore_ascii_case("all") => Ok(u64::MAX),
            Ok(0) | Err(_) => Err(format!("'{text}' is neither a number from 1 up nor 'all'")),
            number => number,
        }
    }

    fn show(value: &u64) -> String {
        value.to_string()
    }
}

fn command_fault(kind: &str, options: &mut Options) -> Result<Option<CommandFault>, String> {
    let abort = |options: &mut Options| {
        let choice = options.get::<Choice, _>("abort");
        choice.map(|choice| choice.unwrap_or(OnAbort::Works))
    };
    Ok(Some(match kind {
        "lost-command" => CommandFault::LostCommand(abort(options)?),
        "lost-completion" => CommandFault::LostCompletion(abort(options)?),
        "late-completion" => CommandFault::LateCompletion {
            delay: options.need::<Time, _>("delay")?,
            abort: abort(options)?,
        },
        "duplicate-completion" => CommandFault::DuplicateCompletion {
            delay: options.get::<Time, _>("delay")?.unwrap_or(0),
        },
        "unknown-completion" => CommandFault::UnknownCompletion {
            id: options.get::<Count, _>("id")?,
        },
        "lost-interrupt" => CommandFault::LostInterrupt,
        "bad-head" => CommandFault::BadHead,
        "error" => {
            let code = options.get::<Count, _>("status")?;
            let status = code.map_or(Status::INTERNAL_ERROR, Status);
            if !(1..0x800).contains(&status.0) {
                return Err("status: expected a code type and code from 0x001 to 0x7ff".into());
            }
            CommandFault::Error(match options.get::<Switch, _>("dnr")? {
                Some(true) => status.do_not_retry(),
                _ => status,
            })
        }
        _ => return Ok(None),
    }))
}

fn drive_fault(kind: &str, options: &mut Options) -> Result<DriveFault, String> {
    Ok(match kind {
        "fatal" | "hang" => DriveFault::Stop {
            fatal: kind == "fatal",
            recovery: options.get::<Choice, _>("until")?.unwrap_or_default(),
        },
        "remove" => DriveFault::Remove,
        "power-loss" => DriveFault::PowerLoss,
        "media-error" => {
            let first: u64 = options.need::<Count, _>("lba")?;
            let count = options.get::<Times, _>("blocks")?.unwrap_or(1);
            let direction = options.get::<Choice, _>("access")?;
            DriveFault::MediaError(BadBlocks {
                nsid: options.get::<Count, _>("nsid")?,
                blocks: first..first.saturating_add(count),
                direction: direction.unwrap_or(Direction::Both),
            })
        }
        "failing" => {
            let warning = options.get::<Choice, _>("warning")?;
            DriveFault::Failing(warning.unwrap_or(Warning::Reliability))
        }
        "temperature" => DriveFault::Temperature(options.need::<Count, _>("celsius")?),
        "firmware-activation" => DriveFault::FirmwareActivation {
            delay: options.need::<Time, _>("delay")?,
        },
        "slow-ready" | "never-ready" => DriveFault::SlowReady(SlowStart {
            delay: match kind {
                "slow-ready" => options.need::<Time, _>("delay")?,
                _ => u64::MAX,
            },
            starts: options.get::<Times, _>("starts")?.unwrap_or(u64::MAX),
        }),
        _ => {
            let serial = options.get::<Text, _>("serial")?;
            let block_size = options.get::<Size, _>("block_size")?;
            if serial.is_none() && block_size.is_none() {
                return Err("serial= or block_size= is missing".into());
            }
            DriveFault::ChangeIdentity(Identity { serial, block_size })
        }
    })
}

fn target(text: &str) -> Result<Target, String> {
    match split_word(text).0.as_str() {
        "io" => Ok(Target::Io),
        "admin" => Ok(Target::Admin),
        "any" => Ok(Target::Any),
        word => (table::names().find(|name| *name == word))
            .map(Target::Named)
            .ok_or_else(|| {
                let names: Vec<_> = table::names().collect();
                format!("on: '{text}' is not io, admin, any, {}", names.join(", "))
            }),
    }
}

fn trigger(options: &mut Options, needs_command: bool) -> Result<Option<Trigger>, String> {
    let target = options.text("on").as_deref().map(target).transpose()?;
    let queue = options.get::<Count, _>("queue")?;
    let after = options.get::<Count, u64>("after")?;
    let every = options.get::<Times, _>("every")?;
    let count = options.get::<Times, _>("count")?;
    let until = match needs_command {
        true => options.get::<Choice, _>("until")?,
        false => None,
    };
    if until == Some(Recovery::FunctionReset) {
        return Err("until: a fault of a command ends with 'reset' or 'clear'".into());
    }
    let is_given = target.is_some() || queue.is_some() || after.or(every).or(count).is_some();
    Ok((is_given || needs_command).then(|| Trigger {
        target: target.unwrap_or(queue.map_or(Target::Io, |_| Target::Any)),
        queue,
        skip: after.unwrap_or(every.map_or(0, |every| every - 1)),
        every: every.unwrap_or(1),
        left: count.unwrap_or(if every.is_some() || until.is_some() {
            u64::MAX
        } else {
            1
        }),
        ends_with_reset: until == Some(Recovery::Reset),
    }))
}

fn parse(name: &'static str, rest: &str) -> Result<Fault, String> {
    let mut options = Options::parse(rest)?;
    let effect = match command_fault(name, &mut options)? {
        Some(fault) => Effect::Command(fault),
        None => Effect::Drive(drive_fault(name, &mut options)?),
    };
    let trigger = trigger(&mut options, matches!(effect, Effect::Command(_)))?;
    options.finish()?;
    Ok(Fault {
        name,
        effect,
        trigger,
    })
}

impl FromStr for Fault {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (kind, rest) = split_word(text);
        match KINDS.into_iter().find(|known| *known == kind) {
            Some(name) => parse(name, rest).map_err(|cause| format!("{name}: {cause}")),
            None => Err(format!(
                "unknown fault '{kind}'; there are {}",
                KINDS.join(", ")
            )),
        }
    }
}
