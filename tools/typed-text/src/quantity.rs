// SPDX-License-Identifier: GPL-2.0

//! A number with a unit: any letter case, spaces around the unit, `_` between digits.

use crate::check_separators;

/// Up to here a float holds every whole number.
const LARGEST: f64 = (1u64 << 53) as f64;

/// Such as `1.5 MB/s`.
#[derive(Clone, Debug, PartialEq)]
pub struct Quantity {
    /// Finite, and not negative.
    pub number: f64,
    /// In lower case and without spaces. It may be empty.
    pub unit: String,
}

impl Quantity {
    /// The quantity, or a sentence about what is wrong with `text`.
    pub fn parse(text: &str) -> Result<Self, String> {
        check_separators(text)?;
        let lower = text.trim().replace('_', "").to_lowercase();
        let is_of_unit = |c: char| c.is_alphabetic() || c.is_whitespace() || "%/".contains(c);
        let (number, unit) = lower.split_at(lower.trim_end_matches(is_of_unit).len());
        match number.trim().parse::<f64>() {
            Ok(number) if number < 0.0 => Err(format!("'{text}' is negative")),
            Ok(number) if number.is_finite() => Ok(Self {
                number,
                unit: unit.split_whitespace().collect(),
            }),
            _ => Err(format!("'{text}' is not a number")),
        }
    }

    /// The nanoseconds in its unit, if it is a time. Only 0 needs no unit.
    pub fn unit_nanoseconds(&self) -> Option<f64> {
        match self.unit.as_str() {
            "" if self.number == 0.0 => Some(0.0),
            "ns" | "nsec" | "nanoseconds" => Some(1.0),
            "us" | "µs" | "μs" | "usec" | "microseconds" => Some(1e3),
            "ms" | "msec" | "milliseconds" => Some(1e6),
            "s" | "sec" | "second" | "seconds" => Some(1e9),
            "min" | "minutes" => Some(60e9),
            _ => None,
        }
    }

    /// The bytes in its unit, if it is a size. As in fio, `KB` and `KiB` both mean 1,024.
    pub fn unit_bytes(&self) -> Option<f64> {
        let unit = self.unit.as_str();
        let prefix = ["bytes", "byte", "ib", "i", "b"]
            .iter()
            .find_map(|suffix| unit.strip_suffix(suffix));
        prefix_factor(prefix.unwrap_or(unit), 1024.0)
    }
}

/// What `k`, `m`, `g`, `t` or no prefix multiplies by, where `k` is `base`.
pub fn prefix_factor(prefix: &str, base: f64) -> Option<f64> {
    let mut powers = ["", "k", "m", "g", "t"].into_iter().zip(0..);
    let (_, power) = powers.find(|&(known, _)| known == prefix)?;
    Some(base.powi(power))
}

/// The whole number nearest to `value`, which was typed as `text`.
pub fn nearest_whole(text: &str, value: f64) -> Result<u64, String> {
    match value <= LARGEST {
        true => Ok(value.round() as u64),
        false => Err(format!("'{text}' is too large")),
    }
}
