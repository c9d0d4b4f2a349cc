// SPDX-License-Identifier: GPL-2.0

//! `list`, `bind`, `unbind`, `status`, `set` and `health`.

use crate::machine::Machine;
use serde_json::json;

#[test]
fn list_shows_every_drive_and_its_users() {
    let machine = Machine::new();
    machine.write(
        "proc/self/mountinfo",
        "30 1 259:3 / /srv/my\\040db rw shared:1 - ext4 /dev/x rw\n",
    );
    machine.write("sys/class/block/nvmeq1n1p1/holders/dm-0/dm/name", "vg-lv\n");
    let drives = machine.json("list");
    let column = |key: &str| {
        json!(drives
            .as_array()
            .unwrap()
            .iter()
            .map(|drive| &drive[key])
            .collect::<Vec<_>>())
    };
    assert_eq!(column("driver"), json!(["nvme_qos", "nvme_qos", "nvme"]));
    assert_eq!(
        column("in_use"),
        json!([
            [],
            ["nvmeq1n1p1 is held by vg-lv"],
            ["nvme0n1p1 is mounted on /srv/my db"]
        ])
    );

    machine.refuses("bind nvme0", "nvme0n1p1 is mounted on /srv/my db");
    machine.refuses("unbind nvmeq1", "held by vg-lv");
    for driver in ["nvme", "nvme_qos"] {
        assert_eq!(
            machine.read(&format!("sys/bus/pci/drivers/{driver}/unbind")),
            ""
        );
    }
}

#[test]
fn a_drive_goes_by_any_of_its_names() {
    let machine = Machine::new();
    machine.link("dev/disk/by-id/x", "dev/nvmeq1n1");
    for name in [
        "nvmeq1",
        "NVMEQ1N1",
        "/dev/nvmeq1n1",
        "nvmeq1n1p1",
        "0000:02:00.0",
        "02:00.0",
        "1e5",
        "/dev/disk/by-id/x",
    ] {
        assert_eq!(
            machine.json(&format!("status {name}"))[0]["name"],
            "nvmeq1",
            "{name}"
        );
    }
    machine.refuses("status nvme7", "no NVMe drive 'nvme7'");
    machine.refuses("status nvme0", "`nvme-qos bind nvme0`");
    machine.refuses("set low.weight=2", "one of nvmeq0, nvmeq1");
}

#[test]
fn a_drive_stays_put_if_the_module_does_not_load() {
    let machine = Machine::new();
    std::fs::remove_dir_all(machine.path("sys/bus/pci/drivers/nvme_qos")).unwrap();
    machine.write("etc/udev/rules.d/61-nvme-qos.rules", "");
    machine.add_program("modprobe", "echo 'Key was rejected by service' >&2; exit 1");
    machine.refuses("bind nvme0 --persist", "mokutil --import");
    assert_eq!(machine.read("sys/bus/pci/drivers/nvme/unbind"), "");
    assert_eq!(machine.json("list")[2]["persistent"], false);
}

#[test]
fn udev_tries_only_once_for_a_drive_that_cannot_be_bound() {
    let machine = Machine::new();
    std::fs::remove_dir_all(machine.path("sys/bus/pci/drivers/nvme_qos")).unwrap();
    machine.add_program("modprobe", "exit 1");
    machine.ok("udev nvme0");
    assert!(!machine.path("calls").exists());
    machine.write("etc/nvme-qos.drives/Model_X+THIRD", "");
    machine.refuses("udev nvme0", "cannot load nvme_qos");
    machine.ok("udev nvme0");
    assert_eq!(machine.read("calls"), "modprobe nvme_qos");
}

#[test]
fn only_a_drive_that_can_be_told_from_others_persists() {
    let machine = Machine::new();
    machine.refuses("bind nvmeq0 --persist", "needs the udev rule");
    machine.write("etc/udev/rules.d/61-nvme-qos.rules", "");
    machine.write("nvmeq0/serial", "../../x\n");
    machine.ok("bind nvmeq0 --persist");
    assert!(machine
        .path("etc/nvme-qos.drives/Model_X+%2e%2e%2f%2e%2e%2fx")
        .exists());
    machine.write("nvmeq1/serial", "THIRD\n");
    machine.refuses("bind nvmeq1 --persist", "no serial number of its own");
}

#[test]
fn set_takes_units_and_both_kinds_of_name() {
    let machine = Machine::new();
    machine.ok("set nvmeq0 High.Latency-Target=1.5ms low.max_bandwidth=200MB/s low/max_iops=5k window_kb=96 policy=WRR");
    let files = [
        "high/latency_target_us",
        "low/max_bps",
        "low/max_iops",
        "window_kb",
        "policy",
    ];
    assert_eq!(
        files.map(|file| machine.read(&format!("nvmeq0/qos/{file}"))),
        ["1500", "200000000", "5000", "96", "wrr"]
    );
    assert_eq!(
        machine.ok("set nvmeq0 low.max_bandwidth=off"),
        "nvmeq0: low.max_bandwidth: 200MB/s -> off\n"
    );
    assert_eq!(
        machine.json("status")[0]["counters"]["low"]["written_bytes"],
        2048
    );
}

#[test]
fn a_target_of_zero_is_automatic_and_stays_off_in_json() {
    let machine = Machine::new();
    for word in ["auto", "Auto", "off", "0"] {
        let changes = machine.json("set nvmeq0 high.latency_target=2ms");
        assert_eq!(changes[0]["old"], "off");
        assert_eq!(
            machine.ok(&format!("set nvmeq0 high.latency_target={word}")),
            "nvmeq0: high.latency_target: 2ms -> auto\n"
        );
        assert_eq!(machine.read("nvmeq0/qos/high/latency_target_us"), "0");
    }
    let status = machine.ok("status nvmeq0");
    let high = status
        .lines()
        .find(|line| line.starts_with("high"))
        .unwrap();
    let cells: Vec<_> = high.split_whitespace().take(4).collect();
    assert_eq!(cells, ["high", "32", "auto", "off"]);
    machine.refuses("set nvmeq0 low.max_iops=auto", "low.max_iops");
}

#[test]
fn a_target_below_the_base_latency_is_set_with_a_warning() {
    let machine = Machine::new();
    let warning = |setting: &str| {
        let (status, _, errors) = machine.run(&format!("set nvmeq0 {setting}"));
        assert_eq!(status, 0, "{errors}");
        errors
    };
    // An older driver does not have the file, and a drive may not have been measured.
    assert_eq!(warning("high.latency_target=1us"), "");
    machine.write("nvmeq0/qos/base_latency_now_us", "0\n");
    assert_eq!(warning("high.latency_target=2us"), "");

    machine.write("nvmeq0/qos/base_latency_now_us", "80\n");
    let said = warning("high.latency_target=50us medium.latency_target=80us");
    assert!(
        said.contains("high.latency_target = 50us is set but cannot be met: nvmeq0 takes 80")
            && said.lines().count() == 1,
        "{said}"
    );
    assert_eq!(machine.read("nvmeq0/qos/high/latency_target_us"), "50");
    assert_eq!(warning("low.weight=2"), "");
    assert_eq!(warning("high.latency_target=auto"), "");
    assert_eq!(machine.json("status nvmeq0")[0]["base_latency_us"], 80);
}

#[test]
fn one_bad_setting_stops_all() {
    let machine = Machine::new();
    for (setting, cause) in [
        ("low.weight=257", "1 to 256"),
        ("low.wieght=2", "did you mean low.weight?"),
        ("high.latency_target=2", "needs a unit"),
        ("low.max_bandwidth=200", "needs a unit"),
        ("low.latency_target=2ms", "give the tenant a higher class"),
        ("policy=fair", "drr, wrr, time or none"),
        ("policy", "not KEY=VALUE"),
    ] {
        machine.refuses(&format!("set nvmeq0 high.weight=99 {setting}"), cause);
    }
    assert_eq!(machine.read("nvmeq0/qos/high/weight"), "32");
}

#[test]
fn health_says_no_with_the_next_step() {
    let machine = Machine::new();
    machine.write("nvmeq1/health", "failed\n");
    machine.ok("health nvmeq0");
    let (status, output, _) = machine.run("health");
    assert!(
        status == 3
            && output.contains("nvmeq1: it has failed")
            && output.contains("copy your data"),
        "{output}"
    );
}

#[test]
fn no_escape_sequence_reaches_a_pipe() {
    let machine = Machine::new();
    machine.write("nvme0/model", "a\x1b[2J\n");
    machine.write(
        "proc/self/mountinfo",
        "30 1 259:3 / /\x1b[2J rw - ext4 /dev/x rw\n",
    );
    for line in [
        "list",
        "status",
        "health",
        "bind nvme0",
        "status \x1b[2J",
        "set nvmeq0 policy=\x1b[2J",
        "--help",
    ] {
        let (_, output, errors) = machine.run(line);
        assert!(!(output + &errors).contains('\x1b'), "{line}");
    }
}

#[test]
fn the_manual_and_completions_cover_the_subcommands() {
    let machine = Machine::new();
    machine.ok("manual man");
    assert!(machine.read("man/nvme-qos-solve.1").contains("headroom"));
    assert!(machine.ok("completions bash").contains("--persist"));
}
