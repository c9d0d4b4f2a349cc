// SPDX-License-Identifier: GPL-2.0

//! The hash that identifiers are made of.

/// A hash that is the same in every build (128-bit FNV-1a), for identifiers.
pub fn fingerprint(bytes: &[u8]) -> u128 {
    const BASIS: u128 = 0x6c62272e_07bb0142_62b82175_6295c58d;
    const PRIME: u128 = (1 << 88) | 0x13b;
    let step = |hash: u128, &byte| (hash ^ u128::from(byte)).wrapping_mul(PRIME);
    bytes.iter().fold(BASIS, step)
}
