// SPDX-License-Identifier: GPL-2.0

//! Which tenant a request belongs to.

use crate::{
    abstractions::{
        block::{ReqOp, RequestView, SECTOR_SHIFT},
        cgroup::Cgroup,
        rcu::RcuBox,
        sysfs::MAX_TEXT,
        task::{self, Context},
    },
    qos::{self, parse_cgroup_rules, CgroupId, Class, Io, Op, Owner, Tenant, Urgency},
};
use core::fmt::Write;
use kernel::{
    prelude::*,
    str::Formatter,
    sync::{
        atomic::{Atomic, Relaxed},
        rcu,
    },
};

/// Cgroup ids with their classes, sorted by id.
#[derive(Default)]
struct Rules(KVVec<(u64, Class)>);

impl Rules {
    fn position(&self, id: u64) -> Result<usize, usize> {
        self.0.binary_search_by_key(&id, |&(id, _)| id)
    }

    fn class_of(&self, id: u64) -> Option<Class> {
        self.0.get(self.position(id).ok()?).map(|&(_, class)| class)
    }

    fn set(&mut self, id: u64, class: Option<Class>) -> Result {
        self.0.retain(|&mut (known, _)| known != id);
        if let (Some(class), Err(index)) = (class, self.position(id)) {
            self.0.reserve(1, GFP_KERNEL)?;
            self.0.insert_within_capacity(index, (id, class))?;
        }
        Ok(())
    }

    fn show(&self, out: &mut dyn Write) -> Result {
        let mut rules = self.0.iter();
        Ok(rules.try_for_each(|(id, class)| writeln!(out, "{id} {}", class.name()))?)
    }
}

/// Whether a process has chosen `class`, which then holds against its cgroup's higher one. A
/// priority that only follows from its nice value is no choice.
fn is_lowered(class: Class, context: Context) -> bool {
    match class {
        Class::Low => true,
        Class::Medium => matches!(context, Context::Process(_)) && task::has_io_priority(),
        Class::High | Class::Urgent => false,
    }
}

#[inline(always)]
fn op_of(request: &RequestView) -> Op {
    match request.op() {
        ReqOp::Read => Op::Read,
        ReqOp::Write => Op::Write,
        ReqOp::Discard => Op::Discard,
        ReqOp::WriteZeroes => Op::WriteZeroes,
        ReqOp::Flush | ReqOp::Driver | ReqOp::Unsupported => Op::Flush,
    }
}

/// Describes a request of `tenant`, as one that cannot be cut.
#[inline(always)]
pub(crate) fn describe_as(request: &RequestView, tenant: Tenant) -> Io {
    let op = op_of(request);
    let is_kernels = matches!(tenant.owner(), Owner::Cgroup(_));
    Io {
        tenant,
        op,
        bytes: request.bytes(),
        urgency: match (op, request.blocks_others()) {
            (Op::Flush, _) => Urgency::Commit,
            (Op::Write, true) if request.is_commit() && is_kernels => Urgency::Commit,
            (Op::Write, true) if request.is_swap() => Urgency::Swap,
            (_, true) => Urgency::Prompt,
            (_, false) => Urgency::Normal,
        },
        // What `io.max` has held is submitted by a thread of the kernel, but so is writeback.
        was_capped: is_kernels
            && request.is_under_io_max()
            && (op == Op::Read || request.is_sync()),
        is_piece: false,
        start: (request.sector() << SECTOR_SHIFT) as u32,
        granule: 0,
        arrived: 0,
    }
}

/// The settings that classification reads, without a lock.
pub(crate) struct Classifier {
    urgent_levels: Atomic<u32>,
    /// Those of the file `cgroups`, which go first, and those that came with the scheduler's.
    rules: RcuBox<Rules>,
    table: RcuBox<Rules>,
}

impl Classifier {
    pub(super) fn new() -> Self {
        Self {
            urgent_levels: Atomic::new(0),
            rules: RcuBox::empty(),
            table: RcuBox::empty(),
        }
    }

    pub(super) fn set_urgent_levels(&self, levels: u8) {
        self.urgent_levels.store(levels.into(), Relaxed);
    }

    #[inline(always)]
    fn has_rules(&self) -> bool {
        !self.rules.is_empty() || !self.table.is_empty()
    }

    /// The class that the nearest rule gives to I/O that is charged to `charged`.
    #[cold]
    fn class_by_rule(&self, charged: Option<Cgroup<'_>>, context: Context) -> Option<Class> {
        let rcu = rcu::read_lock();
        // I/O is charged to the nearest group with the io controller, which may be above the
        // process's own. It is charged elsewhere if the process writes back another's pages.
        let own = matches!(context, Context::Process(_)).then(|| Cgroup::current(&rcu));
        let own = own.filter(|own| charged.is_none_or(|charged| own.is_within(charged)));
        let (file, table) = (self.rules.read(&rcu), self.table.read(&rcu));
        let class_of = |id| {
            let by_file = file.and_then(|rules| rules.class_of(id));
            by_file.or_else(|| table?.class_of(CgroupId::new(id).get().into()))
        };
        let mut lineage = own.or(charged)?.lineage();
        lineage.find_map(|it| class_of(it.id()))
    }

    #[inline(always)]
    fn tenant(&self, priority: u16, context: Context, cgroup: Option<Cgroup<'_>>) -> Tenant {
        let (mut class, level) = qos::classify(priority, self.urgent_levels.load(Relaxed) as u8);
        if self.has_rules() {
            class = match self.class_by_rule(cgroup, context) {
                Some(ruled) if ruled >= class || !is_lowered(class, context) => ruled,
                _ => class,
            };
        }
        let id = cgroup.map_or(0, Cgroup::id);
        match context {
            Context::Process(process) => {
                Tenant::new(class, level, Owner::Process(process)).within(CgroupId::new(id))
            }
            _ => Tenant::new(class, level, Owner::Cgroup(id)),
        }
    }

    /// The tenant that has submitted `request` in `context`.
    #[inline(always)]
    pub(crate) fn submitter(&self, request: &RequestView, context: Context) -> Tenant {
        self.tenant(request.priority(), context, request.cgroup())
    }

    /// The tenant that the calling process is.
    pub(crate) fn caller(&self) -> Tenant {
        let rcu = rcu::read_lock();
        let cgroup = Cgroup::current_for_io(&rcu);
        self.tenant(task::io_priority(), Context::current(), Some(cgroup))
    }

    /// The tenant that the writeback of `cgroup` is, if nothing is known of its dirtier.
    pub(super) fn writeback(&self, cgroup: Option<Cgroup<'_>>) -> Tenant {
        self.tenant(0, Context::KernelThread(0), cgroup)
    }

    /// Describes a request that was submitted in `context`, as one that cannot be cut. It is that of
    /// its `volume`, if it has one.
    #[inline(always)]
    pub(crate) fn describe(
        &self,
        request: &RequestView,
        context: Context,
        volume: Option<Tenant>,
    ) -> Io {
        let volume = volume.filter(|_| op_of(request) != Op::Flush);
        describe_as(
            request,
            volume.unwrap_or_else(|| self.submitter(request, context)),
        )
    }

    pub(super) fn show_rules(&self, out: &mut dyn Write) -> Result {
        let rcu = rcu::read_lock();
        self.rules
            .read(&rcu)
            .map_or(Ok(()), |rules| rules.show(out))
    }

    /// Replaces the classes that come with the scheduler's rules. Callers take turns.
    pub(super) fn set_table(&self, classes: KVVec<(u64, Class)>) -> Result {
        let is_same = |old: &Rules| *old.0 == *classes;
        if !self.table.read(&rcu::read_lock()).is_some_and(is_same) {
            let table = (!classes.is_empty()).then(|| KBox::new(Rules(classes), GFP_KERNEL));
            self.table.replace(table.transpose()?);
        }
        Ok(())
    }

    /// Applies all lines of `text` or none. Callers take turns.
    pub(super) fn change_rules(&self, text: &str) -> Result {
        // No rule is shorter than "1 low\n", and all must fit the file.
        let mut rules = Rules(KVVec::with_capacity(MAX_TEXT / 6, GFP_KERNEL)?);
        if let Some(old) = self.rules.read(&rcu::read_lock()) {
            old.0
                .iter()
                .try_for_each(|&rule| rules.0.push_within_capacity(rule))?;
        }
        for line in parse_cgroup_rules(text) {
            let (id, class) = line.map_err(|_| EINVAL)?;
            rules.set(id, class)?;
        }

        let mut page = KVec::from_elem(0, MAX_TEXT, GFP_KERNEL)?;
        rules
            .show(&mut Formatter::new(&mut page))
            .map_err(|_| ENOSPC)?;
        let rules = (!rules.0.is_empty()).then(|| KBox::new(rules, GFP_KERNEL));
        self.rules.replace(rules.transpose()?);
        Ok(())
    }
}
