// SPDX-License-Identifier: GPL-2.0

//! What each class, cgroup and tenant is due, what it gets, and why it waits.

use super::{
    blame::{self, Culprit},
    ledger::Standing,
    members::{is_within, lineage, Member, Who, ROOT, SHORT_LIVED},
    meter::{Interval, Totals},
    sample::{Sample, State},
};
use crate::{
    drive::Identity,
    groups::table::Now,
    output::or_dash,
    provision::currency,
    setting,
    tuning::Counters,
    units::{show_bandwidth, show_count, show_percent, show_size, show_time},
};
use qos_core::{Class, Knob, PerClass, Policy, Tenant};
use serde::Serialize;
use std::{collections::BTreeSet, path::Path};

/// With fewer of its requests held than this, nobody is said to be held back.
const NOTICEABLE: f64 = 0.05;

/// A class that comes this close to its cap is held by it.
const NEAR_CAP: f64 = 0.9;

/// So many of those who slow a cgroup are named.
const CULPRITS: usize = 3;

/// The figures of a class, a cgroup or a tenant. Shares are of the whole drive, from 0 to 1.
#[derive(Clone, Debug, Serialize)]
pub struct Service {
    pub due_share: Option<f64>,
    pub share: f64,
    /// Of a tenant or a cgroup: its rate over the rate that it has alone.
    pub kept_speed: Option<f64>,
    pub iops: f64,
    pub read_bps: f64,
    pub write_bps: f64,
    pub wait_us: Option<f64>,
    pub drive_us: Option<f64>,
    pub p50_us: Option<f64>,
    pub p99_us: Option<f64>,
    pub held_by: Option<&'static str>,
}

impl Service {
    /// The headings of [`Self::cells`].
    pub const HEADINGS: [&str; 10] = [
        "DUE",
        "GOT",
        "KEPT",
        "THROUGHPUT",
        "IOPS",
        "WAITED",
        "IN DRIVE",
        "P50",
        "P99",
        "HELD BY",
    ];

    pub fn bps(&self) -> f64 {
        self.read_bps + self.write_bps
    }

    pub fn cells(&self) -> [String; 10] {
        [
            or_dash(self.due_share, show_percent),
            show_percent(self.share),
            or_dash(self.kept_speed, show_percent),
            show_bandwidth(self.bps()),
            show_count(self.iops),
            or_dash(self.wait_us, show_time),
            or_dash(self.drive_us, show_time),
            or_dash(self.p50_us, show_time),
            or_dash(self.p99_us, show_time),
            or_dash(self.held_by, String::from),
        ]
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct TenantFigures {
    #[serde(flatten)]
    pub who: Who,
    pub class: &'static str,
    pub level: u8,
    #[serde(flatten)]
    pub service: Service,
}

#[derive(Clone, Debug, Serialize)]
pub struct ClassFigures {
    pub class: &'static str,
    #[serde(flatten)]
    pub service: Service,
    pub counters: Counters,
    /// The largest share first.
    pub tenants: Vec<TenantFigures>,
}

/// A cgroup with all below it. The root has only its own processes, and the volumes.
#[derive(Clone, Debug, Serialize)]
pub struct CgroupFigures {
    pub cgroup: String,
    /// The highest of anybody in it.
    #[serde(skip)]
    class: Class,
    #[serde(flatten)]
    pub service: Service,
    pub slowed_by: Vec<Culprit>,
    /// Those that are charged to it and to none below it, the largest share first.
    pub tenants: Vec<TenantFigures>,
}

/// One drive over one interval.
#[derive(Clone, Debug, Serialize)]
pub struct Figures {
    pub drive: String,
    #[serde(flatten)]
    pub identity: Identity,
    pub seconds: f64,
    pub policy: String,
    pub window_bytes: u64,
    pub classes: [ClassFigures; 4],
    /// Each before those below it. There are none while all I/O is charged to the root.
    pub cgroups: Vec<CgroupFigures>,
    pub groups: Option<Now>,
}

/// The sums that figures are parts of.
struct Judge<'a> {
    sample: &'a Sample,
    state: &'a State,
    interval: &'a Interval,
    /// Dues follow from rules that only the driver knows, and not from classes and levels alone.
    is_nested: bool,
}

/// Equals keep their places from one screen to the next.
fn sort(tenants: &mut [TenantFigures]) {
    tenants.sort_by_key(|it| (-(it.service.share * 20.0).round() as i64, it.who.pid));
}

impl Judge<'_> {
    fn is_active(&self, class: Class) -> bool {
        self.interval.classes[class].requests > 0.0 || self.state.counters[class].held > 0
    }

    /// What the class gets if every active one wants more.
    fn due(&self, class: Class) -> Option<f64> {
        let weights = currency::class_weights(&self.state.settings, |class| self.is_active(class));
        let is_shared = self.state.settings.policy != Policy::None && self.is_active(class);
        is_shared.then(|| weights[class] / weights.0.iter().sum::<f64>())
    }

    fn obstacle(&self, class: Class) -> &'static str {
        let (settings, totals) = (&self.state.settings, &self.interval.classes[class]);
        let is_near =
            |used: f64, cap: u64| cap != 0 && used / self.interval.seconds >= cap as f64 * NEAR_CAP;
        // A target narrows the window, which holds busy tenants of any class.
        let has_target =
            |class: Class| settings.latency_target_us[class] != 0 && self.is_active(class);
        if is_near(
            totals.read_bytes + totals.written_bytes,
            settings.max_bps[class],
        ) || is_near(totals.requests, settings.max_iops[class])
        {
            "cap"
        } else if Class::ALL.into_iter().any(has_target) {
            "target"
        } else {
            "share"
        }
    }

    fn service(&self, class: Class, totals: &Totals, due_share: Option<f64>) -> Service {
        let is_held = totals
            .mean(totals.held)
            .map_or(self.state.counters[class].held > 0, |part| {
                part >= NOTICEABLE
            });
        Service {
            due_share,
            share: self.sample.share(totals),
            kept_speed: totals.kept_speed,
            iops: totals.requests / self.interval.seconds,
            read_bps: totals.read_bytes / self.interval.seconds,
            write_bps: totals.written_bytes / self.interval.seconds,
            wait_us: totals.mean(totals.wait_ns / 1000.0),
            drive_us: totals.mean(totals.drive_ns / 1000.0),
            p50_us: totals.quantile(0.5),
            p99_us: totals.quantile(0.99),
            held_by: is_held.then(|| self.obstacle(class)),
        }
    }

    /// Of a tenant or a cgroup. `due` serves where the scheduler has not seen it.
    fn members_service(
        &self,
        class: Class,
        totals: &Totals,
        standing: &Standing,
        is_alone: bool,
        due: Option<f64>,
    ) -> Service {
        let due = standing.due.filter(|_| self.is_nested).or(due);
        let mut service = self.service(class, totals, due);
        if standing.capped > 0.5 {
            service.held_by = Some("cap");
        }
        // One that is alone and not held bypasses the scheduler, which then estimates nothing.
        if is_alone && service.held_by.is_none() {
            service.kept_speed = Some(1.0);
        }
        service
    }

    /// Each of the meter's tenants, with the member that it is.
    fn tenants(&self) -> Vec<(&Member, TenantFigures)> {
        let all = &self.interval.tenants;
        let weight = |tenant: &Tenant| f64::from(8 - tenant.level());
        let mut weights = PerClass([0.0; 4]);
        all.iter()
            .for_each(|(it, _)| weights[it.class()] += weight(it));
        let figures = |((tenant, totals), &place): (&(Tenant, Totals), &usize)| {
            let (class, member) = (tenant.class(), &self.sample.members[place]);
            let due = self
                .due(class)
                .map(|due| due * weight(tenant) / weights[class]);
            let standing = self.sample.ledger.standing(|other| other == place);
            let figures = TenantFigures {
                who: member.who.clone(),
                class: class.name(),
                level: tenant.level(),
                service: self.members_service(class, totals, &standing, all.len() == 1, due),
            };
            (member, figures)
        };
        all.iter().zip(&self.sample.metered).map(figures).collect()
    }

    fn class(&self, class: Class, tenants: &[(&Member, TenantFigures)]) -> ClassFigures {
        let is_own = |member: &Member| member.tenant.class() == class;
        let own = tenants.iter().filter(|(member, _)| is_own(member));
        let mut tenants: Vec<_> = own.map(|(_, figures)| figures.clone()).collect();
        sort(&mut tenants);
        let due = self.is_nested.then(|| self.sample.standing(is_own).due);
        let due = due.flatten().or(self.due(class));
        ClassFigures {
            class: class.name(),
            service: self.service(class, &self.interval.classes[class], due),
            counters: self.state.counters[class],
            tenants,
        }
    }

    fn cgroup(&self, path: &str, tenants: &[(&Member, TenantFigures)]) -> Option<CgroupFigures> {
        let sample = self.sample;
        let is_own = |member: &Member| is_within(&member.account, path);
        let own = sample.members.iter().filter(|member| is_own(member));
        let class = own.clone().map(|member| member.tenant.class()).min()?;
        let is_alone = own.count() == sample.members.len();
        let standing = sample.standing(is_own);
        let totals = Totals {
            kept_speed: standing.kept_speed,
            ..sample.totals(is_own)
        };
        let due = self.due(class).filter(|_| is_alone).map(|_| 1.0);

        let direct = tenants.iter().filter(|(member, _)| member.account == path);
        let mut tenants: Vec<_> = direct.map(|(_, figures)| figures.clone()).collect();
        sort(&mut tenants);
        let rest = sample.unmetered(|member| member.account == path);
        tenants.extend((rest.requests > 0.0).then(|| TenantFigures {
            who: Who {
                name: SHORT_LIVED.into(),
                pid: None,
                cgroup: Some(path.into()),
            },
            class: class.name(),
            level: qos_core::DEFAULT_LEVEL,
            service: self.service(class, &rest, None),
        }));
        let mut slowed_by = blame::culprits(sample, &standing, None);
        slowed_by.truncate(CULPRITS);
        Some(CgroupFigures {
            cgroup: path.into(),
            class,
            service: self.members_service(class, &totals, &standing, is_alone, due),
            slowed_by,
            tenants,
        })
    }

    fn cgroups(&self, tenants: &[(&Member, TenantFigures)]) -> Vec<CgroupFigures> {
        if !self.sample.has_cgroups() {
            return Vec::new();
        }
        let accounts = self.sample.members.iter().map(|it| lineage(&it.account));
        // Paths sort by their parts, which puts a cgroup's children right after it.
        let paths: BTreeSet<_> = accounts.flatten().chain([ROOT]).map(Path::new).collect();
        let figures = |path: &Path| self.cgroup(path.to_str()?, tenants);
        paths.into_iter().filter_map(figures).collect()
    }
}

impl Figures {
    pub(super) fn new(sample: &Sample) -> Self {
        let Sample {
            state, interval, ..
        } = sample;
        let judge = Judge {
            sample,
            state,
            interval,
            is_nested: sample.has_cgroups() || sample.members.iter().any(Member::is_volume),
        };
        let tenants = judge.tenants();
        Self {
            classes: Class::ALL.map(|class| judge.class(class, &tenants)),
            cgroups: judge.cgroups(&tenants),
            groups: state.tree,
            seconds: interval.seconds,
            policy: setting::raw(&state.settings, Knob::Policy),
            window_bytes: state.window_bytes,
            drive: state.drive.clone(),
            identity: state.identity.clone(),
        }
    }

    /// The drive as a whole, in a line.
    pub fn summary(&self) -> String {
        let sum = |figure: fn(&Service) -> f64| {
            self.classes
                .iter()
                .map(|class| figure(&class.service))
                .sum()
        };
        format!(
            "{} ({}): {}, {} IOPS; policy {}, window {}",
            self.drive,
            self.identity.model,
            show_bandwidth(sum(Service::bps)),
            show_count(sum(|service| service.iops)),
            self.policy,
            show_size(self.window_bytes as f64),
        )
    }

    /// That of the labels of [`Self::lines`].
    pub fn heading(&self) -> &'static str {
        match self.cgroups.is_empty() {
            true => "CLASS, TENANT",
            false => "CLASS, CGROUP",
        }
    }

    /// The classes, the cgroups and below either the tenants, with a class's index and a label.
    pub fn lines(&self) -> Vec<(usize, String, &Service)> {
        let last_part = |path: &str| path.rsplit('/').next().unwrap_or_default().to_owned();
        let label = |who: &Who, below: &str| {
            let group = who.cgroup.as_deref().filter(|&path| path != below);
            let pid = who.pid.map(|pid| format!("[{pid}]")).unwrap_or_default();
            format!("  {}{pid} {}", who.name, last_part(group.unwrap_or("")))
        };
        let mut lines = Vec::new();
        for (index, class) in self.classes.iter().enumerate() {
            lines.push((index, class.class.to_owned(), &class.service));
            for tenant in class.tenants.iter().filter(|_| self.cgroups.is_empty()) {
                lines.push((index, label(&tenant.who, ROOT), &tenant.service));
            }
        }
        for group in &self.cgroups {
            let path = &group.cgroup;
            let indent = "  ".repeat(lineage(path).skip(1).count());
            let name = match indent.is_empty() {
                true => path.clone(),
                false => format!("{indent}{}", last_part(path)),
            };
            lines.push((group.class.index(), name, &group.service));
            for tenant in &group.tenants {
                let class = self.classes.iter().position(|it| it.class == tenant.class);
                let mut name = format!("{indent}{}", label(&tenant.who, path).trim_end());
                if tenant.class != Class::Medium.name() {
                    name += &format!(" ({})", tenant.class);
                }
                lines.push((class.unwrap_or_default(), name, &tenant.service));
            }
        }
        lines
    }
}

#[cfg(test)]
pub mod tests {
    use super::{
        super::{ledger::Ledger, meter::Snapshot},
        *,
    };
    use qos_core::{
        meter::{record, Progress, Row, Timing, METER_ROWS},
        Op, Owner, Settings,
    };

    /// One second on two queues: a shallow reader in the high class, and two held in the low.
    pub fn example(settings: Settings, name: &str) -> Figures {
        let mut queues = [[Row::EMPTY; METER_ROWS]; 2];
        // Each count is of a class, a level, a process, its start, and its milliseconds.
        let snapshot = |queues: &[[Row; METER_ROWS]],
                        counts: &[(Class, u8, u32, u64, [u64; 2])]| {
            let rows = (0..).zip(queues.as_flattened().iter().copied());
            let progress = counts.iter().map(|&(class, level, pid, since, times)| {
                let [active_ns, alone_ns] = times.map(|ms| ms * 1_000_000);
                let tenant = Tenant::new(class, level, Owner::Process(pid));
                (
                    tenant.bits(),
                    Progress {
                        since,
                        active_ns,
                        alone_ns,
                    },
                )
            });
            Snapshot {
                rows: rows.filter(|(_, row)| row.since != 0).collect(),
                progress: progress.collect(),
            }
        };
        let run = |queues: &mut [[Row; METER_ROWS]], class, level, pid, count: u64, waited| {
            for index in 0..count {
                let sample = qos_core::meter::Sample {
                    tenant: Tenant::new(class, level, Owner::Process(pid)),
                    op: Op::Read,
                    bytes: 4096,
                    is_last: true,
                    timing: Some(Timing {
                        waited,
                        in_drive: 10_000 * (index + 1),
                    }),
                };
                record(&mut queues[index as usize % 2], 1 + index, &sample);
            }
        };
        run(&mut queues, Class::Medium, 4, 9, 50, 0);
        run(&mut queues, Class::High, 4, 1, 7, 5_000_000);
        let before = snapshot(
            &queues,
            &[
                (Class::High, 4, 1, 1, [500, 100]),
                (Class::Low, 2, 2, 1, [700, 700]),
            ],
        );
        run(&mut queues, Class::High, 4, 1, 100, 0);
        run(&mut queues, Class::Low, 2, 2, 200, 30_000_000);
        run(&mut queues, Class::Low, 6, 3, 100, 60_000_000);
        let after = snapshot(
            &queues,
            &[
                (Class::High, 4, 1, 1, [1500, 930]),
                (Class::Low, 2, 2, 9, [800, 400]),
            ],
        );
        let state = State {
            drive: "nvmeq0".into(),
            settings,
            window_bytes: 65536,
            write_cost: 1.0,
            ..State::default()
        };
        let identify = |tenant: Tenant| Member {
            tenant,
            who: Who {
                name: name.into(),
                pid: match tenant.owner() {
                    Owner::Process(pid) => Some(pid),
                    Owner::Cgroup(_) | Owner::Volume(_) => unreachable!(),
                },
                cgroup: None,
            },
            parent: None,
            account: ROOT.into(),
        };
        let interval = Interval::between(&before, &after, 1.0);
        Figures::new(&Sample::new(
            state,
            interval,
            Ledger::default(),
            vec![],
            identify,
        ))
    }

    #[test]
    fn only_the_interval_counts_and_queues_add_up() {
        let [_, high, medium, low] = example(Settings::default(), "fio").classes;
        assert_eq!(
            (
                high.service.iops,
                high.service.share,
                high.service.due_share
            ),
            (100.0, 0.25, Some(0.8))
        );
        assert_eq!(
            (high.service.wait_us, high.service.drive_us),
            (Some(0.0), Some(505.0))
        );
        assert!((high.service.p50_us.unwrap() - 500.0).abs() < 15.0);
        assert!((high.service.p99_us.unwrap() - 990.0).abs() < 40.0);
        assert!(medium.tenants.is_empty() && medium.service.due_share.is_none());
        let dues: Vec<_> = low
            .tenants
            .iter()
            .map(|tenant| (tenant.service.due_share.unwrap() * 100.0).round())
            .collect();
        assert_eq!(dues, [15.0, 5.0]);
    }

    #[test]
    fn kept_speed_is_of_the_interval_and_unknown_without_an_estimate() {
        let [_, high, _, low] = example(Settings::default(), "fio").classes;
        let tenants = high.tenants.iter().chain(&low.tenants);
        let kept: Vec<_> = tenants.map(|tenant| tenant.service.kept_speed).collect();
        // The counts of the second have begun anew.
        assert_eq!(kept, [Some(0.83), Some(0.5), None]);
    }

    #[test]
    fn it_says_what_holds_a_class_back() {
        let held_by = |settings| {
            example(settings, "fio")
                .classes
                .map(|class| class.service.held_by)
        };
        let mut settings = Settings::default();
        settings.latency_target_us[Class::Medium] = 1000;
        settings.max_iops[Class::Low] = 1000;
        assert_eq!(held_by(settings), [None, None, None, Some("share")]);
        settings.latency_target_us[Class::High] = 1000;
        assert_eq!(held_by(settings)[3], Some("target"));
        settings.max_iops[Class::Low] = 300;
        assert_eq!(held_by(settings)[3], Some("cap"));

        let mut own = Settings::default();
        own.latency_target_us[Class::Low] = 1000;
        assert_eq!(held_by(own)[3], Some("target"));
    }
}
