// SPDX-License-Identifier: GPL-2.0

//! `nvme-qos list`.

use super::{Answer, Context};
use crate::{claims, drive::Drive, output, units, usage::Usage};
use anyhow::Result;
use serde::Serialize;

#[derive(Serialize)]
struct Entry {
    #[serde(flatten)]
    drive: Drive,
    persistent: bool,
    in_use: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    skipped_namespaces: Vec<String>,
}

fn row(
    Entry {
        drive,
        persistent,
        in_use,
        ..
    }: &Entry,
) -> [String; 7] {
    let driver = drive.driver.as_deref().unwrap_or("none");
    let bytes: f64 = drive.disks.iter().map(|disk| disk.bytes as f64).sum();
    let usage = match &in_use[..] {
        [] if drive.controller.is_none() && drive.driver.is_some() => "unknown".into(),
        [] => "no".into(),
        [only] => only.clone(),
        [first, more @ ..] => format!("{first}, and {} more", more.len()),
    };
    [
        drive.name.clone(),
        drive.address.clone(),
        format!("{driver}{}", if *persistent { " (persist)" } else { "" }),
        drive.identity.model.clone(),
        drive.identity.serial.clone(),
        output::or_dash(drive.controller.as_ref(), |_| units::show_size(bytes)),
        usage,
    ]
}

fn show(entries: &[Entry]) {
    if entries.is_empty() {
        return output::say("This machine has no NVMe drive.");
    }
    output::table(
        [
            "DRIVE", "ADDRESS", "DRIVER", "MODEL", "SERIAL", "SIZE", "IN USE",
        ],
        entries.iter().map(row),
    );
    for entry in entries {
        for line in &entry.skipped_namespaces {
            output::say_in(output::BAD, format!("{}: {line}", entry.drive.name));
        }
    }
}

pub fn run(context: &Context) -> Result<Answer> {
    let usage = Usage::survey(&context.host);
    let entry = |drive: Drive| Entry {
        persistent: claims::has(&context.host, &drive.identity),
        in_use: usage.of(&drive),
        skipped_namespaces: drive.skipped_namespaces(),
        drive,
    };
    let entries: Vec<_> = Drive::all(&context.host).into_iter().map(entry).collect();
    context.report(&entries, |entries| show(entries))
}
