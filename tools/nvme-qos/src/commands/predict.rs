// SPDX-License-Identifier: GPL-2.0

//! `nvme-qos predict`.

use super::{
    planning::{describe_limit, Situation, Subject, TENANT_HELP},
    Answer, Context,
};
use crate::{
    output,
    provision::model::{forecast, iops_alone, Beyond, Outcome},
    setting::{self, Assignment},
    units::{show_bandwidth, show_count, show_percent, show_time},
};
use anyhow::Result;
use qos_core::Policy;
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
    due_share: Option<f64>,
    /// Its rate over the rate that it has alone.
    kept_speed: f64,
}

fn row(
    Prediction {
        tenant,
        outcome,
        due_share,
        kept_speed,
        ..
    }: &Prediction,
) -> [String; 8] {
    [
        tenant.clone(),
        show_bandwidth(outcome.bps),
        show_count(outcome.iops),
        show_time(outcome.mean_us),
        show_time(outcome.p99_us),
        output::or_dash(*due_share, show_percent),
        show_percent(*kept_speed),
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
        mut loads,
        reservations,
        ..
    } = args.subject.situation(&context.host)?;
    let settings = setting::changed(settings, &assignments);
    let floors = reservations.apply(&profile, &mut loads)?;
    let (outcomes, dues) = forecast(&profile, &settings, &loads, &floors, Beyond::ByWeight)?;
    let mut predictions = Vec::new();
    for (index, (load, outcome)) in loads.into_iter().zip(outcomes).enumerate() {
        predictions.push(Prediction {
            due_share: (settings.policy != Policy::None).then_some(dues[index]),
            kept_speed: (outcome.iops / iops_alone(&profile, &load)?).min(1.0),
            tenant: load.text,
            class: load.class.name(),
            outcome,
        });
    }
    context.report(&predictions, |predictions| {
        output::table(
            [
                "TENANT",
                "THROUGHPUT",
                "IOPS",
                "LATENCY",
                "P99",
                "DUE",
                "KEPT",
                "LIMITED BY",
            ],
            predictions.iter().map(row),
        );
    })
}
