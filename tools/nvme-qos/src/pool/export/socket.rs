// SPDX-License-Identifier: GPL-2.0

//! An export's socket. Whoever can connect to it has the volume.

use crate::host;
use anyhow::{ensure, Context, Result};
use rustix::{fs::Mode, process::umask};
use std::{
    io::ErrorKind,
    os::unix::{
        fs::{lchown, FileTypeExt},
        net::{UnixDatagram, UnixListener},
    },
    path::Path,
};
use typed_text::printable;

/// What `sockaddr_un` has room for.
const MOST_BYTES: usize = 107;

/// `path` from the root, if it can be a socket's and can be written in XML.
pub fn path(path: &Path) -> Result<String> {
    let path = std::path::absolute(path)?;
    let text = path.to_str().filter(|text| printable(text) == *text);
    let text = text.context("a socket's path must be printable text")?;
    ensure!(
        text.len() <= MOST_BYTES,
        "a socket's path has at most {MOST_BYTES} bytes, and {text} has {}",
        text.len()
    );
    Ok(text.into())
}

/// Whether somebody has that socket open. A listener does not notice a datagram socket's attempt.
pub fn is_live(path: &str) -> bool {
    let attempt = UnixDatagram::unbound().and_then(|probe| probe.connect(path));
    !attempt.is_err_and(|it| {
        matches!(
            it.kind(),
            ErrorKind::ConnectionRefused | ErrorKind::NotFound
        )
    })
}

/// Leaves whatever is not a socket that its process has left behind.
pub fn remove_if_stale(path: &str) -> Result<()> {
    let found = Path::new(path).symlink_metadata();
    match found.is_ok_and(|it| it.file_type().is_socket()) && !is_live(path) {
        true => host::remove(Path::new(path)),
        false => Ok(()),
    }
}

/// At no moment can anybody but root and `owner` connect.
pub fn listen(path: &str, owner: Option<u32>) -> Result<UnixListener> {
    remove_if_stale(path)?;
    ensure!(
        Path::new(path).symlink_metadata().is_err(),
        "{path} exists already; choose another --socket"
    );
    let old = umask(Mode::from_raw_mode(0o177));
    let listener = UnixListener::bind(path);
    umask(old);
    let listener = listener.with_context(|| format!("cannot make the socket {path}"))?;
    lchown(path, owner, None)
        .inspect_err(|_| drop(host::remove(Path::new(path))))
        .with_context(|| format!("cannot give {path} to its owner"))?;
    Ok(listener)
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::{fs, os::unix::fs::PermissionsExt};

    #[test]
    fn only_a_stale_socket_is_replaced() {
        let directory = tempfile::tempdir().unwrap();
        let place = &path(&directory.path().join("socket")).unwrap();
        let first = listen(place, None).unwrap();
        let mode = fs::metadata(place).unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o600);

        assert!(listen(place, None).is_err());
        first.set_nonblocking(true).unwrap();
        assert!(first.accept().is_err(), "the listener has seen the probe");
        drop(first);
        drop(listen(place, None).unwrap());

        fs::remove_file(place).unwrap();
        fs::write(place, "data").unwrap();
        assert!(listen(place, None).is_err());
        assert_eq!(fs::read(place).unwrap(), b"data");
    }
}
