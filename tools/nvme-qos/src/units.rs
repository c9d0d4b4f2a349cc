// SPDX-License-Identifier: GPL-2.0

//! Quantities as people type and read them.

use anyhow::{ensure, Context, Error, Result};
use serde::{Deserialize, Serialize};
use std::{fmt, time::Duration};
use typed_text::{nearest_whole, prefix_factor, Quantity};

fn quantity(text: &str) -> Result<Quantity> {
    Quantity::parse(text).map_err(Error::msg)
}

/// Rounds, but never to 0, which would mean "off".
fn whole(text: &str, value: f64) -> Result<u64> {
    ensure!(value == 0.0 || value >= 1.0, "'{text}' is too small");
    nearest_whole(text, value).map_err(Error::msg)
}

/// A whole number.
pub fn count(text: &str) -> Result<u64> {
    let Quantity { number, unit } = quantity(text)?;
    ensure!(
        unit.is_empty() && number.fract() == 0.0,
        "'{text}' is not a whole number"
    );
    whole(text, number)
}

/// `250%` or `250`.
pub fn percent(text: &str) -> Result<f64> {
    let Quantity { number, unit } = quantity(text)?;
    ensure!(
        unit.is_empty() || unit == "%",
        "'{text}' is not a percentage"
    );
    Ok(number)
}

/// `2ms`, `500 us`, `1.5s`. Only 0 needs no unit.
pub fn time(text: &str) -> Result<Duration> {
    let time = quantity(text)?;
    let nanoseconds = time
        .unit_nanoseconds()
        .with_context(|| format!("'{text}' needs a unit of time: us, ms or s"))?;
    whole(text, time.number * (nanoseconds / 1e3)).map(Duration::from_micros)
}

/// `4096`, `32k`, `1MiB`. Requests come in powers of two, so `KB` is 1,024 bytes here.
pub fn size(text: &str) -> Result<u64> {
    let size = quantity(text)?;
    let bytes = size
        .unit_bytes()
        .with_context(|| format!("'{text}' is not a size such as 32KiB"))?;
    whole(text, size.number * bytes)
}

/// Bytes a second: `200MB/s`, `200M` or `190MiB/s`.
pub fn bandwidth(text: &str) -> Result<u64> {
    let Quantity { number, unit } = quantity(text)?;
    let amount = unit
        .strip_suffix("/sec")
        .or(unit.strip_suffix("/s"))
        .unwrap_or(&unit);
    let prefix = amount.strip_suffix('b').unwrap_or(amount);
    let (prefix, base) = prefix
        .strip_suffix('i')
        .map_or((prefix, 1000.0), |p| (p, 1024.0));
    let factor = prefix_factor(prefix, base)
        .with_context(|| format!("'{text}' is not bytes a second, such as 200MB/s"))?;
    whole(text, number * factor)
}

fn request_rate(text: &str) -> Result<f64> {
    let Quantity { number, unit } = quantity(text)?;
    let factor = prefix_factor(unit.strip_suffix("iops").unwrap_or(&unit), 1000.0)
        .with_context(|| format!("'{text}' is not requests a second, such as 5000 or 5kIOPS"))?;
    Ok(number * factor)
}

/// Requests a second: `5000`, `5k` or `5000 IOPS`.
pub fn iops(text: &str) -> Result<u64> {
    whole(text, request_rate(text)?)
}

/// A throughput in either measure.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Rate {
    /// Bytes a second.
    Bps(f64),
    /// Requests a second.
    Iops(f64),
}

impl Rate {
    /// Needs a unit, to tell the two apart.
    pub fn parse(text: &str) -> Result<Self> {
        let unit = quantity(text)?.unit;
        if unit.ends_with("iops") {
            let rate = request_rate(text)?;
            nearest_whole(text, rate).map_err(Error::msg)?;
            return Ok(Self::Iops(rate));
        }
        ensure!(
            unit.contains('b'),
            "'{text}' needs a unit: such as 200MB/s or 5000IOPS"
        );
        Ok(Self::Bps(bandwidth(text)? as f64))
    }

    /// In requests of `size` bytes a second.
    pub fn requests(self, size: u32) -> f64 {
        match self {
            Self::Bps(bytes) => bytes / f64::from(size),
            Self::Iops(requests) => requests,
        }
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Bps(bytes) => out.write_str(&show_bandwidth(bytes)),
            Self::Iops(requests) => write!(out, "{} IOPS", show_count(requests)),
        }
    }
}

/// To three digits, in the first of `units` that needs no more before the point.
fn rounded(mut value: f64, step: f64, units: &[&str]) -> String {
    let mut index = 0;
    while value >= 999.5 && index + 1 < units.len() {
        value /= step;
        index += 1;
    }
    let decimals = [99.95, 9.995]
        .iter()
        .filter(|&&limit| value < limit)
        .count();
    // A sum of no numbers is -0.
    let number = format!("{:.decimals$}", value + 0.0);
    let number = match decimals {
        0 => &number,
        _ => number.trim_end_matches('0').trim_end_matches('.'),
    };
    format!("{number}{}", units[index])
}

pub fn show_count(count: f64) -> String {
    rounded(count, 1000.0, &["", "k", "M", "G"])
}

pub fn show_bandwidth(bytes_per_second: f64) -> String {
    rounded(
        bytes_per_second,
        1000.0,
        &[" B/s", " kB/s", " MB/s", " GB/s"],
    )
}

pub fn show_size(bytes: f64) -> String {
    rounded(
        bytes,
        1024.0,
        &[" B", " KiB", " MiB", " GiB", " TiB", " PiB"],
    )
}

/// A part of 1.
pub fn show_percent(part: f64) -> String {
    format!("{:.0}%", part * 100.0)
}

pub fn show_time(microseconds: f64) -> String {
    rounded(microseconds, 1000.0, &[" us", " ms", " s"])
}

/// Without rounding, in the largest of `units` that divides it.
pub fn show_exactly(mut value: u64, step: u64, units: &[&str]) -> String {
    let mut index = 0;
    while value != 0 && value % step == 0 && index + 1 < units.len() {
        value /= step;
        index += 1;
    }
    format!("{value}{}", units[index])
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{prelude::*, test_runner::RngSeed};

    #[test]
    fn bandwidths_are_decimal_unless_they_say_otherwise() {
        for text in [
            "200MB/s",
            " 200 mb / S",
            "200M",
            "0.2GB/sec",
            "200_000_000",
            "2e8",
        ] {
            assert_eq!(bandwidth(text).unwrap(), 200_000_000, "{text}");
        }
        assert_eq!(bandwidth("2MiB/s").unwrap(), 2 << 20);
        assert_eq!(size("32KB").unwrap(), 32 << 10);
    }

    #[test]
    fn what_could_be_misread_is_refused() {
        for text in [
            "100Mbps",
            "100Mbit/s",
            "1,5MB/s",
            "-1",
            "",
            "inf",
            "1e30",
            "0.1",
            "5ms",
        ] {
            assert!(bandwidth(text).is_err(), "{text}");
        }
        assert!(time("2").is_err() && time("2m").is_err() && time("0.2us").is_err());
        assert!(Rate::parse("5000").is_err() && Rate::parse("5k").is_err());
    }

    #[test]
    fn figures_have_three_digits() {
        assert_eq!(show_time(999.6), "1 ms");
        assert_eq!(show_time(12_340.0), "12.3 ms");
        assert_eq!(show_bandwidth(100e6), "100 MB/s");
        assert_eq!(show_count(0.0), "0");
        assert_eq!(show_size(std::iter::empty::<f64>().sum()), "0 B");
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn exact_forms_read_back(value in 0u64..1 << 40, zeros in 0u32..4) {
            let value = value * 10u64.pow(zeros);
            let text = show_exactly(value, 1000, &["B/s", "kB/s", "MB/s"]);
            prop_assert_eq!(bandwidth(&text).unwrap(), value);
        }

        #[test]
        fn a_refusal_quotes_the_text(text in "\\PC{0,8}") {
            for error in [time(&text).err(), size(&text).err(), Rate::parse(&text).err()] {
                prop_assert!(error.is_none_or(|error| error.to_string().contains(&text)));
            }
        }
    }
}
