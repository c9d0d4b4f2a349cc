// SPDX-License-Identifier: GPL-2.0

//! Rolls the time that somebody has lost up into culprits that an operator can act on.

use super::{
    ledger::{Standing, FULL_SPEED},
    members::{Member, ROOT, SHORT_LIVED},
    sample::Sample,
};
use qos_core::{Class, Owner};
use serde::{Serialize, Serializer};
use std::collections::BTreeMap;

/// A smaller part of the loss is not worth a line.
const LEAST_PART: f64 = 0.01;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// One on the victim, on a cgroup above it, or on its class.
    Cap,
    Cgroup,
    Volume,
    /// Processes of one name in the root cgroup.
    Process,
    /// The same in the victim's own cgroup.
    Sibling,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Cap => "cap",
            Self::Cgroup => "cgroup",
            Self::Volume => "volume",
            Self::Process => "process",
            Self::Sibling => "sibling",
        }
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Culprit {
    pub kind: Kind,
    /// The path of a cgroup, or the name of a volume or of processes.
    pub name: String,
    /// Its part of the time that the victim has lost.
    pub part: f64,
    /// The name and the id of the process of it that has taken most.
    pub process: Option<String>,
    pub pid: Option<u32>,
    #[serde(serialize_with = "class_by_name")]
    pub class: Option<Class>,
}

pub fn class_by_name<S: Serializer>(class: &Option<Class>, to: S) -> Result<S::Ok, S::Error> {
    class.map(Class::name).serialize(to)
}

fn heading<'a>(member: &'a Member, home: Option<&str>) -> (Kind, &'a str) {
    let name = match member.tenant.owner() {
        Owner::Process(_) if !member.is_named_process() => SHORT_LIVED,
        _ => &member.who.name,
    };
    match member.home() {
        _ if member.is_volume() => (Kind::Volume, name),
        ROOT => (Kind::Process, name),
        path if Some(path) == home => (Kind::Sibling, name),
        path => (Kind::Cgroup, path),
    }
}

/// The worst first. `home` is the cgroup of a victim that is a process.
pub fn culprits(sample: &Sample, standing: &Standing, home: Option<&str>) -> Vec<Culprit> {
    let all = standing.lost_to_caps + standing.lost_to.iter().sum::<f64>();
    if all == 0.0 || standing.kept_speed >= Some(FULL_SPEED) {
        return Vec::new();
    }
    let mut rolled = BTreeMap::<_, Vec<_>>::new();
    for (member, &lost) in sample.members.iter().zip(&standing.lost_to) {
        if lost > 0.0 {
            let parts = rolled.entry(heading(member, home)).or_default();
            parts.push((member, lost / all));
        }
    }
    let culprit = |((kind, name), mut parts): ((Kind, &str), Vec<(&Member, f64)>)| {
        parts.sort_by(|(_, a), (_, b)| b.total_cmp(a));
        let mut members = parts.iter().map(|(member, _)| member);
        let main = members.clone().find(|member| member.is_named_process());
        Culprit {
            kind,
            name: name.into(),
            part: parts.iter().map(|(_, part)| part).sum(),
            process: main.map(|member| member.who.name.clone()),
            pid: main.and_then(|member| member.who.pid),
            class: members.next().map(|member| member.tenant.class()),
        }
    };
    let mut culprits: Vec<_> = rolled.into_iter().map(culprit).collect();
    culprits.push(Culprit {
        kind: Kind::Cap,
        name: String::new(),
        part: standing.lost_to_caps / all,
        process: None,
        pid: None,
        class: None,
    });
    culprits.sort_by(|a, b| b.part.total_cmp(&a.part));
    // Among hundreds of equals, all parts are small.
    let least = LEAST_PART.min(culprits[0].part / 2.0);
    culprits.retain(|culprit| culprit.part >= least);
    culprits
}
