// SPDX-License-Identifier: GPL-2.0

//! What systemd says of a unit, and whether a class for it would reach any process.
//!
//! systemd loads any instance of a template that it is asked about, and a service may exist only to
//! start others. Neither shows in `LoadState`.

use super::DROP_IN;
use crate::host::Host;
use anyhow::Result;
use std::path::Path;

const STATE: &str = "Id,LoadState,ActiveState,ControlGroup,UnitFileState,FragmentPath,DropInPaths";
const COMMANDS: &str = "ExecStartPre,ExecStart,ExecStartPost,ExecStop,ExecStopPost";
const USERS: &str = "WantedBy,RequiredBy,UpheldBy,BoundBy,TriggeredBy";
const MEMBERS: &str = "ConsistsOf,Wants,Requires,BindsTo";

/// One unit's part of `systemctl show`.
pub struct Properties(String);

impl Properties {
    /// Of the unit with a name, or of the loaded ones that fit a pattern.
    pub fn of(host: &Host, pattern: &str) -> Result<Vec<Self>> {
        let keys = format!("--property={STATE},{COMMANDS},{USERS},{MEMBERS}");
        let shown = host.run("systemctl", &["show", "--all", &keys, "--", pattern])?;
        let units = shown.split("\n\n").map(|unit| Self(unit.into()));
        Ok(units.filter(|unit| unit.get("Id").is_some()).collect())
    }

    /// The values of `keys`, which have commas between them.
    fn values<'a>(&'a self, keys: &'a str) -> impl Iterator<Item = &'a str> {
        let pairs = self.0.lines().filter_map(|line| line.split_once('='));
        pairs
            .filter(|(key, value)| !value.is_empty() && keys.split(',').any(|each| each == *key))
            .map(|(_, value)| value)
    }

    fn words<'a>(&'a self, keys: &'a str) -> impl Iterator<Item = &'a str> {
        self.values(keys).flat_map(str::split_whitespace)
    }

    pub fn get(&self, key: &'static str) -> Option<&str> {
        self.values(key).next()
    }

    pub fn id(&self) -> &str {
        self.get("Id").unwrap_or_default()
    }

    /// The services that start and stop with it.
    pub fn members(&self) -> impl Iterator<Item = &str> {
        self.words(MEMBERS)
            .filter(|name| name.ends_with(".service"))
    }

    /// Whether it is a service that runs nothing but `true`, as Debian's `postgresql` does.
    pub fn is_empty_service(&self) -> bool {
        let does_nothing = |command: &str| {
            let program = command
                .split(' ')
                .find_map(|word| word.strip_prefix("path="));
            program.is_some_and(|program| Path::new(program).ends_with("true"))
                || command.contains(" --own-service ")
        };
        let mut commands = self.values(COMMANDS).peekable();
        commands.peek().is_some() && commands.all(does_nothing)
    }

    /// Whether it runs, is enabled, has files of its own, or is started by another unit.
    pub fn is_in_use(&self) -> bool {
        let own_directory = format!("{}.d", self.id());
        let is_own_drop_in = |path: &str| {
            let path = Path::new(path);
            !path.ends_with(DROP_IN) && path.parent().is_some_and(|up| up.ends_with(&own_directory))
        };
        // A unit that it needs, such as its socket, may have been loaded only along with it.
        let is_user = |user: &str| self.words(MEMBERS).all(|needed| needed != user);
        self.get("ControlGroup").is_some()
            || self.get("ActiveState") == Some("active")
            || self
                .words("UnitFileState")
                .any(|state| state.starts_with("enabled"))
            || self
                .words("FragmentPath")
                .any(|path| Path::new(path).ends_with(self.id()))
            || self.words("DropInPaths").any(is_own_drop_in)
            || self.words(USERS).any(is_user)
    }
}
