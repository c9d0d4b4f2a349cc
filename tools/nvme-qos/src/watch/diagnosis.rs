// SPDX-License-Identifier: GPL-2.0

//! The answer of `why` for one drive: how much somebody is slowed, by whom, and what would help.

use super::{
    blame::{self, class_by_name, Culprit, Kind},
    ledger::FULL_SPEED,
    members::{is_within, lineage, Member, ROOT},
    sample::Sample,
    subject::Subject,
};
use crate::drive::Identity;
use qos_core::{Class, Policy};
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    /// It has done no I/O here.
    Idle,
    /// Nobody else has, and no cap has held it.
    Alone,
    NotSlowed,
    Slowed,
    /// Others use the drive, but the scheduler has no estimate of its speed.
    Unknown,
}

#[derive(Debug, Serialize)]
pub struct Diagnosis {
    pub drive: String,
    #[serde(flatten)]
    pub identity: Identity,
    pub verdict: Verdict,
    #[serde(serialize_with = "class_by_name")]
    pub class: Option<Class>,
    /// For how long the scheduler had its requests. The next three figures are of that time.
    pub scheduled_seconds: f64,
    pub due_share: Option<f64>,
    pub kept_speed: Option<f64>,
    /// Of one of its tenants, which compete with each other too.
    pub kept_speed_each: Option<f64>,
    pub share: f64,
    pub iops: f64,
    pub read_bps: f64,
    pub write_bps: f64,
    pub slowed_by: Vec<Culprit>,
    pub remedy: Option<String>,
}

/// One word for a shell, as a remedy may be pasted and anybody may have named a cgroup.
fn quoted(word: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "/-_.@:".contains(c);
    match word.chars().all(is_plain) {
        true => word.into(),
        false => format!("'{}'", word.replace('\'', "'\\''")),
    }
}

/// `POOL/VOLUME`, from the device mapper's name, which doubles the dashes within each.
pub fn volume_path(mapped: &str) -> String {
    let parts: Vec<_> = mapped.split("--").map(|it| it.replace('-', "/")).collect();
    parts.join("-")
}

/// Weights count among siblings, so the one that matters is where the two paths part.
fn by_weight(culprit: &str, home: &str) -> Option<String> {
    let apart = lineage(culprit).take_while(|path| !is_within(home, path));
    let path = apart.last().filter(|path| path.starts_with('/'))?;
    let is_unit = [".service", ".slice", ".scope"].map(|kind| path.ends_with(kind));
    Some(match is_unit.contains(&true) {
        true => format!("lower the IOWeight= of {}", path.rsplit('/').next()?),
        false => format!("lower the io.weight of {path}"),
    })
}

fn demotion(culprit: &Culprit) -> Option<String> {
    Some(match culprit.kind {
        Kind::Cgroup if culprit.name.starts_with('/') => format!(
            "nvme-qos assign --class low --cgroup {}",
            quoted(&culprit.name)
        ),
        Kind::Volume => format!(
            "nvme-qos volume set {} --class low",
            quoted(&volume_path(&culprit.name))
        ),
        _ => format!("ionice -c3 -p {}", culprit.pid?),
    })
}

impl Diagnosis {
    pub fn new(sample: &Sample, subject: &Subject, is_own: impl Fn(&Member) -> bool) -> Self {
        let mut standing = sample.standing(&is_own);
        let totals = sample.totals(&is_own);
        let own = sample.members.iter().filter(|member| is_own(member));
        let is_alone = own.clone().count() == sample.members.len();
        let class = own.map(|member| member.tenant.class()).min();
        let verdict = match standing.kept_speed {
            _ if class.is_none() => Verdict::Idle,
            _ if is_alone && standing.lost_to_caps == 0.0 => Verdict::Alone,
            Some(FULL_SPEED..) => Verdict::NotSlowed,
            Some(_) => Verdict::Slowed,
            None if standing.capped > 0.5 => Verdict::Slowed,
            None => Verdict::Unknown,
        };
        if verdict == Verdict::Alone {
            standing.kept_speed = Some(1.0);
        }
        if verdict == Verdict::Unknown && standing.lost_to.iter().all(|&lost| lost == 0.0) {
            // The others' use is all there is to go by.
            standing.lost_to = vec![0.0; sample.members.len()];
            for (&place, (_, totals)) in sample.metered.iter().zip(&sample.interval.tenants) {
                if !is_own(&sample.members[place]) {
                    standing.lost_to[place] = sample.cost(totals);
                }
            }
        }
        let seconds = sample.interval.seconds;
        let mut this = Self {
            drive: sample.state.drive.clone(),
            identity: sample.state.identity.clone(),
            verdict,
            class,
            scheduled_seconds: standing.seconds,
            due_share: standing.due,
            kept_speed: standing.kept_speed,
            kept_speed_each: standing.kept_speed_each,
            share: sample.share(&totals),
            iops: totals.requests / seconds,
            read_bps: totals.read_bytes / seconds,
            write_bps: totals.written_bytes / seconds,
            slowed_by: blame::culprits(sample, &standing, subject.home()),
            remedy: None,
        };
        this.remedy = this.remedy(sample, subject);
        this
    }

    /// Whether it keeps less than the scheduler promises.
    fn is_below_due(&self) -> bool {
        let figures = self.kept_speed.zip(self.due_share);
        figures.is_some_and(|(kept, due)| kept < crate::PROMISE * due)
    }

    fn remedy(&self, sample: &Sample, subject: &Subject) -> Option<String> {
        let (worst, class) = (self.slowed_by.first()?, self.class?);
        let (drive, settings) = (&self.drive, &sample.state.settings);
        let has_cap = (settings.max_bps[class], settings.max_iops[class]) != (0, 0);
        let has_target = |class| settings.latency_target_us[class] != 0;
        let name = class.name();
        let home = match subject {
            Subject::Cgroup(path) => path,
            _ => subject.home().unwrap_or(ROOT),
        };
        let remedy = match (worst.kind, worst.class) {
            (Kind::Cap, _) if has_cap => {
                format!("raise the cap of class {name}, which `nvme-qos status {drive}` shows")
            }
            (Kind::Cap, _) => "raise the cap that /etc/nvme-qos.toml gives it or a cgroup above \
                               it, and run `nvme-qos apply`"
                .into(),
            _ if settings.policy == Policy::None => {
                format!("have the drive shared, with `nvme-qos set {drive} policy=time`")
            }
            (_, Some(other)) if has_target(other) && self.is_below_due() => format!(
                "raise the latency target of class {}, for which the drive is kept from filling",
                other.name()
            ),
            (_, Some(other)) if other < class => format!(
                "class {} comes before its own, {name}: put both in one class, or raise \
                 {name}.weight with `nvme-qos set`",
                other.name()
            ),
            (_, Some(other)) if other > class => format!(
                "its class is the higher already: raise {name}.weight or set \
                 {name}.latency_target, with `nvme-qos set`"
            ),
            _ => {
                let weight = by_weight(&worst.name, home).filter(|_| worst.kind == Kind::Cgroup);
                // To lower a cgroup above it would lower it too.
                let can_demote = class != Class::Low && !is_within(home, &worst.name);
                let demotion = demotion(worst).filter(|_| can_demote);
                let ways = weight.into_iter();
                let ways = ways.chain(demotion.map(|command| format!("run `{command}`")));
                Some(ways.collect::<Vec<_>>().join(", or "))
                    .filter(|text| !text.is_empty())
                    .unwrap_or("give it a higher class, with `nvme-qos assign`".into())
            }
        };
        // No weight or class takes a culprit below a floor that the victim does not share.
        let mut apart = lineage(&worst.name).take_while(|path| !is_within(home, path));
        let floor = apart.find(|path| sample.state.floors.iter().any(|it| it == path));
        Some(match floor.filter(|_| worst.kind == Kind::Cgroup) {
            Some(path) => {
                format!("{remedy}; but {path} keeps the floor that /etc/nvme-qos.toml gives it")
            }
            None => remedy,
        })
    }
}
