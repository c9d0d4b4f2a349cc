// SPDX-License-Identifier: GPL-2.0

//! Autonomous power state transitions.

use super::bytes::{bit_at, u32_at, u8_at};

const STATES: usize = 32;

/// A drive stays awake for at least this long, so that a busy one never sleeps.
const LEAST_IDLE_MS: u64 = 100;

/// It also idles this many times as long as sleeping and waking take, which bounds the time lost
/// to transitions at 2%.
const IDLE_PER_TRANSITION: u64 = 50;

const MOST_IDLE_MS: u64 = (1 << 24) - 1;

/// The transition table for the drive that the Identify Controller structure `data` describes.
///
/// Each state leads to the next deeper non-operational one that wakes within `max_exit_us`.
/// Returns `None` if there is no such state.
pub fn transitions(data: &[u8], max_exit_us: u32, avoid_deepest: bool) -> Option<[u8; 8 * STATES]> {
    let deepest = usize::from(u8_at(data, 263));
    if deepest >= STATES || max_exit_us == 0 {
        return None;
    }

    let mut table = [0; 8 * STATES];
    let mut next: u64 = 0;
    for (state, entry) in table
        .chunks_exact_mut(8)
        .enumerate()
        .take(deepest + 1)
        .rev()
    {
        entry.copy_from_slice(&next.to_le_bytes());

        let descriptor = 2048 + 32 * state;
        let (enter_us, exit_us) = (u32_at(data, descriptor + 4), u32_at(data, descriptor + 8));
        let sleeps = bit_at(data, descriptor, 25);
        if sleeps && exit_us <= max_exit_us && !(avoid_deepest && state == deepest) {
            let idle_ms = (u64::from(enter_us) + u64::from(exit_us)) * IDLE_PER_TRANSITION / 1000;
            next = (idle_ms.clamp(LEAST_IDLE_MS, MOST_IDLE_MS) << 8) | ((state as u64) << 3);
        }
    }
    table.iter().any(|&byte| byte != 0).then_some(table)
}
