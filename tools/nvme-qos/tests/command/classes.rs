// SPDX-License-Identifier: GPL-2.0

//! `assign` and `run`.

use crate::machine::Machine;

#[test]
fn a_cgroup_has_its_class_on_every_drive_even_a_later_one() {
    let machine = Machine::new();
    let id = machine.add_cgroup("jobs/backup");
    machine.ok("assign --class LOW --cgroup /sys/fs/cgroup/jobs/backup/");
    assert_eq!(machine.read("nvmeq0/qos/cgroups"), format!("{id} low"));
    machine.write("nvmeq1/qos/cgroups", "");
    machine.ok("udev nvmeq1");
    assert_eq!(
        machine.json("status nvmeq1")[0]["cgroups"][0]["cgroup"],
        "/jobs/backup"
    );
    machine.refuses(
        "assign --class low --cgroup ../../bus",
        "there is no cgroup",
    );
}

#[test]
fn rules_for_cgroups_that_are_gone_are_dropped() {
    let machine = Machine::new();
    let (old, new) = (machine.add_cgroup("old"), machine.add_cgroup("new"));
    machine.ok("assign -c low --cgroup old");
    std::fs::remove_dir_all(machine.path("sys/fs/cgroup/old")).unwrap();
    machine.ok("assign -c high --cgroup new");
    assert_eq!(
        machine.read("nvmeq0/qos/cgroups"),
        format!("{old} none\n{new} high")
    );
}

#[test]
fn a_service_gets_its_class_now_and_at_each_start() {
    let machine = Machine::new();
    let id = machine.add_cgroup("system.slice/db.service");
    machine.refuses("assign -c high -u db", "systemd is not running");
    machine.write("run/systemd/system/other.service", "");
    machine.add_program(
        "systemctl",
        "printf 'Id=db.service\\nLoadState=loaded\\nControlGroup=/system.slice/db.service\\n'",
    );
    machine.refuses("assign -c high -u ../db", "not the name of a unit");

    let drop_in = "etc/systemd/system/db.service.d/50-nvme-qos.conf";
    machine.ok("assign -c high -u db --persist");
    assert_eq!(machine.read("nvmeq0/qos/cgroups"), format!("{id} high"));
    assert!(machine
        .read(drop_in)
        .ends_with("nvme-qos assign --class high --own-service"));
    assert!(machine.read("calls").contains("systemctl daemon-reload"));
    machine.refuses("assign -c low -u db", "add --persist");
    machine.ok("assign -c none -u db");
    assert!(!machine.path(drop_in).exists());
}

#[test]
fn run_passes_words_and_status_through() {
    let machine = Machine::new();
    let id = machine.add_cgroup("nvme-qos/low");
    for file in [
        "cgroup.subtree_control",
        "nvme-qos/cgroup.subtree_control",
        "nvme-qos/low/cgroup.procs",
    ] {
        machine.write(&format!("sys/fs/cgroup/{file}"), "");
    }
    machine.write("script", "echo \"$$ $*\"; exit 7");
    let (status, output, _) = machine.run("run --class low -- sh script $HOME;x --json");
    assert_eq!(
        (status, output),
        (
            7,
            format!(
                "{} $HOME;x --json\n",
                machine.read("sys/fs/cgroup/nvme-qos/low/cgroup.procs")
            )
        )
    );
    assert_eq!(machine.read("nvmeq0/qos/cgroups"), format!("{id} low"));
    assert_eq!(machine.run("run --class low -- ./missing").0, 127);
}
