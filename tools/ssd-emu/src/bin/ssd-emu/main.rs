// SPDX-License-Identifier: GPL-2.0

//! `ssd-emu`: serves one emulated drive to QEMU, in real time.

mod arguments;
mod control_socket;
mod files;
mod messages;
mod real_time;
mod vfio;

use arguments::Arguments;
use clap::Parser;
use files::Created;
use real_time::RealTime;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use ssd_emu::Device;
use ssd_model::profile::preset_names;
use ssd_model::Profile;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::sync::Arc;
use std::time::Duration;
use std::{panic, thread};

const HOST_BROKE_PROTOCOL: u8 = 1;
const CANNOT_RUN: u8 = 2;

const INTERNAL_ERROR: &str = "stopped by an internal error";

/// Why the emulator stops.
type Ending = Result<(), String>;

fn main() -> ExitCode {
    messages::start_logging();
    let arguments = match Arguments::try_parse() {
        Ok(arguments) => arguments,
        Err(error) if error.use_stderr() => {
            error.to_string().lines().for_each(messages::print_line);
            return ExitCode::from(CANNOT_RUN);
        }
        Err(help) => help.exit(),
    };
    let (status, message) = match run(&arguments) {
        Ok(0) => return ExitCode::SUCCESS,
        Ok(count) => (
            HOST_BROKE_PROTOCOL,
            format!("protocol violations by the host: {count}"),
        ),
        Err(message) => (CANNOT_RUN, message),
    };
    log::error!("{message}");
    ExitCode::from(status)
}

/// Returns the number of violations.
fn run(arguments: &Arguments) -> Result<u64, String> {
    let text = if arguments.list_profiles {
        list_profiles()?
    } else if let Some(socket) = arguments
        .socket
        .as_ref()
        .filter(|_| !arguments.print_profile)
    {
        return serve(arguments, socket);
    } else {
        arguments.profile()?.to_toml()
    };
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.to_string()),
        _ => Ok(0),
    }
}

fn list_profiles() -> Result<String, String> {
    let line = |name| {
        let profile = Profile::preset(name).map_err(|error| error.to_string())?;
        Ok(format!("{name:14} {}\n", profile.description))
    };
    preset_names().map(line).collect()
}

/// Runs `work` on a thread whose end, even by a panic, ends the emulator.
fn spawn(ending: &Sender<Ending>, work: impl FnOnce() -> Ending + Send + 'static) {
    let ending = ending.clone();
    thread::spawn(move || {
        let result = panic::catch_unwind(panic::AssertUnwindSafe(work));
        ending.send(result.unwrap_or(Err(INTERNAL_ERROR.into())))
    });
}

/// Does `work` on a thread that is left behind if a signal comes first.
fn unless_signalled<T: Send + 'static>(
    signals: &mut Signals,
    work: impl FnOnce() -> Result<T, String> + Send + 'static,
) -> Result<Option<T>, String> {
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || drop(sender.send(work())));
    while signals.pending().next().is_none() {
        match receiver.recv_timeout(Duration::from_millis(20)) {
            Ok(result) => return result.map(Some),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return Err(INTERNAL_ERROR.into()),
        }
    }
    Ok(None)
}

/// `None` after a signal: a profile may come through a pipe, and ageing may take minutes.
fn make_device(
    arguments: &Arguments,
    socket: &Path,
    signals: &mut Signals,
    created: &mut Created,
) -> Result<Option<Device>, String> {
    let copy = arguments.clone();
    let Some(mut profile) = unless_signalled(signals, move || copy.profile())? else {
        return Ok(None);
    };
    let faults = arguments.faults()?;
    if profile.controller.serial == "auto" {
        profile.controller.serial = files::serial_for(socket);
    }
    let images = created.open_images(&arguments.image, &mut profile)?;
    // This writes to no image, so it can stop anywhere.
    unless_signalled(signals, move || {
        let mut device = Device::new(profile, images).map_err(|error| error.to_string())?;
        for fault in faults {
            let injected = device.inject(fault);
            injected.map_err(|cause| format!("--fault: {cause}"))?;
        }
        Ok(device)
    })
}

fn serve(arguments: &Arguments, socket: &Path) -> Result<u64, String> {
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP]).map_err(|e| e.to_string())?;
    let mut created = Created::default();
    let Some(mut device) = make_device(arguments, socket, &mut signals, &mut created)? else {
        return Ok(0);
    };
    let mut output = |path: &Option<_>| path.as_deref().map(|p| created.open_locked(p)).transpose();
    let (trace, stats) = (output(&arguments.trace)?, output(&arguments.stats)?);
    let control = arguments
        .control
        .as_deref()
        .map(|path| created.listen(path));
    let control = control.transpose()?;
    let listener = created.listen(socket)?;
    // Nothing can be wrong with the arguments any more, so old contents may go.
    created.keep_files();
    trace.iter().chain(&stats).try_for_each(files::empty)?;
    if let Some(trace) = trace {
        device.trace_to(trace);
    }

    let drive = Arc::new(RealTime::new(device));
    let (ending, ended) = mpsc::channel();
    let shared = drive.clone();
    spawn(&ending, move || shared.keep_time());
    let shared = drive.clone();
    spawn(&ending, move || vfio::serve(listener, &shared));
    if let Some(control) = control {
        let shared = drive.clone();
        spawn(&ending, move || control_socket::serve(&control, &shared));
    }
    spawn(&ending, move || {
        signals.forever().next();
        Ok(())
    });

    let result = ended.recv().map_err(|error| error.to_string())?;
    let snapshot = control_socket::answer(&drive, "stats");
    if let Some(mut file) = stats {
        writeln!(file, "{snapshot}").map_err(|error| format!("--stats: {error}"))?;
    }
    result.map(|()| drive.with(|device, _| device.violations()))
}
