// SPDX-License-Identifier: GPL-2.0

//! Says what data a command is about to destroy, and asks first.

use crate::{
    contents,
    drive::Drive,
    host::{Host, Turn},
    output,
    pool::label::Label,
};
use anyhow::{ensure, Result};
use std::io::{self, IsTerminal};
use typed_text::printable;

#[derive(clap::Args)]
pub struct Consent {
    /// Do not ask before destroying data
    #[arg(long)]
    yes: bool,
}

/// What would be destroyed.
#[derive(PartialEq)]
pub struct Loss {
    /// Follows "this destroys".
    pub summary: String,
    /// A line for each partition and file system.
    pub contents: Vec<String>,
}

impl From<String> for Loss {
    fn from(summary: String) -> Self {
        let contents = Vec::new();
        Self { summary, contents }
    }
}

impl Loss {
    /// Everything on `drives`.
    pub fn of_drives<'a>(host: &Host, drives: impl IntoIterator<Item = &'a Drive>) -> Self {
        let (mut disks, mut contents) = (Vec::new(), Vec::new());
        for drive in drives {
            let (model, serial) = (&drive.identity.model, &drive.identity.serial);
            for disk in &drive.disks {
                let label = Label::read(host, &disk.name).unwrap_or_default();
                if label.is_none() {
                    contents.extend(contents::of_disk(host, disk));
                }
                let owner = label.map(|label| format!(", a drive of the pool {}", label.pool));
                let owner = owner.unwrap_or_default();
                disks.push(format!("{} ({model} {serial}{owner})", disk.name));
            }
        }
        let summary = format!("all data on {}", disks.join(" and "));
        Self { summary, contents }
    }

    fn list(&self) -> String {
        let line = |line: &String| format!("\n  {}", printable(line));
        self.contents.iter().map(line).collect()
    }

    /// For a user who has said --yes.
    pub fn warn(&self) {
        output::warn(format!("this destroys {}{}", self.summary, self.list()));
    }

    /// Has the user type `word`.
    pub fn ask(&self, word: &str) -> Result<()> {
        let (summary, list) = (printable(&self.summary), self.list());
        ensure!(
            io::stdin().is_terminal(),
            "this destroys {summary}; add --yes if that is meant{list}"
        );
        eprint!("This destroys {summary}.{list}\nType '{word}' to go on: ");
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        ensure!(
            answer.trim() == word,
            "that is not '{word}'; nothing was changed"
        );
        Ok(())
    }
}

impl Consent {
    /// Has the user type `word`, and then takes the turn, so that a question keeps nobody waiting.
    /// `plan` says what would be lost, which must still be the same by then.
    pub fn obtain<T, L: Into<Loss>>(
        &self,
        host: &Host,
        word: &str,
        plan: impl Fn() -> Result<(T, L)>,
    ) -> Result<(Turn, T)> {
        let mut agreed = None::<Loss>;
        if !self.yes {
            agreed.insert(plan()?.1.into()).ask(word)?;
        }
        let turn = host.take_turn()?;
        let (plan, loss) = plan()?;
        let loss = loss.into();
        match agreed {
            Some(agreed) => ensure!(
                agreed == loss,
                "things have changed since the question; run this again"
            ),
            None => loss.warn(),
        }
        Ok((turn, plan))
    }
}
