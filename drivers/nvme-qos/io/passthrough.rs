// SPDX-License-Identifier: GPL-2.0

//! Users' own I/O commands.

use super::namespace::Namespace;
use crate::{
    nvme::{
        pointer::Length,
        spec::{
            command::{nvm, Command},
            status::Status,
        },
    },
    qos::Op,
};
use kernel::{
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        Arc,
    },
};

/// A user's I/O command, and the place for the drive's answer.
pub(crate) struct Passthrough {
    command: Command,
    status: Atomic<u32>,
    result: Atomic<u64>,
}

impl Passthrough {
    pub(crate) fn new(command: Command) -> Result<Arc<Self>> {
        let this = Self {
            command,
            status: Atomic::new(0),
            result: Atomic::new(0),
        };
        Ok(Arc::new(this, GFP_KERNEL)?)
    }

    pub(crate) fn command(&self) -> &Command {
        &self.command
    }

    /// What it is to the scheduler, with a buffer of `bytes`.
    pub(super) fn op(&self, bytes: u32) -> Op {
        match self.command.opcode {
            nvm::FLUSH => Op::Flush,
            nvm::DATASET_MANAGEMENT => Op::Discard,
            nvm::VERIFY => Op::Read,
            // It may keep the drive busy for long, so its cost is measured.
            _ if bytes == 0 || transfer_bytes(&self.command, 0) == Some(0) => Op::WriteZeroes,
            _ if self.command.sends_data() => Op::Write,
            _ => Op::Read,
        }
    }

    /// How much the drive reads for it without moving any data.
    pub(super) fn verified_bytes(&self, namespace: &Namespace) -> u32 {
        let bytes = range_bytes(&self.command, namespace.block_shift());
        match self.command.opcode {
            nvm::VERIFY => bytes.min(1 << 31) as u32,
            _ => 0,
        }
    }

    /// How much of a buffer of `bytes` the command uses.
    #[cold]
    pub(super) fn length(&self, namespace: &Namespace, bytes: u32) -> Length {
        let known = transfer_bytes(&self.command, namespace.block_shift());
        match known.and_then(|known| u32::try_from(known).ok()) {
            Some(known @ 1..) => Length::Exact(known.min(bytes)),
            _ => Length::Claimed(bytes),
        }
    }

    /// The end of the request orders this before [`Self::outcome`].
    pub(super) fn answer(&self, status: Status, result: u64) {
        self.status.store(status.0.into(), Relaxed);
        self.result.store(result, Relaxed);
    }

    pub(crate) fn outcome(&self) -> (Status, u64) {
        (
            Status(self.status.load(Relaxed) as u16),
            self.result.load(Relaxed),
        )
    }
}

/// The length of the range of blocks that a command such as Read names.
fn range_bytes(command: &Command, block_shift: u32) -> u64 {
    let [_, _, cdw12, ..] = command.dwords;
    (u64::from(cdw12 as u16) + 1).wrapping_shl(block_shift)
}

/// How much data an I/O command moves, if that is known.
pub(crate) fn transfer_bytes(command: &Command, block_shift: u32) -> Option<u64> {
    let [cdw10, ..] = command.dwords;
    match command.opcode {
        nvm::READ | nvm::WRITE | nvm::COMPARE => Some(range_bytes(command, block_shift)),
        nvm::DATASET_MANAGEMENT => Some((u64::from(cdw10 as u8) + 1) * 16),
        // The two lowest bits of an opcode give the direction of its data, if it has any.
        opcode => (opcode & 3 == 0).then_some(0),
    }
}
