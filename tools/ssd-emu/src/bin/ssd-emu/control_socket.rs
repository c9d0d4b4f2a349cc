// SPDX-License-Identifier: GPL-2.0

//! The control socket: a line in, a line of JSON out, on any number of connections.

use crate::real_time::RealTime;
use serde_json::{json, Value};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

const MAX_LINE: u64 = 4096;

pub fn serve(listener: &UnixListener, drive: &Arc<RealTime>) -> ! {
    loop {
        let drive = drive.clone();
        let spawned = listener.accept().and_then(|(stream, _)| {
            thread::Builder::new().spawn(move || converse(&stream, &drive))
        });
        // Out of descriptors or threads: the drive goes on, and so will this when a client leaves.
        if spawned.is_err() {
            thread::sleep(Duration::from_millis(100));
        }
    }
}

/// The memory of the process, less the guest's.
fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kib = status.split_once("RssAnon:")?.1.split_whitespace().next()?;
    Some(kib.parse::<u64>().ok()? * 1024)
}

/// The device's reply, and with its counters the one that only the process knows.
pub fn answer(drive: &RealTime, request: &str) -> Value {
    let mut reply = drive.with(|device, now| device.control(now, request));
    if reply.get("time_ns").is_some() {
        reply["resident_bytes"] = resident_bytes().into();
    }
    reply
}

fn converse(mut stream: &UnixStream, drive: &RealTime) -> io::Result<()> {
    let mut reader = BufReader::new(stream);
    loop {
        let mut line = Vec::new();
        if reader
            .by_ref()
            .take(MAX_LINE)
            .read_until(b'\n', &mut line)?
            == 0
        {
            return Ok(());
        }
        let request = String::from_utf8_lossy(&line);
        let reply = if line.len() as u64 == MAX_LINE && !line.ends_with(b"\n") {
            reader.skip_until(b'\n')?;
            json!({"ok": false, "error": format!("the line is longer than {MAX_LINE} bytes")})
        } else if request.trim().is_empty() {
            continue;
        } else {
            answer(drive, &request)
        };
        stream.write_all(format!("{reply}\n").as_bytes())?;
    }
}
