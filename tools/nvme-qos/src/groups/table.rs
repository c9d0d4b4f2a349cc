// SPDX-License-Identifier: GPL-2.0

//! Hands a drive its rules. It cannot be asked for them, so a record is kept of each table.

use crate::{
    host::{self, Host},
    scheduled::Scheduled,
};
use anyhow::{bail, Context, Result};
use nvme_abi::{GroupRule, RuleTable, SET_RULES};
use qos_core::Class;
use rustc_hash::FxHasher;
use serde::Serialize;
use std::{
    collections::BTreeSet,
    fs,
    hash::{Hash, Hasher},
    os::fd::AsRawFd,
    path::{Path, PathBuf},
};

/// The figures of `qos/groups_now`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Now {
    pub serial: u64,
    pub rules: u64,
    pub in_use: u64,
    pub shared_account_periods: u64,
    pub floors_percent: u64,
    pub impossible_targets: u64,
    /// A bit for each of those, by its place among the distinct targets.
    #[serde(skip)]
    pub impossible_places: u64,
}

impl Now {
    /// None under a driver that takes no rules.
    pub fn read(directory: &Path) -> Option<Self> {
        let text = host::read(directory.join("groups_now")).ok()?;
        let mut fields = text.split_whitespace();
        let mut next = || fields.next()?.parse().ok();
        Some(Self {
            serial: next()?,
            rules: next()?,
            in_use: next()?,
            shared_account_periods: next()?,
            floors_percent: next()?,
            impossible_targets: next()?,
            impossible_places: next().unwrap_or(0),
        })
    }

    pub fn of(drive: &Scheduled) -> Option<Self> {
        Self::read(drive.directory())
    }
}

pub fn class_of(rule: &GroupRule) -> Option<Class> {
    Class::ALL.get(rule.class.checked_sub(1)? as usize).copied()
}

fn record(host: &Host, drive: &Scheduled) -> PathBuf {
    host.path("/run/nvme-qos/rules").join(drive.key())
}

/// All rules of a drive, in the driver's order.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Table(pub Vec<GroupRule>);

impl Table {
    /// It follows from the rules, so that whoever has made the same ones need not send them.
    fn serial(&self) -> u32 {
        let mut hasher = FxHasher::default();
        self.0.iter().for_each(|rule| rule.hash(&mut hasher));
        let hash = hasher.finish();
        match self.0.is_empty() {
            true => 0,
            false => ((hash >> 32) as u32 ^ hash as u32).max(1),
        }
    }

    pub fn is_on(&self, drive: &Scheduled) -> bool {
        self.is_on_as(drive, self.serial())
    }

    fn is_on_as(&self, drive: &Scheduled, serial: u32) -> bool {
        let own = (self.0.len() as u64, serial.into());
        Now::of(drive).map_or(self.0.is_empty(), |now| (now.rules, now.serial) == own)
    }

    /// The last that the drive at this address was given, perhaps before it was bound anew.
    pub fn on_record(host: &Host, drive: &Scheduled) -> Self {
        let bytes = fs::read(record(host, drive)).unwrap_or_default();
        let rules = bytes.chunks_exact(size_of::<GroupRule>());
        // SAFETY: Each chunk has the size of a rule, of which any bytes make a valid one.
        let read = |chunk: &[u8]| unsafe { chunk.as_ptr().cast::<GroupRule>().read_unaligned() };
        Self(rules.map(read).collect())
    }

    /// Empty if another program has set the drive's rules.
    pub fn in_force(host: &Host, drive: &Scheduled) -> Self {
        let table = Some(Self::on_record(host, drive));
        table.filter(|it| it.is_on(drive)).unwrap_or_default()
    }

    /// The rules whose latency targets the drive has found impossible.
    pub fn with_impossible_targets(&self, now: Now) -> impl Iterator<Item = &GroupRule> {
        /// A longer target counts as the last of so many.
        const PLACES: usize = 8;
        let mut targets = BTreeSet::from_iter(self.0.iter().map(|it| it.latency_target_us));
        targets.remove(&0);
        self.0.iter().filter(move |rule| {
            let count = targets
                .range(..=rule.latency_target_us)
                .take(PLACES)
                .count();
            (count.checked_sub(1)).is_some_and(|place| (now.impossible_places >> place) & 1 != 0)
        })
    }

    pub fn without_limits(&self) -> Self {
        let lift = |rule: &GroupRule| GroupRule {
            max_bps: [0; 2],
            max_iops: [0; 2],
            latency_target_us: 0,
            ..*rule
        };
        Self(self.0.iter().map(lift).collect())
    }

    /// Leaves the record as it is.
    pub fn send(&self, host: &Host, drive: &Scheduled) -> Result<()> {
        let serial = self.serial();
        match self.is_on_as(drive, serial) {
            true => Ok(()),
            false => self.send_anew(host, drive, serial),
        }
    }

    fn send_anew(&self, host: &Host, drive: &Scheduled, serial: u32) -> Result<()> {
        let name = &drive.name;
        if Now::of(drive).is_none() {
            bail!("the driver of {name} takes no rules for groups; `nvme-qos upgrade` replaces it");
        }
        let table = RuleTable {
            address: self.0.as_ptr() as u64,
            count: self.0.len().try_into()?,
            serial,
        };
        // An open node pins the module, so it is not kept.
        let node = drive.open(host)?;
        // SAFETY: The kernel only reads the table and the rules, which outlive the call.
        host::checked(unsafe { libc::ioctl(node.as_raw_fd(), SET_RULES, &table) }.into())
            .map(drop)
            .with_context(|| format!("{name} refused the rules for groups"))
    }

    /// Puts it in force, and on record. Returns its serial.
    pub fn put(&self, host: &Host, drive: &Scheduled) -> Result<u32> {
        let serial = self.serial();
        if !self.is_on_as(drive, serial) {
            self.send_anew(host, drive, serial)?;
        } else if Self::on_record(host, drive) == *self {
            return Ok(serial);
        }
        let rules = self.0.as_slice();
        // SAFETY: A rule is made of integers, with no padding between them.
        let bytes =
            unsafe { std::slice::from_raw_parts(rules.as_ptr().cast(), size_of_val(rules)) };
        host::replace_bytes(&record(host, drive), bytes).map(|()| serial)
    }
}
