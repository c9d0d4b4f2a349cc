// SPDX-License-Identifier: GPL-2.0

//! What `why` takes for a name. Its answers are tested on the simulator, and in a selftest.

use crate::machine::Machine;

/// A made-up machine has no controller to read, so a name that is found gets this far.
const FOUND: &str = "cannot open";

fn machine() -> Machine {
    let machine = Machine::new();
    for cgroup in [
        "system.slice/postgresql@17-main.service",
        "system.slice/docker-3fa9c0ffee.scope",
        "system.slice/docker-77be0ddba1.scope",
    ] {
        machine.add_cgroup(cgroup);
    }
    let fields = " 1".repeat(49);
    machine.write("proc/42/stat", format!("42 (a-very-long-nam) S{fields}\n"));
    machine.write("sys/block/dm-3/dm/name", "my--tank-db\n");
    machine.write("run/systemd/system/other.service", "");
    machine.add_program(
        "systemctl",
        r#"for name; do :; done
case $name in postgresql | backup) printf 'Id=%s.service\nLoadState=loaded\n' "$name" ;; esac"#,
    );
    machine
}

#[test]
fn it_takes_what_a_user_would_type() {
    let machine = machine();
    for who in [
        "42",
        "--pid 42",
        "a-very-long-name-of-a-program",
        "/system.slice",
        "/sys/fs/cgroup/system.slice/",
        "--cgroup system.slice",
        "postgresql",
        "--unit postgresql",
        "3fa9",
        "my-tank/db",
        "/dev/my-tank/db",
        "--volume /dev/mapper/my--tank-db",
    ] {
        machine.refuses(&format!("why {who}"), FOUND);
    }
}

#[test]
fn it_says_at_once_what_it_cannot_find() {
    let machine = machine();
    for (who, cause) in [
        ("43", "there is no process 43"),
        (
            "99999999999",
            "no process, unit, cgroup or volume is called",
        ),
        ("nobody", "no process, unit, cgroup or volume is called"),
        ("", "name a process"),
        ("/nowhere", "there is no cgroup '/nowhere'"),
        ("--cgroup ../..", "there is no cgroup"),
        ("backup", "backup.service is not running"),
        ("docker", "could be /system.slice/docker-3fa9c0ffee.scope, "),
        ("--volume tank/db", "there is no volume 'tank/db'"),
        ("42 --drive nvme0", "nvme0 is not under nvme_qos"),
    ] {
        machine.refuses(&format!("why {who}"), cause);
    }
    assert_eq!(machine.run("why").0, 2);
    assert_eq!(machine.run("why 42 --unit backup").0, 2);
}
