// SPDX-License-Identifier: GPL-2.0

//! Asks before data is destroyed.

use crate::host::{Host, Turn};
use anyhow::{ensure, Result};
use std::io::{self, IsTerminal};

#[derive(clap::Args)]
pub struct Consent {
    /// Do not ask before destroying data
    #[arg(long)]
    yes: bool,
}

fn ask(loss: &str, word: &str) -> Result<()> {
    ensure!(
        io::stdin().is_terminal(),
        "this destroys {loss}; add --yes if that is meant"
    );
    let loss = typed_text::printable(loss);
    eprint!("This destroys {loss}.\nType '{word}' to go on: ");
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    ensure!(
        answer.trim() == word,
        "that is not '{word}'; nothing was changed"
    );
    Ok(())
}

impl Consent {
    /// Has the user type `word`, and then takes the turn, so that a question keeps nobody waiting.
    /// `plan` says what would be lost, which must still be the same by then.
    pub fn obtain<T>(
        &self,
        host: &Host,
        word: &str,
        plan: impl Fn() -> Result<(T, String)>,
    ) -> Result<(Turn, T)> {
        let mut agreed = None;
        if !self.yes {
            ask(agreed.insert(plan()?.1), word)?;
        }
        let turn = host.take_turn()?;
        let (plan, loss) = plan()?;
        ensure!(
            agreed.is_none_or(|agreed| agreed == loss),
            "things have changed since the question; run this again"
        );
        Ok((turn, plan))
    }
}
