// SPDX-License-Identifier: GPL-2.0

//! The driver's module: its files, its parameters, and loading it without another program.

use crate::{
    drive::OURS,
    host::{self, entries, name_of, Host},
};
use anyhow::{ensure, Context, Result};
use rustix::{
    io::Errno,
    system::{delete_module, init_module},
};
use serde::{Deserialize, Serialize};
use std::{
    ffi::CString,
    fs,
    io::Read,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

/// A copy of the loaded module. By the time of an upgrade, a package has overwritten its file.
const KEPT_IMAGE: &str = "/run/nvme-qos/loaded.ko";
const KEPT_PARAMETERS: &str = "/run/nvme-qos/parameters";

/// Many times a module with all its debug information.
const LARGEST: u64 = 256 << 20;

fn directory(host: &Host) -> PathBuf {
    host.path("/sys/module").join(OURS)
}

pub fn is_loaded(host: &Host) -> bool {
    directory(host).exists()
}

/// Differs each time that the module is loaded.
fn instance(host: &Host) -> Result<u64> {
    Ok(directory(host).metadata()?.ino())
}

pub fn unload() -> Result<()> {
    let name = CString::new(OURS)?;
    let mut last = Ok(());
    // udev may have opened a disk since the check.
    host::within_a_moment(|| {
        last = delete_module(&name, libc::O_NONBLOCK);
        Ok(last != Err(Errno::WOULDBLOCK))
    })?;
    last.context("cannot unload the module, as something has opened a drive")
}

/// Words of the form `NAME=VALUE`. Of two with one name, the kernel takes the later.
#[derive(Clone, Serialize, Deserialize)]
pub struct Parameters(Vec<String>);

impl Parameters {
    fn configured(host: &Host) -> Result<Self> {
        // With no modules to look at, it leaves out their thousands of aliases.
        let text = host.run("modprobe", &["--showconfig", "--dirname=/nonexistent"])?;
        let prefix = format!("options {OURS} ");
        let lines = text.lines().filter_map(|line| line.strip_prefix(&prefix));
        Ok(Self(lines.map(String::from).collect()))
    }

    /// Those that the module shows, over those of the last upgrade or else of `modprobe`.
    pub fn in_force(host: &Host) -> Result<Self> {
        let kept = host::read_or_empty(host.path(KEPT_PARAMETERS))?;
        let known = match serde_json::from_str::<(u64, Self)>(&kept) {
            Ok((of, parameters)) if of == instance(host)? => parameters,
            _ => Self::configured(host)?,
        };
        let mut shown = Vec::new();
        for file in entries(directory(host).join("parameters")) {
            let value = host::read(&file)?;
            if !["", "(null)"].contains(&value.as_str()) {
                shown.push(format!("{}={value}", name_of(&file)));
            }
        }
        Ok(known.with(&shown))
    }

    pub fn with(&self, more: &[String]) -> Self {
        let name = |word: &String| word.split('=').next().map(String::from);
        let is_kept =
            |old: &&String| old.contains(' ') || more.iter().all(|new| name(new) != name(old));
        Self(self.0.iter().filter(is_kept).chain(more).cloned().collect())
    }

    /// Notes that the module has just been loaded with these.
    pub fn keep(&self, host: &Host) -> Result<()> {
        let record = serde_json::to_string(&(instance(host)?, self))?;
        host::replace(&host.path(KEPT_PARAMETERS), &record)
    }
}

/// A module's file, uncompressed.
#[derive(Clone)]
pub struct Image(Vec<u8>);

impl Image {
    fn after(&self, marker: &[u8]) -> Option<&[u8]> {
        memchr::memmem::find(&self.0, marker).map(|at| &self.0[at + marker.len()..])
    }

    /// Fails unless `path` is our module, for the running kernel.
    pub fn read(host: &Host, path: &Path) -> Result<Self> {
        let shown = path.display();
        let cannot_read = || format!("cannot read {shown}");
        let is_file = path.metadata().with_context(cannot_read)?.is_file();
        ensure!(is_file, "{shown} is not a file; name an {OURS}.ko");
        let file = fs::File::open(path).with_context(cannot_read)?;
        let mut bytes = Vec::new();
        match path.extension().and_then(|ending| ending.to_str()) {
            Some(ending @ ("xz" | "zst" | "gz")) => {
                let program = ending.replace("zst", "zstd").replace("gz", "gzip");
                let output = host.command(&program).arg("-dc").stdin(file).output();
                let output = output.with_context(|| format!("cannot run {program}"))?;
                ensure!(output.status.success(), "{program} cannot unpack {shown}");
                bytes = output.stdout;
            }
            _ => drop(
                file.take(LARGEST)
                    .read_to_end(&mut bytes)
                    .with_context(cannot_read)?,
            ),
        }

        let image = Self(bytes);
        let is_ours = image.after(format!("name={OURS}\0").as_bytes()).is_some();
        let magic = image.after(b"vermagic=");
        let magic = magic.filter(|_| is_ours && image.0.starts_with(b"\x7fELF"));
        let magic = magic.with_context(|| format!("{shown} is not the module {OURS}"))?;
        let release = magic.split(|byte| b" \0".contains(byte)).next();
        let release = String::from_utf8_lossy(release.unwrap_or_default());
        let running = host::read(host.path("/proc/sys/kernel/osrelease"))?;
        ensure!(
            release == running,
            "{shown} is for Linux {release}; build it for {running}, which is running"
        );
        Ok(image)
    }

    /// The kernel would load the module in spite of a parameter that it does not know.
    pub fn check_parameter(&self, word: &str) -> Result<()> {
        let name = word.split('=').next().unwrap_or_default();
        ensure!(
            self.after(format!("parmtype={name}:").as_bytes()).is_some(),
            "the module has no parameter '{name}'; `modinfo` lists them"
        );
        Ok(())
    }

    /// The one that `modprobe` would load.
    pub fn installed(host: &Host) -> Result<Self> {
        let path = host.run("modinfo", &["--filename", OURS]);
        let path = path.context("no module is installed; install nvme-qos-dkms, or name a file")?;
        Self::read(host, &host.path(path.trim()))
    }

    /// Whether it has the build id of the module in the kernel.
    pub fn is_loaded(&self, host: &Host) -> bool {
        let note = fs::read(directory(host).join("notes/.note.gnu.build-id"));
        note.is_ok_and(|note| !note.is_empty() && self.after(&note).is_some())
    }

    /// The module in the kernel, from wherever it can still be had. `other` may be the same.
    pub fn loaded(host: &Host, other: &Self) -> Result<Self> {
        let if_loaded = |image: Result<Self>| image.ok().filter(|image| image.is_loaded(host));
        if_loaded(Self::read(host, &host.path(KEPT_IMAGE)))
            .or_else(|| if_loaded(Ok(other.clone())))
            .or_else(|| if_loaded(Self::installed(host)))
            .context("there would be no way back: name the loaded module's file with --old")
    }

    pub fn save(&self, path: &Path) -> Result<()> {
        fs::write(path, &self.0).with_context(|| format!("cannot write {}", path.display()))
    }

    /// Notes that this is the module in the kernel.
    pub fn keep(&self, host: &Host) -> Result<()> {
        self.save(&host.path(KEPT_IMAGE))
    }

    pub fn load(&self, parameters: &Parameters) -> Result<()> {
        let text = CString::new(parameters.0.join(" "))?;
        Ok(init_module(&self.0, &text)?)
    }
}
