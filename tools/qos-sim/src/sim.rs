// SPDX-License-Identifier: GPL-2.0

//! The event loop, and the processes that make requests.

use crate::{
    contention::Contention,
    device::{Timing, PAGE},
    driver::{Driver, Request},
    events::Event,
    host::Cpu,
    report::Tally,
    Device, Gauge, Host, Job, JobId, Program, Report,
};
use nvme_spec::layout::Layout;
use qos_core::qos::{
    meter::Progress, BranchId, CgroupId, Class, ClassStats, GroupStats, Io, Knob, Op, Owner, Rule,
    Tenant, TreeStats, Urgency,
};

/// As many process ids as Linux has.
const PIDS: u32 = 1 << 22;

/// Drives have fewer queues. Each takes 60 KiB here.
const MOST_QUEUES: usize = 1024;

struct Process {
    job: usize,
    cpu: usize,
    pid: u32,
    born: u64,
    next_offset: u64,
    /// Its place in the round of requests that ends with a commit.
    step: u32,
    /// Requests that it will prepare when it next runs.
    wanted: u32,
    /// Those that have not ended.
    outstanding: u32,
    /// It is waiting for its CPU or preparing requests.
    running: bool,
}

/// One drive, its driver, and jobs.
pub struct Sim {
    host: Host,
    cpus: Vec<Cpu>,
    /// The hardware contexts, each of neighbouring CPUs.
    queues: usize,
    driver: Box<Driver>,
    /// `None` once stopped.
    jobs: Vec<Option<Program>>,
    tallies: Vec<Tally>,
    processes: Vec<Process>,
    last_pid: u32,
    rules: Vec<Rule>,
    /// Processes with a request that ended in the current interrupt.
    ended: Vec<u32>,
    random: fastrand::Rng,
}

impl Sim {
    /// An idle drive under the default settings, with a queue for each CPU, up to 1,024, and locks
    /// that take no time.
    pub fn new(device: Device, host: Host, seed: u64) -> Self {
        Self::with_contexts(&device, host, host.cpus.min(MOST_QUEUES), seed)
    }

    /// The same with the driver's layout for a drive of so many `queues`, and CPUs that wait for a
    /// held lock.
    pub fn on_queues(device: &Device, host: Host, queues: u16, seed: u64) -> Self {
        let cpus = host.cpus.try_into().unwrap_or(u16::MAX);
        let layout = Layout::new(cpus, queues, queues, queues.saturating_add(1));
        let mut sim = Self::with_contexts(device, host, layout.interrupt.count.into(), seed);
        sim.driver.contention = Some(Contention::new(sim.queues).into());
        sim
    }

    fn with_contexts(device: &Device, host: Host, queues: usize, seed: u64) -> Self {
        Self {
            host,
            cpus: (0..host.cpus).map(|_| Cpu::default()).collect(),
            queues,
            driver: Box::new(Driver::new(Timing::new(device), queues, host.refill_ns)),
            jobs: Vec::new(),
            tallies: Vec::new(),
            processes: Vec::new(),
            last_pid: 0,
            rules: Vec::new(),
            ended: Vec::new(),
            random: fastrand::Rng::with_seed(seed),
        }
    }

    /// Writes `text` to a sysfs file.
    ///
    /// # Panics
    ///
    /// If the value is invalid.
    pub fn set(&mut self, knob: Knob, text: impl ToString) {
        let mut settings = self.driver.settings();
        settings
            .store(knob, &text.to_string())
            .expect("a valid setting");
        self.driver.configure(settings);
    }

    /// Makes a cgroup below `parent`, with the default settings.
    pub fn add_cgroup(&mut self, parent: CgroupId) -> CgroupId {
        self.driver.add_cgroup(parent)
    }

    /// Changes the settings of `cgroup`.
    ///
    /// # Panics
    ///
    /// If a value is invalid.
    pub fn set_rule(&mut self, cgroup: CgroupId, change: impl FnOnce(&mut Rule)) {
        let branch = BranchId::Cgroup(cgroup);
        let old = self.rules.iter().position(|rule| rule.branch == branch);
        let mut rule = old.map_or(Rule::new(branch), |old| self.rules.swap_remove(old));
        change(&mut rule);
        self.rules.push(rule);
        self.rules.sort_by_key(|rule| rule.branch);
        self.driver.set_rules(&self.rules);
    }

    /// How the rules and the tree stand.
    pub fn tree_stats(&self) -> TreeStats {
        self.driver.tree_stats()
    }

    /// What each group has done.
    pub fn group_stats(&self) -> Vec<GroupStats> {
        self.driver.group_stats()
    }

    /// Obsolete, like the module parameter `lease_iops`.
    pub fn lease_from(&mut self, _iops: u32) {}

    /// Chooses what reports tell of what the CPUs share.
    pub fn gauge_lock(&mut self, gauge: Gauge) {
        self.driver.lock().gauge = gauge;
    }

    /// Makes the drive behave like another from now on. Its busy time starts afresh.
    pub fn change_device(&mut self, device: &Device) {
        *self.driver.drive() = Timing::new(device);
    }

    /// Starts the processes of `job`.
    pub fn start(&mut self, job: Job) -> JobId {
        self.start_program(job.into())
    }

    /// Starts the processes of `program`.
    pub fn start_program(&mut self, program: Program) -> JobId {
        let (id, job) = (self.jobs.len(), program.job);
        self.jobs.push(Some(program));
        self.tallies.push(Tally::default());
        for number in 0..job.processes {
            let index = self.processes.len();
            if number == 0 || !job.threads {
                self.last_pid += self.random.u32(1..8);
            }
            let next_offset = self.random_offset(job.bytes[0]);
            self.processes.push(Process {
                job: id,
                cpu: job.cpu.unwrap_or(index) % self.host.cpus,
                pid: self.last_pid,
                born: self.driver.events().now,
                next_offset,
                step: number * program.commits_after / job.processes,
                wanted: 0,
                outstanding: 0,
                running: false,
            });
            self.want(index as u32, job.depth);
        }
        JobId(id)
    }

    /// Lets the outstanding requests of `job` be its last.
    pub fn stop(&mut self, job: JobId) {
        self.jobs[job.0] = None;
    }

    /// Runs for `duration`, and reports on that time.
    pub fn run(&mut self, duration: u64) -> Report {
        let start = self.driver.events().now;
        let busy_before = self.driver.drive().busy_ns(start);
        while let Some(event) = self.driver.events().next_before(start + duration) {
            self.handle(event);
        }
        let busy = self.driver.drive().busy_ns(start + duration) - busy_before;
        let locks = self.driver.contention.as_mut();
        let cost = locks.map(|locks| std::mem::take(&mut locks.get_mut().cost));
        let mut lock = std::mem::take(&mut self.driver.lock().usage);
        (lock.moves, lock.waited_ns) = cost.map_or((0, 0), |cost| (cost.moves, cost.waited_ns));
        Report {
            jobs: self.tallies.iter_mut().map(std::mem::take).collect(),
            duration,
            busy: busy as f64 / duration as f64,
            lock,
        }
    }

    /// The scheduler's counters for `class`.
    pub fn stats(&self, class: Class) -> ClassStats {
        self.driver.stats(class)
    }

    /// The scheduler's window.
    pub fn window_bytes(&self) -> u64 {
        self.driver.window_bytes()
    }

    /// What the scheduler estimates that each tenant has kept of its speed.
    pub fn progress(&self) -> Vec<(Tenant, Progress)> {
        let groups = self.group_stats().into_iter();
        let tenants = groups.filter(|group| group.tenant.owner() != Owner::Process(0));
        tenants.map(|it| (it.tenant, it.progress)).collect()
    }

    /// The scheduler's cost of a written byte.
    pub fn write_cost_percent(&self) -> u32 {
        self.driver.write_cost_percent()
    }

    fn handle(&mut self, event: Event) {
        let now = self.driver.events().now;
        match event {
            Event::Done(command) => {
                if let Some(queue) = self.driver.post(command) {
                    let cpu = self.cpu_of(queue);
                    let at = self.cpus[cpu].interrupt(&self.host, &mut self.random, now);
                    self.driver.events().at(at, Event::Interrupt(queue as u32));
                }
            }
            Event::Interrupt(queue) => {
                let queue = queue as usize;
                self.in_driver(self.cpu_of(queue), event, |sim| sim.interrupt(queue));
            }
            Event::Thought(process) => self.want(process, 1),
            Event::Wake(id) => {
                let process = &mut self.processes[id as usize];
                let count = std::mem::take(&mut process.wanted);
                let at = self.cpus[process.cpu].task(&self.host, &mut self.random, now, count);
                self.driver.events().at(at, Event::Submit(id, count));
            }
            Event::Submit(process, count) => {
                let cpu = self.processes[process as usize].cpu;
                self.in_driver(cpu, event, |sim| sim.submit(process, count));
            }
            Event::Timer if !self.driver.is_timer_due() => {}
            Event::Timer => self.in_driver(0, event, |sim| sim.driver.handle(event)),
            Event::Refill(queue) => {
                let cpu = self.cpu_of(queue as usize);
                self.in_driver(cpu, event, |sim| sim.driver.handle(event));
            }
        }
    }

    fn queue_of(&self, cpu: usize) -> usize {
        cpu * self.queues / self.host.cpus
    }

    /// The CPU that takes the interrupts of `queue`.
    fn cpu_of(&self, queue: usize) -> usize {
        (queue * self.host.cpus).div_ceil(self.queues)
    }

    /// Has `cpu` pay for the locks that `action` takes, or puts `event` off while it is at a lock.
    fn in_driver(&mut self, cpu: usize, event: Event, action: impl FnOnce(&mut Self)) {
        let events = self.driver.events();
        let start = self.cpus[cpu].unlocked_at(events.now);
        if start > events.now {
            return events.at(start, event);
        }
        if let Some(locks) = &mut self.driver.contention {
            locks.get_mut().enter(cpu, start);
        }
        action(self);
        if let Some(locks) = &mut self.driver.contention {
            self.cpus[cpu].spin(start, locks.get_mut().leave());
        }
    }

    fn interrupt(&mut self, queue: usize) {
        let now = self.driver.events().now;
        self.driver.reap(queue, &mut |request, bytes, ended| {
            let tally = &mut self.tallies[self.processes[request.process as usize].job];
            tally.bytes += u64::from(bytes);
            if ended {
                tally.latencies.push(now - request.born);
                self.processes[request.process as usize].outstanding -= 1;
                self.ended.push(request.process);
            }
        });
        while let Some(process) = self.ended.pop() {
            match self.jobs[self.processes[process as usize].job] {
                None => {}
                Some(Program { job, .. }) if job.think_ns == 0 => self.want(process, 1),
                Some(program) => {
                    let pause = match program.is_irregular {
                        true => self.random.u64(..=2 * program.job.think_ns),
                        false => program.job.think_ns,
                    };
                    let events = self.driver.events();
                    events.at(now + pause, Event::Thought(process));
                }
            }
        }
    }

    fn want(&mut self, id: u32, requests: u32) {
        let process = &mut self.processes[id as usize];
        process.wanted += requests;
        if process.wanted != 0 && !std::mem::replace(&mut process.running, true) {
            let events = self.driver.events();
            events.at(events.now, Event::Wake(id));
        }
    }

    fn submit(&mut self, id: u32, count: u32) {
        let Some(program) = self.jobs[self.processes[id as usize].job] else {
            return;
        };
        let (now, process) = (self.driver.events().now, &mut self.processes[id as usize]);
        if (1..=now - process.born).contains(&program.lifetime_ns) {
            // A process cannot exit before its requests have ended.
            if process.outstanding != 0 {
                (process.wanted, process.running) = (process.wanted + count, false);
                return;
            }
            self.last_pid += 1;
            (process.pid, process.born) = (self.last_pid, now);
        }
        process.outstanding += count;
        for _ in 0..count {
            let request = self.prepare(id, &program);
            self.driver.submit(request);
        }
        let queue = self.queue_of(self.processes[id as usize].cpu);
        self.driver.end_batch(queue);
        self.processes[id as usize].running = false;
        self.want(id, 0);
    }

    fn random_offset(&mut self, bytes: u32) -> u64 {
        let alignment = PAGE.max(bytes.into());
        self.random
            .u64(..self.driver.drive().capacity().div_ceil(alignment))
            * alignment
    }

    fn prepare(&mut self, id: u32, program: &Program) -> Request {
        let (job, now) = (&program.job, self.driver.events().now);
        let bytes = job.bytes[usize::from(self.random.bool())];
        let elsewhere = self.random_offset(job.bytes[0]);
        let queue = self.queue_of(self.processes[id as usize].cpu);
        let process = &mut self.processes[id as usize];
        let offset = if job.sequential {
            process.next_offset
        } else {
            elsewhere
        };
        process.next_offset = offset + u64::from(bytes);
        if job.forks {
            self.last_pid += 1;
            process.pid = self.last_pid;
        }
        let flushes = self.driver.drive().needs_flushes();
        let step = process.step % (program.commits_after + 1 + u32::from(flushes));
        process.step = step + 1;
        let (op, bytes) = match step.checked_sub(program.commits_after) {
            Some(0) if program.commits_after != 0 => (Op::Write, bytes),
            Some(_) if program.commits_after != 0 => (Op::Flush, 0),
            _ => (job.op, bytes),
        };
        let offset = match self.jobs.iter().flatten().any(Program::writes) {
            true => apart(op, offset, self.driver.drive().capacity()),
            false => offset,
        };
        Request {
            io: Io {
                tenant: Tenant::new(job.class, job.level, Owner::Process(process.pid % PIDS))
                    .within(program.cgroup),
                op,
                bytes,
                urgency: match op {
                    Op::Flush => Urgency::Commit,
                    _ if job.prompt => Urgency::Prompt,
                    _ => Urgency::Normal,
                },
                start: offset as u32,
                granule: if op == Op::Flush { 0 } else { PAGE as u32 },
                was_capped: false,
                is_piece: false,
                arrived: 0,
            },
            offset,
            process: id,
            queue,
            born: now,
            returning: false,
        }
    }
}

/// Moves reads to the last eighth of the drive, and all else before that. A writer would otherwise
/// scatter what a scan reads, which is then slower even alone.
fn apart(op: Op, offset: u64, capacity: u64) -> u64 {
    // In whole mebibytes, which keeps requests aligned.
    let eighth = (capacity / 8) >> 20 << 20;
    match op {
        _ if eighth == 0 => offset,
        Op::Read => 7 * eighth + offset % eighth,
        _ => offset % (7 * eighth),
    }
}
