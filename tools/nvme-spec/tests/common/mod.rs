// SPDX-License-Identifier: GPL-2.0

use proptest::test_runner::{Config, RngSeed};

/// The same cases every time, unless `FUZZ_SEED` asks for others. `PROPTEST_CASES` sets how many.
pub fn seeded() -> Config {
    let seed = std::env::var("FUZZ_SEED").map_or(1, |seed| seed.parse().expect("a number"));
    let config = Config::default();
    Config {
        cases: config.cases.max(2000),
        rng_seed: RngSeed::Fixed(seed),
        failure_persistence: None,
        ..config
    }
}
