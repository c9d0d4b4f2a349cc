// SPDX-License-Identifier: GPL-2.0

//! The quirk table and the module parameter that changes it.

use nvme_spec::quirks::{Malformed, Quirks};

#[test]
fn a_known_drive_has_all_of_its_quirks_and_no_other() {
    let quirks = Quirks::of(0x144d, 0xa822, "").unwrap();
    assert!(quirks.has(Quirks::DELAY_BEFORE_READY) && quirks.has(Quirks::NO_WRITE_ZEROES));
    assert!(!quirks.has(Quirks::BOGUS_NAMES));
    assert_eq!(Quirks::of(0x1234, 0x5678, ""), Ok(Quirks::default()));
}

#[test]
fn the_parameter_adds_and_removes_for_its_device_alone() {
    let text = "1234:5678:no_apst-1b36:0010:^bogus_nid,single_vector";
    assert_eq!(Quirks::of(0x1234, 0x5678, text), Ok(Quirks::NO_APST));
    assert_eq!(Quirks::of(0x1b36, 0x0010, text), Ok(Quirks::SINGLE_VECTOR));
    assert_eq!(Quirks::of(0x1234, 0x5679, text), Ok(Quirks::default()));
}

#[test]
fn spaces_case_and_prefixes_do_not_matter() {
    assert_eq!(
        Quirks::of(0x1b3f, 0x10, " 0X1B3F : 0x10 : No_APST \r\n"),
        Ok(Quirks::NO_APST)
    );
}

#[test]
fn a_mistake_is_named_even_for_another_device() {
    assert_eq!(Quirks::of(1, 1, "2:2:no_apts"), Err(Malformed("no_apts")));
    assert_eq!(Quirks::of(1, 1, "12345:2:no_apst"), Err(Malformed("12345")));
    assert_eq!(Quirks::of(1, 1, "2:no_apst"), Err(Malformed("2:no_apst")));
}
