// SPDX-License-Identifier: GPL-2.0

//! Identify data and log pages: known structures read right, and hostile ones read safely.

mod common;

use nvme_spec::{
    command::{admin, nvm, Command},
    controller::{Identity, RangeLimits},
    log::{Effects, Event, Page, Smart},
    namespace::{active_ids, Description, Unusable},
    power, Text, MAX_TRANSFER, PAGE_SIZE,
};
use proptest::prelude::*;

fn page(fields: &[(usize, &[u8])]) -> Vec<u8> {
    let mut page = vec![0; 4096];
    for (at, bytes) in fields {
        page[*at..at + bytes.len()].copy_from_slice(bytes);
    }
    page
}

/// 1,000 blocks in the second of two formats, 4 KiB; then `changes`.
fn namespace(changes: &[(usize, &[u8])]) -> Vec<u8> {
    let size = 1000u64.to_le_bytes();
    let base: [(usize, &[u8]); 5] = [
        (0, &size),
        (8, &size),
        (25, &[1, 1]),
        (130, &[9]),
        (134, &[12]),
    ];
    page(&[&base, changes].concat())
}

#[test]
fn a_controller_reads_as_specified() {
    let identity = Identity::parse(&page(&[
        (4, b"S123    "),
        (24, b"Model X"),
        (77, &[5]),
        (257, &[1]),
        (516, &[32]),
        (520, &[0b0100]),
        (525, &[1]),
    ]));
    assert_eq!(
        format!("{}|{}", identity.serial, identity.model),
        "S123|Model X"
    );
    assert_eq!(
        (identity.max_transfer, identity.last_namespace),
        (128 << 10, 32)
    );
    assert!(identity.discard && identity.write_cache && identity.shadow_doorbells);
    assert!(!identity.write_zeroes && !identity.effects_log && !identity.autonomous_power);
}

#[test]
fn another_drive_or_a_lesser_one_does_not_continue() {
    let drive = |serial: &[u8], mdts, cache| {
        Identity::parse(&page(&[(4, serial), (77, &[mdts]), (525, &[cache])]))
    };
    let known = drive(b"A", 5, 0);
    assert!(drive(b"A", 6, 0).continues(&known));
    let renamed = page(&[(4, b"A"), (24, b"Rebranded"), (77, &[5])]);
    assert!(Identity::parse(&renamed).continues(&known));
    assert!(!drive(b"B", 5, 0).continues(&known));
    assert!(!drive(b"A", 4, 0).continues(&known));
    assert!(
        !drive(b"A", 5, 1).continues(&known),
        "its cache would never be flushed"
    );
}

#[test]
fn descriptors_are_used_only_while_the_drive_takes_them() {
    let drives = [0, 1, 2, 3].map(|support| Identity::parse(&page(&[(536, &[support])])));
    assert_eq!(
        drives.map(|drive| drive.descriptors),
        [false, true, true, false]
    );
    assert!(drives[1].continues(&drives[0]) && !drives[0].continues(&drives[1]));
}

#[test]
fn a_namespace_reads_as_specified() {
    let descriptors = [&[3, 16, 0, 0][..], &[7; 16], &[4, 1, 0, 0, 0]].concat();
    let found = Description::parse(&namespace(&[(120, &[5; 8])]), &descriptors).unwrap();
    assert_eq!(
        (found.blocks, found.block_shift, found.physical_blocks),
        (1000, 12, 1)
    );
    assert_eq!((found.names.uuid, found.names.eui64), ([7; 16], [5; 8]));
}

#[test]
fn the_write_unit_covers_the_atomic_and_the_preferred_size() {
    let unit = |features: u8, controller| {
        let data = namespace(&[(24, &[features]), (36, &[15, 0]), (64, &[47, 0])]);
        nvme_spec::namespace::write_unit(&data, controller)
    };
    assert_eq!(unit(0, 1), 1);
    assert_eq!(unit(0, 128), 128);
    assert_eq!(unit(0b10, 128), 16);
    assert_eq!(unit(0b1_0010, 128), 64);
    let controller = page(&[(528, &[0xff, 0xff])]);
    assert_eq!(nvme_spec::controller::atomic_blocks(&controller), 1 << 16);
}

#[test]
fn a_namespace_continues_unless_a_name_differs() {
    let with_uuid = |byte| {
        let descriptors = [&[3, 16, 0, 0][..], &[byte; 16]].concat();
        Description::parse(&namespace(&[]), &descriptors).unwrap()
    };
    let nameless = Description::parse(&namespace(&[]), &[]).unwrap();
    assert!(nameless.continues(&with_uuid(7)) && with_uuid(7).continues(&nameless));
    assert!(!with_uuid(8).continues(&with_uuid(7)));
}

#[test]
fn the_time_for_an_activation_is_in_tenths_of_a_second() {
    let data = page(&[(270, &1200u16.to_le_bytes())]);
    assert_eq!(nvme_spec::controller::activation_ms(&data), 120_000);
}

#[test]
fn the_format_index_has_six_bits() {
    let data = namespace(&[(25, &[20, 0b010_0001]), (128 + 4 * 17 + 2, &[13])]);
    assert_eq!(Description::parse(&data, &[]).unwrap().block_shift, 13);
}

#[test]
fn what_cannot_be_served_says_why() {
    let refusal = |changes, descriptors| Description::parse(&namespace(changes), descriptors).err();
    assert_eq!(refusal(&[(132, &[8])], &[]), Some(Unusable::Metadata));
    assert_eq!(refusal(&[], &[4, 1, 0, 0, 2]), Some(Unusable::CommandSet));
    assert_eq!(refusal(&[(26, &[2])], &[]), Some(Unusable::Format));
    assert_eq!(refusal(&[(134, &[8])], &[]), Some(Unusable::Format));
    assert_eq!(refusal(&[(0, &[0xff; 8])], &[]), Some(Unusable::Size));
    assert_eq!(refusal(&[(8, &[0; 8])], &[]), Some(Unusable::Inactive));
}

#[test]
fn the_namespace_list_ends_where_it_stops_rising() {
    let list: Vec<u8> = [3u32, 9, 70_000, 9, 80_000]
        .iter()
        .flat_map(|id| id.to_le_bytes())
        .collect();
    assert_eq!(active_ids(&list, 0).collect::<Vec<_>>(), [3, 9, 70_000]);
    assert_eq!(active_ids(&list, 3).count(), 0);
}

#[test]
fn only_a_read_only_drive_has_failed() {
    let failed: Vec<_> = (0..8)
        .filter(|bit| Smart::parse(&[1 << bit]).has_failed())
        .collect();
    assert_eq!(failed, [3]);
}

#[test]
fn events_name_the_log_that_clears_them() {
    assert_eq!(
        Event::parse(0x04_00_02).page(),
        Some(Page::CHANGED_NAMESPACES)
    );
    assert_eq!(Event::parse(0x02_01_01).page(), Some(Page::SMART));
    assert_eq!(Event::parse(0x01_03_00), Event::PersistentError);
}

#[test]
fn effects_are_known_without_a_log_but_grant_nothing() {
    let command = |opcode| Command {
        opcode,
        ..Command::default()
    };
    assert!(Effects::of_admin(&[], &command(admin::FORMAT)).is_exclusive());
    assert!(!Effects::of_io(&[], &command(nvm::READ)).is_plain_io());
    let log = page(&[(1024 + 4, &[0b011]), (1024 + 8, &[0b101])]);
    assert!(Effects::of_io(&log, &command(nvm::WRITE)).is_plain_io());
    assert!(!Effects::of_io(&log, &command(nvm::READ)).is_plain_io());
}

#[test]
fn power_states_lead_to_the_next_that_wakes_in_time() {
    // States 1 and 2 sleep, and wake in 1 and 50 ms.
    let data = page(&[
        (263, &[2]),
        (2080 + 3, &[2]),
        (2080 + 8, &1000u32.to_le_bytes()),
        (2112 + 3, &[2]),
        (2112 + 8, &50_000u32.to_le_bytes()),
    ]);
    let steps = |limit, avoid_deepest| {
        power::transitions(&data, limit, avoid_deepest).map(|table| {
            let entry = |at: usize| u32::from_le_bytes(table[at..at + 4].try_into().unwrap());
            [0, 8, 16].map(|at| ((entry(at) >> 3) & 31, entry(at) >> 8))
        })
    };
    assert_eq!(steps(100_000, false), Some([(1, 100), (2, 2500), (0, 0)]));
    assert_eq!(steps(100_000, true), Some([(1, 100), (0, 0), (0, 0)]));
    assert_eq!(steps(10_000, false), steps(100_000, true));
    assert_eq!(steps(999, false), None);
}

/// Noise, a page cut short, or a valid namespace with a few bytes changed near its fields.
fn hostile() -> impl Strategy<Value = Vec<u8>> {
    let byte = prop_oneof![Just(0), Just(0xff), 0..20u8, any::<u8>()];
    let noise = (any::<u64>(), 0..=4096usize).prop_map(|(seed, length)| {
        let step = |state: &u64| {
            Some(
                state
                    .wrapping_mul(6_364_136_223_846_793_005)
                    .wrapping_add(1),
            )
        };
        std::iter::successors(Some(seed), step)
            .map(|state| (state >> 56) as u8)
            .take(length)
            .collect()
    });
    let mutated = prop::collection::vec((prop_oneof![0..400usize, 2048..2200usize], byte), 0..40)
        .prop_map(|changes| {
            let mut data = namespace(&[]);
            changes.into_iter().for_each(|(at, value)| data[at] = value);
            data
        });
    prop_oneof![noise, mutated]
}

proptest! {
    #![proptest_config(common::seeded())]

    #[test]
    fn any_controller_has_usable_limits_and_printable_names(data in hostile()) {
        let identity = Identity::parse(&data);
        prop_assert!((2 * PAGE_SIZE..=MAX_TRANSFER).contains(&identity.max_transfer));
        let names = format!("{}{}{}", identity.model, identity.serial, identity.firmware);
        prop_assert!(names.bytes().all(|byte| (b' '..=b'~').contains(&byte)));
        let limits = RangeLimits::parse(&data);
        prop_assert!(limits.discard_blocks != Some(0) && limits.write_zeroes_bytes != Some(0));
    }

    #[test]
    fn any_namespace_is_refused_or_sound(
        data in hostile(),
        descriptors in prop::collection::vec(prop_oneof![0..5u8, Just(8), Just(16), any::<u8>()], 0..64),
    ) {
        if let Ok(found) = Description::parse(&data, &descriptors) {
            prop_assert!((9..=16).contains(&found.block_shift));
            prop_assert!((1..1 << 63).contains(&(u128::from(found.blocks) << found.block_shift)));
            prop_assert!(found.physical_blocks.is_power_of_two());
        }
    }

    #[test]
    fn any_namespace_list_rises(data in hostile(), after in 0..1000u32) {
        let ids: Vec<_> = std::iter::once(after).chain(active_ids(&data, after)).collect();
        prop_assert!(ids.windows(2).all(|pair| pair[0] < pair[1] && pair[1] != u32::MAX));
    }

    #[test]
    fn any_power_table_leads_only_deeper(data in hostile(), limit: u32, avoid_deepest: bool) {
        let table = power::transitions(&data, limit, avoid_deepest).unwrap_or([0; 256]);
        for (state, entry) in table.chunks(8).enumerate().filter(|(_, entry)| entry != &[0; 8]) {
            prop_assert!(usize::from(entry[0] >> 3) > state);
            prop_assert_eq!(&entry[4..], [0; 4]);
        }
    }

    #[test]
    fn any_log_is_read_where_it_is_and_as_zero_beyond(data in hostile(), opcode: u8) {
        let mut whole = data.clone();
        whole.resize(4096, 0);
        prop_assert_eq!(Smart::parse(&data).warnings, whole[0]);
        let effects = Effects::of_io(&data, &Command { opcode, ..Command::default() });
        prop_assert!(!effects.is_plain_io() || whole[1024 + 4 * usize::from(opcode)] & 1 == 1);
    }
}

#[test]
fn control_characters_stay_out_of_names() {
    assert_eq!(Text(*b"a\x1b[2J\n\xff \0").to_string(), "a?[2J??");
}

#[test]
fn a_wrong_log_neither_hides_a_write_nor_freezes_for_a_read() {
    let command = |opcode| Command {
        opcode,
        ..Command::default()
    };
    let merely_supported = [1, 0, 0, 0].repeat(1024);
    for opcode in [nvm::WRITE, nvm::WRITE_UNCORRECTABLE, nvm::WRITE_ZEROES] {
        assert!(Effects::of_io(&merely_supported, &command(opcode)).changes_blocks());
    }
    for opcode in [admin::IDENTIFY, admin::SECURITY_RECEIVE] {
        assert!(!Effects::of_admin(&[0xff; 4096], &command(opcode)).is_exclusive());
    }
}
