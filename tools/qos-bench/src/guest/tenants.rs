// SPDX-License-Identifier: GPL-2.0

//! Starts and stops the processes of a row. [`super::load`] is their side.

use super::{cgroups, write, Trial};
use anyhow::{ensure, Context, Result};
use qos_sim::{judge::Goal, Class};
use std::{
    env, fs,
    io::{Read, Write},
    ops::Range,
    path::Path,
    process::{Child, Command, Stdio},
};

/// How a contender learns of a job's class.
#[derive(Clone, Copy, PartialEq)]
pub enum Priority {
    Ionice,
    /// Each job has a cgroup, with its weight in this file.
    Cgroup(&'static str),
    /// By `ionice`, in the cgroups that the row names.
    Placed,
}

/// The class for `ionice`, and the weight in our default proportions. Medium has no priority.
fn ionice_and_weight(class: Class) -> (&'static str, u32) {
    match class {
        Class::Urgent | Class::High => ("1", 320),
        Class::Medium => ("0", 160),
        Class::Low => ("3", 80),
    }
}

fn spawn(trial: &Trial, number: usize, disk: &str, priority: Priority) -> Result<Child> {
    let job = &trial.jobs[number];
    let (class, weight) = ionice_and_weight(job.class);
    let mut command = Command::new("ionice");
    command.arg("-c").arg(match priority {
        Priority::Ionice | Priority::Placed => class,
        Priority::Cgroup(_) => "0",
    });
    if priority == Priority::Placed {
        // Before it starts, since memory stays charged to the cgroup in which it was taken.
        command.args(["sh", "-c", r#"echo $$ >"$0/cgroup.procs" && exec "$@""#]);
        command.arg(cgroups::directory(&trial.row.places()[number])?);
    }
    if let Some(cpu) = job.cpu {
        command.args(["taskset", "-c", &cpu.to_string()]);
    }
    let child = command
        .arg(env::current_exe()?)
        .args(["tenant", trial.drive.name, trial.row.name])
        .args([number.to_string(), format!("/dev/{disk}")])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .context("cannot run ionice")?;
    if let Priority::Cgroup(file) = priority {
        let group = Path::new("/sys/fs/cgroup").join(format!("tenant{number}"));
        fs::create_dir_all(&group)?;
        write(group.join(file), weight)?;
        write(group.join("cgroup.procs"), child.id())?;
    }
    Ok(child)
}

/// The processes, those of the first job first. They stop when their input is closed.
pub struct Tenants(Vec<Child>);

impl Tenants {
    /// Starts the jobs with these numbers, all at one moment. A burst waits for the window.
    pub fn start(trial: &Trial, jobs: &[usize], disk: &str, priority: Priority) -> Result<Self> {
        let mut tenants = Self(Vec::new());
        for &job in jobs {
            for _ in 0..trial.jobs[job].processes {
                tenants.0.push(spawn(trial, job, disk, priority)?);
            }
        }
        for child in &mut tenants.0 {
            let output = child.stdout.as_mut().context("no pipe")?;
            output
                .read_exact(&mut [0])
                .context("a tenant did not start")?;
        }
        tenants.advance(usize::from(matches!(trial.row.goal, Goal::Burst))..tenants.0.len())?;
        Ok(tenants)
    }

    /// Tells these processes to go on to their next phase, the background first.
    fn advance(&mut self, processes: Range<usize>) -> Result<()> {
        for child in self.0[processes].iter_mut().rev() {
            let input = child.stdin.as_mut().context("no pipe")?;
            input.write_all(b"\n").context("a tenant has ended")?;
        }
        Ok(())
    }

    /// The first process takes its latencies from now on, or starts if it is a burst.
    pub fn begin_window(&mut self) -> Result<()> {
        self.advance(0..1)
    }

    /// Returns the first process's 99th percentile in nanoseconds, if it has one.
    pub fn stop(mut self) -> Result<Option<u64>> {
        self.0.iter_mut().for_each(|child| drop(child.stdin.take()));
        let mut percentiles = Vec::new();
        for child in self.0 {
            let output = child.wait_with_output()?;
            ensure!(
                output.status.success(),
                "a tenant failed: {}",
                output.status
            );
            percentiles.push(serde_json::from_slice(&output.stdout)?);
        }
        Ok(percentiles.first().copied().flatten())
    }
}
