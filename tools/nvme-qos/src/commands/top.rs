// SPDX-License-Identifier: GPL-2.0

//! `nvme-qos top`.

use super::{Answer, Context};
use crate::{
    host::Host,
    output,
    watch::{
        self,
        figures::{Figures, Service},
        screen::Screen,
        Watcher,
    },
};
use anyhow::{Context as _, Result};
use ratatui::{
    crossterm::event::{self, Event, KeyCode, KeyModifiers},
    DefaultTerminal,
};
use std::{
    io::{self, IsTerminal},
    sync::{
        atomic::{AtomicBool, Ordering},
        Arc,
    },
    time::{Duration, Instant},
};

/// How soon a signal is noticed.
const PATIENCE: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
#[command(after_help = "\
DUE is the part of the drive that the weights give if everyone active wants more, and GOT
what was achieved. KEPT is a tenant's estimated rate over its rate alone, and is promised
to be 85% of DUE or more. WAITED and IN DRIVE are means; P50 and P99 are of the two together.
HELD BY is a cap, the latency target of any active class, or the share being used up.
Where cgroups are in use, tenants are below theirs, and a cgroup's line covers all below it.")]
pub struct Args {
    /// Only this drive
    drive: Option<String>,
    /// The time between samples
    #[arg(short, long, default_value = "1s", value_parser = watch::interval)]
    interval: Duration,
    /// Print so many samples and end [default: 1, unless on a terminal]
    #[arg(short = 'n', long)]
    count: Option<std::num::NonZeroU32>,
}

fn print(figures: &Figures) {
    fn line<T>(label: T, cells: [T; 10]) -> [T; 11] {
        let [a, b, c, d, e, f, g, h, i, j] = cells;
        [label, a, b, c, d, e, f, g, h, i, j]
    }
    output::say(figures.summary());
    let rows = figures
        .lines()
        .into_iter()
        .map(|(_, label, service)| line(label, service.cells()));
    output::table(line(figures.heading(), Service::HEADINGS), rows);
    output::say("");
}

fn interact(
    terminal: &mut DefaultTerminal,
    host: &Host,
    watchers: &mut [Watcher],
    interval: Duration,
) -> Result<()> {
    let stopped = Arc::new(AtomicBool::new(false));
    for signal in [libc::SIGINT, libc::SIGTERM] {
        signal_hook::flag::register(signal, stopped.clone())?;
    }
    let mut screen = Screen::default();
    screen.colour = output::wants_colour(&io::stdout());
    let mut due = Instant::now() + interval;
    let mut is_stale = true;
    while !stopped.load(Ordering::Relaxed) {
        if Instant::now() >= due {
            due = Instant::now() + interval;
            screen.push(Watcher::sample(host, watchers)?);
            is_stale = true;
        }
        Watcher::tick(host, watchers, interval)?;
        if is_stale {
            terminal.draw(|frame| screen.draw(frame))?;
        }
        is_stale = event::poll(due.saturating_duration_since(Instant::now()).min(PATIENCE))?;
        let Some(Event::Key(key)) = is_stale.then(event::read).transpose()? else {
            continue;
        };
        match key.code {
            KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => break,
            KeyCode::Char('q' | 'Q') | KeyCode::Esc => break,
            KeyCode::Tab | KeyCode::Right => screen.next_drive(),
            KeyCode::Up | KeyCode::Char('k') => screen.scroll(-1),
            KeyCode::Down | KeyCode::Char('j') => screen.scroll(1),
            KeyCode::PageUp => screen.scroll(-10),
            KeyCode::PageDown => screen.scroll(10),
            _ => {}
        }
    }
    Ok(())
}

pub fn run(context: &Context, args: Args) -> Result<Answer> {
    let host = &context.host;
    let mut watchers = Watcher::start(host, args.drive.as_deref(), args.interval)?;
    if args.count.is_none() && !context.json && io::stdout().is_terminal() {
        let terminal =
            ratatui::try_init().context("cannot use this terminal; --count prints plain text");
        let result = terminal
            .and_then(|mut terminal| interact(&mut terminal, host, &mut watchers, args.interval));
        ratatui::restore();
        return result.map(|()| Answer::Yes);
    }
    for _ in 0..args.count.map_or(1, u32::from) {
        Watcher::wait(host, &mut watchers, args.interval)?;
        context.report(&Watcher::sample(host, &mut watchers)?, |drives| {
            drives.iter().for_each(print)
        })?;
    }
    Ok(Answer::Yes)
}
