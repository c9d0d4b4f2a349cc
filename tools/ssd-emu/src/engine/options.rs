// SPDX-License-Identifier: GPL-2.0

//! `WORD key=value ...`, the form of faults and control requests.

use ssd_model::profile::units::{normalise, Notation};

/// The `key=value` pairs that nobody has asked for yet.
pub(crate) struct Options {
    pairs: Vec<(String, String)>,
    asked: Vec<&'static str>,
}

/// The first word, normalised, and the rest.
pub(crate) fn split_word(text: &str) -> (String, &str) {
    let separator = |c: char| c.is_whitespace() || matches!(c, ',' | ':' | '\u{feff}');
    let text = text.trim_start_matches(separator);
    let (word, rest) = text.split_once(separator).unwrap_or((text, ""));
    (normalise(word).replace('_', "-"), rest)
}

impl Options {
    /// Spaces or commas separate the pairs. A value may have a space before its unit.
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let mut pairs: Vec<(String, String)> = Vec::new();
        let mut separator = ' ';
        let spaced = text.replace('=', " = ").replace(',', " , ");
        let mut words = spaced.split_whitespace().peekable();
        while let Some(word) = words.next() {
            if words.next_if_eq(&"=").is_some() {
                let key = normalise(word);
                if pairs.iter().any(|(known, _)| *known == key) {
                    return Err(format!("{key} is given twice"));
                }
                pairs.push((key, String::new()));
                continue;
            }
            match pairs.last_mut() {
                _ if word == "," => {
                    separator = ',';
                    continue;
                }
                Some((_, value)) if value.is_empty() => *value = word.into(),
                Some((_, value)) => *value += &format!("{separator}{word}"),
                None => return Err(format!("'{word}' is not KEY=VALUE")),
            }
            separator = ' ';
        }
        Ok(Self {
            pairs,
            asked: Vec::new(),
        })
    }

    pub(crate) fn text(&mut self, key: &'static str) -> Option<String> {
        self.asked.push(key);
        let index = self.pairs.iter().position(|(known, _)| known == key)?;
        Some(self.pairs.remove(index).1)
    }

    pub(crate) fn get<N: Notation<T>, T>(
        &mut self,
        key: &'static str,
    ) -> Result<Option<T>, String> {
        let value = self.text(key).map(|text| N::parse(&text));
        value.transpose().map_err(|cause| format!("{key}: {cause}"))
    }

    pub(crate) fn need<N: Notation<T>, T>(&mut self, key: &'static str) -> Result<T, String> {
        self.get::<N, T>(key)?.ok_or(format!("{key}= is missing"))
    }

    /// Fails if a key was never asked for.
    pub(crate) fn finish(self) -> Result<(), String> {
        match self.pairs.first() {
            None => Ok(()),
            Some((key, _)) if self.asked.is_empty() => Err(format!("unexpected option '{key}'")),
            Some((key, _)) => Err(format!(
                "unexpected option '{key}'; there are {}",
                self.asked.join(", ")
            )),
        }
    }
}
