// SPDX-License-Identifier: GPL-2.0

//! `nvme-qos admit`.

use super::{
    planning::{
        promises, record_promises, show_sections, show_verdicts, Caution, Situation, Subject,
        TENANT_HELP,
    },
    Answer, Context,
};
use crate::{
    output::{say, say_in, BAD, GOOD},
    provision::{load::Load, solver::MOST_TENANTS},
};
use anyhow::{ensure, Context as _, Result};

#[derive(clap::Args)]
#[command(override_usage = "nvme-qos admit [OPTIONS] [DRIVE] TENANT...", after_help = format!(
    "{TENANT_HELP}\n\nIt is judged under the settings in force, beside the tenants that `solve --apply` and\n\
     `admit --record` have put on record, and the floors of /etc/nvme-qos.toml.\n\n\
     Examples:\n  nvme-qos admit medium:min=50MB/s,size=64k\n  nvme-qos admit high:unit=db.service,min=5000IOPS"
))]
pub struct Args {
    #[command(flatten)]
    subject: Subject,
    #[command(flatten)]
    caution: Caution,
    /// A tenant that is there already but not on record; repeatable
    #[arg(long, value_name = "TENANT")]
    beside: Vec<String>,
    /// Put the tenants on record if they fit
    #[arg(long)]
    record: bool,
}

pub fn run(context: &Context, args: Args) -> Result<Answer> {
    let host = &context.host;
    let _turn = args.record.then(|| host.take_turn()).transpose()?;
    let Situation {
        drive,
        profile,
        settings,
        loads: newcomers,
        reservations,
    } = args.subject.situation(host)?;
    let mut loads = drive
        .as_ref()
        .map_or(Ok(Vec::new()), |drive| promises(host, drive))?;
    let beside = args.beside.iter().map(|word| word.parse());
    let given = [beside.collect::<Result<Vec<Load>>>()?, newcomers].concat();
    // A cgroup or a volume that is on record is described anew.
    let named: Vec<_> = given.iter().filter_map(Load::selector).collect();
    loads.retain(|load| load.selector().is_none_or(|it| !named.contains(&it)));
    loads.extend(given);

    let (problem, mut sections) = args.caution.problem(&profile, &reservations, &loads)?;
    let plan = problem.judge(settings)?;
    ensure!(
        !plan.verdicts.is_empty(),
        "no promise is on record or given; see `nvme-qos solve --help`"
    );
    let fits = plan.is_kept();
    let is_solvable = match fits {
        true => Some(true),
        false if problem.is_too_large() => None,
        false => Some(problem.solve(settings)?.is_kept()),
    };
    if fits && args.record {
        record_promises(
            host,
            drive
                .as_ref()
                .context("with --profile, --record needs the name of a drive")?,
            &loads,
        )?;
    }

    sections.retain(|_| fits);
    let report = serde_json::json!({"fits": fits, "fits_with_other_settings": is_solvable, "promises": plan.verdicts, "groups": sections});
    context.report(&report, |_| {
        show_verdicts(&plan.verdicts);
        say("");
        match (fits, is_solvable) {
            (true, _) => say_in(GOOD, "It fits."),
            (false, None) => say_in(
                BAD,
                format!("It does not fit under the settings in force. For over {MOST_TENANTS} tenants, no others are tried."),
            ),
            (false, Some(false)) => say_in(
                BAD,
                "It does not fit, under these settings or any that `solve` finds.",
            ),
            (false, Some(true)) => {
                say_in(
                    BAD,
                    "It does not fit under the settings in force. This makes room:",
                );
                // A tenant that could be read has no quote in it.
                let tenants = loads.iter().map(|load| format!("'{}'", load.text));
                let words: Vec<_> = drive
                    .iter()
                    .map(|drive| drive.name.clone())
                    .chain(tenants)
                    .collect();
                say(format!("  nvme-qos solve --apply {}", words.join(" ")));
            }
        }
        show_sections(&sections);
    })?;
    Ok(fits.into())
}
