// SPDX-License-Identifier: GPL-2.0

//! Which drive is believed, whichever of them and of the machine's record are there.

use super::*;
use crate::{drive::Drive, host, mapper::Target, pool::progress::Prefix};
use std::{fs, os::unix::fs::FileExt};

const MIB: u64 = 1 << 20;

struct Bench {
    host: Host,
    replacement: Replacement,
    _root: tempfile::TempDir,
}

impl Bench {
    /// A replacement that has mirrored LVM's MiB and half of `db`, of `db` and `logs`.
    fn new() -> Self {
        let root = tempfile::tempdir().unwrap();
        let host = Host::new(root.path().into());
        let place = |disk: &str| {
            host::replace(&host.path(format!("/dev/{disk}")), &"\0".repeat(4 << 20)).unwrap();
            host::replace(&host.path(format!("/sys/block/{disk}/dev")), disk).unwrap();
            host::replace(&host.path(format!("/sys/block/{disk}/size")), "8192").unwrap();
            let (drive, disk) = (Drive::at(&host, disk), disk.into());
            Place { drive, disk }
        };
        let (old, new, label) = (place("old"), place("new"), Label::new("tank"));
        label.write(&host, "old").unwrap();
        let mut replacement = Replacement::begin(&host, 20 * MIB, &old, &new).unwrap();
        let stretches = [
            ("db".into(), MIB..9 * MIB),
            ("logs".into(), 9 * MIB..17 * MIB),
        ];
        replacement.progress.stretches = stretches.into();
        replacement.commit(&host, |_| {}).unwrap();
        replacement.progress.copied.bytes = 5 * MIB;
        replacement.checkpoint(&host).unwrap();
        Self {
            host,
            replacement,
            _root: root,
        }
    }

    /// What a later run finds with only `disks`.
    fn find(&self, disks: &[&str]) -> Option<Replacement> {
        let labelled = |disk: &&str| {
            let (drive, disk) = (Drive::at(&self.host, disk), disk.to_string());
            Some((
                Label::read(&self.host, &disk).unwrap()?,
                Place { drive, disk },
            ))
        };
        let disks: Vec<_> = disks.iter().filter_map(labelled).collect();
        Replacement::among(&self.host, &disks).pop()
    }

    fn table(&self, replacement: &Replacement, may_mirror: bool) -> Vec<String> {
        let table = replacement.table(&self.host, may_mirror).unwrap();
        let line = |it: &Target| format!("{} {} {}", it.sectors / 2048, it.kind, it.arguments);
        table.iter().map(|it| line(it).trim().into()).collect()
    }

    /// As if the disk had refused every write of `action`.
    fn with_read_only(&mut self, disk: &str, action: impl FnOnce(&mut Self)) {
        let node = self.host.path("/dev").join(disk);
        let before = fs::read(&node).unwrap();
        action(self);
        fs::write(node, before).unwrap();
    }

    fn advance(&mut self) {
        self.replacement.advance(&self.host).unwrap();
    }

    fn lose_etc(&self) {
        fs::remove_dir_all(self.host.path("/etc")).unwrap();
    }
}

#[test]
fn the_drives_alone_know_what_was_copied() {
    let bench = Bench::new();
    bench.lose_etc();
    let mut found = bench.find(&["old", "new"]).unwrap();
    let mirror = "5 mirror core 2 8192 nosync 2 new 2048 old 2048 1 handle_errors";
    assert_eq!(bench.table(&found, true), [mirror, "15 linear old 12288"]);
    found.divide(&bench.host, false).unwrap();
    let table = bench.table(&found, false);
    assert_eq!(table, ["5 linear new 2048", "15 linear old 12288"]);
}

#[test]
fn the_record_of_generations_alone_hides_no_replacement() {
    let bench = Bench::new();
    fs::remove_dir_all(bench.host.path("/etc/nvme-qos.replacing")).unwrap();
    assert!(bench.find(&["old", "new"]).is_some());
}

#[test]
fn a_drive_of_an_earlier_attempt_is_not_taken_for_the_new_one() {
    let bench = Bench::new();
    let labelled = |disk: &str, serial: &str| {
        let (mut drive, disk) = (Drive::at(&bench.host, disk), disk.to_string());
        drive.identity.serial = serial.into();
        (
            Label::read(&bench.host, &disk).unwrap().unwrap(),
            Place { drive, disk },
        )
    };
    let disks = [
        labelled("old", ""),
        labelled("new", "earlier"),
        labelled("new", ""),
    ];
    let found = Replacement::among(&bench.host, &disks).pop().unwrap();
    assert_eq!(found.new.unwrap().drive.identity.serial, "");
}

#[test]
fn an_old_drive_that_could_not_note_it_is_still_known_to_be_behind() {
    let mut bench = Bench::new();
    bench.with_read_only("old", Bench::advance);
    let mut found = bench.find(&["old"]).unwrap();
    found.divide(&bench.host, false).unwrap();
    assert_eq!(
        bench.table(&found, false),
        ["5 error", "15 linear old 12288"]
    );
    assert_eq!(found.cut_off(), ["db"]);
    assert!(found.advice().contains("`nvme-qos pool replace tank old`"));
}

#[test]
fn what_was_copied_outlasts_the_old_drive() {
    let bench = Bench::new();
    let mut found = bench.find(&["new"]).unwrap();
    found.divide(&bench.host, false).unwrap();
    assert_eq!(
        bench.table(&found, false),
        ["5 linear new 2048", "15 error"]
    );
    assert_eq!(found.cut_off(), ["db", "logs"]);
    assert!(found.advice().contains("`nvme-qos pool replace tank new`"));
}

#[test]
fn a_new_drive_that_was_away_loses_its_claim_to_the_mirrored_part() {
    let mut bench = Bench::new();
    bench.advance();
    bench.replacement.progress.copied.bytes = 9 * MIB;
    bench.replacement.checkpoint(&bench.host).unwrap();
    let mut without_new = bench.find(&["old"]).unwrap();
    without_new.divide(&bench.host, false).unwrap();
    bench.lose_etc();
    let found = bench.find(&["old", "new"]).unwrap();
    assert_eq!(found.progress.copied.bytes, 5 * MIB);
}

#[test]
fn an_abandoned_replacement_stays_so_when_the_new_drive_returns() {
    let mut bench = Bench::new();
    bench.with_read_only("old", |bench| {
        let mut found = bench.find(&["old"]).unwrap();
        found.divide(&bench.host, false).unwrap();
        assert_eq!(bench.table(&found, false), ["20 linear old 2048"]);
    });
    assert!(bench.find(&["old", "new"]).is_none());
    assert!(!bench.replacement.label(Role::Old).is_outdated(&bench.host));
}

#[test]
fn a_finished_replacement_keeps_the_old_drive_out() {
    let mut bench = Bench::new();
    bench.with_read_only("old", |bench| {
        bench.replacement.progress.copied.bytes = 20 * MIB;
        bench.advance();
        assert!(bench.find(&["new"]).unwrap().progress.is_complete());
        bench.replacement.finish(&bench.host).unwrap();
    });
    assert!(bench.find(&["old"]).is_none());
    assert!(bench.replacement.label(Role::Old).is_outdated(&bench.host));
    bench.lose_etc();
    assert!(bench.find(&["old", "new"]).is_none());
}

#[test]
fn nothing_moves_unless_the_machine_has_noted_it() {
    let mut bench = Bench::new();
    bench.lose_etc();
    fs::write(bench.host.path("/etc"), "").unwrap();
    assert!(bench.replacement.divide(&bench.host, false).is_err());
    let found = bench.find(&["old", "new"]).unwrap();
    for replacement in [&found, &bench.replacement] {
        assert_eq!(replacement.progress.moved, Prefix::default());
    }
}

#[test]
fn a_torn_copy_of_the_progress_gives_way_to_the_other() {
    let mut bench = Bench::new();
    let many = (0..2000).map(|at| (format!("{at:030}"), at * MIB..(at + 1) * MIB));
    bench.replacement.progress.stretches = many.collect();
    let whole = Some(bench.replacement.progress.clone());
    for at in [8192 + 512, 600_000] {
        bench.replacement.checkpoint(&bench.host).unwrap();
        let disk = fs::File::options()
            .write(true)
            .open(bench.host.path("/dev/new"));
        disk.unwrap().write_all_at(&[b'7'; 512], at).unwrap();
        assert_eq!(Progress::read(&bench.host, "new"), whole);
    }
}
