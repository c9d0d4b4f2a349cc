// SPDX-License-Identifier: GPL-2.0

//! A tenant's load and what it is promised: `high:size=16k,depth=4,latency=2ms`.

use super::profile::Op;
use crate::{
    groups::selector::{self, Selector},
    setting,
    units::{self, Rate},
};
use anyhow::{bail, ensure, Context, Result};
use qos_core::Class;
use std::{ops::RangeInclusive, str::FromStr, time::Duration};
use typed_text::normalise;

const DEFAULT_SIZE: u32 = 4096;
const DEFAULT_DEPTH: u32 = 128;

/// More than any window.
const FLOOD_DEPTH: u32 = 1 << 16;

/// One tenant.
#[derive(Clone, Debug)]
pub struct Load {
    /// As it was typed.
    pub text: String,
    /// Its class.
    pub class: Class,
    /// What its requests do.
    pub op: Op,
    /// Their bytes.
    pub size: u32,
    /// The most that it has outstanding.
    pub depth: u32,
    /// The most that it asks for.
    pub rate: Option<Rate>,
    /// The throughput that it is promised.
    pub min: Option<Rate>,
    /// The 99th percentile that it is promised.
    pub latency: Option<Duration>,
}

impl Load {
    fn plain(class: Class, depth: u32, text: String) -> Self {
        Self {
            text,
            class,
            op: Op::Read,
            size: DEFAULT_SIZE,
            depth,
            rate: None,
            min: None,
            latency: None,
        }
    }

    /// Small requests without end, which take the most of a drive for what they are charged.
    pub fn flood(class: Class, op: Op) -> Self {
        Self {
            op,
            ..Self::plain(class, FLOOD_DEPTH, format!("{}: a flood", class.name()))
        }
    }

    /// Whether `word` is meant as a load, and not as the name of a drive.
    pub fn looks_like(word: &str) -> bool {
        word.contains('=') || setting::class(word.split(':').next().unwrap_or(word)).is_ok()
    }

    /// The key that names its cgroup or volume, and that name.
    pub(crate) fn group(&self) -> Option<(&'static str, &str)> {
        let pairs = self.text.split_once(':')?.1.split(',');
        pairs
            .filter_map(|pair| pair.split_once('='))
            .find_map(|(key, name)| {
                let key = selector::KEYS
                    .into_iter()
                    .find(|it| *it == normalise(key))?;
                Some((key, name.trim()))
            })
    }

    pub(crate) fn selector(&self) -> Option<Selector> {
        let (key, name) = self.group()?;
        Selector::new(key, name).ok()
    }

    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let within = |number: u64, range: RangeInclusive<u32>, limits: &str| {
            let number = u32::try_from(number)
                .ok()
                .filter(|number| range.contains(number));
            number.with_context(|| format!("{key} takes {limits}"))
        };
        let rate = || {
            let rate = Rate::parse(value)?;
            ensure!(rate.requests(1) >= 1e-3, "{key} must be above 0");
            Ok(Some(rate))
        };
        match key {
            "size" => self.size = within(units::size(value)?, 512..=1 << 30, "512 bytes to 1GiB")?,
            "depth" => self.depth = within(units::count(value)?, 1..=FLOOD_DEPTH, "1 to 65536")?,
            "op" => {
                let op = [Op::Read, Op::Write]
                    .into_iter()
                    .find(|op| op.name() == normalise(value));
                self.op = op.context("op takes read or write")?;
            }
            "rate" => self.rate = rate()?,
            "min" => self.min = rate()?,
            "latency" => self.latency = Some(units::time(value)?),
            _ if selector::KEYS.contains(&key) => {
                let is_odd = |c: char| "*?['\"".contains(c) || c.is_control();
                ensure!(
                    !value.trim().is_empty() && !value.contains(is_odd),
                    "{key} takes one name, without a pattern or quotes"
                );
                Selector::new(key, value.trim())?;
                ensure!(
                    self.group().is_some_and(|(first, _)| first == key),
                    "a tenant is one unit, slice, path or volume"
                );
            }
            _ => bail!(
                "there is no key '{key}'; there are min, latency, size, depth, rate and op, \
                 and unit, slice, path or volume"
            ),
        }
        let is_sane = |latency: Duration| !latency.is_zero() && latency.as_secs() <= 60;
        ensure!(self.latency.is_none_or(is_sane), "latency takes 1us to 60s");
        Ok(())
    }

    fn parse(text: &str) -> Result<Self> {
        let (class, pairs) = text.split_once(':').unwrap_or((text, ""));
        let tidy = text.split_whitespace().collect::<Vec<_>>().join(" ");
        let mut load = Self::plain(setting::class(class)?, DEFAULT_DEPTH, tidy);
        let mut keys = Vec::new();
        // No key starts with a digit, so a comma before one is part of a number.
        let mut commas = pairs.split(',').skip(1);
        ensure!(
            !commas.any(|rest| rest.starts_with(|c: char| c.is_ascii_digit())),
            "a comma in a number is ambiguous: write it without one, as in 1.5 or 1500"
        );
        for pair in pairs.split(',').filter(|pair| !pair.trim().is_empty()) {
            let (key, value) = pair
                .split_once('=')
                .with_context(|| format!("'{pair}' is not KEY=VALUE"))?;
            let key = normalise(key);
            ensure!(!keys.contains(&key), "{key} is given twice");
            load.set(&key, value)?;
            keys.push(key);
        }
        // No latency can be promised to a tenant that floods.
        if load.latency.is_some() && load.rate.is_none() && !keys.contains(&"depth".into()) {
            load.rate = load.min;
            load.depth = if load.min.is_some() { DEFAULT_DEPTH } else { 1 };
        }
        if let Some((rate, min)) = load.rate.zip(load.min) {
            ensure!(
                rate.requests(load.size) >= min.requests(load.size),
                "it asks for less than its min"
            );
        }
        Ok(load)
    }
}

impl FromStr for Load {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text).with_context(|| format!("in '{text}'"))
    }
}
