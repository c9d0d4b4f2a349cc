// SPDX-License-Identifier: GPL-2.0

//! `check`, `apply`, `export` and what udev does with the configuration.

use crate::machine::Machine;

const FILE: &str = "etc/nvme-qos.toml";

const CLEAN: &str = r#"policy = "wrr"
[high]
latency_target = "2ms"  # the database
[low]
weight = 4

[[drive]]
serial = "1E5"
low.weight = 2
[drive.medium]
max_bandwidth = "200MB/s"

[[drive]]
model = "Model X"
low.weight = 3
"#;

#[test]
fn a_serial_number_comes_before_a_model_and_that_before_the_top() {
    let machine = Machine::new();
    machine.write(FILE, CLEAN);
    machine.ok("set nvmeq0 medium.max_iops=7");
    assert!(machine.ok("check").contains("nvmeq1: low.weight: 8 -> 2"));
    assert_eq!(machine.read("nvmeq1/qos/low/weight"), "8");

    machine.ok("apply");
    let files = [
        "policy",
        "high/latency_target_us",
        "low/weight",
        "medium/max_bps",
        "medium/max_iops",
    ];
    let values = |drive| files.map(|file| machine.read(&format!("{drive}/qos/{file}")));
    assert_eq!(values("nvmeq0"), ["wrr", "2000", "3", "0", "0"]);
    assert_eq!(values("nvmeq1"), ["wrr", "2000", "2", "200000000", "0"]);
    assert_eq!(machine.ok("apply"), "Nothing to change.\n");
}

#[test]
fn it_reads_the_same_however_it_was_saved() {
    let machine = Machine::new();
    machine.write(FILE, CLEAN);
    let clean = machine.ok("check");
    let utf16 = format!("\u{feff}{CLEAN}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let texts = [
        format!("\u{feff}{}", CLEAN.replace('\n', "\r\n")),
        CLEAN.to_uppercase(),
        format!("```toml\n{CLEAN}```\n"),
        CLEAN.replacen("[[drive]]", "[[ Drive ]]", 1),
        CLEAN
            .replace('"', "")
            .replace("2ms", "2 ms")
            .replace("latency_target", "\tLatency Target"),
        CLEAN.replace(' ', "\u{a0}").replace("\"wrr\"", "“wrr”"),
    ];
    for bytes in texts.map(String::into_bytes).into_iter().chain([utf16]) {
        machine.write(FILE, &bytes);
        assert_eq!(
            machine.ok("check"),
            clean,
            "{}",
            String::from_utf8_lossy(&bytes)
        );
    }
}

#[test]
fn a_mistake_gets_its_line_and_cause_and_changes_nothing() {
    let machine = Machine::new();
    for (text, cause) in [
        (
            "[low]\nweight = 0",
            ":3: low.weight: '0' is not allowed; it takes 1 to 256",
        ),
        (
            "[low]\nweight = 0\n\nmax_iop = 5",
            ":5: there is no setting 'low.max_iop'; did you mean low.max_iops?",
        ),
        ("[hihg]\nweight = 3", ":2: 'hihg' is not a class"),
        (
            "[low]\nweight = 3\nWeight = 4",
            ":4: low.weight is set twice",
        ),
        (
            "[low]\nwindow = \"auto\"",
            ":3: window cannot be under [low]",
        ),
        ("[low\nweight = 3", ":2: invalid table header"),
        (
            "[low]\nmax_bandwidth = 1,5MB/s",
            ":3: low.max_bandwidth: the comma",
        ),
        ("serial = \"FIRST\"", ":2: serial names a drive"),
        ("[[drive]]\nlow.weight = 3", ":2: [[drive]] needs a serial"),
        (
            "[[drive]]\nserial = \"FIRST\"\n[low]\nweight = 3",
            ":4: [low] is for every drive",
        ),
        ("[[low]]\nweight = 3", ":2: only [[drive]] has two brackets"),
    ] {
        machine.write(FILE, format!("policy = \"wrr\"\r\n{text}\n"));
        machine.refuses("check", &format!("nvme-qos.toml{cause}"));
        machine.refuses("apply", cause);
    }
    assert!(machine.read("nvmeq0/qos/policy").contains("[time]"));
}

#[test]
fn a_section_for_no_drive_is_pointed_out() {
    let machine = Machine::new();
    machine.write(FILE, "\n[[drive]]\nserial = \"FRIST\"\n");
    let (status, _, errors) = machine.run("check");
    assert!(
        status == 0 && errors.contains("toml:2: no drive under nvme_qos matches"),
        "{errors}"
    );
}

#[test]
fn an_empty_file_is_pointed_out() {
    let machine = Machine::new();
    machine.write(FILE, "");
    let (status, _, errors) = machine.run("apply");
    assert!(status == 0 && errors.contains("is empty"), "{errors}");
}

#[test]
fn what_export_prints_brings_the_settings_back() {
    let machine = Machine::new();
    machine.write("nvmeq0/serial", "a\"#=\\b\n");
    machine.ok("set nvmeq0 window=1MiB write_cost=350% low.max_bandwidth=3MiB/s urgent.latency_target=1234us pollers=2");
    let before = machine.json("status");
    machine.write(FILE, machine.ok("export"));
    machine.write(
        "empty.toml",
        include_str!("../../../packaging/nvme-qos/nvme-qos.toml"),
    );
    machine.ok("apply empty.toml");
    assert_eq!(machine.read("nvmeq0/qos/window_kb"), "auto");
    machine.ok("udev 0000:01:00.0");
    assert_eq!(machine.json("status"), before);
}

#[test]
fn a_point_that_may_separate_thousands_is_refused_with_both_fixes() {
    let machine = Machine::new();
    for (key, value, fixes) in [
        ("low.max_iops", "1.000", "1 or 1000"),
        ("low.max_iops", "2.500IOPS", "2.5IOPS or 2500IOPS"),
        ("low.max_bps", "100.000", "100 or 100000"),
        ("low.max_bandwidth", "1.000MB/s", "1MB/s or 1000MB/s"),
        ("high.latency_target", "1.500us", "1.5us or 1500us"),
        ("write_cost", "1.200%", "1.2% or 1200%"),
        ("pollers", "2.000", "2 or 2000"),
    ] {
        let cause = format!("the point in '{value}' is ambiguous: write {fixes}\n");
        machine.refuses(&format!("set nvmeq0 {key}={value}"), &cause);
        for quote in ["", "\""] {
            machine.write(FILE, format!("\n{key} = {quote}{value}{quote}\n"));
            machine.refuses("apply", "nvme-qos.toml:2: ");
            machine.refuses("check", &cause);
        }
    }
    assert_eq!(machine.read("nvmeq0/qos/low/max_iops"), "0");
    for value in ["1000.0", "1_000", "1e3", "1.0k", "1.000e3", "1000.000"] {
        machine.write(FILE, format!("low.max_iops = {value}\n"));
        assert!(machine.ok("check").contains("off -> 1000\n"), "{value}");
    }
}

#[test]
fn a_file_with_a_likely_fraction_stays_in_force_and_gets_a_warning() {
    let machine = Machine::new();
    machine.write(FILE, "[high]\nlatency_target = \"1.250ms\"\n");
    let cause = "the point in '1.250ms' is ambiguous: write 1.25ms or 1250ms";
    let (status, _, errors) = machine.run("check");
    assert!(
        status == 0 && errors.contains(&format!(":2: high.latency_target: {cause}")),
        "{errors}"
    );
    machine.ok("udev nvmeq0");
    assert_eq!(machine.read("nvmeq0/qos/high/latency_target_us"), "1250");
    machine.refuses("set nvmeq0 high.latency_target=1.250ms", cause);
}

#[test]
fn a_file_near_the_size_limit_is_read_to_its_end() {
    let machine = Machine::new();
    let section = "[[drive]]\nserial = \"FIRST\"\nlow.weight = 2\n";
    machine.write(FILE, section.repeat(24_000) + "low.max_iops = many\n");
    machine.refuses("check", "nvme-qos.toml:72001: low.max_iops");

    let numbered = |line: &str, count: u32| -> String {
        let each = |number: u32| line.replace('N', &number.to_string());
        (0..count).map(each).collect()
    };
    let wrong = numbered("keyN = 1\n", 20_000);
    machine.write(FILE, "k".repeat(500_000) + " = 1\n" + &wrong);
    let (status, _, errors) = machine.run("check");
    assert_eq!((status, errors.lines().count()), (1, 101));
    assert!(errors.len() < 20_000 && errors.contains("more mistakes than these 100"));

    let tables = numbered("[tN.a]\n", 50_000);
    machine.write(FILE, tables.clone() + &tables.replace(".a", ""));
    machine.refuses("check", ":2001: a file may have up to 2000");
}
