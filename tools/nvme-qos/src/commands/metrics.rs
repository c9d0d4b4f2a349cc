// SPDX-License-Identifier: GPL-2.0

//! `nvme-qos metrics`.

use super::{Answer, Context};
use crate::{
    host,
    watch::{self, prometheus, Watcher},
};
use anyhow::Result;
use std::{path::PathBuf, time::Duration};

#[derive(clap::Args)]
pub struct Args {
    /// Only this drive
    drive: Option<String>,
    /// For how long to measure
    #[arg(short, long, default_value = "1s", value_parser = watch::interval)]
    interval: Duration,
    /// Replace this file in one step, as the node exporter's textfile collector needs
    #[arg(short, long, value_name = "FILE", conflicts_with = "json")]
    output: Option<PathBuf>,
}

pub fn run(context: &Context, args: Args) -> Result<Answer> {
    let mut watchers = Watcher::start(&context.host, args.drive.as_deref(), args.interval)?;
    Watcher::wait(&context.host, &mut watchers, args.interval)?;
    let figures = Watcher::sample(&context.host, &mut watchers)?;
    let text = prometheus::text(&figures)?;
    match args.output {
        Some(file) => host::replace(&file, &text).map(|()| Answer::Yes),
        None => context.report(&figures, |_| print!("{text}")),
    }
}
