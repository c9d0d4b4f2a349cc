// SPDX-License-Identifier: GPL-2.0

//! PRP entries, checked by following them as a controller does.

mod common;

use nvme_spec::{
    command::{Command, DataPointer, Form},
    prp::{list_bytes, Entries, Gap},
    MAX_TRANSFER,
};
use proptest::prelude::*;

const PAGE: u64 = 4096;
const LIST: u64 = 0x7000_0000_0000;

/// The stretches of memory that a controller transfers for the command.
fn follow(segments: &[(u64, u32)], offset: u32, bytes: u32) -> Result<Vec<(u64, u64)>, Gap> {
    let (first, entries) = Entries::new(segments.iter().copied(), offset, bytes)?;
    let mut list = vec![None; list_bytes(entries.remaining()) / 8];
    entries.fill_list(LIST, |index, entry| {
        list[index] = Some(entry);
        Ok(())
    })?;
    assert!(
        list.iter().all(Option::is_some),
        "the list is longer than it need be"
    );

    let mut stretches = vec![(first, (PAGE - first % PAGE).min(bytes.into()))];
    let mut left = u64::from(bytes) - stretches[0].1;
    let mut at = LIST;
    while left != 0 {
        let entry = list[(at - LIST) as usize / 8].unwrap();
        assert_eq!(entry % PAGE, 0);
        at += 8;
        if at % PAGE == 0 && left > PAGE {
            at = entry;
        } else {
            stretches.push((entry, left.min(PAGE)));
            left -= left.min(PAGE);
        }
    }
    Ok(stretches)
}

/// The address of each dword.
fn dwords(stretches: impl IntoIterator<Item = (u64, u64)>) -> impl Iterator<Item = u64> {
    stretches
        .into_iter()
        .flat_map(|(start, length)| (start..start + length).step_by(4))
}

fn assert_covers(segments: &[(u64, u32)], offset: u32, bytes: u32) {
    let all = dwords(
        segments
            .iter()
            .map(|&(start, length)| (start, length.into())),
    );
    let wanted = all.skip(offset as usize / 4).take(bytes as usize / 4);
    assert!(
        dwords(follow(segments, offset, bytes).unwrap()).eq(wanted),
        "{offset}+{bytes}"
    );
}

#[test]
fn lists_chain_exactly_where_a_page_is_too_short() {
    for start in [0x10_0000, 0x10_0ffc] {
        for pages in [511, 512, 513, 514, 515, 1023, MAX_TRANSFER / 4096] {
            assert_covers(&[(start, MAX_TRANSFER)], 0, pages * 4096);
        }
    }
}

#[test]
fn segments_that_adjoin_inside_a_page_are_one() {
    assert_covers(&[(0x1000, 512), (0x1200, 4096), (0x2200, 3584)], 0, 8192);
}

#[test]
fn gaps_and_short_data_are_refused() {
    assert_eq!(follow(&[(0x1000, 512), (0x5000, 512)], 0, 1024), Err(Gap));
    assert_eq!(follow(&[(0x1000, 4096), (0x5200, 512)], 0, 4608), Err(Gap));
    assert_eq!(follow(&[(0x1000, 4096)], 0, 8192), Err(Gap));
    assert_eq!(follow(&[(0x1000, 4096)], 4096, 512), Err(Gap));
}

#[test]
fn a_descriptor_is_a_data_block_of_an_address_and_a_length() {
    let data = DataPointer::contiguous(0x1234_5200, 65536, true).unwrap();
    let [first, _, _, address, length, ..] = Command::transfer(2, 1, 0, 128, false)
        .with_data(data)
        .encode(7);
    assert_eq!(
        [first, address, length],
        [0x1_0007_4002, 0x1234_5200, 65536]
    );
}

proptest! {
    #![proptest_config(common::seeded())]

    #[test]
    fn contiguous_data_gets_the_entries_of_the_general_way(dword in 0..4096u64, blocks in 1..24u32) {
        let (address, bytes) = (PAGE + 4 * dword, 512 * blocks);
        let (first, mut rest) = Entries::new([(address, bytes)].into_iter(), 0, bytes).unwrap();
        let entries = match rest.remaining() {
            0 => Some(DataPointer::pages(first, 0)),
            1 => Some(DataPointer::pages(first, rest.next_page().unwrap())),
            _ => None,
        };
        prop_assert_eq!(DataPointer::contiguous(address, bytes, false), entries);
        let form = DataPointer::contiguous(address, bytes, true).unwrap().form;
        prop_assert_eq!(form == Form::Descriptor, entries.is_none());
    }

    #[test]
    fn any_slice_of_scattered_data_is_covered(
        pieces in prop::collection::vec((1..1u64 << 30, 1..4u32), 1..8),
        head in 0..1024u32,
        (from, length) in (any::<prop::sample::Index>(), any::<prop::sample::Index>()),
    ) {
        let mut segments: Vec<_> = pieces.iter().map(|&(page, pages)| (page * PAGE, pages * 4096)).collect();
        segments[0] = (segments[0].0 + u64::from(4 * head), segments[0].1 - 4 * head);
        let total = segments.iter().map(|&(_, length)| length as usize / 4).sum();
        let from = from.index(total);
        assert_covers(&segments, 4 * from as u32, 4 * (1 + length.index(total - from)) as u32);
    }
}
