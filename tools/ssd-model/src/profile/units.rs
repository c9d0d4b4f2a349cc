// SPDX-License-Identifier: GPL-2.0

//! Values as people type them: any letter case, spaces around units, `_` between digits.

pub use typed_text::normalise;

use typed_text::{check_separators, nearest_whole, Ambiguous, Quantity};

pub(super) const KIB: u64 = 1 << 10;
pub(super) const MIB: u64 = 1 << 20;
pub(super) const GIB: u64 = 1 << 30;
pub(super) const TIB: u64 = 1 << 40;
pub(super) const MS: u64 = 1_000_000;
pub(super) const SECOND: u64 = 1000 * MS;

/// One way to write values of type `T`.
pub trait Notation<T> {
    /// The value, or a sentence about what is wrong with `text`.
    fn parse(text: &str) -> Result<T, String>;

    /// The value as TOML.
    fn show(value: &T) -> String;
}

/// A type whose values are written as words.
pub trait Words: Copy + PartialEq + 'static {
    /// Each value, with its word.
    const WORDS: &'static [(&'static str, Self)];
}

fn in_largest_unit(value: u64, units: &[(&str, u64)]) -> String {
    let fitting = units.iter().find(|(_, unit)| value % unit == 0);
    match fitting {
        Some((name, unit)) if value > 0 => format!("\"{}{name}\"", value / unit),
        _ => value.to_string(),
    }
}

/// A time in nanoseconds: `40us`, `1.5 ms`, `2s`.
pub struct Time;

impl Notation<u64> for Time {
    fn parse(text: &str) -> Result<u64, String> {
        let time = Quantity::parse(text)?;
        match time.unit_nanoseconds() {
            Some(unit) => nearest_whole(text, time.number * unit),
            None => Err(format!("'{text}' needs a unit of time: ns, us, ms or s")),
        }
    }

    fn show(value: &u64) -> String {
        in_largest_unit(
            *value,
            &[("s", SECOND), ("ms", MS), ("us", 1000), ("ns", 1)],
        )
    }
}

/// A size in bytes: `4096`, `4k`, `1.5 GiB`. As in fio, `KB` and `KiB` both mean 1024.
pub struct Size;

impl Notation<u64> for Size {
    fn parse(text: &str) -> Result<u64, String> {
        let size = Quantity::parse(text)?;
        match size.unit_bytes() {
            Some(unit) if unit > 1.0 || size.number.fract() == 0.0 => {
                nearest_whole(text, size.number * unit)
            }
            _ => Err(format!("'{text}' is not whole bytes, KiB, MiB, GiB or TiB")),
        }
    }

    fn show(value: &u64) -> String {
        in_largest_unit(
            *value,
            &[("TiB", TIB), ("GiB", GIB), ("MiB", MIB), ("KiB", KIB)],
        )
    }
}

/// A factor or fraction: `0.07`, `7%`, `100x`.
pub struct Ratio;

impl Notation<f64> for Ratio {
    fn parse(text: &str) -> Result<f64, String> {
        let Quantity { number, unit } = Quantity::parse(text)?;
        match unit.as_str() {
            "" | "x" => Ok(number),
            "%" => Ok(number / 100.0),
            _ => Err(format!("'{text}' is not a number or a percentage")),
        }
    }

    fn show(value: &f64) -> String {
        let text = value.to_string();
        Ambiguous::find(&text).map_or(text.clone(), |number| number.as_decimal())
    }
}

/// A whole number, decimal or `0x` hexadecimal.
pub struct Count;

impl<T: TryFrom<i128> + ToString> Notation<T> for Count {
    fn parse(text: &str) -> Result<T, String> {
        check_separators(text)?;
        let compact = text.trim().replace('_', "").to_lowercase();
        let number = match compact.strip_prefix("0x") {
            Some(digits) => i128::from_str_radix(digits, 16),
            None => compact.strip_suffix(".0").unwrap_or(&compact).parse(),
        };
        let number = number.map_err(|_| format!("'{text}' is not a whole number"))?;
        T::try_from(number).map_err(|_| format!("'{text}' is out of range"))
    }

    fn show(value: &T) -> String {
        value.to_string()
    }
}

/// Yes or no.
pub struct Switch;

impl Notation<bool> for Switch {
    fn parse(text: &str) -> Result<bool, String> {
        match normalise(text).as_str() {
            "true" | "yes" | "on" | "1" => Ok(true),
            "false" | "no" | "off" | "0" => Ok(false),
            _ => Err(format!("'{text}' is neither true nor false")),
        }
    }

    fn show(value: &bool) -> String {
        value.to_string()
    }
}

/// Text on one line.
pub struct Text;

impl Notation<String> for Text {
    fn parse(text: &str) -> Result<String, String> {
        match text.trim() {
            text if text.contains(char::is_control) => {
                Err(format!("'{text}' contains a control character"))
            }
            text => Ok(text.into()),
        }
    }

    fn show(value: &String) -> String {
        format!("\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\""))
    }
}

/// One of a few words.
pub struct Choice;

impl<T: Words> Notation<T> for Choice {
    fn parse(text: &str) -> Result<T, String> {
        let bare = |word: &str| normalise(word).replace('_', "");
        let found = T::WORDS.iter().find(|(word, _)| bare(word) == bare(text));
        found.map(|&(_, value)| value).ok_or_else(|| {
            let words: Vec<_> = T::WORDS.iter().map(|&(word, _)| word).collect();
            format!("'{text}' is not one of {}", words.join(", "))
        })
    }

    fn show(value: &T) -> String {
        let found = T::WORDS.iter().find(|(_, known)| known == value);
        format!("\"{}\"", found.map_or("", |&(word, _)| word))
    }
}
