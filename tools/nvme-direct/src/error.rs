// SPDX-License-Identifier: GPL-2.0

//! What can go wrong.

use std::{fmt, io};

/// Why the queues are gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Revoked {
    /// This process has closed them.
    Closed,
    /// The controller was reset or suspended. New ones can be opened.
    Reset,
    /// The drive or the namespace is gone.
    Removal,
    /// Root has turned direct access off, or has taken the user off the list.
    Policy,
    /// An admin command, such as a format, has needed the drive to itself.
    Format,
}

impl Revoked {
    pub(crate) fn from_status(status: u32) -> Self {
        match status {
            2 => Self::Reset,
            3 => Self::Removal,
            4 => Self::Policy,
            5 => Self::Format,
            _ => Self::Closed,
        }
    }
}

/// An error of this library. A command that the drive fails is a [`Completion`](crate::Completion).
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// The kernel has refused this step.
    System(&'static str, io::Error),
    /// A request or a size is not possible, for this reason. Nothing was sent.
    Invalid(&'static str),
    /// The drive still has the slot.
    Busy,
    /// Nothing has completed in time.
    TimedOut,
    /// The queues are gone. Commands that had not completed may or may not have taken effect.
    Revoked(Revoked),
}

impl Error {
    /// The error of the last system call.
    pub(crate) fn last(step: &'static str) -> Self {
        Self::System(step, io::Error::last_os_error())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::System(step, error) => write!(out, "{step}: {error}"),
            Self::Invalid(reason) => out.write_str(reason),
            Self::Busy => out.write_str("the drive still has that slot"),
            Self::TimedOut => out.write_str("the drive has completed nothing in time"),
            Self::Revoked(reason) => out.write_str(match reason {
                Revoked::Closed => "the queues were closed",
                Revoked::Reset => "the queues were revoked by a reset",
                Revoked::Removal => "the queues were revoked by the disk's removal",
                Revoked::Policy => "the queues were revoked by root",
                Revoked::Format => "the queues were revoked by a command such as a format",
            }),
        }
    }
}

impl std::error::Error for Error {}
