// SPDX-License-Identifier: GPL-2.0

//! `nvme-qos status` and `export`.

use super::{status_groups::Groups, Answer, Context};
use crate::{
    base_latency, config,
    drive::Drive,
    groups::{record, tree::Tree},
    host::Host,
    limits,
    output::{self, say},
    rules, setting,
    tuning::{self, Counters},
    units::{show_size, show_time},
};
use anyhow::Result;
use qos_core::{Class, Knob, Policy, Settings};
use serde::{Serialize, Serializer};
use std::collections::{BTreeMap, HashMap};

#[derive(clap::Args)]
pub struct Args {
    /// Only this drive
    drive: Option<String>,
}

#[derive(Serialize)]
struct Rule {
    id: u64,
    cgroup: Option<String>,
    class: &'static str,
}

fn settings_json<S: Serializer>(settings: &Settings, out: S) -> Result<S::Ok, S::Error> {
    setting::to_json(settings).serialize(out)
}

#[derive(Serialize)]
struct Status {
    #[serde(flatten)]
    drive: Drive,
    state: String,
    health: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    skipped_namespaces: Vec<String>,
    #[serde(serialize_with = "settings_json")]
    settings: Settings,
    window_now_kb: u64,
    write_cost_now: u64,
    base_latency_us: Option<u64>,
    counters: BTreeMap<&'static str, Counters>,
    cgroups: Vec<Rule>,
    groups: Option<Groups>,
}

impl Status {
    fn read(host: &Host, drive: Drive, tree: &Tree) -> Result<Self> {
        let cgroups: HashMap<_, _> = tree.nodes().map(|node| (node.id, node)).collect();
        let counters =
            Class::ALL.map(|class| Ok((class.name(), tuning::read_counters(&drive, class)?)));
        let rule = |(id, class): (u64, Class)| Rule {
            id,
            cgroup: cgroups.get(&id).map(|node| node.name().into()),
            class: class.name(),
        };
        Ok(Self {
            state: drive.attribute("state").unwrap_or_default(),
            health: drive.health().unwrap_or_default(),
            skipped_namespaces: drive.skipped_namespaces(),
            settings: limits::settings(host, &drive)?,
            window_now_kb: tuning::read_number(&drive, "window_now_kb")?,
            write_cost_now: tuning::read_number(&drive, "write_cost_now")?,
            base_latency_us: base_latency::of_driver(&drive).map(|base| base.as_micros() as u64),
            counters: counters.into_iter().collect::<Result<_>>()?,
            cgroups: rules::of_drive(&drive)?.into_iter().map(rule).collect(),
            groups: Groups::read(host, &drive, tree)?,
            drive,
        })
    }

    fn value(&self, knob: Knob) -> String {
        let exists = setting::knobs().contains(&knob).then_some(knob);
        output::or_dash(exists, |knob| setting::show(&self.settings, knob))
    }

    fn row(&self, class: Class) -> [String; 8] {
        let counters = &self.counters[class.name()];
        let remark = if counters.target_impossible {
            " (impossible)"
        } else {
            ""
        };
        [
            class.name().into(),
            self.value(Knob::Weight(class)),
            self.value(Knob::LatencyTarget(class)) + remark,
            self.value(Knob::MaxBps(class)),
            self.value(Knob::MaxIops(class)),
            show_size(counters.read_bytes as f64),
            show_size(counters.written_bytes as f64),
            counters.held.to_string(),
        ]
    }

    fn show(&self) {
        let Self {
            drive,
            state,
            health,
            ..
        } = self;
        say(format!(
            "{}: {}, serial {}; {state}, health {health}",
            drive.name, drive.identity.model, drive.identity.serial
        ));
        for line in &self.skipped_namespaces {
            output::say_in(output::BAD, line);
        }
        let phrase = |knob: Knob| {
            let now = match knob {
                Knob::Window if self.settings.window_kb.is_none() => {
                    format!(" (now {})", show_size(self.window_now_kb as f64 * 1024.0))
                }
                Knob::WriteCost
                    if self.settings.write_cost.is_none()
                        && self.settings.policy == Policy::Time =>
                {
                    format!(" (now {}%)", self.write_cost_now)
                }
                _ => String::new(),
            };
            format!("{} {}{now}", setting::name(knob), self.value(knob))
        };
        say([
            Knob::Policy,
            Knob::Window,
            Knob::WriteCost,
            Knob::UrgentLevels,
        ]
        .map(phrase)
        .join(", "));
        say([Knob::Enforcement, Knob::Completion, Knob::Pollers]
            .map(phrase)
            .join(", "));
        if let Some(base) = self.base_latency_us {
            say(format!("base latency {}", show_time(base as f64)));
        }
        say("");
        output::table(
            [
                "CLASS",
                "WEIGHT",
                "LATENCY TARGET",
                "MAX BANDWIDTH",
                "MAX IOPS",
                "READ",
                "WRITTEN",
                "HELD",
            ],
            Class::ALL.map(|class| self.row(class)),
        );
        let row = |rule: &Rule| Some([rule.class.into(), rule.cgroup.clone()?]);
        let rows: Vec<_> = self.cgroups.iter().filter_map(row).collect();
        if !rows.is_empty() {
            say("");
            output::table(["CLASS", "CGROUP"], rows);
        }
        self.groups.iter().for_each(Groups::show);
    }
}

fn report(
    context: &Context,
    args: Args,
    show: impl Fn(&Status),
    finish: impl FnOnce(&[Status], &Tree),
) -> Result<Answer> {
    let host = &context.host;
    let drives = Drive::select(host, args.drive.as_deref())?;
    let tree = Tree::read(host, record::in_force(host)?);
    let statuses = drives.into_iter().map(|it| Status::read(host, it, &tree));
    context.report(&statuses.collect::<Result<Vec<_>>>()?, |statuses| {
        for (index, status) in statuses.iter().enumerate() {
            if index != 0 {
                say("");
            }
            show(status);
        }
        finish(statuses, &tree);
    })
}

pub fn status(context: &Context, args: Args) -> Result<Answer> {
    report(context, args, Status::show, |_, _| {})
}

pub fn export(context: &Context, args: Args) -> Result<Answer> {
    let is_for_all = args.drive.is_none();
    let show = |status: &Status| print!("{}", config::section_for(&status.drive, &status.settings));
    report(context, args, show, |statuses, tree| {
        for group in tree.groups() {
            if is_for_all || statuses.iter().any(|it| group.covers(&it.drive.identity)) {
                print!("\n{}", group.section());
            }
        }
    })
}
