// SPDX-License-Identifier: GPL-2.0

//! Profile files, good and bad.

use ssd_model::profile::preset_names;
use ssd_model::{Drive, Profile, Request};

const CLEAN: &str = "base = \"femu\"\n[flash]\npage_size = 8192\nread = \"1500us\"\n\
    [ftl]\naged = false\nover_provisioning = 0.07\nplacement = \"round-robin\"\n";

fn parse(text: impl AsRef<[u8]>) -> Result<Profile, String> {
    Profile::from_toml("my.toml", text.as_ref()).map_err(|error| error.to_string())
}

#[test]
fn every_preset_reads_back_from_its_own_listing() {
    for name in preset_names() {
        let profile = Profile::preset(name).unwrap();
        assert_eq!(profile.controller.model, format!("ssd-emu {name}"));
        assert_eq!(parse(profile.to_toml()), Ok(profile));
    }
}

#[test]
fn a_file_changes_its_base() {
    let profile = parse(CLEAN).unwrap();
    assert_eq!(profile.flash.read_ns, 1_500_000);
    assert_eq!(profile.flash.program_ns, 200_000);
}

#[test]
fn files_as_people_save_and_type_them_read_alike() {
    let marked = format!("\u{feff}{CLEAN}");
    let sloppy = "Base = FEMU\n [ Flash ]\nPage Size=8 KB # big\nREAD = “1.5 MS”\n\
        [FTL]\naged\u{a0}= No\nover-provisioning = 7 %\nplacement = ' Round Robin '";
    for variant in [
        marked.clone().into_bytes(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        CLEAN.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        CLEAN.replace('\n', "\r\n").into_bytes(),
        CLEAN.replace('\n', "\r").into_bytes(),
        CLEAN.replace("us", " µs").into_bytes(),
        [b"# caf\xe9\n", CLEAN.as_bytes()].concat(),
        sloppy.into(),
    ] {
        assert_eq!(parse(variant), Ok(parse(CLEAN).unwrap()));
    }
}

#[test]
fn errors_name_the_file_line_and_cause() {
    for (text, expected) in [
        ("[flash]\n\nread = 40", "3: flash.read: '40' needs a unit"),
        ("[flash]\nread = 1,5ms", "2: flash.read: the comma"),
        (
            "[flash]\nchanels = 4",
            "2: flash.chanels: no such setting; did you mean 'flash.channels'?",
        ),
        (
            "[flash]\nchannels = 0",
            "2: flash.channels: 0 is not from 1",
        ),
        ("seed = 1\nSeed = 2", "2: seed: is set twice"),
        ("seed = 1\n[flash", "2: invalid table header"),
        ("\nbase = \"nope\"", "2: there is no preset 'nope'"),
        ("[ftl]\nkind = zoned", "2: ftl.kind: zones need"),
        (
            "[namespace]\nsize = 1000",
            "2: namespace.1.size: 1000 is not",
        ),
        (
            "[[namespace]]\n[[namespace]]\nid = 1",
            "3: namespace.1.id: is used twice",
        ),
        (
            "description = \"\\u001b[2J\"",
            "1: description: '\\u{1b}[2J' contains",
        ),
        ("", " the file has no settings"),
    ] {
        let error = parse(text).unwrap_err();
        assert!(error.starts_with(&format!("my.toml:{expected}")), "{error}");
    }
}

#[test]
fn set_adds_a_namespace_only_if_it_succeeds() {
    let mut profile = Profile::default();
    profile.set("namespace.7.size", "many").unwrap_err();
    assert_eq!(profile, Profile::default());
    profile.set("namespace.7.size", "2M").unwrap();
    profile.set("namespace.size", "1M").unwrap();
    let found: Vec<_> = profile.namespaces.iter().map(|n| (n.id, n.size)).collect();
    assert_eq!(found, [(1, 1 << 20), (7, 2 << 20)]);
}

#[test]
fn a_damaged_file_is_refused_or_gives_a_working_drive() {
    let listing = Profile::preset("consumer").unwrap().to_toml().into_bytes();
    let mut random = fastrand::Rng::with_seed(4);
    let mut accepted = 0;
    for _ in 0..1000 {
        let mut text = listing.clone();
        text[random.usize(..listing.len())] = b"0199 \n\"=#.-[\xff\x1b"[random.usize(..14)];
        match parse(&text) {
            Ok(profile) => {
                let mut drive = Drive::new(&profile).unwrap();
                assert!(drive.submit(5, Request::write(0, 1 << 16)) >= 5);
                accepted += 1;
            }
            Err(error) => assert!(!error.contains(char::is_control), "{error}"),
        }
    }
    assert!((1..1000).contains(&accepted));
}

#[test]
fn a_point_that_may_separate_thousands_is_never_taken_silently() {
    for (key, value) in [
        ("time_scale", "1.000"),
        ("controller.queue_entries", "1.024"),
        ("controller.io_queues", "1.000"),
        ("flash.page_size", "'4.096'"),
        ("flash.read", "2.000 us"),
    ] {
        let error = parse(format!("\n{key} = {value}")).unwrap_err();
        let start = format!("my.toml:2: {key}: the point in");
        assert!(error.starts_with(&start), "{error}");
    }
    let text = "time_scale = 1.125\nflash.read = 1.250ms";
    let (mut profile, warnings) =
        Profile::from_toml_with_warnings("my.toml", text.as_bytes()).unwrap();
    assert_eq!(
        (profile.time_scale, profile.flash.read_ns),
        (1.125, 1_250_000)
    );
    let lines: Vec<_> = warnings.iter().map(|warning| warning.line).collect();
    assert_eq!(lines, [Some(1), Some(2)]);
    profile.set("flash.read", "1.250ms").unwrap_err();
    let printed = Profile::from_toml_with_warnings("my.toml", profile.to_toml().as_bytes());
    assert_eq!(printed, Ok((profile, Vec::new())));
}

#[test]
fn text_that_looks_like_a_number_stays_as_typed() {
    let profile = parse("[controller]\nserial = 1E5\nfirmware = 1.10\nmodel = 0x10").unwrap();
    let found = profile.controller;
    assert_eq!(
        [found.serial, found.firmware, found.model],
        ["1E5", "1.10", "0x10"]
    );
}
