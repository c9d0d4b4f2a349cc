// SPDX-License-Identifier: GPL-2.0

//! What a command that has been executed comes to.

use ssd_model::Op;

/// The blocks that a command worked on.
#[derive(Clone, Copy)]
pub(crate) struct BlockRange {
    pub(crate) op: Op,
    pub(crate) block: u64,
    pub(crate) bytes: u64,
}

/// A command's success. By default it completes at once.
#[derive(Clone, Copy, Default)]
pub(crate) struct Outcome {
    /// Dwords 0 and 1 of the completion.
    pub(crate) result: u64,
    pub(crate) range: Option<BlockRange>,
    /// `u64::MAX` holds the completion back until something else releases it.
    pub(crate) done_at: u64,
}

impl Outcome {
    pub(crate) fn with_result(result: impl Into<u64>) -> Self {
        Self {
            result: result.into(),
            ..Self::default()
        }
    }

    pub(crate) fn at(done_at: u64) -> Self {
        Self {
            done_at,
            ..Self::default()
        }
    }

    pub(crate) fn held() -> Self {
        Self::at(u64::MAX)
    }

    pub(crate) fn hold(&mut self) {
        self.done_at = u64::MAX;
    }

    pub(crate) fn is_held(&self) -> bool {
        self.done_at == u64::MAX
    }

    pub(crate) fn due(&self) -> Option<u64> {
        (!self.is_held()).then_some(self.done_at)
    }

    pub(crate) fn delay(&mut self, now: u64, delay: u64) {
        self.done_at = self.done_at.max(now).saturating_add(delay);
    }
}
