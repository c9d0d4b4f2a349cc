// SPDX-License-Identifier: GPL-2.0

//! The quirk table and the module parameter that changes it.

use nvme_spec::{
    controller::Identity,
    quirks::{Malformed, Quirks, Subject},
};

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

#[test]
fn an_address_names_one_drive() {
    let at = |address, text| {
        let subject = Subject {
            address,
            ..Subject::default()
        };
        Quirks::of_subject(&subject, text)
    };
    for text in ["0000:0a:00.0:no_apst", "0A:00.0 : no_apst"] {
        assert_eq!(at("0000:0a:00.0", text), Ok(Quirks::NO_APST));
        assert_eq!(at("0000:0a:00.1", text), Ok(Quirks::default()));
        assert_eq!(at("10000:0a:00.0", text), Ok(Quirks::default()));
    }
    assert_eq!(at("0000:0a:00.0", "00.0:no_apst"), Err(Malformed("00.0")));
}

#[test]
fn some_quirks_go_by_the_whole_model_name() {
    let names = |vendor: u16, model: &str, overrides| {
        let mut data = vec![0; 4096];
        data[..2].copy_from_slice(&vendor.to_le_bytes());
        data[24..64].copy_from_slice(format!("{model:40}").as_bytes());
        let identity = Identity::parse(&data);
        let subject = Subject {
            identity: Some(&identity),
            ..Subject::default()
        };
        let quirks = Quirks::of_subject(&subject, overrides).unwrap();
        quirks.names().collect::<Vec<_>>()
    };
    assert_eq!(names(0x1e0f, "KCD6XVUL6T40", ""), ["no_apst"]);
    assert_eq!(names(0x1179, "THNSF5256GPUK TOSHIBA", ""), ["no_apst"]);
    assert_eq!(
        names(0x144d, "Samsung Portable SSD X5", ""),
        ["delay_before_chk_rdy", "no_deepest_ps"]
    );
    assert!(names(0x1e0f, "KCD6XVUL6T400", "").is_empty());
    assert!(names(0x1e0e, "KCD6XVUL6T40", "").is_empty());
    assert!(names(0x1e0f, "KCD6XVUL6T40", "0:0:^no_apst").is_empty());
}
