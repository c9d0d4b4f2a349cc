// SPDX-License-Identifier: GPL-2.0

//! `nvme-qos set`.

use super::{show_changes, split_drive, Answer, Context};
use crate::{
    drive::Drive,
    setting::{self, Assignment},
    tuning,
};
use anyhow::Result;

const SETTINGS: &str = "\
Settings:
  policy                drr (share bytes), wrr (commands), time (device time) or none
  CLASS.weight          1 to 256, for high, medium and low
  CLASS.latency_target  a 99th percentile such as 2ms, or off; for urgent, high and medium
  CLASS.max_bandwidth   such as 200MB/s, or off
  CLASS.max_iops        such as 5000, or off
  urgent_levels         how many real-time levels are urgent: 0 to 8
  window                auto, or a size such as 256KiB
  write_cost            auto, or such as 400%
  enforcement           software or hardware
  completion            irq or poll
  pollers               auto, or a number

Example:
  nvme-qos set nvmeq0 high.latency_target=2ms low.max_bandwidth=200MB/s";

#[derive(clap::Args)]
#[command(override_usage = "nvme-qos set [OPTIONS] [DRIVE] KEY=VALUE...", after_help = SETTINGS)]
pub struct Args {
    /// The drive, if there are several, and then the settings
    #[arg(required = true, value_name = "KEY=VALUE")]
    words: Vec<String>,
}

pub fn run(context: &Context, args: Args) -> Result<Answer> {
    let (drive, words) = split_drive(&args.words, |word| word.contains('='));
    let assignments = words
        .iter()
        .map(|word| Assignment::parse(word))
        .collect::<Result<Vec<_>>>()?;
    let _turn = context.host.take_turn()?;
    let drive = Drive::select_one(&context.host, drive)?;
    let changes = tuning::plan(&drive, |old| setting::changed(old, &assignments))?;
    tuning::commit(&changes)?;
    context.report(&changes, |changes| show_changes(changes))
}
