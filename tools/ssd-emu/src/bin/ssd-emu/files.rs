// SPDX-License-Identifier: GPL-2.0

//! The files and sockets that the emulator makes, so that a start that fails leaves none behind.

use ssd_model::Profile;
use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::path::{Path, PathBuf};

fn about(path: &Path, cause: impl Display) -> String {
    format!("{}: {cause}", path.display())
}

/// Drives in one guest need different serial numbers, and have different sockets.
pub fn serial_for(socket: &Path) -> String {
    let path = std::path::absolute(socket).unwrap_or(socket.into());
    let hash = ssd_emu::fingerprint(path.as_os_str().as_encoded_bytes());
    format!("EMU{:012X}", hash % (1 << 48))
}

/// Truncates a regular file; a pipe or a terminal has nothing to lose.
pub fn empty(file: &File) -> Result<(), String> {
    let emptied = match file.metadata() {
        Ok(metadata) if !metadata.is_file() => Ok(()),
        _ => file.set_len(0),
    };
    emptied.map_err(|error| format!("cannot empty an output file: {error}"))
}

fn lock(file: &File) -> io::Result<()> {
    // SAFETY: `flock` takes no pointers, and `file` keeps the descriptor open during the call.
    let failed = unsafe { libc::flock(file.as_raw_fd(), libc::LOCK_EX | libc::LOCK_NB) } != 0;
    // A file system without locks is no reason to refuse the file.
    match failed && io::Error::last_os_error().kind() == ErrorKind::WouldBlock {
        true => Err(io::Error::other("is in use, by this or another ssd-emu")),
        false => Ok(()),
    }
}

/// A socket that nobody listens on. Asking with the wrong socket type does not disturb one in use.
fn is_stale_socket(path: &Path) -> bool {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket());
    let probe = || UnixDatagram::unbound()?.connect(path);
    is_socket && probe().is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
}

/// Removes what it made when dropped.
#[derive(Default)]
pub struct Created {
    files: Vec<PathBuf>,
    sockets: Vec<PathBuf>,
    /// Images that were empty until they were given a size.
    sized: Vec<File>,
}

impl Created {
    pub fn keep_files(&mut self) {
        self.files.clear();
        self.sized.clear();
    }

    /// Opens or makes a file, and leaves its contents alone.
    pub fn open_locked(&mut self, path: &Path) -> Result<File, String> {
        let is_new = fs::symlink_metadata(path).is_err();
        let mut options = File::options();
        let file = options.read(true).write(true).create(is_new).open(path);
        let file = file.map_err(|error| about(path, error))?;
        if is_new {
            self.files.push(path.into());
        }
        if file.metadata().is_ok_and(|metadata| metadata.is_file()) {
            lock(&file).map_err(|error| about(path, error))?;
        }
        Ok(file)
    }

    /// An image with contents sets the size of its namespace; an empty one takes it.
    pub fn open_images(
        &mut self,
        paths: &[PathBuf],
        profile: &mut Profile,
    ) -> Result<Vec<File>, String> {
        if paths.len() > profile.namespaces.len() {
            return Err("--image: there are more images than namespaces".into());
        }
        if !paths.is_empty() && profile.zone_size().is_some() {
            return Err("--image: a raw image cannot keep the write pointers of zones".into());
        }
        let mut images = Vec::new();
        for (index, path) in paths.iter().enumerate() {
            if fs::metadata(path).is_ok_and(|metadata| !metadata.is_file()) {
                return Err(about(path, "is not a regular file"));
            }
            let file = self.open_locked(path)?;
            let size = &mut profile.namespaces[index].size;
            match file.metadata().map_err(|error| about(path, error))?.len() {
                0 => {
                    let copy = file.set_len(*size).and_then(|()| file.try_clone());
                    self.sized.push(copy.map_err(|error| about(path, error))?);
                }
                len => *size = len,
            }
            profile.validate().map_err(|error| about(path, error))?;
            images.push(file);
        }
        Ok(images)
    }

    pub fn listen(&mut self, path: &Path) -> Result<UnixListener, String> {
        if is_stale_socket(path) {
            fs::remove_file(path).map_err(|error| about(path, error))?;
        }
        let listener = UnixListener::bind(path).map_err(|error| match error.kind() {
            ErrorKind::AddrInUse => about(path, "exists, and is not an abandoned socket"),
            ErrorKind::InvalidInput => about(path, "a socket's path has at most 107 bytes"),
            _ => about(path, error),
        })?;
        self.sockets.push(path.into());
        Ok(listener)
    }
}

impl Drop for Created {
    fn drop(&mut self) {
        for file in &self.sized {
            let _ = file.set_len(0);
        }
        for path in self.files.iter().chain(&self.sockets) {
            let _ = fs::remove_file(path);
        }
    }
}
