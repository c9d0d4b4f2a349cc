// SPDX-License-Identifier: GPL-2.0

//! The daemon's work: keeps the drives' rules up to date, one step at a time.
//!
//! Only the cgroups are too many to look at in each step. The rest is a few files.

use super::{capacity::PROFILES, locks, plan, record, table::Now, tree::Tree};
use crate::{
    config::{self, Config},
    host::Host,
    live, rules,
    scheduled::Scheduled,
};
use anyhow::{Context, Result};
use std::{
    collections::BTreeSet,
    os::unix::fs::MetadataExt,
    path::PathBuf,
    time::{Duration, Instant},
};

/// Work that grows with the tree is spaced out, to take one part in so many of a CPU. Rescans are
/// only for want of watches.
const TABLE_SHARE: u32 = 100;
const RESCAN_SHARE: u32 = 10;
const RETRY: Duration = Duration::from_millis(500);
/// Tables are spaced out no further, since a weight is to follow within a second. That leaves time
/// for a step and for the table itself.
const LONGEST_REST: Duration = Duration::from_millis(600);

/// Differs once a file has changed. None while it is missing.
type Stamp = Option<(u64, u64, i64, i64)>;

fn stamp(host: &Host, path: &str) -> Stamp {
    let file = host.path(path).metadata().ok()?;
    Some((file.ino(), file.size(), file.ctime(), file.ctime_nsec()))
}

/// Each scheduler by name, with the serial of its rules, which a new one starts at 0.
fn schedulers(host: &Host) -> Vec<(String, Option<u64>)> {
    let with_serial = |(name, path): (_, PathBuf)| (name, Now::read(&path).map(|now| now.serial));
    let candidates = Scheduled::candidates(host).into_iter();
    candidates.map(with_serial).collect()
}

pub enum News {
    Note(String),
    Warning(String),
}

pub struct Mirror<'a> {
    host: &'a Host,
    tree: Tree,
    /// The configuration and the profiles at the last step, and when they were last loaded.
    seen: [Stamp; 2],
    loaded: Option<[Stamp; 2]>,
    /// The configuration was refused, and a new profile may mend that.
    is_refused: bool,
    /// The records of groups and of classes.
    records: Option<[Stamp; 2]>,
    schedulers: Vec<(String, Option<u64>)>,
    /// When the drives are next to get their rules.
    due: Option<Instant>,
    next_table: Instant,
    next_rescan: Instant,
    has_named_cgroups: bool,
    /// Each is reported once, for as long as it lasts.
    problems: BTreeSet<String>,
    has_lacked_watches: bool,
    news: Vec<News>,
}

impl<'a> Mirror<'a> {
    /// Reads the whole tree, so that the first table is complete.
    pub fn new(host: &'a Host) -> Self {
        Self {
            host,
            tree: Tree::watch(host),
            seen: [config::PATH, PROFILES].map(|path| stamp(host, path)),
            loaded: None,
            is_refused: false,
            records: None,
            schedulers: Vec::new(),
            due: None,
            next_table: Instant::now(),
            next_rescan: Instant::now(),
            has_named_cgroups: false,
            problems: BTreeSet::new(),
            has_lacked_watches: false,
            news: Vec::new(),
        }
    }

    /// Has the next step read everything anew.
    pub fn reload(&mut self) {
        self.tree.rescan();
        (self.loaded, self.records) = (None, None);
        self.problems.clear();
    }

    fn load(&mut self) -> Result<()> {
        let path = self.host.path(config::PATH);
        let config = match path.exists() {
            true => Config::load(&path)?,
            false => Config::default(),
        };
        super::adopt(self.host, &path.display().to_string(), &config.groups)?;
        (self.news).extend(config.warnings.into_iter().map(News::Warning));
        let count = config.groups.len();
        (self.news).push(News::Note(format!("groups in {}: {count}", config::PATH)));
        Ok(())
    }

    fn follow_configuration(&mut self) {
        let now = [config::PATH, PROFILES].map(|path| stamp(self.host, path));
        // An editor may have emptied or removed the file for a moment.
        let is_settled = std::mem::replace(&mut self.seen, now) == now;
        if !is_settled || self.loaded == Some(now) {
            return;
        }
        let is_new = match self.loaded.replace(now) {
            Some([file, _]) => file != now[0] || self.is_refused,
            // Without a file, what `apply` has taken from another one stays.
            None => now[0].is_some(),
        };
        self.due = Some(Instant::now());
        if is_new {
            let error = self.load().err();
            self.is_refused = error.is_some();
            let text = |error| format!("{error:#}\nthe groups stay as they were");
            self.news.extend(error.map(text).map(News::Warning));
        }
    }

    fn follow_tree(&mut self) {
        self.tree.catch_up();
        let start = Instant::now();
        if self.tree.unwatched() == 0 || start < self.next_rescan {
            return;
        }
        self.tree.rescan_unwatched();
        self.next_rescan = start + (start.elapsed() * RESCAN_SHARE).max(RETRY);
        if self.tree.unwatched() != 0 && !std::mem::replace(&mut self.has_lacked_watches, true) {
            self.news.push(News::Warning(
                "inotify cannot watch every cgroup, so weights may take longer to follow; raise \
                 fs.inotify.max_user_watches"
                    .into(),
            ));
        }
    }

    fn follow_records(&mut self) {
        let now = [record::PATH, rules::BEYOND_THE_FILE].map(|path| stamp(self.host, path));
        if self.records.replace(now) == Some(now) {
            return;
        }
        self.due = Some(Instant::now());
        match record::in_force(self.host) {
            Ok(groups) if groups == self.tree.groups() => {}
            Ok(groups) => self.tree.set_groups(groups),
            Err(error) => self.news.push(News::Warning(format!("{error:#}"))),
        }
    }

    /// Returns what is not in force. One drive's failure does not keep the others waiting.
    fn send(&mut self) -> Result<Vec<anyhow::Error>> {
        let (host, mut problems) = (self.host, Vec::new());
        let classes = rules::beyond_the_file(host)?;
        for drive in Scheduled::all(host) {
            let plan = plan::make(host, &drive, &self.tree, &classes);
            problems.extend(plan.gaps);
            let sent = match plan.table.put(host, &drive) {
                Ok(serial) => serial,
                Err(error) => {
                    problems.push(error);
                    // Its node may be yet to come. An older driver stays as it is.
                    self.due = self.due.or(Now::of(&drive).map(|_| Instant::now() + RETRY));
                    continue;
                }
            };
            // Not read back, since the drive may have been bound anew already.
            let is_it = |(name, _): &&mut (String, _)| *name == drive.name;
            if let Some((_, Some(serial))) = self.schedulers.iter_mut().find(is_it) {
                *serial = sent.into();
            }
        }
        Ok(problems)
    }

    fn update_drives(&mut self) -> Result<()> {
        // A command is sending rules, or changing the driver.
        let Some(_lock) = locks::try_sending(self.host)? else {
            return Ok(());
        };
        if live::check_finished(self.host).is_err() {
            return Ok(());
        }
        self.follow_configuration();
        self.follow_records();
        let now = schedulers(self.host);
        if now != self.schedulers {
            self.schedulers = now;
            self.tree.rescan_disks();
            self.due = Some(Instant::now());
        }
        if self.tree.take_change() {
            self.has_named_cgroups = !self.tree.groups().is_empty();
            self.due = Some(self.due.unwrap_or(self.next_table).min(self.next_table));
        }
        // Until the file has been read, a table would lack its groups.
        if self.loaded.is_none() || self.due.take_if(|due| *due <= Instant::now()).is_none() {
            return Ok(());
        }
        let start = Instant::now();
        let problems = self.send().context("cannot make the rules")?;
        self.next_table = Instant::now() + (start.elapsed() * TABLE_SHARE).min(LONGEST_REST);
        self.report(problems);
        Ok(())
    }

    fn report(&mut self, problems: Vec<anyhow::Error>) {
        let problems: BTreeSet<_> = problems.iter().map(|it| format!("{it:#}")).collect();
        let new = problems.difference(&self.problems).cloned();
        self.news.extend(new.map(News::Warning));
        self.problems = problems;
    }

    /// `provide` takes a cgroup that may need controllers, or has no room for it yet.
    pub fn step(&mut self, provide: impl FnMut(PathBuf) -> bool) -> Vec<News> {
        self.follow_tree();
        if let Err(error) = self.update_drives() {
            self.due = Some(Instant::now() + RETRY);
            self.report(vec![error]);
        }
        if self.has_named_cgroups {
            self.has_named_cgroups = !self.tree.offer_named(provide);
        }
        std::mem::take(&mut self.news)
    }
}
