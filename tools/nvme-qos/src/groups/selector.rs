// SPDX-License-Identifier: GPL-2.0

//! Which cgroups, or which volume, a `[[group]]` means.

use crate::pool;
use anyhow::{anyhow, ensure, Context, Result};
use glob::{MatchOptions, Pattern};

/// The keys that name a group.
pub const KEYS: [&str; 4] = ["unit", "slice", "path", "volume"];

/// The kinds of unit that have a cgroup.
const WITH_CGROUP: [&str; 6] = [".service", ".scope", ".slice", ".socket", ".mount", ".swap"];
const WITHOUT_CGROUP: [&str; 5] = [".target", ".timer", ".path", ".device", ".automount"];

/// Matching backtracks at each star.
const MOST_STARS: usize = 8;
const LONGEST: usize = 4096;

#[derive(Clone, Debug, PartialEq)]
pub enum Selector {
    /// Units of the system's manager, slices included.
    Unit(Pattern),
    Path(Pattern),
    Volume {
        pool: String,
        name: String,
    },
}

/// The unit of the system's manager that `path` is in, and the rest of the path below that.
///
/// Users and containers name their own units, and must not get a group's settings that way.
pub fn unit_of(path: &str) -> Option<(&str, &str)> {
    let (mut unit, mut rest) = (None, path.trim_start_matches('/'));
    while unit.is_none_or(|unit: &str| unit.ends_with(".slice")) {
        let (name, below) = rest.split_once('/').unwrap_or((rest, ""));
        if !WITH_CGROUP.iter().any(|kind| name.ends_with(kind)) {
            break;
        }
        // So systemd escapes a name that could be taken for a controller's file.
        (unit, rest) = (Some(name.strip_prefix('_').unwrap_or(name)), below);
    }
    Some((unit?, rest))
}

fn pattern(text: &str) -> Result<Pattern> {
    ensure!(
        text.matches('*').count() <= MOST_STARS,
        "'{text}' has more than {MOST_STARS} stars"
    );
    Pattern::new(text).map_err(|error| anyhow!("'{text}' is not a pattern: {}", error.msg))
}

/// As for `systemctl`, a name without a kind is of the `usual` one.
fn unit(text: &str, usual: &str) -> Result<Pattern> {
    ensure!(
        !text.contains('/'),
        "'{text}' is a path; write path = instead"
    );
    let is_of = |kinds: &[&str]| kinds.iter().any(|kind| text.ends_with(kind));
    ensure!(
        !is_of(&WITHOUT_CGROUP),
        "'{text}' has no processes; name a service, a scope or a slice"
    );
    ensure!(
        usual != ".slice" || text.ends_with(usual) || !is_of(&WITH_CGROUP),
        "'{text}' is not a slice; write unit = instead"
    );
    let name = match is_of(&WITH_CGROUP) || usual != ".slice" && text.ends_with(".*") {
        true => text.to_owned(),
        false => format!("{text}{usual}"),
    };
    ensure!(
        !name.ends_with("@.service"),
        "'{text}' is a template, and only its instances run; write {}",
        name.replace("@.", "@*.")
    );
    match name.as_str() {
        "-.slice" => Err(anyhow!("'{text}' is the root; write path = \"/\" instead")),
        name => pattern(name),
    }
}

fn path(text: &str) -> Result<Pattern> {
    let mut parts: Vec<_> = text.split('/').filter(|part| !part.is_empty()).collect();
    if parts.starts_with(&["sys", "fs", "cgroup"]) {
        parts.drain(..3);
    }
    ensure!(
        !parts.iter().any(|part| [".", ".."].contains(part)),
        "'{text}' has a . or a ..; write the path as /proc/PID/cgroup shows it"
    );
    pattern(&format!("/{}", parts.join("/")))
}

impl Selector {
    /// `key` is one of [`KEYS`].
    pub fn new(key: &str, text: &str) -> Result<Self> {
        ensure!(text.len() <= LONGEST, "it is over {LONGEST} bytes long");
        match key {
            "unit" => unit(text, ".service").map(Self::Unit),
            "slice" => unit(text, ".slice").map(Self::Unit),
            "path" => path(text).map(Self::Path),
            _ => {
                let plain = |name| pool::name(name).ok();
                let parts = text.strip_prefix("/dev/").unwrap_or(text).split_once('/');
                let names = parts.and_then(|(pool, name)| plain(pool).zip(plain(name)));
                let (pool, name) = names.with_context(|| {
                    format!("'{text}' is not POOL/VOLUME; `nvme-qos volume list` shows them")
                })?;
                Ok(Self::Volume { pool, name })
            }
        }
    }

    /// Whether it means the cgroup at `path`, as in `/proc/PID/cgroup`.
    pub fn matches(&self, path: &str) -> bool {
        let options = MatchOptions {
            require_literal_separator: true,
            ..MatchOptions::new()
        };
        match self {
            Self::Unit(pattern) => {
                unit_of(path).is_some_and(|(unit, rest)| rest.is_empty() && pattern.matches(unit))
            }
            // The root is no child of its own.
            Self::Path(pattern) if path == "/" => pattern.as_str() == "/",
            Self::Path(pattern) => pattern.matches_with(path, options),
            Self::Volume { .. } => false,
        }
    }

    /// The name of a volume's mapped device.
    pub fn device_name(&self) -> Option<String> {
        let Self::Volume { pool, name } = self else {
            return None;
        };
        Some([pool, name].map(|it| it.replace('-', "--")).join("-"))
    }
}
