// SPDX-License-Identifier: GPL-2.0

//! `nvme-qos health`.

use super::{Answer, Context};
use crate::{
    drive::Drive,
    host::Host,
    output::{self, or_dash},
    smart::Smart,
};
use anyhow::{ensure, Result};
use serde::Serialize;

#[derive(clap::Args)]
pub struct Args {
    /// Only this drive
    drive: Option<String>,
}

#[derive(Serialize)]
struct Health {
    name: String,
    state: String,
    /// What our driver has seen.
    health: Option<String>,
    smart: Option<Smart>,
    problems: Vec<String>,
}

fn advice(health: &str) -> Option<&'static str> {
    match health {
        "warning" => Some("it has raised a SMART warning since it was bound; `dmesg` has it"),
        "media-errors" => Some("blocks have gone bad; check your data, and plan to replace it"),
        "failed" => Some("it has failed and may take no more writes; copy your data off it now"),
        "lost" => Some("the driver has given up on it; see `dmesg`, then unbind and bind it"),
        _ => None,
    }
}

impl Health {
    fn read(host: &Host, drive: &Drive) -> Self {
        let state = drive.attribute("state").unwrap_or_default();
        let health = drive.attribute("health");
        let mut problems: Vec<String> = health
            .as_deref()
            .and_then(advice)
            .into_iter()
            .map(Into::into)
            .collect();
        if state == "dead" && problems.is_empty() {
            problems.push("it is dead; see `dmesg`".into());
        }
        // In any other state the command would wait.
        let smart = (state == "live")
            .then(|| Smart::read(host, drive))
            .and_then(|smart| {
                smart
                    .inspect_err(|error| {
                        output::warn(format!("{}: no SMART figures: {error:#}", drive.name))
                    })
                    .ok()
            });
        problems.extend(
            smart
                .iter()
                .flat_map(|smart| &smart.warnings)
                .map(|&warning| warning.into()),
        );
        Self {
            name: drive.name.clone(),
            state,
            health,
            smart,
            problems,
        }
    }

    fn row(&self) -> [String; 7] {
        let smart = self.smart.as_ref();
        [
            self.name.clone(),
            self.state.clone(),
            or_dash(self.health.clone(), |health| health),
            or_dash(smart.and_then(|smart| smart.celsius), |celsius| {
                format!("{celsius} C")
            }),
            or_dash(smart, |smart| format!("{}%", smart.spare_percent)),
            or_dash(smart, |smart| format!("{}%", smart.worn_percent)),
            or_dash(smart, |smart| smart.media_errors.to_string()),
        ]
    }
}

pub fn run(context: &Context, args: Args) -> Result<Answer> {
    let host = &context.host;
    let mut drives = match args.drive {
        Some(name) => vec![Drive::find(host, &name)?],
        None => Drive::all(host),
    };
    drives.retain(|drive| drive.controller.is_some());
    ensure!(
        !drives.is_empty(),
        "no such drive is under nvme or nvme_qos; see `nvme-qos list`"
    );
    let reports: Vec<_> = drives
        .iter()
        .map(|drive| Health::read(host, drive))
        .collect();
    context.report(&reports, |reports| {
        let headings = [
            "DRIVE",
            "STATE",
            "HEALTH",
            "TEMPERATURE",
            "SPARE",
            "WORN",
            "MEDIA ERRORS",
        ];
        output::table(headings, reports.iter().map(Health::row));
        for Health { name, problems, .. } in reports {
            for problem in problems {
                output::say_in(output::BAD, format!("{name}: {problem}"));
            }
        }
    })?;
    Ok(reports
        .iter()
        .all(|report| report.problems.is_empty())
        .into())
}
