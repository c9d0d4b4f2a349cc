// SPDX-License-Identifier: GPL-2.0

//! What every command has.

use crate::constants::entry::Entry;
use crate::constants::status::Failure;
use crate::state::controller::Controller;
use crate::state::outcome::Outcome;
use ssd_model::Profile;

/// Bits of an entry in the commands supported and effects log.
pub(super) const SUPPORTED: u32 = 1 << 0;
pub(super) const CHANGES_DATA: u32 = 1 << 1;
pub(super) const CHANGES_NAMESPACE: u32 = 1 << 2;

/// A command's opcode, its name in the trace and in faults, and its effects.
#[derive(Clone, Copy)]
pub(crate) struct Description(pub(super) u8, pub(super) &'static str, pub(super) u32);

pub(crate) trait Command: Sync {
    fn describe(&self) -> Description;

    /// Does all that the command does, and says when it is to complete.
    fn execute(&self, controller: &mut Controller, entry: &Entry) -> Executed;

    fn is_offered(&self, _profile: &Profile) -> bool {
        true
    }

    /// Whether it transfers the blocks that dword 12 counts, which DRR charges it for.
    fn moves_blocks(&self) -> bool {
        false
    }

    fn name(&self) -> &'static str {
        self.describe().1
    }
}

pub(crate) type Executed = Result<Outcome, Failure>;
