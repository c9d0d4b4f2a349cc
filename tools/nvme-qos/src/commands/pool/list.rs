// SPDX-License-Identifier: GPL-2.0

//! `nvme-qos pool list`, and how the other subcommands show a pool.

use super::{Answer, Context};
use crate::{
    host::Host,
    live, output,
    pool::{
        lvm::{Member, Pool},
        replacement::Replacement,
        unfinished,
    },
    units,
};
use anyhow::Result;
use serde::Serialize;

#[derive(Serialize)]
struct DriveEntry {
    name: Option<String>,
    serial: Option<String>,
    driver: Option<String>,
    state: &'static str,
    bytes: u64,
    free_bytes: u64,
    volumes: Vec<String>,
}

#[derive(Serialize)]
pub struct Entry {
    name: String,
    drives: Vec<DriveEntry>,
}

impl Entry {
    pub fn new(pool: &Pool) -> Self {
        let drive = |member: &Member| {
            let is_its = |it: &&Replacement| member.slot.iter().any(|slot| it.is_of(slot));
            let replacement = pool.replacement.as_ref().filter(is_its);
            let place = replacement.map_or(member.place(), |it| it.places().next());
            let drive = place.map(|place| &place.drive);
            let volumes = pool.volumes.iter().filter(|volume| member.holds(volume));
            DriveEntry {
                name: drive.map(|drive| drive.name.clone()),
                serial: drive.map(|drive| drive.identity.serial.clone()),
                driver: drive.and_then(|drive| drive.driver.clone()),
                state: match (drive, replacement) {
                    (None, _) => "missing",
                    (_, Some(_)) => "replacing",
                    (_, None) => "ok",
                },
                bytes: member.bytes,
                free_bytes: member.free_bytes,
                volumes: volumes.map(|volume| volume.name.clone()).collect(),
            }
        };
        Self {
            name: pool.name.clone(),
            drives: pool.members.iter().map(drive).collect(),
        }
    }
}

pub fn show(entries: &[Entry]) {
    if entries.is_empty() {
        return output::say(
            "No pool is started; see `nvme-qos pool create` and `nvme-qos pool start`.",
        );
    }
    let text = |text: &Option<String>| output::or_dash(text.as_ref(), String::clone);
    let rows = entries.iter().flat_map(|pool| {
        pool.drives.iter().map(move |drive| {
            [
                pool.name.clone(),
                text(&drive.name),
                text(&drive.serial),
                text(&drive.driver),
                drive.state.into(),
                units::show_size(drive.bytes as f64),
                units::show_size(drive.free_bytes as f64),
                drive.volumes.join(", "),
            ]
        })
    });
    let headings = [
        "POOL", "DRIVE", "SERIAL", "DRIVER", "STATE", "SIZE", "FREE", "VOLUMES",
    ];
    output::table(headings, rows);
}

pub fn report(context: &Context, pool: &Pool) -> Result<Answer> {
    context.report(&Entry::new(pool), |entry| show(std::slice::from_ref(entry)))
}

/// Visits the pool that is named, or else each. The answer is whether all have all their drives.
pub(in crate::commands) fn for_each(
    host: &Host,
    name: Option<String>,
    mut visit: impl FnMut(&Pool),
) -> Result<Answer> {
    live::check_finished(host)?;
    // These count even if their slots are not there, or LVM cannot read them.
    let mut replacements = Replacement::known(host);
    replacements.retain(|it| name.as_ref().is_none_or(|name| name == it.pool()));
    let advice: Vec<_> = replacements.iter().map(Replacement::advice).collect();
    advice.iter().for_each(output::warn);
    let mut are_whole = advice.is_empty();
    let is_named = name.is_some();
    for name in name.map_or_else(|| Pool::names(host), |name| vec![name]) {
        let whole = match Pool::load(host, &name) {
            Ok(pool) => {
                visit(&pool);
                unfinished::advice(host, &pool)
                    .iter()
                    .for_each(output::warn);
                pool.check_whole()
            }
            Err(error) if is_named => return Err(error),
            Err(error) => Err(error),
        };
        let problem = whole.err().map(|error| format!("{error:#}"));
        if let Some(problem) = problem.filter(|problem| !advice.contains(problem)) {
            output::warn(problem);
            are_whole = false;
        }
    }
    Ok(are_whole.into())
}

pub fn run(context: &Context, name: Option<String>) -> Result<Answer> {
    let mut entries = Vec::new();
    let answer = for_each(&context.host, name, |pool| entries.push(Entry::new(pool)))?;
    context.report_list(&entries, answer, show)
}
