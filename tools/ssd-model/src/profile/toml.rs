// SPDX-License-Identifier: GPL-2.0

//! Reads a profile file, and remembers the line of each setting for the error messages.

use super::keys::normalise_key;
use super::{Namespace, Profile, ProfileError};
use std::collections::HashMap;
use toml_edit::{ImDocument, Item, TableLike, Value};
use typed_text::{line_of, to_toml};

struct Setting {
    key: String,
    value: String,
    line: Option<usize>,
}

/// A file, flattened.
#[derive(Default)]
struct Settings {
    drive: Vec<Setting>,
    /// Each `[[namespace]]`.
    namespaces: Vec<Vec<Setting>>,
}

impl Settings {
    fn gather(
        &mut self,
        text: &str,
        prefix: &str,
        table: &dyn TableLike,
    ) -> Result<(), ProfileError> {
        for (name, item) in table.iter() {
            let key = normalise_key(&format!("{prefix}{name}"));
            let line = line_of(text, table.key(name).and_then(|key| key.span()));
            let fail = |cause| Err(ProfileError::of_key(&key, cause).at_line(line));
            if let Some(inner) = item.as_table_like() {
                self.gather(text, &format!("{key}."), inner)?;
                continue;
            }
            let value = match item {
                Item::ArrayOfTables(tables) if key == "namespace" || key == "namespaces" => {
                    for inner in tables {
                        let mut namespace = Self::default();
                        namespace.gather(text, "", inner)?;
                        self.namespaces.push(namespace.drive);
                    }
                    continue;
                }
                Item::Value(Value::String(value)) => value.value().clone(),
                Item::Value(Value::Integer(value)) => value.value().to_string(),
                Item::Value(Value::Float(value)) => format!("{:?}", value.value()),
                Item::Value(Value::Boolean(value)) => value.value().to_string(),
                _ => return fail("expected one number, word or quoted text"),
            };
            if self.drive.iter().any(|earlier| earlier.key == key) {
                return fail("is set twice");
            }
            self.drive.push(Setting { key, value, line });
        }
        Ok(())
    }

    fn build(mut self) -> Result<Profile, ProfileError> {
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
            for Setting { key, value, line } in settings {
                namespace.set(key, value).map_err(|e| e.at_line(*line))?;
            }
            for Setting { key, line, .. } in settings {
                lines.insert(format!("namespace.{}.{key}", namespace.id), *line);
            }
            profile.namespaces.push(namespace);
        }
        for Setting { key, value, line } in self.drive {
            profile.set(&key, &value).map_err(|e| e.at_line(line))?;
            lines.insert(key, line);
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

fn parse(bytes: &[u8]) -> Result<Profile, ProfileError> {
    let text =
        to_toml(bytes).map_err(|error| ProfileError::new(error.cause).at_line(error.line))?;
    let document = ImDocument::parse(text.as_str()).map_err(|error| {
        ProfileError::new(error.message().trim().replace('\n', ": "))
            .at_line(line_of(&text, error.span()))
    })?;
    let mut settings = Settings::default();
    settings.gather(&text, "", document.as_table())?;
    settings.build()
}

impl Profile {
    /// Reads and validates the contents of a profile file. `source` names it in errors.
    pub fn from_toml(source: &str, bytes: &[u8]) -> Result<Self, ProfileError> {
        parse(bytes).map_err(|error| ProfileError {
            source: Some(source.into()),
            ..error
        })
    }
}
