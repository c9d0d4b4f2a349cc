// SPDX-License-Identifier: GPL-2.0

//! `nvme-qos pool`.

mod join;
mod list;
mod replace;
mod resume;
mod start;

pub(super) use list::for_each;

use super::{consent::Consent, Answer, Context};
use crate::pool;
use anyhow::Result;

#[derive(clap::Args)]
pub struct Named {
    /// The pool's name
    #[arg(value_parser = pool::name)]
    pool: String,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Gather drives into a new pool, destroying their data
    Create(join::Args),
    /// Add drives to a pool, destroying their data
    Add(join::Args),
    /// Show the pools and their drives
    List {
        /// Only this one
        #[arg(value_parser = pool::name)]
        pool: Option<String>,
    },
    /// Put a new drive in the place of one that is failing or gone
    Replace(replace::Args),
    /// Bring pools up from their drives, as happens at boot
    Start(start::Args),
    /// Take a pool's volumes away until it is next started; the data stays
    Stop(Named),
    /// Destroy a pool and all its volumes
    Destroy {
        #[command(flatten)]
        named: Named,
        #[command(flatten)]
        consent: Consent,
    },
}

pub(super) fn run(context: &Context, command: Command) -> Result<Answer> {
    match command {
        Command::Create(args) => join::create(context, args),
        Command::Add(args) => join::add(context, args),
        Command::List { pool } => list::run(context, pool),
        Command::Replace(args) => replace::run(context, args),
        Command::Start(args) => start::start(context, args),
        Command::Stop(named) => start::stop(context, &named.pool),
        Command::Destroy { named, consent } => start::destroy(context, &named.pool, &consent),
    }
}
