// SPDX-License-Identifier: GPL-2.0

//! Workloads, in the manner of fio jobs.

use crate::{MICROSECOND, MILLISECOND};
use qos_core::{qos::CgroupId, Class, Op};
use std::fmt;

/// Names a job that was started.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct JobId(pub(crate) usize);

/// Identical processes, each of which keeps a number of requests outstanding.
#[derive(Clone, Copy, Debug)]
pub struct Job {
    /// The class of its requests.
    pub class: Class,
    /// Their level within the class.
    pub level: u8,
    /// What they do.
    pub op: Op,
    /// Each has one of these two sizes, at random.
    pub bytes: [u32; 2],
    /// How many each process keeps outstanding.
    pub depth: u32,
    /// Each process is a tenant.
    pub processes: u32,
    /// Offsets ascend instead of being random.
    pub sequential: bool,
    /// In a guest it writes through the page cache. Here the job is the writeback of that.
    pub buffered: bool,
    /// The pause between a completion and the request that replaces it.
    pub think_ns: u64,
    /// The CPU that all processes run on. By default they are spread.
    pub cpu: Option<usize>,
    /// Its requests claim that others wait on them.
    pub prompt: bool,
    /// Every request comes from a new process.
    pub forks: bool,
    /// Its processes are threads of one, and so one tenant.
    pub threads: bool,
}

impl Job {
    /// One process that reads 4 KiB at random, 128 deep.
    pub const fn reader(class: Class) -> Self {
        Self {
            class,
            level: 4,
            op: Op::Read,
            bytes: [4096; 2],
            depth: 128,
            processes: 1,
            sequential: false,
            buffered: false,
            think_ns: 0,
            cpu: None,
            prompt: false,
            forks: false,
            threads: false,
        }
    }

    /// Like [`Self::reader`], but it writes.
    pub const fn writer(class: Class) -> Self {
        Self {
            op: Op::Write,
            ..Self::reader(class)
        }
    }

    /// Sets the size of requests.
    pub const fn kib(self, kib: u32) -> Self {
        self.mixed_kib(kib, kib)
    }

    /// Sets two sizes of requests.
    pub const fn mixed_kib(self, one: u32, other: u32) -> Self {
        Self {
            bytes: [one * 1024, other * 1024],
            ..self
        }
    }

    /// Sets [`Self::depth`](#structfield.depth).
    pub const fn depth(self, depth: u32) -> Self {
        Self { depth, ..self }
    }

    /// Sets the number of processes.
    pub const fn times(self, processes: u32) -> Self {
        Self { processes, ..self }
    }

    /// Makes offsets ascend.
    pub const fn sequential(self) -> Self {
        Self {
            sequential: true,
            ..self
        }
    }

    /// The job as a program in `cgroup`.
    pub fn within(self, cgroup: CgroupId) -> Program {
        Program {
            cgroup,
            ..self.into()
        }
    }

    /// Pins the job.
    pub const fn on_cpu(self, cpu: usize) -> Self {
        Self {
            cpu: Some(cpu),
            ..self
        }
    }
}

/// A job with the habits of a real program.
#[derive(Clone, Copy, Debug)]
pub struct Program {
    /// Its requests.
    pub job: Job,
    /// Each pause is anything up to twice [`Job::think_ns`].
    pub is_irregular: bool,
    /// After so many requests, a process writes once, and flushes a volatile cache. 0 for never.
    pub commits_after: u32,
    /// After so long, a new process takes the place of each. 0 for never.
    pub lifetime_ns: u64,
    /// The cgroup that its processes are in.
    pub cgroup: CgroupId,
}

impl From<Job> for Program {
    fn from(job: Job) -> Self {
        Self {
            job,
            is_irregular: false,
            commits_after: 0,
            lifetime_ns: 0,
            cgroup: CgroupId::ROOT,
        }
    }
}

impl Program {
    /// Whether it ever writes.
    pub fn writes(&self) -> bool {
        self.job.op == Op::Write || self.commits_after != 0
    }
}

impl fmt::Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let job = &self.job;
        write!(f, "{}/{} {}x ", job.class.name(), job.level, job.processes)?;
        write!(
            f,
            "{:?} {}K depth {}",
            job.op,
            job.bytes[0] >> 10,
            job.depth
        )?;
        let habits = [
            ("thinks", job.think_ns / MICROSECOND, " us"),
            ("commits after", self.commits_after.into(), ""),
            ("lives", self.lifetime_ns / MILLISECOND, " ms"),
        ];
        let mut habits = habits.iter().filter(|&&(_, value, _)| value != 0);
        habits.try_for_each(|(name, value, unit)| write!(f, ", {name} {value}{unit}"))
    }
}
