// SPDX-License-Identifier: GPL-2.0

//! What ended commands leave to be done once their queue is unlocked.

use super::{
    request::{Outcome, Part, RequestList},
    slice::{Slice, BATCH},
};
use crate::{
    abstractions::{inline_vec::InlineVec, warning::warn_on},
    qos::Ticket,
};

/// Scheduled commands that have ended one after the other, and are alike.
pub(super) struct Receipt {
    pub(super) count: u32,
    pub(super) ticket: Ticket,
    /// Whether its latency tells how the drive performs.
    pub(super) measured: bool,
    /// Whether its submitter was to poll for it.
    pub(super) is_polled: bool,
    /// Whose part of the scheduler has issued it.
    pub(super) holder: usize,
}

pub(super) type Receipts = InlineVec<Receipt, BATCH>;

pub(super) struct CompletionBatch {
    /// Requests whose commands have all ended.
    pub(super) requests: RequestList,
    pub(super) receipts: Receipts,
    /// How many of the commands had bypassed the scheduler.
    pub(super) bypassed: u32,
}

impl CompletionBatch {
    #[inline]
    pub(super) fn new() -> Self {
        Self {
            requests: RequestList::default(),
            receipts: Receipts::new(),
            bypassed: 0,
        }
    }

    /// Notes that a slice has ended. There must be room for its receipt.
    #[inline(always)]
    pub(super) fn note(&mut self, slice: &Slice, measured: bool) {
        let Some(ticket) = &slice.ticket else {
            self.bypassed = self.bypassed.wrapping_add(1);
            return;
        };
        let (is_polled, holder) = (slice.part.is_polled(), slice.part.data().holder());
        match self.receipts.back_mut() {
            Some(last)
                if ticket.is_like(&last.ticket)
                    && (last.measured, last.is_polled, last.holder)
                        == (measured, is_polled, holder) =>
            {
                last.count = last.count.wrapping_add(1);
            }
            _ => {
                let added = self.receipts.push(Receipt {
                    count: 1,
                    ticket: *ticket,
                    measured,
                    is_polled,
                    holder,
                });
                warn_on(added.is_err());
            }
        }
    }

    /// Gives up the part of a slice that has been noted.
    #[inline(always)]
    pub(super) fn collect(&mut self, part: Part, outcome: Outcome) {
        if let Some((mut request, outcome)) = part.done(outcome.pack()) {
            request.data_mut().outcome = outcome;
            self.requests.push(request);
        }
    }

    /// Ends a slice that was never sent.
    #[cold]
    pub(super) fn reject(&mut self, slice: Slice, outcome: Outcome) {
        self.note(&slice, false);
        self.collect(slice.part, outcome);
    }
}
