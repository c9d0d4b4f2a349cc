// SPDX-License-Identifier: GPL-2.0

//! `nvme-qos completions` and `manual`, both made from the definition of the command line.

use super::{Answer, Cli};
use anyhow::{Context, Result};
use clap::CommandFactory;
use std::{fs, io, path::PathBuf};

#[derive(clap::Args)]
pub struct Completions {
    /// The shell
    shell: clap_complete::Shell,
}

#[derive(clap::Args)]
pub struct Pages {
    /// Such as /usr/local/share/man/man1
    directory: PathBuf,
}

pub fn completions(args: Completions) -> Result<Answer> {
    clap_complete::generate(
        args.shell,
        &mut Cli::command(),
        "nvme-qos",
        &mut io::stdout(),
    );
    Ok(Answer::Yes)
}

pub fn pages(Pages { directory }: Pages) -> Result<Answer> {
    fs::create_dir_all(&directory)
        .and_then(|()| clap_mangen::generate_to(Cli::command(), &directory))
        .with_context(|| format!("cannot write to {}", directory.display()))?;
    Ok(Answer::Yes)
}
