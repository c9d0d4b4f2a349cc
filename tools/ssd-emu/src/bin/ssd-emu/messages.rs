// SPDX-License-Identifier: GPL-2.0

//! Standard error. Messages quote what users typed, so nothing in them may steer the terminal.

use ssd_model::profile::printable;
use std::io::{self, Write};

/// Unlike `eprintln!`, survives a closed standard error.
pub fn print_line(line: &str) {
    let _ = io::stderr().write_all(format!("{}\n", printable(line)).as_bytes());
}

struct Logger;

impl log::Log for Logger {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        print_line(&format!("ssd-emu: {}", record.args()));
    }

    fn flush(&self) {}
}

pub fn start_logging() {
    if log::set_logger(&Logger).is_ok() {
        log::set_max_level(log::LevelFilter::Warn);
    }
}
