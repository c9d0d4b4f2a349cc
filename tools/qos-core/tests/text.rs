// SPDX-License-Identifier: GPL-2.0

//! The sysfs text of the settings.

use proptest::{prelude::*, test_runner::RngSeed};
use qos_core::{parse_cgroup_rules, Class, Invalid, Knob, Settings};

/// Each knob, its default, a value with how that shows, and a value just out of range.
const KNOBS: [(Knob, &str, &str, &str, &str); 11] = [
    (
        Knob::Policy,
        "drr wrr [time] none",
        "drr",
        "[drr] wrr time none",
        "[drr]",
    ),
    (Knob::Weight(Class::Medium), "16", "256", "256", "257"),
    (
        Knob::LatencyTarget(Class::High),
        "0",
        "14000",
        "14000",
        "4294967296",
    ),
    (
        Knob::MaxBps(Class::Low),
        "0",
        "5000000000",
        "5000000000",
        "18446744073709551616",
    ),
    (Knob::MaxIops(Class::Urgent), "0", "1", "1", "1k"),
    (Knob::UrgentLevels, "0", "8", "8", "9"),
    (Knob::Window, "auto", "64", "64", "0"),
    (Knob::WriteCost, "auto", "400", "400", "0"),
    (
        Knob::Enforcement,
        "[software] hardware",
        "hardware",
        "software [hardware]",
        "hard",
    ),
    (
        Knob::Completion,
        "[irq] poll",
        "poll",
        "irq [poll]",
        "irq poll",
    ),
    (Knob::Pollers, "auto", "2", "2", "0"),
];

fn show(settings: &Settings, knob: Knob) -> String {
    let mut text = String::new();
    settings.show(knob, &mut text).unwrap();
    text.strip_suffix('\n').expect("a newline").into()
}

#[test]
fn defaults_are_as_documented() {
    let settings = Settings::default();
    for (knob, default, ..) in KNOBS {
        assert_eq!(show(&settings, knob), default);
    }
    assert_eq!(
        [Class::High, Class::Low].map(|class| settings.weight(class)),
        [32, 8]
    );
}

#[test]
fn a_value_reads_back_however_it_was_typed_and_changes_no_other() {
    for (knob, _, value, shown, _) in KNOBS {
        for text in [
            value.into(),
            format!("\u{feff} {}\t\r\n", value.to_uppercase()),
        ] {
            let mut settings = Settings::default();
            settings.store(knob, &text).unwrap();
            for (other, default, ..) in KNOBS {
                assert_eq!(
                    show(&settings, other),
                    if other == knob { shown } else { default }
                );
            }
        }
    }
}

#[test]
fn auto_can_be_chosen_again() {
    let mut settings = Settings::default();
    settings.store(Knob::Window, "64").unwrap();
    settings.store(Knob::Window, "Auto\n").unwrap();
    assert_eq!(settings, Settings::default());
}

#[test]
fn a_bad_value_changes_nothing() {
    let mut settings = Settings::default();
    for (knob, .., out_of_range) in KNOBS {
        for text in [out_of_range, "", "\n", "-1", "1.5", "1 2", "0x10", "é"] {
            assert_eq!(
                settings.store(knob, text),
                Err(Invalid),
                "{knob:?} {text:?}"
            );
        }
    }
    assert_eq!(settings.store(Knob::Weight(Class::Low), "0"), Err(Invalid));
    assert_eq!(settings, Settings::default());
}

#[test]
fn cgroup_rules_parse() {
    let rules: Result<Vec<_>, _> = parse_cgroup_rules("12 low\r\n\n  34\tHIGH \n56 none").collect();
    assert_eq!(
        rules.unwrap(),
        [(12, Some(Class::Low)), (34, Some(Class::High)), (56, None)]
    );
    for line in [
        "12",
        "low",
        "low 12",
        "0 low",
        "-1 low",
        "12 lowest",
        "12 low 3",
    ] {
        assert_eq!(
            parse_cgroup_rules(line).collect::<Vec<_>>(),
            [Err(Invalid)],
            "{line}"
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn whatever_is_accepted_shows_as_the_same_number(index in 1..8usize, text in "[ +-]?[0-9]{0,21}\\PC?\n?") {
        let (knob, mut settings) = (KNOBS[index].0, Settings::default());
        match settings.store(knob, &text) {
            Ok(()) => prop_assert_eq!(show(&settings, knob).parse::<u64>(), text.trim().parse()),
            Err(Invalid) => prop_assert_eq!(settings, Settings::default()),
        }
    }
}
