// SPDX-License-Identifier: GPL-2.0

//! For the benchmark: requests timed in a second, random 4 KiB at depth 128, 30% writes.
//!
//! The arguments name presets.

use ssd_model::{Drive, Op, Profile, ProfileError, Request};
use std::time::Instant;

const REQUESTS: usize = 3_000_000;

fn main() -> Result<(), ProfileError> {
    for name in std::env::args().skip(1) {
        let mut drive = Drive::new(&Profile::preset(&name)?)?;
        let mut random = fastrand::Rng::with_seed(1);
        let mut completions = [0; 128];
        let start = Instant::now();
        for index in 0..REQUESTS {
            let op = match random.u8(..10) {
                0..3 => Op::Write,
                _ => Op::Read,
            };
            let request = Request::new(op, random.u64(..drive.capacity()) & !4095, 4096);
            let slot = &mut completions[index % 128];
            *slot = drive.submit(*slot, request);
        }
        let rate = REQUESTS as f64 / start.elapsed().as_secs_f64();
        println!(r#"{{"profile":"{name}","rate":{rate:.0}}}"#);
    }
    Ok(())
}
