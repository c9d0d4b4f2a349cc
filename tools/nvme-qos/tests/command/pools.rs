// SPDX-License-Identifier: GPL-2.0

//! What `pool`, `volume` and `upgrade` refuse, and that they have changed nothing by then.

use crate::machine::Machine;
use std::fs;

const SLOT: &str = "nvme_qos+tank+00000001";

/// Its disks can be read, and LVM knows a group `system`.
fn machine() -> Machine {
    let machine = Machine::new();
    for disk in ["nvmeq0n1", "nvmeq1n1"] {
        machine.write(&format!("dev/{disk}"), [7; 8192]);
        machine.write(
            &format!("sys/block/{disk}/queue/logical_block_size"),
            "512\n",
        );
    }
    machine.add_program("lvm", "echo '  system'");
    machine
}

/// The pool `tank` has nvmeq0, with `db` on it, and has lost the drive of `logs` if so told.
fn machine_with_pool(is_whole: bool) -> Machine {
    let machine = machine();
    machine.write("sys/block/dm-0/dm/name", SLOT);
    machine.write("sys/block/nvmeq0n1/holders/dm-0", "");
    let row = |node: &str, volume: &str| {
        serde_json::json!({
            "vg_name": "tank", "vg_extent_size": "4194304", "pv_name": node, "pv_uuid": volume,
            "pv_size": "12582912", "pv_free": "8388608", "pe_start": "1048576",
            "pvseg_start": "0", "pvseg_size": "1", "lv_name": volume, "lv_size": "4194304",
            "lv_tags": "nvme_qos.class=high", "lv_kernel_minor": "1",
        })
    };
    let mut rows = vec![row(&format!("/dev/mapper/{SLOT}"), "db")];
    rows.extend((!is_whole).then(|| row("[unknown]", "logs")));
    let report = serde_json::json!({"report": [{"pvseg": rows}]});
    machine.add_program("lvm", &format!("echo '{report}'"));
    machine
}

#[track_caller]
fn assert_untouched(machine: &Machine) {
    for disk in ["dev/nvmeq0n1", "dev/nvmeq1n1"] {
        assert_eq!(fs::read(machine.path(disk)).unwrap(), [7; 8192]);
    }
    let calls = fs::read_to_string(machine.path("calls")).unwrap_or_default();
    let only_looks = |call: &str| call.starts_with("lvm pvs ") || call.starts_with("lvm vgs ");
    assert!(calls.lines().all(only_looks), "{calls}");
}

#[test]
fn bad_names_and_sizes_are_wrong_usage() {
    let machine = machine();
    for line in [
        "pool create ../etc FIRST --yes",
        "pool create a+b FIRST --yes",
        "pool create tank",
        "volume create db --size 1G",
        "volume create tank/-f --size 1G",
        "volume create tank/db --size 20",
        "volume create tank/db --size 1,5G",
        "volume create tank/db --size 1G --class best",
        "upgrade --param io_timeout",
    ] {
        assert_eq!(machine.run(line).0, 2, "{line}");
    }
    assert_untouched(&machine);
}

#[test]
fn a_pool_takes_only_free_drives_that_match_and_only_with_consent() {
    let machine = machine();
    machine.refuses(
        "pool create tank FIRST",
        "all data on nvmeq0n1 (Model X FIRST); add --yes",
    );
    machine.refuses("pool create tank FIRST nvmeq0 --yes", "named twice");
    machine.refuses(
        "pool create system FIRST --yes",
        "has a volume group system",
    );
    machine.refuses("pool create nvmeq1n1 FIRST --yes", "/dev/nvmeq1n1 exists");
    machine.write("sys/block/nvmeq1n1/queue/logical_block_size", "4096\n");
    machine.refuses("pool create tank FIRST 1E5 --yes", "blocks of 4096 bytes");
    machine.write(
        "proc/self/mountinfo",
        "30 1 259:1 / /srv rw - ext4 /dev/nvmeq0n1p1 rw\n",
    );
    machine.refuses("pool create tank FIRST --yes", "mounted on /srv");
    assert_untouched(&machine);
}

#[test]
fn a_partition_never_stands_for_the_drive_that_would_be_destroyed() {
    let machine = machine_with_pool(false);
    machine.write("dev/nvmeq1n1p1", "");
    machine.link("dev/disk/by-label/home", "dev/nvmeq1n1p1");
    machine.link("dev/alias", "dev/disk/by-label/home");
    for name in [
        "nvmeq1n1p1",
        "NVMEQ1N1P1",
        "nvmeq1n1p1\r",
        "/dev/nvmeq1n1p1",
        "/dev/disk/../nvmeq1n1p1",
        "/dev/disk/by-label/home",
        "/dev/alias",
        "nvme0n1p1",
    ] {
        for command in [
            "pool create pond",
            "pool replace tank",
            "pool replace tank --old FIRST",
            "calibrate --write",
        ] {
            machine.refuses(&format!("{command} {name} --yes"), "is a partition");
        }
    }
    assert_untouched(&machine);
    let machine = machine_with_pool(true);
    machine.refuses("pool add tank nvmeq1n1p1 --yes", "is a partition");
    assert_untouched(&machine);
}

#[test]
fn one_namespace_never_stands_for_several() {
    let machine = machine();
    machine.write("nvmeq0/nvmeq0n2/size", "65536\n");
    machine.write("sys/block/nvmeq0n2/size", "65536\n");
    machine.refuses("pool create tank nvmeq0n2 --yes", "2 namespaces");
    machine.refuses("calibrate nvmeq0n2 --write --yes", "several namespaces");
    assert_untouched(&machine);
}

#[test]
fn what_would_go_is_listed_with_and_without_yes() {
    let machine = machine();
    machine.write("sys/class/block/nvmeq0n1p1/size", "65536\n");
    machine.add_program(
        "blkid",
        r"case $3 in
        *p1) printf 'ID_FS_LABEL=home\033[2J\nID_FS_TYPE=ext4\n' ;;
        *) echo ID_PART_TABLE_TYPE=gpt ;;
        esac",
    );
    for command in ["calibrate FIRST --write", "pool create tank FIRST"] {
        for line in [command.into(), format!("{command} --yes")] {
            let (_, _, errors) = machine.run(&line);
            let has = |text| errors.contains(text);
            assert!(has("nvmeq0n1: gpt partition table"), "{line}: {errors}");
            assert!(has("nvmeq0n1p1, 32") && has("ext4 'home"), "{errors}");
            assert!(!has("\x1b"), "{errors}");
        }
    }
}

#[test]
fn a_volume_needs_a_new_name_and_room_on_one_drive() {
    let machine = machine_with_pool(true);
    assert_eq!(machine.json("volume list")[0]["state"], "ok");
    machine.refuses("volume create tank/db --size 4M", "exists already");
    machine.refuses("volume create tank/big --size 9M", "has room for 8");
    machine.refuses(
        "volume create tank/new --size 4M --drive 1E5",
        "no working drive of tank",
    );
    machine.refuses("volume create pond/new --size 4M", "no pool 'pond'");
    machine.refuses("volume remove tank/db", "add --yes");
    machine.refuses("pool destroy tank", "add --yes");
    machine.refuses("pool replace tank 1E5 --yes", "lacks no drive");
    machine.write("sys/block/nvmeq1n1/size", "65536\n");
    machine.refuses("pool replace tank 1E5 --old FIRST --yes", "is smaller than");
    assert_untouched(&machine);
}

#[test]
fn a_missing_drive_is_reported_and_giving_it_up_names_what_is_lost() {
    let machine = machine_with_pool(false);
    let (status, table, warning) = machine.run("pool list");
    assert_eq!(status, 3);
    assert!(table.contains("missing") && warning.contains("pool replace tank"));
    machine.refuses("volume create tank/new --size 4M", "lacks a drive");
    machine.refuses("pool replace tank 1E5", "gives up tank/logs; add --yes");
    assert_untouched(&machine);
}

#[test]
fn an_upgrade_needs_the_right_module_and_a_way_back() {
    let machine = machine();
    let module =
        |release: &str, id: &str| format!("\x7fELF\0name=nvme_qos\0vermagic={release} SMP\0{id}");
    machine.refuses("upgrade new.ko", "is not loaded");
    machine.write(
        "sys/module/nvme_qos/notes/.note.gnu.build-id",
        "first build",
    );
    machine.write("proc/sys/kernel/osrelease", "7.3.4\n");
    machine.write("text.ko", "name=nvme_qos");
    machine.write("other.ko", module("7.3.5", "first build"));
    machine.write("new.ko", module("7.3.4", "second build"));

    machine.refuses("upgrade", "no module is installed");
    machine.refuses("upgrade absent.ko", "cannot read absent.ko");
    machine.refuses("upgrade /dev/zero", "is not a file");
    machine.refuses("upgrade text.ko", "is not the module nvme_qos");
    machine.refuses("upgrade other.ko", "is for Linux 7.3.5");
    machine.refuses("upgrade new.ko --param speed=11", "no parameter 'speed'");
    machine.refuses("upgrade new.ko", "no way back");
    machine.refuses("upgrade new.ko --old new.ko", "another build");
    assert!(!machine.path("run/nvme-qos/journal").exists());
}

#[test]
fn an_export_that_cannot_start_says_why_and_leaves_nothing() {
    let machine = machine_with_pool(false);
    machine.refuses("volume export tank/db", "package qemu-utils");
    machine.add_program(
        "qemu-storage-daemon",
        "echo qemu-storage-daemon version 10.0.2",
    );
    for (line, cause) in [
        ("export tank/none", "has no volume 'none'"),
        ("export tank/logs", "drive of tank/logs is missing"),
        ("export tank/db", "run `nvme-qos pool start tank`"),
        ("export tank/db --owner nobody-at-all", "there is no user"),
        ("unexport tank/db", "is not exported"),
        ("exports tank/db", "is not exported"),
    ] {
        machine.refuses(&format!("volume {line}"), cause);
    }
    for wrong in [
        "--queues 0",
        "--socket a\nb",
        &format!("--socket /{}", "x".repeat(107)),
    ] {
        assert_eq!(machine.run(&format!("volume export tank/db {wrong}")).0, 2);
    }
    assert_eq!(machine.json("volume exports"), serde_json::json!([]));
}
