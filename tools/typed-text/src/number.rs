// SPDX-License-Identifier: GPL-2.0

//! Numbers that mean one thing in some countries and another elsewhere.

use std::fmt;

/// A number such as `1.500`, whose point may begin a fraction or separate thousands.
///
/// It shows as a sentence that gives both ways to put it right.
#[derive(Clone, Copy, Debug)]
pub struct Ambiguous<'a> {
    text: &'a str,
    whole: &'a str,
    fraction: &'a str,
    unit: &'a str,
}

fn split_digits(text: &str) -> (&str, &str) {
    text.split_at(text.bytes().take_while(u8::is_ascii_digit).count())
}

impl<'a> Ambiguous<'a> {
    /// Looks at a number with or without a unit. `0.125`, `1.25` and `1000.125` are plain.
    pub fn find(text: &'a str) -> Option<Self> {
        let text = text.trim();
        let (whole, rest) = split_digits(text.strip_prefix('+').unwrap_or(text));
        let (fraction, unit) = split_digits(rest.strip_prefix('.')?);
        let is_grouped =
            (1..=3).contains(&whole.len()) && !whole.starts_with('0') && fraction.len() == 3;
        // An exponent or a second point settles it.
        let goes_on = unit.contains(|c: char| c.is_ascii_digit());
        (is_grouped && !goes_on).then_some(Self {
            text,
            whole,
            fraction,
            unit,
        })
    }

    /// What follows the digits.
    pub fn unit(&self) -> &'a str {
        self.unit.trim()
    }

    /// Whether there is a fraction to speak of, as there is not in `1.000`.
    pub fn has_fraction(&self) -> bool {
        self.fraction != "000"
    }

    /// The text for the reading as a fraction, in a spelling that leaves no doubt.
    pub fn as_decimal(&self) -> String {
        let Self { whole, unit, .. } = self;
        match self.fraction.trim_end_matches('0') {
            "" => format!("{whole}{unit}"),
            digits if digits.len() == 3 => format!("{whole}.{digits}0{unit}"),
            digits => format!("{whole}.{digits}{unit}"),
        }
    }

    /// What to say on taking it as a fraction.
    pub fn warning(&self) -> String {
        format!("{self}; it is read as the first")
    }
}

impl fmt::Display for Ambiguous<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            out,
            "the point in '{}' is ambiguous: write {} or {}{}{}",
            self.text,
            self.as_decimal(),
            self.whole,
            self.fraction,
            self.unit
        )
    }
}

/// Refuses a number, with or without a unit, whose comma or point could be misread.
pub fn check_separators(text: &str) -> Result<(), String> {
    if text.contains(',') {
        return Err(format!(
            "the comma in '{text}' is ambiguous: write it without one, as in 1.5 or 1500"
        ));
    }
    if text.matches('.').count() > 1 {
        return Err(format!(
            "'{text}' has more than one point: write thousands without any, as in 1500000"
        ));
    }
    Ambiguous::find(text).map_or(Ok(()), |number| Err(number.to_string()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_fixes_are_named_and_are_themselves_plain() {
        for (text, decimal, thousands) in [
            ("1.000", "1", "1000"),
            ("+12.500", "12.5", "12500"),
            ("999.125 MB/s", "999.1250 MB/s", "999125 MB/s"),
            ("4.096k", "4.0960k", "4096k"),
        ] {
            let fixes = format!("'{text}' is ambiguous: write {decimal} or {thousands}");
            assert!(check_separators(text).unwrap_err().ends_with(&fixes));
            assert_eq!(check_separators(decimal), Ok(()));
            assert_eq!(check_separators(thousands), Ok(()));
        }
    }

    #[test]
    fn a_point_that_cannot_separate_thousands_is_plain() {
        for text in ["0.125", ".125", "1.0", "1.25ms", "1000.000", "1.000e3"] {
            assert_eq!(check_separators(text), Ok(()), "{text}");
        }
    }
}
