// SPDX-License-Identifier: GPL-2.0

//! Which units `assign` takes, beside a stand-in that answers as systemd 257 does.

use crate::machine::Machine;

/// Any instance of a template is loaded, and a pattern finds those that have a file here.
const SYSTEMCTL: &str = r#"cd "${0%/usr/bin/*}/units"
for name; do :; done
case $name in *.service | *.target) ;; *) name=$name.service ;; esac
case $1 in
cat) cat "${name%@*}@.service" ;;
show)
    for unit in $name; do
        case $unit in *@.service | *'*'*) continue ;; esac
        echo "Id=$unit"
        if [ -e "$unit" ] || [ -e "${unit%@*}@.service" ]; then
            echo LoadState=loaded
        else
            echo LoadState=not-found
        fi
        [ ! -e "$unit" ] || cat "$unit"
        echo
    done ;;
esac"#;

const UMBRELLA: &str = "ExecStart={ path=/bin/true ; argv[]=/bin/true ; ignore_errors=no }\n";

/// A Debian machine whose database is stopped.
fn debian() -> Machine {
    let machine = Machine::new();
    machine.write("run/systemd/system/other.service", "");
    machine.add_program("systemctl", SYSTEMCTL);
    for (unit, text) in [
        ("postgresql.service", UMBRELLA),
        (
            "postgresql@.service",
            "AssertPathExists=/etc/postgresql/%I/postgresql.conf\n",
        ),
        (
            "postgresql@17-main.service",
            "WantedBy=postgresql.service\n",
        ),
        ("worker@.service", ""),
        ("worker@mail.service", "UnitFileState=enabled\n"),
        (
            "backup.service",
            "ExecStart={ path=/bin/tar ; argv[]=/bin/tar }\n",
        ),
        ("jobs.target", "Wants=backup.service network.target\n"),
    ] {
        machine.write(&format!("units/{unit}"), text);
    }
    machine.link("usr/lib/systemd/system", "units");
    machine
}

fn drop_in(unit: &str) -> String {
    format!("etc/systemd/system/{unit}.service.d/50-nvme-qos.conf")
}

#[track_caller]
fn takes(machine: &Machine, unit: &str) {
    let (status, _, errors) = machine.run(&format!("assign -c high --persist -u {unit}"));
    assert_eq!((status, errors.as_str()), (0, ""), "{unit}");
    assert!(machine.read(&drop_in(unit)).contains("--class high"));
}

#[test]
fn a_unit_named_by_mistake_is_refused_with_the_one_meant() {
    let machine = debian();
    let database = "did you mean postgresql@17-main.service";
    for (unit, cause, meant) in [
        ("postgresql", "runs no program", database),
        (
            "postgresql@17-mian",
            "no /etc/postgresql/17/mian/",
            database,
        ),
        ("postgresql@", "is a template", database),
        ("worker@mial", "is not enabled", "mean worker@mail.service?"),
        ("worker", "has no unit", "mean worker@mail.service?"),
        ("bakcup", "has no unit", "mean backup.service?"),
        ("jobs.target", "runs no program", "mean backup.service?"),
    ] {
        machine.refuses(&format!("assign -c high -u {unit} --persist"), cause);
        machine.refuses(&format!("assign -c high -u {unit}"), meant);
    }
    assert!(!machine.path("etc/systemd").exists());
    assert!(!machine.read("calls").contains("daemon-reload"));
}

#[test]
fn a_unit_that_is_only_stopped_is_taken() {
    let machine = debian();
    for unit in ["postgresql@17-main", "worker@mail", "backup"] {
        takes(&machine, unit);
    }
    // Nothing starts this cluster, but it has its configuration.
    machine.write("etc/postgresql/16/by-hand/postgresql.conf", "");
    takes(&machine, "postgresql@16-by\\x2dhand");
    for (unit, sign) in [
        ("worker@a", "TriggeredBy=worker@a.timer"),
        (
            "worker@b",
            "DropInPaths=/etc/systemd/system/worker@b.service.d/own.conf",
        ),
        (
            "worker@c",
            "FragmentPath=/etc/systemd/system/worker@c.service",
        ),
    ] {
        machine.write(&format!("units/{unit}.service"), format!("{sign}\n"));
        takes(&machine, unit);
    }
    machine.add_program(
        "journalctl",
        "case $* in *UNIT=worker@once.service*) echo Started; esac",
    );
    takes(&machine, "worker@once");
    machine.refuses("assign -c high -u worker@never", "add --force");
}

#[test]
fn an_instance_with_nothing_to_go_by_gets_a_warning() {
    let machine = debian();
    machine.write("units/new@.service", "");
    let (status, _, errors) = machine.run("assign -c high -u new@first --persist");
    assert!(
        status == 0 && errors.contains("check its spelling"),
        "{errors}"
    );
}

#[test]
fn a_class_given_by_mistake_proves_nothing_and_can_be_taken_away() {
    let machine = debian();
    let ours = "ExecStartPre={ path=/usr/bin/nvme-qos ; argv[]=/usr/bin/nvme-qos assign --class high --own-service ; }";
    for (unit, text) in [("postgresql", UMBRELLA), ("worker@mial", "")] {
        machine.ok(&format!("assign -c high -u {unit} --persist --force"));
        let path = drop_in(unit);
        assert!(machine.path(&path).exists());
        let start = if text.is_empty() {
            "ExecStart={ path=/bin/work ; }\n"
        } else {
            text
        };
        machine.write(
            &format!("units/{unit}.service"),
            format!("{start}{ours}\nDropInPaths=/{path}\n"),
        );
        machine.refuses(
            &format!("assign -c low -u {unit} --persist"),
            "did you mean",
        );
        machine.ok(&format!("assign -c none -u {unit}"));
        assert!(!machine.path(&path).exists());
    }
}
