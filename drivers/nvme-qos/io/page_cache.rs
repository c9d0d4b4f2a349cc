// SPDX-License-Identifier: GPL-2.0

//! Buffered I/O: whose writeback a request is, and which process waits in place of its requests.
//!
//! Writeback has lost the priority of the process that dirtied the pages, so that is noted for each
//! file as it happens. [`Debts`](crate::qos::Debts) says why and how long processes wait.

use super::{classify::Classifier, request::RequestRef, scheduler::Scheduler};
use crate::{
    abstractions::{
        block::{DirtyFolio, FileId},
        clock,
        task::Context,
        throttle::{Delays, Throttle},
    },
    qos::{Debtor, Dirtiers, Io, Op, Owner, Urgency},
};
use kernel::{prelude::*, sync::Arc};

/// For a cap on requests, writeback is taken to write runs of dirty pages in pieces of this size.
const WRITEBACK_BYTES: u64 = 128 << 10;

impl Delays for Scheduler {
    type Cause = Debtor;

    fn remaining_ns(&self, debtor: Debtor) -> u64 {
        self.core().debts().wait(clock::now_ns(), debtor)
    }
}

pub(super) struct PageCache {
    scheduler: Arc<Scheduler>,
    throttle: Arc<Throttle<Scheduler>>,
    dirtiers: Dirtiers<super::held::Kernel>,
}

impl PageCache {
    pub(super) fn new(scheduler: Arc<Scheduler>) -> Result<Self> {
        Ok(Self {
            throttle: Throttle::new(scheduler.clone())?,
            scheduler,
            dirtiers: Dirtiers::new().ok_or(ENOMEM)?,
        })
    }

    /// Notes who dirties `folio`, and has it pay.
    pub(super) fn dirtied(&self, classifier: &Classifier, folio: &DirtyFolio) {
        let (FileId(file), debts) = (folio.file(), self.scheduler.core().debts());
        // A kernel thread cannot be made to wait, so its writeback has to.
        if !matches!(Context::current(), Context::Process(_)) {
            return self.dirtiers.forget(file);
        }
        let process = classifier.caller();
        let writeback = folio.cgroup().map(|cgroup| classifier.writeback(cgroup));
        let debtor = Debtor {
            process,
            writeback: writeback.map(|tenant| tenant.or_priority_of(process)),
        };
        let mut has_prepaid = false;
        if debts.concern(debtor) {
            let (start, bytes) = folio.range();
            let pieces = (start % WRITEBACK_BYTES + u64::from(bytes)) / WRITEBACK_BYTES;
            let requests = pieces as u32 + u32::from(!folio.follows_dirty());
            has_prepaid = debts.charge(clock::now_ns(), debtor, bytes, requests);
            self.throttle.as_arc_borrow().delay(debtor);
        }
        match debts.is_capped(process.class()) {
            true if has_prepaid => self.dirtiers.note(file, process),
            false if !process.has_default_priority() => self.dirtiers.note(file, process),
            _ => self.dirtiers.forget(file),
        }
    }

    /// Gives writeback by a kernel thread the priority of whoever dirtied its file.
    #[inline(always)]
    pub(super) fn attribute(&self, request: &RequestRef, io: &mut Io) {
        if io.op != Op::Write || !matches!(io.tenant.owner(), Owner::Cgroup(_)) {
            return;
        }
        let file = request
            .cached_file()
            .filter(|_| io.urgency == Urgency::Normal);
        if let Some(dirtier) = file.and_then(|FileId(file)| self.dirtiers.get(file)) {
            // Somebody of unknown class waits for synchronous writeback.
            if !request.is_sync() || dirtier.class() < io.tenant.class() {
                io.tenant = io.tenant.or_priority_of(dirtier);
            }
        }
    }

    /// Lets a request pass the caps of its class if its process waits for them instead. One that
    /// `is_known` has been here before.
    #[inline(always)]
    pub(super) fn prepay(
        &self,
        classifier: &Classifier,
        request: &RequestRef,
        io: &mut Io,
        is_known: bool,
    ) {
        if self.scheduler.core().debts().is_capped(io.tenant.class())
            && self.is_prepaid(classifier, request, io, is_known)
        {
            io.urgency = Urgency::Prepaid;
        }
    }

    #[cold]
    fn is_prepaid(
        &self,
        classifier: &Classifier,
        request: &RequestRef,
        io: &Io,
        is_known: bool,
    ) -> bool {
        let pay = |bytes, requests| {
            let debtor = Debtor {
                process: io.tenant,
                writeback: None,
            };
            let debts = self.scheduler.core().debts();
            let has_paid = debts.charge(clock::now_ns(), debtor, bytes, requests);
            // The block layer may have one process submit the requests of another.
            if classifier.caller().class() == io.tenant.class() {
                self.throttle.as_arc_borrow().delay(debtor);
            }
            has_paid
        };
        match (io.op, io.urgency, io.tenant.owner()) {
            (_, _, Owner::Volume(_)) => false,
            (Op::Write, Urgency::Normal, _) => request
                .cached_file()
                .is_some_and(|FileId(file)| self.dirtiers.get(file).is_some()),
            (Op::Read, Urgency::Normal, Owner::Process(_)) => {
                request.cached_file().is_some() && (is_known || pay(io.bytes, 1))
            }
            // It is charged as it goes, and the process waits for what its class owes.
            (Op::Read, Urgency::Prompt, Owner::Process(_)) if !is_known => {
                pay(0, 0);
                false
            }
            _ => false,
        }
    }
}
