// SPDX-License-Identifier: GPL-2.0

//! Text as people type it and editors save it, made strict with every line number kept.

#![forbid(unsafe_code)]

mod number;
mod quantity;

pub use number::{check_separators, Ambiguous};
pub use quantity::{nearest_whole, prefix_factor, Quantity};

use std::{collections::HashSet, ops::Range};

/// The TOML parser may take a time for each new table that grows with the whole file.
const MOST_TABLES: usize = 2000;

/// Why a file is not text.
#[derive(Debug)]
pub struct Unreadable {
    /// The line, from 1.
    pub line: Option<usize>,
    /// What is wrong, and what to do.
    pub cause: &'static str,
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Unreadable> {
    let units = bytes.chunks_exact(2).map(|pair| unit([pair[0], pair[1]]));
    let text: Result<String, _> = char::decode_utf16(units).collect();
    text.ok()
        .filter(|_| bytes.len() % 2 == 0)
        .ok_or(Unreadable {
            line: None,
            cause: "the file is damaged UTF-16; save it as UTF-8",
        })
}

/// Decodes UTF-8 or UTF-16. A byte order mark stays.
pub fn decode(bytes: &[u8]) -> Result<String, Unreadable> {
    match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => decode_utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => decode_utf16(bytes, u16::from_be_bytes),
        // A legacy code page does no harm in a comment. Elsewhere `to_toml` refuses it.
        _ => Ok(String::from_utf8_lossy(bytes).into_owned()),
    }
}

/// Adds the quotes that people leave out, as in `read = 4 ms` and `page size = 4096`.
fn add_quotes(line: &str) -> Option<String> {
    let (key, rest) = line.split_once('=')?;
    let (key, value) = (key.trim(), rest.split('#').next()?.trim());
    if key.starts_with(['#', '[']) {
        return None;
    }
    let key = key.replace(' ', "_");
    let needs_quotes = !value.is_empty()
        && !value.starts_with(['"', '\'', '[', '{'])
        && value.parse::<toml_edit::Value>().is_err();
    Some(match needs_quotes {
        true => format!("{key} = '{value}'"),
        false => format!("{key} ={rest}"),
    })
}

/// Decodes a file, and repairs its line ends, spaces and quotes.
pub fn to_toml(bytes: &[u8]) -> Result<String, Unreadable> {
    let plain: String = decode(bytes)?
        .replace("\r\n", "\n")
        .chars()
        .filter_map(|c| match c {
            // Byte order marks, zero-width spaces and the DOS end of file.
            '\u{feff}' | '\u{200b}' | '\u{1a}' => None,
            '\r' | '\n' => Some('\n'),
            '“' | '”' | '„' => Some('"'),
            '‘' | '’' => Some('\''),
            c if c.is_whitespace() => Some(' '),
            c => Some(c),
        })
        .collect();

    let mut toml = String::new();
    let mut tables = HashSet::new();
    for (index, line) in plain.lines().enumerate() {
        let before_comment = line.split('#').next().unwrap_or(line);
        if before_comment.contains(char::REPLACEMENT_CHARACTER) {
            return Err(Unreadable {
                line: Some(index + 1),
                cause: "this line is not UTF-8; save the file as UTF-8",
            });
        }
        if before_comment.trim_start().starts_with('[') {
            tables.insert(before_comment.trim());
        }
        if tables.len() > MOST_TABLES {
            return Err(Unreadable {
                line: Some(index + 1),
                cause: "a file may have up to 2000 different names in brackets",
            });
        }
        // A fence comes along when the text is copied from Markdown.
        if !line.starts_with("```") {
            toml += add_quotes(line).as_deref().unwrap_or(line);
        }
        toml.push('\n');
    }
    Ok(toml)
}

/// Where the lines of a text end.
pub struct Lines(Vec<usize>);

impl Lines {
    /// Goes through `text` once.
    pub fn new(text: &str) -> Self {
        Self(text.match_indices('\n').map(|(end, _)| end).collect())
    }

    /// The line, from 1, on which `span` starts.
    pub fn of(&self, span: Option<Range<usize>>) -> Option<usize> {
        span.map(|span| self.0.partition_point(|&end| end < span.start) + 1)
    }
}

/// The line, from 1, on which `span` of `text` starts. For many spans, use [`Lines`].
pub fn line_of(text: &str, span: Option<Range<usize>>) -> Option<usize> {
    Lines::new(text).of(span.filter(|span| span.start <= text.len()))
}

/// Lower case, with `_` for each run of spaces, `-` or `_`: the form in which names are compared.
pub fn normalise(name: &str) -> String {
    let lower = name.to_lowercase();
    let words = lower.split(|c: char| c.is_whitespace() || c == '-' || c == '_');
    words
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join("_")
}

/// Escapes whatever a terminal would obey instead of showing.
pub fn printable(text: &str) -> String {
    let mut shown = String::new();
    for c in text.chars() {
        match c {
            '"' | '\'' | '\\' => shown.push(c),
            _ => shown.extend(c.escape_debug()),
        }
    }
    shown
}
