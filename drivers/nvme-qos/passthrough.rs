// SPDX-License-Identifier: GPL-2.0

//! Users' own I/O commands: who may send which, and who pays.

use crate::{
    abstractions::chardev::Ioctl,
    controller::Controller,
    ioctl::require_admin,
    namespace::Namespace,
    nvme::{
        pointer::Length,
        spec::{
            command::{nvm, Command},
            log::Effects,
            status::Status,
        },
    },
    qos::{self, Io},
    request::RequestData,
};
use kernel::{
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        Arc,
    },
};

/// Opcodes from here on are the fabrics one and the vendors', whose effects nobody knows.
const FIRST_UNKNOWN_OPCODE: u8 = 0x7f;

/// A user's I/O command, and the place for the drive's answer.
pub(crate) struct Passthrough {
    pub(crate) command: Command,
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

    /// How much of a buffer of `bytes` the command uses.
    #[cold]
    pub(crate) fn length(&self, namespace: &Namespace, bytes: u32) -> Length {
        let known = transfer_bytes(&self.command, namespace.block_shift());
        match known.and_then(|known| u32::try_from(known).ok()) {
            Some(known @ 1..) => Length::Exact(known.min(bytes)),
            _ => Length::Claimed(bytes),
        }
    }

    /// The end of the request orders this before [`Self::outcome`].
    pub(crate) fn answer(&self, status: Status, result: u64) {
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

/// How much data an I/O command moves, if that is known.
fn transfer_bytes(command: &Command, block_shift: u32) -> Option<u64> {
    let [cdw10, _, cdw12, ..] = command.dwords;
    match command.opcode {
        nvm::READ | nvm::WRITE | nvm::COMPARE => {
            Some((u64::from(cdw12 as u16) + 1).wrapping_shl(block_shift))
        }
        nvm::DATASET_MANAGEMENT => Some((u64::from(cdw10 as u8) + 1) * 16),
        // The two lowest bits of an opcode give the direction of its data, if it has any.
        opcode => (opcode & 3 == 0).then_some(0),
    }
}

impl Controller {
    fn check_permission(&self, command: &Command, ioctl: Ioctl) -> Result {
        let effects = Effects::of_io(&self.facts.effects, command);
        let writes = command.sends_data() || effects.changes_blocks();
        let is_harmless = transfer_bytes(command, 0).is_some()
            && !ioctl.on_partition
            && command.opcode < FIRST_UNKNOWN_OPCODE
            && effects.is_plain_io()
            && (ioctl.open_for_write || !writes);
        if !is_harmless {
            require_admin()?;
        }
        match writes && self.health.is_isolated() {
            true => Err(EIO),
            false => Ok(()),
        }
    }

    /// Checks a command with a buffer of `bytes`, and charges it to the caller.
    pub(crate) fn admit_passthrough(
        &self,
        passthrough: &Arc<Passthrough>,
        namespace: &Namespace,
        ioctl: Ioctl,
        bytes: u32,
    ) -> Result<RequestData> {
        let command = &passthrough.command;
        if command.namespace != namespace.id {
            return Err(EINVAL);
        }
        self.check_permission(command, ioctl)?;
        // The drive transfers what the command says, whatever the size of the buffer.
        if transfer_bytes(command, namespace.block_shift()) > Some(bytes.into()) {
            return Err(EINVAL);
        }
        let op = match command.opcode {
            nvm::FLUSH => qos::Op::Flush,
            nvm::DATASET_MANAGEMENT => qos::Op::Discard,
            // Such as Verify: it may keep the drive busy for long, so its cost is measured.
            _ if bytes == 0 || transfer_bytes(command, 0) == Some(0) => qos::Op::WriteZeroes,
            _ if command.sends_data() => qos::Op::Write,
            _ => qos::Op::Read,
        };
        Ok(RequestData {
            io: Io {
                tenant: self.classifier.caller(),
                op,
                ..Io::default()
            },
            classified: true,
            passthrough: Some(passthrough.clone()),
            ..RequestData::default()
        })
    }
}
