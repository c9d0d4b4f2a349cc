// SPDX-License-Identifier: GPL-2.0

//! Known culprits under the driver's own scheduler, on a simulated drive.

use super::{
    blame::Kind,
    diagnosis::{Diagnosis, Verdict},
    figures::Figures,
    ledger::Ledger,
    members::{is_within, Member, Who, ROOT, SHORT_LIVED},
    meter::{Interval, Totals},
    prometheus::{self, MOST_CGROUPS},
    sample::{Sample, State},
    subject::Subject,
};
use nvme_abi::GroupRecord;
use qos_core::{qos::CgroupId, Class, Owner, Policy};
use qos_sim::{Device, Host, Job, JobId, Program, Sim, MILLISECOND};
use std::collections::HashMap;

const DEEP: Job = Job::reader(Class::Medium);
const TICK: u64 = 50 * MILLISECOND;
const TICKS: u64 = 10;

struct Machine {
    sim: Sim,
    paths: HashMap<CgroupId, String>,
}

impl Machine {
    fn new() -> Self {
        Self {
            sim: Sim::new(Device::dies(8, 80_000), Host::default(), 1),
            paths: [(CgroupId::ROOT, ROOT.into())].into(),
        }
    }

    /// Its parent has to exist.
    fn cgroup(&mut self, path: &str, weight: u32) -> CgroupId {
        let (above, _) = path.rsplit_once('/').unwrap();
        let parent = self.paths.iter().find(|(_, it)| *it == above);
        let id = self
            .sim
            .add_cgroup(parent.map_or(CgroupId::ROOT, |it| *it.0));
        self.sim.set_rule(id, |rule| rule.weight = weight);
        self.paths.insert(id, path.into());
        id
    }

    fn start(&mut self, path: &str, weight: u32, job: Job) -> JobId {
        let cgroup = self.cgroup(path, weight);
        self.sim.start_program(job.within(cgroup))
    }

    fn records(&self) -> Vec<GroupRecord> {
        let records = self.sim.group_stats().into_iter().map(|it| GroupRecord {
            tenant: it.tenant.without_cgroup().bits(),
            cgroup: it.tenant.cgroup().get().into(),
            since: it.since,
            active_ns: it.progress.active_ns,
            alone_ns: it.progress.alone_ns,
            capped_ns: it.capped_ns,
            charged: it.charged,
            read_bytes: it.read_bytes,
            written_bytes: it.written_bytes,
            requests: it.requests,
            due: it.due.into(),
            reserved: 0,
        });
        records.collect()
    }

    /// `meanwhile` comes before each tick.
    fn sample_while(&mut self, mut meanwhile: impl FnMut(&mut Self, u64)) -> Sample {
        self.sim.run(400 * MILLISECOND);
        let mut ledger = Ledger::new(&self.records());
        for tick in 0..TICKS {
            meanwhile(self, tick);
            self.sim.run(TICK);
            ledger.add(&self.records(), TICK as f64 / 1e9);
        }
        let mut interval = Interval {
            seconds: (TICKS * TICK) as f64 / 1e9,
            ..Interval::default()
        };
        let mut members = Vec::new();
        for group in ledger.groups() {
            let class = &mut interval.classes[group.tenant.class()];
            class.requests += group.requests;
            class.read_bytes += group.read_bytes;
            let pid = match group.tenant.owner() {
                Owner::Process(pid) => Some(pid).filter(|&pid| pid != 0),
                _ => unreachable!(),
            };
            members.push(Member {
                tenant: group.tenant,
                who: Who {
                    name: pid.map_or(SHORT_LIVED, |_| "job").into(),
                    pid,
                    cgroup: None,
                },
                parent: None,
                account: self.paths[&group.cgroup].clone(),
            });
        }
        Sample::new(
            State::default(),
            interval,
            ledger,
            members,
            |_| unreachable!(),
        )
    }

    fn sample(&mut self) -> Sample {
        self.sample_while(|_, _| {})
    }
}

fn why(sample: &Sample, path: &str) -> Diagnosis {
    let is_own = |member: &Member| is_within(member.home(), path);
    let diagnosis = Diagnosis::new(sample, &Subject::Cgroup(path.into()), is_own);
    println!("{diagnosis:#?}");
    diagnosis
}

#[track_caller]
fn assert_near(figure: Option<f64>, wanted: f64) {
    let is_near = figure.is_some_and(|figure| (figure - wanted).abs() <= 0.06);
    assert!(is_near, "{figure:?} is not {wanted}");
}

#[track_caller]
fn assert_culprits(diagnosis: &Diagnosis, wanted: &[(Kind, &str, f64)]) {
    let found = diagnosis.slowed_by.iter().filter(|it| it.part > 0.05);
    let names: Vec<_> = found.clone().map(|it| (it.kind, &*it.name)).collect();
    assert_eq!(names, Vec::from_iter(wanted.iter().map(|it| (it.0, it.1))));
    for (culprit, (.., part)) in found.zip(wanted) {
        assert_near(Some(culprit.part), *part);
    }
}

#[test]
fn culprits_come_in_the_order_of_what_they_take() {
    let mut machine = Machine::new();
    machine.start("/db", 100, DEEP);
    machine.cgroup("/jobs.slice", 300);
    machine.start("/jobs.slice/it's", 100, DEEP.times(4));
    machine.start("/web", 100, DEEP);
    let sample = machine.sample();
    let answer = why(&sample, "/db");
    assert_eq!(answer.verdict, Verdict::Slowed);
    assert_near(answer.kept_speed, 0.2);
    assert_near(answer.due_share, 0.2);
    let culprits = [("/jobs.slice/it's", 0.75), ("/web", 0.25)];
    assert_culprits(&answer, &culprits.map(|it| (Kind::Cgroup, it.0, it.1)));
    assert_eq!(
        answer.remedy.unwrap(),
        "lower the IOWeight= of jobs.slice, or run `nvme-qos assign --class low --cgroup \
         '/jobs.slice/it'\\''s'`"
    );

    // Its four processes divide its share.
    let answer = why(&sample, "/jobs.slice");
    assert_near(answer.kept_speed, 0.6);
    assert_near(answer.kept_speed_each, 0.15);
    assert_near(answer.due_share, 0.6);
    assert_eq!(why(&sample, "/d").verdict, Verdict::Idle);
}

#[test]
fn the_remedy_names_a_floor_that_protects_the_culprit() {
    let mut machine = Machine::new();
    machine.cgroup("/all", 100);
    machine.start("/all/db", 100, DEEP);
    machine.cgroup("/all/jobs", 100);
    machine.start("/all/jobs/tar", 100, DEEP);
    let mut sample = machine.sample();
    for (floor, protects) in [
        ("/all/jobs/tar", true),
        ("/all/jobs", true),
        ("/all/db", false),
        ("/all", false),
    ] {
        sample.state.floors = vec![floor.into()];
        let remedy = why(&sample, "/all/db").remedy.unwrap();
        let warning = format!("; but {floor} keeps the floor that");
        assert_eq!(remedy.contains(&warning), protects, "{remedy}");
    }
}

#[test]
fn a_cgroups_kept_speed_is_near_the_truth() {
    for job in [
        DEEP.depth(1),
        DEEP.depth(1).times(3),
        DEEP.depth(4).times(8),
    ] {
        let mut machine = Machine::new();
        let id = machine.start("/db", 100, job);
        machine.sim.run(400 * MILLISECOND);
        let alone = machine.sim.run(TICKS * TICK).bps(id);
        machine.start("/backup", 200, DEEP);
        let answer = why(&machine.sample(), "/db");
        let error = answer.kept_speed.unwrap() - answer.read_bps / alone;
        println!("{job:?} is off by {error:+.3}");
        assert!(error.abs() <= 0.06);
    }
}

#[test]
fn whoever_ran_while_it_was_idle_is_not_blamed() {
    let mut machine = Machine::new();
    machine.start("/steady", 100, DEEP);
    let early = machine.start("/early", 1000, DEEP);
    let sample = machine.sample_while(|machine, tick| match tick {
        5 => machine.sim.stop(early),
        7 => drop(machine.start("/db", 100, DEEP)),
        _ => {}
    });
    assert_culprits(&why(&sample, "/db"), &[(Kind::Cgroup, "/steady", 1.0)]);
}

#[test]
fn short_lived_processes_count_for_their_cgroup() {
    for (forks, lifetime_ns) in [(true, 0), (false, 10 * MILLISECOND)] {
        let mut machine = Machine::new();
        machine.start("/db", 100, DEEP);
        machine.start("/web", 100, DEEP);
        let cgroup = machine.cgroup("/build", 200);
        machine.sim.start_program(Program {
            lifetime_ns,
            ..Job {
                forks,
                ..DEEP.depth(8).times(16)
            }
            .within(cgroup)
        });
        let sample = machine.sample();
        let culprits = [("/build", 0.67), ("/web", 0.33)];
        let culprits = culprits.map(|it| (Kind::Cgroup, it.0, it.1));
        assert_culprits(&why(&sample, "/db"), &culprits);
        let answer = why(&sample, "/build");
        assert_near(answer.due_share, 0.5);
        assert_near(Some(answer.share), 0.5);
        match forks {
            // The scheduler times no process that ends with its first request.
            true => assert_eq!(answer.verdict, Verdict::Unknown),
            false => assert_near(answer.kept_speed, 0.5),
        }
    }
}

#[test]
fn its_own_cap_is_blamed_and_not_who_takes_the_rest() {
    let mut machine = Machine::new();
    let capped = machine.cgroup("/db", 100);
    machine.sim.set_rule(capped, |it| it.max_iops[0] = 10_000);
    machine.sim.start_program(DEEP.within(capped));
    machine.start("/web", 100, DEEP);
    let sample = machine.sample();
    let answer = why(&sample, "/db");
    assert_near(answer.kept_speed, 0.1);
    assert_culprits(&answer, &[(Kind::Cap, "", 1.0)]);
    assert!(answer.remedy.unwrap().starts_with("raise the cap that"));
    assert_eq!(
        Figures::new(&sample).cgroups[0].service.held_by,
        Some("cap")
    );
}

/// The drive reads 8 MB/s. A large request meets the cap each time, though the share is less.
#[test]
fn a_cap_above_its_share_is_not_blamed_for_large_requests() {
    let mut machine = Machine::new();
    machine.sim = Sim::new(Device::dies(8, 4 * MILLISECOND), Host::default(), 1);
    let capped = machine.cgroup("/db", 100);
    machine.sim.set_rule(capped, |it| it.max_bps[0] = 3_000_000);
    machine
        .sim
        .start_program(DEEP.kib(1024).depth(8).within(capped));
    machine.start("/web", 300, DEEP);
    machine.sim.run(5000 * MILLISECOND);
    let answer = why(&machine.sample(), "/db");
    assert_culprits(&answer, &[(Kind::Cgroup, "/web", 1.0)]);
}

#[test]
fn a_process_is_slowed_by_its_siblings_though_its_cgroup_is_alone() {
    let mut machine = Machine::new();
    machine.start("/db", 100, DEEP.times(2));
    let sample = machine.sample();
    assert_eq!(why(&sample, "/db").verdict, Verdict::Alone);
    let [own, other] = [0, 1].map(|place| sample.members[place].who.pid.unwrap());
    let subject = Subject::Processes {
        pids: vec![own],
        name: "job".into(),
        home: Some("/db".into()),
    };
    let answer = Diagnosis::new(&sample, &subject, |it| it.who.pid == Some(own));
    assert_near(answer.kept_speed, 0.5);
    assert_culprits(&answer, &[(Kind::Sibling, "job", 1.0)]);
    assert_eq!(answer.remedy, Some(format!("run `ionice -c3 -p {other}`")));
}

#[test]
fn a_light_neighbour_is_no_culprit() {
    let mut machine = Machine::new();
    machine.start("/db", 100, DEEP);
    let light = Job {
        think_ns: MILLISECOND,
        ..DEEP.depth(1)
    };
    machine.start("/web", 100, light);
    let answer = why(&machine.sample(), "/db");
    assert_eq!(answer.verdict, Verdict::NotSlowed);
    assert!(answer.slowed_by.is_empty() && answer.remedy.is_none());
}

#[test]
fn full_speed_is_not_believed_of_one_that_waits_or_is_not_scheduled() {
    let mut machine = Machine::new();
    let light = Job {
        think_ns: 5 * MILLISECOND,
        ..DEEP.depth(1)
    };
    machine.start("/db", 100, light);
    machine.start("/web", 100, DEEP);
    let mut sample = machine.sample();
    assert_eq!(why(&sample, "/db").verdict, Verdict::NotSlowed);
    for (place, group) in sample.ledger.groups().iter().enumerate() {
        let totals = Totals {
            requests: group.requests,
            read_bytes: group.read_bytes,
            ..Totals::default()
        };
        sample.interval.tenants.push((group.tenant, totals));
        sample.metered.push(place);
    }
    for (policy, wait_ns) in [(Policy::None, 0.0), (Policy::Time, 3e8)] {
        sample.state.settings.policy = policy;
        (sample.interval.tenants.iter_mut()).for_each(|(_, it)| it.wait_ns = wait_ns);
        let answer = why(&sample, "/db");
        assert_eq!(answer.verdict, Verdict::Unknown);
        assert_culprits(&answer, &[(Kind::Cgroup, "/web", 1.0)]);
    }
}

#[test]
fn a_period_that_outlasts_a_tick_counts_whole() {
    let mut ledger = Ledger::default();
    for tick in 1..=6 {
        let record = GroupRecord {
            since: 1,
            active_ns: tick / 3 * 300 * MILLISECOND,
            ..GroupRecord::default()
        };
        ledger.add(&[record], 0.1);
    }
    assert_near(Some(ledger.standing(|_| true).seconds), 0.6);
}

#[test]
fn top_has_each_cgroup_above_its_children() {
    let mut machine = Machine::new();
    machine.cgroup("/a", 100);
    machine.start("/a/x", 100, DEEP);
    machine.start("/a/y", 300, DEEP);
    machine.start("/a-b", 100, DEEP);
    let figures = Figures::new(&machine.sample());
    let mut lines = figures.lines().split_off(Class::ALL.len());
    lines.retain(|(_, label, _)| !label.ends_with(SHORT_LIVED));
    let wanted = [("/a", 0.5), ("  x", 0.125), ("  y", 0.375), ("/a-b", 0.5)];
    assert_eq!(lines.len(), wanted.len());
    for ((_, label, service), (name, share)) in lines.into_iter().zip(wanted) {
        assert_eq!(label, name);
        for figure in [service.due_share, Some(service.share), service.kept_speed] {
            assert_near(figure, share);
        }
    }
}

#[test]
fn metrics_has_the_foremost_cgroups_and_their_culprits() {
    let mut machine = Machine::new();
    for index in 0..MOST_CGROUPS + 5 {
        machine.start(&format!("/{index}"), 100, DEEP.depth(4));
    }
    machine.start("/z\"\x1b", 3000, DEEP);
    let text = prometheus::text(&[Figures::new(&machine.sample())]).unwrap();
    let count = |part: &str| text.lines().filter(|line| line.contains(part)).count();
    assert_eq!(count("nvme_qos_cgroup_share_ratio{"), MOST_CGROUPS);
    assert_eq!(count("nvme_qos_cgroup_slowed_by_ratio{"), 3 * MOST_CGROUPS);
    assert_eq!(count(r#"cgroups_omitted{drive="",serial=""} 6"#), 1);
    assert_eq!(
        count("kind=\"cgroup\",by=\"/z\\\"\u{fffd}\"}"),
        MOST_CGROUPS - 1
    );
}
