// SPDX-License-Identifier: GPL-2.0

//! `nvme-qos predict`.

use super::{
    planning::{describe_limit, Situation, Subject, TENANT_HELP},
    Answer, Context,
};
use crate::{
    output,
    provision::model::{predict, Outcome},
    setting::{self, Assignment},
    units::{show_bandwidth, show_count, show_time},
};
use anyhow::Result;
use serde::Serialize;

#[derive(clap::Args)]
#[command(override_usage = "nvme-qos predict [OPTIONS] [DRIVE] TENANT...", after_help = format!(
    "{TENANT_HELP}\n\nExample:\n  nvme-qos predict high:depth=4 low:size=1M --set low.weight=2"
))]
pub struct Args {
    #[command(flatten)]
    subject: Subject,
    /// Suppose this setting, instead of the one in force; repeatable
    #[arg(short, long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

#[derive(Serialize)]
struct Prediction {
    tenant: String,
    class: &'static str,
    #[serde(flatten)]
    outcome: Outcome,
}

fn row(
    Prediction {
        tenant, outcome, ..
    }: &Prediction,
) -> [String; 6] {
    [
        tenant.clone(),
        show_bandwidth(outcome.bps),
        show_count(outcome.iops),
        show_time(outcome.mean_us),
        show_time(outcome.p99_us),
        describe_limit(outcome.limit).into(),
    ]
}

pub fn run(context: &Context, args: Args) -> Result<Answer> {
    let assignments = args
        .set
        .iter()
        .map(|word| Assignment::parse(word))
        .collect::<Result<Vec<_>>>()?;
    let Situation {
        profile,
        settings,
        loads,
        ..
    } = args.subject.situation(&context.host)?;
    let outcomes = predict(&profile, &setting::changed(settings, &assignments), &loads)?;
    let predictions = loads
        .into_iter()
        .zip(outcomes)
        .map(|(load, outcome)| Prediction {
            tenant: load.text,
            class: load.class.name(),
            outcome,
        });
    context.report(&predictions.collect::<Vec<_>>(), |predictions| {
        output::table(
            [
                "TENANT",
                "THROUGHPUT",
                "IOPS",
                "LATENCY",
                "P99",
                "LIMITED BY",
            ],
            predictions.iter().map(row),
        );
    })
}
