// SPDX-License-Identifier: GPL-2.0

//! Reads a profile file, and remembers the line of each setting for the error messages.

use super::keys::{normalise_key, takes_text};
use super::{Namespace, Profile, ProfileError};
use std::collections::{HashMap, HashSet};
use toml_edit::{ImDocument, Item, TableLike, Value};
use typed_text::{to_toml, Ambiguous, Lines};

/// Longer than any name and its misspellings. That of a table is repeated for each of its keys.
const LONGEST_KEY: usize = 100;

struct Setting {
    key: String,
    value: String,
    line: Option<usize>,
}

impl Setting {
    /// Hands the value to `set`. A file may well mean `1.250ms` as a fraction, so that only warns.
    fn apply(
        &self,
        warnings: &mut Vec<ProfileError>,
        mut set: impl FnMut(&str, &str) -> Result<(), ProfileError>,
    ) -> Result<(), ProfileError> {
        let Self { key, value, line } = self;
        set(key, value).or_else(|error| {
            let number = Ambiguous::find(value)
                .filter(|number| number.has_fraction() && set(key, &number.as_decimal()).is_ok())
                .ok_or_else(|| error.at_line(*line))?;
            warnings.push(ProfileError::of_key(key, number.warning()).at_line(*line));
            Ok(())
        })
    }
}

/// A file, flattened.
#[derive(Default)]
struct Settings {
    drive: Vec<Setting>,
    /// Those of `drive`.
    keys: HashSet<String>,
    /// Each `[[namespace]]`.
    namespaces: Vec<Vec<Setting>>,
}

impl Settings {
    fn gather(
        &mut self,
        text: &str,
        lines: &Lines,
        prefix: &str,
        table: &dyn TableLike,
    ) -> Result<(), ProfileError> {
        for (name, item) in table.iter() {
            let key = normalise_key(&format!("{prefix}{name}"));
            let line = lines.of(table.key(name).and_then(|key| key.span()));
            let fail = |cause| Err(ProfileError::of_key(&key, cause).at_line(line));
            if key.len() > LONGEST_KEY {
                return Err(ProfileError::new("no setting has so long a name").at_line(line));
            }
            if let Some(inner) = item.as_table_like() {
                self.gather(text, lines, &format!("{key}."), inner)?;
                continue;
            }
            let typed = item
                .span()
                .and_then(|span| text.get(span))
                .unwrap_or_default();
            let value = match item {
                Item::ArrayOfTables(tables) if key == "namespace" || key == "namespaces" => {
                    for inner in tables {
                        let mut namespace = Self::default();
                        namespace.gather(text, lines, "", inner)?;
                        self.namespaces.push(namespace.drive);
                    }
                    continue;
                }
                Item::Value(Value::String(value)) => value.value().clone(),
                Item::Value(Value::Integer(_) | Value::Float(_)) if takes_text(&key) => {
                    typed.into()
                }
                Item::Value(Value::Integer(value)) => value.value().to_string(),
                Item::Value(Value::Float(value)) => {
                    // Only the typed digits tell `1.000` from `1.0`, and `1.1250` from `1.125`.
                    let plain = format!("{:?}", value.value());
                    match Ambiguous::find(typed).or(Ambiguous::find(&plain)) {
                        Some(_) => typed.into(),
                        None => plain,
                    }
                }
                Item::Value(Value::Boolean(value)) => value.value().to_string(),
                _ => return fail("expected one number, word or quoted text"),
            };
            if !self.keys.insert(key.clone()) {
                return fail("is set twice");
            }
            self.drive.push(Setting { key, value, line });
        }
        Ok(())
    }

    fn build(mut self, warnings: &mut Vec<ProfileError>) -> Result<Profile, ProfileError> {
        if self.drive.is_empty() && self.namespaces.is_empty() {
            return Err(ProfileError::new("the file has no settings"));
        }
        let mut profile = match self.drive.iter().position(|setting| setting.key == "base") {
            Some(index) => {
                let base = self.drive.remove(index);
                Profile::preset(&base.value).map_err(|error| error.at_line(base.line))?
            }
            None => Profile::default(),
        };

        let mut lines = HashMap::new();
        if !self.namespaces.is_empty() {
            profile.namespaces.clear();
        }
        for settings in &self.namespaces {
            let previous = profile.namespaces.last().map_or(0, |last| last.id);
            let mut namespace = Namespace::with_id(previous.saturating_add(1));
            for setting in settings {
                setting.apply(warnings, |key, value| namespace.set(key, value))?;
            }
            for Setting { key, line, .. } in settings {
                lines.insert(format!("namespace.{}.{key}", namespace.id), *line);
            }
            profile.namespaces.push(namespace);
        }
        for setting in self.drive {
            setting.apply(warnings, |key, value| profile.set(key, value))?;
            lines.insert(setting.key, setting.line);
        }

        profile.validate().map_err(|error| {
            let key = error.key.as_deref().unwrap_or_default();
            let without_id = format!("namespace.{}", key.rsplit('.').next().unwrap_or(key));
            let line = lines.get(key).or_else(|| lines.get(&without_id));
            error.at_line(line.copied().flatten())
        })?;
        Ok(profile)
    }
}

fn parse(bytes: &[u8], warnings: &mut Vec<ProfileError>) -> Result<Profile, ProfileError> {
    let text =
        to_toml(bytes).map_err(|error| ProfileError::new(error.cause).at_line(error.line))?;
    let lines = Lines::new(&text);
    let document = ImDocument::parse(text.as_str()).map_err(|error| {
        ProfileError::new(error.message().trim().replace('\n', ": "))
            .at_line(lines.of(error.span()))
    })?;
    let mut settings = Settings::default();
    settings.gather(&text, &lines, "", document.as_table())?;
    settings.build(warnings)
}

impl Profile {
    /// Reads and validates the contents of a profile file. `source` names it in errors.
    pub fn from_toml(source: &str, bytes: &[u8]) -> Result<Self, ProfileError> {
        Self::from_toml_with_warnings(source, bytes).map(|(profile, _)| profile)
    }

    /// As [`Profile::from_toml`], with the numbers that may have been meant otherwise.
    pub fn from_toml_with_warnings(
        source: &str,
        bytes: &[u8],
    ) -> Result<(Self, Vec<ProfileError>), ProfileError> {
        let in_source = |error| ProfileError {
            source: Some(source.into()),
            ..error
        };
        let mut warnings = Vec::new();
        let profile = parse(bytes, &mut warnings).map_err(in_source)?;
        Ok((profile, warnings.into_iter().map(in_source).collect()))
    }
}
