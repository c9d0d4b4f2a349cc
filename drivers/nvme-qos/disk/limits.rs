// SPDX-License-Identifier: GPL-2.0

//! What the block layer may ask of a namespace.

use crate::{
    abstractions::block::{Limits, SECTOR_SHIFT},
    io::namespace::{bytes_of, physical_block_size},
    nvme::{
        info::Info,
        spec::{namespace::Description, quirks::Quirks, PAGE_SIZE},
    },
};

/// Data must start on a dword.
const MEMORY_ALIGNMENT: u32 = 4;

/// The most blocks that Write Zeroes can name.
const MOST_ZEROED_BLOCKS: u32 = 1 << 16;

/// The largest discard, so that its length stays a small part of a request's 32 bits.
const MOST_DISCARDED_BYTES: u32 = 1 << 31;

pub(super) fn limits(info: &Info, quirks: Quirks, description: &Description) -> Limits {
    let bytes = |blocks| bytes_of(blocks, description);
    let whole_blocks = |size: u32| size & !bytes(1).wrapping_sub(1);
    let if_supported = |supported: bool, size| if supported { whole_blocks(size) } else { 0 };

    let chunk = match quirks.has(Quirks::STRIPE_SIZE) {
        true => info.identity.stripe,
        false => bytes(description.boundary_blocks),
    };
    let discard = info.range_limits.discard_blocks.map_or(u32::MAX, bytes);
    // Where the drive states no limit for zeroing, the one for transfers is the safe guess.
    let zeroes = info
        .range_limits
        .write_zeroes_bytes
        .unwrap_or(info.identity.max_transfer);
    Limits {
        sectors: description
            .blocks
            .wrapping_shl(description.block_shift.into())
            >> SECTOR_SHIFT,
        read_only: description.read_only,
        block_size: bytes(1),
        physical_block_size: physical_block_size(description),
        optimal_io: whole_blocks(bytes(description.optimal_blocks)),
        max_transfer: info.max_transfer,
        chunk: if_supported(chunk.is_power_of_two() && chunk >= PAGE_SIZE, chunk),
        segment_boundary: PAGE_SIZE,
        memory_alignment: MEMORY_ALIGNMENT,
        max_discard: if_supported(info.identity.discard, discard.min(MOST_DISCARDED_BYTES)),
        max_write_zeroes: if_supported(
            info.identity.write_zeroes && !quirks.has(Quirks::NO_WRITE_ZEROES),
            zeroes.min(bytes(MOST_ZEROED_BLOCKS)),
        ),
        write_cache: info.identity.write_cache,
    }
}
