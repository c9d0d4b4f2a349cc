// SPDX-License-Identifier: GPL-2.0

//! `check`, `apply`, `export` and what udev does with the configuration.

use crate::machine::Machine;

const FILE: &str = "etc/nvme-qos.toml";

const CLEAN: &str = r#"policy = "time"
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
    assert_eq!(values("nvmeq0"), ["time", "2000", "3", "0", "0"]);
    assert_eq!(values("nvmeq1"), ["time", "2000", "2", "200000000", "0"]);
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
        CLEAN.replacen("[[drive]]", "[[ Drive ]]", 1),
        CLEAN
            .replace('"', "")
            .replace("2ms", "2 ms")
            .replace("latency_target", "\tLatency Target"),
        CLEAN.replace(' ', "\u{a0}").replace("\"time\"", "“time”"),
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
    assert!(machine.read("nvmeq0/qos/policy").contains("[drr]"));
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
