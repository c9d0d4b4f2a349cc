// SPDX-License-Identifier: GPL-2.0

//! The sum of `weight * min(level, limit)` over many terms, for any level in logarithmic time.
//!
//! That is what tenants take together when each may have the same, and some want less.

/// Where one term stops growing.
struct Corner {
    limit: f64,
    /// The sum at that level.
    sum: f64,
    /// How fast it grows just below.
    slope: f64,
}

/// By ascending limit.
pub struct Ramp(Vec<Corner>);

impl Ramp {
    /// From the limit and the weight of each term. A negative one takes back the start of another.
    pub fn new(mut terms: Vec<(f64, f64)>) -> Self {
        // Numbers that are not negative sort as their bits do.
        terms.sort_unstable_by_key(|(limit, _)| limit.to_bits());
        Self::from_sorted(terms)
    }

    /// That one, and one of the same limits with a weight of 1 or -1 each.
    pub fn with_signs(mut terms: Vec<(f64, f64)>) -> (Self, Self) {
        terms.sort_unstable_by_key(|(limit, _)| limit.to_bits());
        let signs = terms
            .iter()
            .map(|(limit, weight)| (*limit, weight.signum()));
        let signs = Self::from_sorted(signs.collect());
        (Self::from_sorted(terms), signs)
    }

    fn from_sorted(mut terms: Vec<(f64, f64)>) -> Self {
        let mut slope = 0.0;
        for (_, weight) in terms.iter_mut().rev() {
            slope += *weight;
            *weight = slope;
        }
        Self::from_slopes(terms.into_iter())
    }

    fn from_slopes(slopes: impl Iterator<Item = (f64, f64)>) -> Self {
        let (mut level, mut sum) = (0.0, 0.0);
        let corner = |(limit, slope): (f64, f64)| {
            sum += (limit - level) * slope;
            level = limit;
            Corner { limit, sum, slope }
        };
        Self(slopes.map(corner).collect())
    }

    /// The level and the sum from which the stretch up to corner `index` rises.
    fn start_of(&self, index: usize) -> (f64, f64) {
        match index {
            0 => (0.0, 0.0),
            _ => (self.0[index - 1].limit, self.0[index - 1].sum),
        }
    }

    /// The sum at `level`.
    pub fn at(&self, level: f64) -> f64 {
        let index = self.0.partition_point(|corner| corner.limit <= level);
        let (from, sum) = self.start_of(index);
        let next = self.0.get(index);
        next.map_or(sum, |next| sum + (level - from) * next.slope)
    }

    /// The highest level at which the sum is at most `sum`. It is infinite if all have enough.
    pub fn level_for(&self, sum: f64) -> f64 {
        let index = self.0.partition_point(|corner| corner.sum <= sum);
        let (level, from) = self.start_of(index);
        let next = self.0.get(index);
        next.map_or(f64::INFINITY, |next| level + (sum - from) / next.slope)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_adding_up_the_terms() {
        let terms = [(8.0, 0.5), (1.0, 2.0), (4.0, 1.0), (4.0, 3.0)];
        let (ramp, signs) = Ramp::with_signs(terms.to_vec());
        for level in [0.0, 0.5, 1.0, 3.0, 4.0, 7.5, 8.0, f64::INFINITY] {
            let parts = terms.map(|(limit, weight)| (level.min(limit), weight));
            let sum: f64 = parts.iter().map(|(part, weight)| part * weight).sum();
            assert_eq!(ramp.at(level), sum);
            let highest = if level < 8.0 { level } else { f64::INFINITY };
            assert_eq!(ramp.level_for(sum), highest);
            let count: f64 = parts.iter().map(|(part, _)| part).sum();
            assert_eq!(signs.at(level), count);
        }
    }
}
