// SPDX-License-Identifier: GPL-2.0

//! The command line.

use clap::Parser;
use ssd_emu::Fault;
use ssd_model::Profile;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

/// A profile is a page of text; a larger file was named by mistake.
const MAX_PROFILE_BYTES: u64 = 1 << 20;

const AFTER_HELP: &str = r#"Attach the drive with:
  qemu-system-x86_64 -M q35,memory-backend=ram -m 2G \
    -object memory-backend-memfd,id=ram,size=2G,share=on \
    -device '{"driver":"vfio-user-pci","socket":{"type":"unix","path":"PATH"}}' ...

ssd-emu ends when QEMU does. Exit status: 0; 1 if the host broke the NVMe protocol;
2 if it could not run. The manual is Documentation/ssd-emu.rst."#;

/// An NVMe SSD with arbitration, flash timing and faults, for QEMU's vfio-user
#[derive(Clone, Parser)]
#[command(name = "ssd-emu", version, after_help = AFTER_HELP, arg_required_else_help = true)]
pub struct Arguments {
    /// Where to listen for QEMU
    #[arg(long, value_name = "PATH", required_unless_present_any = ["list_profiles", "print_profile"])]
    pub socket: Option<PathBuf>,

    /// The drive: a preset or a TOML file
    #[arg(long, value_name = "NAME|FILE", default_value = "instant")]
    profile: PathBuf,

    /// Change one setting, such as flash.read=80us; repeatable
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,

    /// Keep a namespace in a raw image, made if missing; repeat for further namespaces
    #[arg(long, value_name = "FILE")]
    pub image: Vec<PathBuf>,

    /// Where to listen for control requests
    #[arg(long, value_name = "PATH")]
    pub control: Option<PathBuf>,

    /// Write a line of JSON for each command
    #[arg(long, value_name = "FILE")]
    pub trace: Option<PathBuf>,

    /// Write the counters as JSON at the end
    #[arg(long, value_name = "FILE")]
    pub stats: Option<PathBuf>,

    /// Seed the variability of the dies and the ageing
    #[arg(long, value_name = "N")]
    seed: Option<u64>,

    /// Inject a fault, such as 'lost-completion after=1000'; repeatable
    #[arg(long, value_name = "SPEC")]
    fault: Vec<String>,

    /// List the presets
    #[arg(long)]
    pub list_profiles: bool,

    /// Print every setting of the drive, as a profile
    #[arg(long)]
    pub print_profile: bool,
}

fn read_profile(path: &Path) -> Result<Profile, String> {
    let name = path.to_string_lossy();
    let no_preset = match Profile::preset(&name) {
        Ok(preset) => return Ok(preset),
        Err(error) => error,
    };
    let mut bytes = Vec::new();
    let file = File::open(path);
    match file.and_then(|file| file.take(MAX_PROFILE_BYTES + 1).read_to_end(&mut bytes)) {
        Ok(len) if len as u64 > MAX_PROFILE_BYTES => {
            Err(format!("{name}: too large for a profile"))
        }
        Ok(_) => {
            let read = Profile::from_toml_with_warnings(&name, &bytes);
            let (profile, warnings) = read.map_err(|error| error.to_string())?;
            warnings.iter().for_each(|warning| log::warn!("{warning}"));
            Ok(profile)
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound && !name.contains(['/', '.']) => {
            Err(no_preset.to_string())
        }
        Err(error) => Err(format!("{name}: {error}")),
    }
}

impl Arguments {
    /// The profile, with the changes that the command line makes.
    pub fn profile(&self) -> Result<Profile, String> {
        let mut profile = read_profile(&self.profile)?;
        for setting in &self.set {
            let pair = setting.split_once('=');
            let (key, value) = pair.ok_or(format!("--set: '{setting}' is not KEY=VALUE"))?;
            let set = profile.set(key, value.trim().trim_matches(['"', '\'']));
            set.map_err(|error| format!("--set: {error}"))?;
        }
        profile.seed = self.seed.unwrap_or(profile.seed);
        let checked = profile.validate();
        checked.map_err(|error| format!("--set: {error}"))?;
        Ok(profile)
    }

    pub fn faults(&self) -> Result<Vec<Fault>, String> {
        let faults: Result<_, String> = self.fault.iter().map(|spec| spec.parse()).collect();
        faults.map_err(|cause| format!("--fault: {cause}"))
    }
}
