// SPDX-License-Identifier: GPL-2.0

//! What is wrong with a profile, and where.

use std::fmt;
use typed_text::printable;

/// Shows as `FILE:LINE: KEY: CAUSE`, less what is not known.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ProfileError {
    /// The file, or wherever else the text came from.
    pub source: Option<String>,
    /// The line, from 1.
    pub line: Option<usize>,
    /// The setting.
    pub key: Option<String>,
    /// What is wrong.
    pub cause: String,
}

impl ProfileError {
    pub(super) fn new(cause: impl Into<String>) -> Self {
        Self {
            cause: cause.into(),
            ..Self::default()
        }
    }

    pub(super) fn of_key(key: &str, cause: impl Into<String>) -> Self {
        Self {
            key: Some(key.into()),
            ..Self::new(cause)
        }
    }

    pub(super) fn at_line(self, line: Option<usize>) -> Self {
        Self { line, ..self }
    }
}

impl fmt::Display for ProfileError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.source, self.line) {
            (Some(source), Some(line)) => write!(out, "{}:{line}: ", printable(source))?,
            (Some(source), None) => write!(out, "{}: ", printable(source))?,
            (None, _) => {}
        }
        if let Some(key) = &self.key {
            write!(out, "{}: ", printable(key))?;
        }
        out.write_str(&printable(&self.cause))
    }
}

impl std::error::Error for ProfileError {}
