// SPDX-License-Identifier: GPL-2.0

//! Volumes that a `qemu-storage-daemon` each offers as vhost-user-blk.

pub mod guest;
mod socket;

pub use socket::path as socket_path;

use super::medium;
use crate::{
    host::{self, Host},
    mapper::Device,
};
use anyhow::{bail, ensure, Context, Result};
use rustix::process::{kill_process, Pid, Signal};
use serde::{Deserialize, Serialize};
use serde_json::json;
use std::{
    fs::{self, File, OpenOptions, Permissions},
    io,
    os::{
        fd::{AsRawFd, RawFd},
        unix::{
            fs::{OpenOptionsExt, PermissionsExt},
            process::CommandExt,
        },
    },
    path::{Path, PathBuf},
    process::Stdio,
    thread,
    time::{Duration, Instant},
};

const PROGRAM: &str = "qemu-storage-daemon";

/// Each export has its record here, its daemon's pid file, and by default its socket.
const DIRECTORY: &str = "/run/nvme-qos.exports";

/// For how long a daemon may finish its requests once it is told to end.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Serialize, Deserialize)]
pub struct Export {
    /// As `POOL/VOLUME`.
    pub name: String,
    /// Such as `dm-3`.
    pub disk: String,
    pub socket: String,
    pub read_only: bool,
    pub queues: u16,
    /// The major and minor version of the daemon.
    pub qemu: (u32, u32),
}

#[derive(Clone, Copy, PartialEq)]
pub enum State {
    Listening,
    Connected,
    /// The daemon has gone without `volume unexport`.
    Dead,
}

impl State {
    pub fn name(self) -> &'static str {
        match self {
            Self::Listening => "listening",
            Self::Connected => "connected",
            Self::Dead => "dead",
        }
    }
}

/// A file of the export `name`. No name of a pool or a volume has a '+'.
pub fn file(host: &Host, name: &str, kind: &str) -> PathBuf {
    let name = name.replace('/', "+");
    host.path(DIRECTORY).join(format!("{name}.{kind}"))
}

/// The version of the daemon that is installed.
pub fn qemu_version(host: &Host) -> Result<(u32, u32)> {
    let text = match host.run(PROGRAM, &["--version"]) {
        Err(error) if host::errno(&error) == Some(libc::ENOENT) => {
            bail!("{PROGRAM} is not installed; Debian has it in the package qemu-utils")
        }
        result => result?,
    };
    let parse = || {
        let mut numbers = text.split_once("version ")?.1.split('.').map(str::parse);
        numbers.next()?.ok().zip(numbers.next()?.ok())
    };
    parse().with_context(|| format!("{PROGRAM} --version names no version"))
}

/// Who has locked a pid file. Unlike the number in it, that cannot be out of date.
fn holder(pid_file: &File) -> Option<Pid> {
    // SAFETY: All zeros are a valid lock, of the whole file, and it outlives the call.
    let (status, lock) = unsafe {
        let mut lock: libc::flock = std::mem::zeroed();
        lock.l_type = libc::F_WRLCK as _;
        let status = libc::fcntl(pid_file.as_raw_fd(), libc::F_GETLK, &mut lock);
        (status, lock)
    };
    let is_locked = status == 0 && i32::from(lock.l_type) != libc::F_UNLCK;
    Pid::from_raw(lock.l_pid.max(0)).filter(|_| is_locked)
}

/// Leaves a child that is about to start its program only the descriptors `kept`, and lets it
/// have the signals that a [`host::Turn`] holds back.
fn prepare_child(kept: [RawFd; 2]) -> io::Result<()> {
    // SAFETY: These calls are safe after a fork, and all zeros are an empty set.
    unsafe {
        libc::sigprocmask(libc::SIG_SETMASK, &std::mem::zeroed(), std::ptr::null_mut());
        // A pipe of the caller's would never end.
        let flags = libc::CLOSE_RANGE_CLOEXEC;
        libc::syscall(libc::SYS_close_range, 3, libc::c_uint::MAX, flags);
        let keep = |fd| host::checked(libc::fcntl(fd, libc::F_SETFD, 0).into()).map(drop);
        kept.into_iter().try_for_each(keep)
    }
}

impl Export {
    fn read(path: &Path) -> Result<Self> {
        serde_json::from_str(&host::read(path)?)
            .with_context(|| format!("{} is damaged", path.display()))
    }

    pub fn all(host: &Host) -> Result<Vec<Self>> {
        let mut paths = host::entries(host.path(DIRECTORY));
        paths.retain(|path| path.extension().is_some_and(|it| it == "json"));
        paths.sort();
        paths.iter().map(|path| Self::read(path)).collect()
    }

    pub fn find(host: &Host, name: &str) -> Result<Option<Self>> {
        let path = file(host, name, "json");
        path.exists().then(|| Self::read(&path)).transpose()
    }

    /// Its daemon's pid file and process, while that runs.
    fn daemon(&self, host: &Host) -> Result<Option<(File, Pid)>> {
        let path = file(host, &self.name, "pid");
        match File::open(&path) {
            Ok(file) => Ok(holder(&file).map(|pid| (file, pid))),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error).with_context(|| format!("cannot read {}", path.display())),
        }
    }

    pub fn pid(&self, host: &Host) -> Result<Option<i32>> {
        Ok(self
            .daemon(host)?
            .map(|(_, pid)| pid.as_raw_nonzero().get()))
    }

    pub fn state(&self, host: &Host) -> Result<State> {
        let Some(pid) = self.pid(host)? else {
            return Ok(State::Dead);
        };
        // `/proc/net/unix` would miss a client in another network namespace.
        let links = host::entries(host.path(format!("/proc/{pid}/fd")));
        let targets = links.iter().filter_map(|link| fs::read_link(link).ok());
        let sockets = targets.filter(|target| target.to_string_lossy().starts_with("socket:"));
        Ok(match sockets.count() {
            0 | 1 => State::Listening,
            _ => State::Connected,
        })
    }

    fn node(&self, host: &Host) -> PathBuf {
        host.path("/dev").join(&self.name)
    }

    /// While the file is open, nobody can mount or format the volume.
    fn claim(&self, host: &Host) -> Result<File> {
        let (mut options, node) = (OpenOptions::new(), self.node(host));
        match options.read(true).custom_flags(libc::O_EXCL).open(&node) {
            Err(error) if error.raw_os_error() == Some(libc::EBUSY) => bail!(
                "{} is in use; unmount it, or stop what has it open",
                self.name
            ),
            result => result.with_context(|| format!("cannot open {}", node.display())),
        }
    }

    fn run_daemon(&self, host: &Host, claim: &File, listener: RawFd) -> Result<()> {
        let blockdev = json!({
            "driver": "host_device",
            "node-name": "volume",
            "filename": self.node(host).to_string_lossy(),
            "read-only": self.read_only,
            "cache": {"direct": true, "no-flush": false},
            "aio": "native",
            "discard": "unmap",
        });
        let export = json!({
            "type": "vhost-user-blk",
            "id": "export",
            "node-name": "volume",
            "addr": {"type": "fd", "str": listener.to_string()},
            "writable": !self.read_only,
            // The daemon tells the guest that there is no write cache, so a guest sends no flush
            // until it has turned one on.
            "writethrough": true,
            "logical-block-size": medium::number(host, &self.disk, "queue/logical_block_size")?,
            "num-queues": self.queues,
        });
        let mut command = host.command(PROGRAM);
        command
            .args(["--daemonize", "--pidfile"])
            .arg(file(host, &self.name, "pid"))
            .args(["--blockdev", &blockdev.to_string()])
            .args(["--export", &export.to_string()])
            .stdin(Stdio::null());
        let kept = [claim.as_raw_fd(), listener];
        // SAFETY: It allocates nothing, and takes no lock.
        unsafe { command.pre_exec(move || prepare_child(kept)) };
        let output = command.output();
        let output = output.with_context(|| format!("cannot run {PROGRAM}"))?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(
            output.status.success(),
            "{PROGRAM} failed: {}",
            complaint.trim()
        );
        Ok(())
    }

    /// Returns once a client can connect, if it is root or the user `owner`.
    pub fn start(&self, host: &Host, owner: Option<u32>) -> Result<()> {
        let (claim, directory) = (self.claim(host)?, host.path(DIRECTORY));
        // Whatever the umask, the socket's owner must get to it.
        fs::create_dir_all(&directory)
            .and_then(|()| fs::set_permissions(&directory, Permissions::from_mode(0o755)))
            .with_context(|| format!("cannot make {}", directory.display()))?;
        if let Some(dead) = Self::find(host, &self.name)? {
            socket::remove_if_stale(&dead.socket)?;
        }
        let listener = socket::listen(&self.socket, owner)?;
        // The record comes first, so that no daemon is ever without one.
        let started = host::replace(&file(host, &self.name, "json"), &json!(self).to_string())
            .and_then(|()| self.run_daemon(host, &claim, listener.as_raw_fd()));
        drop(listener);
        started.inspect_err(|_| drop(self.forget(host)))
    }

    fn forget(&self, host: &Host) -> Result<()> {
        socket::remove_if_stale(&self.socket)?;
        host::remove(&file(host, &self.name, "pid"))?;
        host::remove(&file(host, &self.name, "json"))
    }

    /// Lets the daemon finish the requests that it has, and makes all that was written durable.
    pub fn stop(&self, host: &Host) -> Result<()> {
        let Some((pid_file, pid)) = self.daemon(host)? else {
            return self.forget(host);
        };
        kill_process(pid, Signal::TERM).with_context(|| format!("cannot end {PROGRAM}"))?;
        let start = Instant::now();
        while holder(&pid_file).is_some() {
            ensure!(
                start.elapsed() < PATIENCE && !host::is_interrupted(),
                "{PROGRAM} ends once {} has finished its requests; run this again then",
                self.name
            );
            thread::sleep(Duration::from_millis(10));
        }
        // A process that ends gives up its locks before its socket.
        host::within_a_moment(|| Ok(!socket::is_live(&self.socket)))?;
        self.forget(host)?;
        let flushed = File::open(self.node(host)).and_then(|volume| volume.sync_data());
        flushed.with_context(|| {
            let name = &self.name;
            format!("{name} is no longer exported, but cannot be flushed; see `nvme-qos health`")
        })
    }
}

/// Fails if `volume` is exported.
pub fn check_none(host: &Host, volume: &Device) -> Result<()> {
    for export in Export::all(host)? {
        ensure!(
            export.disk != volume.kernel_name || export.pid(host)?.is_none(),
            "{0} is exported at {1}; `nvme-qos volume unexport {0}` ends that",
            export.name,
            export.socket
        );
    }
    Ok(())
}
