// SPDX-License-Identifier: GPL-2.0

//! How a command ends.

/// A completion's status field, without the phase: code, code type and flags.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Status(pub(crate) u16);

impl Status {
    pub(crate) const SUCCESS: Self = Self(0x000);
    pub(crate) const INVALID_OPCODE: Self = Self(0x001);
    pub(crate) const INVALID_FIELD: Self = Self(0x002);
    pub(crate) const COMMAND_ID_CONFLICT: Self = Self(0x003);
    pub(crate) const DATA_TRANSFER_ERROR: Self = Self(0x004);
    pub(crate) const INTERNAL_ERROR: Self = Self(0x006);
    pub(crate) const ABORT_REQUESTED: Self = Self(0x007);
    pub(crate) const ABORTED_BY_QUEUE_DELETION: Self = Self(0x008);
    pub(crate) const INVALID_NAMESPACE: Self = Self(0x00b);
    pub(crate) const COMMAND_SEQUENCE_ERROR: Self = Self(0x00c);
    pub(crate) const INVALID_SGL_SEGMENT: Self = Self(0x00d);
    pub(crate) const INVALID_SGL_COUNT: Self = Self(0x00e);
    pub(crate) const INVALID_SGL_LENGTH: Self = Self(0x00f);
    pub(crate) const INVALID_SGL_TYPE: Self = Self(0x011);
    pub(crate) const INVALID_PRP_OFFSET: Self = Self(0x013);
    pub(crate) const LBA_OUT_OF_RANGE: Self = Self(0x080);
    pub(crate) const INVALID_COMPLETION_QUEUE: Self = Self(0x100);
    pub(crate) const INVALID_QUEUE_ID: Self = Self(0x101);
    pub(crate) const INVALID_QUEUE_SIZE: Self = Self(0x102);
    pub(crate) const TOO_MANY_EVENT_REQUESTS: Self = Self(0x105);
    pub(crate) const INVALID_VECTOR: Self = Self(0x108);
    pub(crate) const INVALID_LOG_PAGE: Self = Self(0x109);
    pub(crate) const INVALID_FORMAT: Self = Self(0x10a);
    pub(crate) const INVALID_QUEUE_DELETION: Self = Self(0x10c);
    pub(crate) const FEATURE_NOT_SAVEABLE: Self = Self(0x10d);
    pub(crate) const WRITE_TO_READ_ONLY: Self = Self(0x182);
    pub(crate) const ZONE_BOUNDARY_ERROR: Self = Self(0x1b8);
    pub(crate) const ZONE_IS_FULL: Self = Self(0x1b9);
    pub(crate) const ZONE_INVALID_WRITE: Self = Self(0x1bc);
    pub(crate) const INVALID_ZONE_TRANSITION: Self = Self(0x1bf);
    pub(crate) const WRITE_FAULT: Self = Self(0x280);
    pub(crate) const UNRECOVERED_READ_ERROR: Self = Self(0x281);

    pub(crate) fn do_not_retry(self) -> Self {
        Self(self.0 | (1 << 14))
    }

    /// Blames the host.
    pub(crate) fn violation(self, what: impl Into<String>) -> Failure {
        Failure {
            violation: Some(what.into()),
            ..self.into()
        }
    }
}

/// An error status, and what the logs should say about it.
#[derive(Debug)]
pub(crate) struct Failure {
    pub(crate) status: Status,
    pub(crate) violation: Option<String>,
    /// The first block that failed.
    pub(crate) block: u64,
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        Self {
            status: status.do_not_retry(),
            violation: None,
            block: 0,
        }
    }
}

/// The image file failed, perhaps for lack of space.
impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        log::warn!("image file: {error}");
        Status::INTERNAL_ERROR.into()
    }
}

/// Fails with `status`, blaming nobody, unless `holds`.
pub(crate) fn require(holds: bool, status: Status) -> Result<(), Failure> {
    match holds {
        true => Ok(()),
        false => Err(status.into()),
    }
}

/// Returns `status` and logs a violation unless the condition holds.
macro_rules! demand {
    ($holds:expr, $status:ident, $($message:tt)+) => {
        let holds: bool = $holds;
        if !holds {
            return Err($crate::constants::status::Status::$status.violation(format!($($message)+)));
        }
    };
}
pub(crate) use demand;
