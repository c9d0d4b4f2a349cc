// SPDX-License-Identifier: GPL-2.0

//! The trace: a line of JSON for each command.

use super::in_flight::InFlight;
use std::fs::File;
use std::io::{self, BufWriter, Write};

#[derive(Default)]
pub(crate) struct Trace(Option<BufWriter<File>>);

impl Trace {
    pub(crate) fn to(file: File) -> Self {
        Self(Some(BufWriter::with_capacity(1 << 16, file)))
    }

    fn attempt(&mut self, action: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>) {
        if let Some(Err(error)) = self.0.as_mut().map(action) {
            log::warn!("the trace stops here: {error}");
            self.0 = None;
        }
    }

    /// `done` is when the completion was posted; `None` if it never was.
    pub(crate) fn record(&mut self, command: &InFlight, done: Option<u64>) {
        self.attempt(|out| {
            let entry = &command.entry;
            write!(
                out,
                r#"{{"fetched_ns":{},"sq":{},"priority":"{}","cid":{},"op":"{}","opcode":{},"nsid":{}"#,
                command.fetched_at,
                command.queue,
                command.priority.name(),
                entry.id(),
                command.name,
                entry.opcode(),
                entry.nsid(),
            )?;
            match command.outcome.range {
                Some(range) => write!(out, r#","lba":{},"bytes":{}"#, range.block, range.bytes),
                None => write!(out, r#","cdw10":{},"cdw11":{}"#, entry.dword(10), entry.dword(11)),
            }?;
            if let Some(fault) = command.fault {
                write!(out, r#","fault":"{fault}""#)?;
            }
            if let Some(due) = command.outcome.due() {
                write!(out, r#","due_ns":{}"#, due.max(command.fetched_at))?;
            }
            match done {
                Some(done) => writeln!(out, r#","done_ns":{done},"status":{}}}"#, command.status.0),
                None => writeln!(out, r#","dropped":true}}"#),
            }
        });
    }

    pub(crate) fn flush(&mut self) {
        self.attempt(Write::flush);
    }
}
