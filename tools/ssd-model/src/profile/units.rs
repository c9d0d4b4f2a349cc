// SPDX-License-Identifier: GPL-2.0

//! Values as people type them: any letter case, spaces around units, `_` between digits.

pub use typed_text::normalise;

use typed_text::{check_separators, Ambiguous};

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

fn compact(text: &str) -> Result<String, String> {
    check_separators(text)?;
    Ok(text.trim().replace('_', "").to_lowercase())
}

/// Splits `1.5 ms` into the number and the unit, in lower case.
fn quantity(text: &str) -> Result<(f64, String), String> {
    let compact = compact(text)?;
    let number_end = compact.trim_end_matches(|c: char| c.is_alphabetic() || c == '%');
    let (number, unit) = compact.split_at(number_end.len());
    match number.trim().parse::<f64>() {
        Ok(number) if number < 0.0 => Err(format!("'{text}' is negative")),
        Ok(number) if number.is_finite() => Ok((number, unit.into())),
        _ => Err(format!("'{text}' is not a number")),
    }
}

fn multiply(text: &str, number: f64, unit: u64) -> Result<u64, String> {
    let product = (number * unit as f64).round();
    // Up to here a float holds every whole number.
    match product <= (1u64 << 53) as f64 {
        true => Ok(product as u64),
        false => Err(format!("'{text}' is too large")),
    }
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
        let (number, unit) = quantity(text)?;
        let unit = match unit.as_str() {
            "" if number == 0.0 => 0,
            "ns" | "nsec" | "nanoseconds" => 1,
            "us" | "µs" | "μs" | "usec" | "microseconds" => 1000,
            "ms" | "msec" | "milliseconds" => MS,
            "s" | "sec" | "second" | "seconds" => SECOND,
            "min" | "minutes" => 60 * SECOND,
            _ => return Err(format!("'{text}' needs a unit of time: ns, us, ms or s")),
        };
        multiply(text, number, unit)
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
        let (number, unit) = quantity(text)?;
        let unit = match unit.as_str() {
            "" | "b" | "byte" | "bytes" if number.fract() == 0.0 => 1,
            "k" | "kb" | "ki" | "kib" => KIB,
            "m" | "mb" | "mi" | "mib" => MIB,
            "g" | "gb" | "gi" | "gib" => GIB,
            "t" | "tb" | "ti" | "tib" => TIB,
            _ => return Err(format!("'{text}' is not whole bytes, KiB, MiB, GiB or TiB")),
        };
        multiply(text, number, unit)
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
        let (number, unit) = quantity(text)?;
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
        let compact = compact(text)?;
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
