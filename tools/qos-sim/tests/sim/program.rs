// SPDX-License-Identifier: GPL-2.0

//! The `qos-sim` program, at the ends of what its arguments allow.

use qos_sim::{rows::Bench, Device, Host, Job, MICROSECOND};
use std::process::Command;

/// The exit status and both outputs. A run that does not end has the status 124.
fn run(arguments: &str) -> (Option<i32>, String) {
    let mut command = Command::new("timeout");
    command.args(["60", env!("CARGO_BIN_EXE_qos-sim")]);
    let output = command.args(arguments.split(' ')).output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code(), text)
}

#[test]
fn a_drive_that_no_row_can_measure_is_refused() {
    for (arguments, status, cause) in [
        ("tail/small --drive bps:1", 1, "takes 4096.0 s for one read"),
        ("seed/s1 --drive instant", 1, "takes no time"),
        ("tail --drive one-queue", 1, "takes no time"),
        ("seed/s1 --drive iops:2.000", 2, "write 2 or 2000"),
    ] {
        let (found, text) = run(arguments);
        assert!(
            found == Some(status) && text.contains(cause),
            "{arguments}: {text}"
        );
    }
    assert_eq!(run("seed/s1 --drive instant --noisy").0, Some(0));
}

#[test]
fn the_slowest_drives_give_figures_or_say_that_there_are_none() {
    for drive in ["bps:683", "iops:1", "dies:1:100000", "pool:1:100000"] {
        for host in ["--cpus 1", "--cpus 65535 --noisy"] {
            let (status, text) = run(&format!("seed wrr hard tail --drive {drive} {host}"));
            let is_sane = !text.contains("NaN") && text.contains("no request ended");
            assert!(status == Some(0) && is_sane, "{drive} {host}: {text}");
        }
    }
}

#[test]
fn the_widest_drives_take_no_more_requests_than_one_of_256_dies() {
    let requests = |device| {
        let bench = Bench::new(device, Host::default(), 1).bounded().unwrap();
        let mut sim = bench.sim();
        sim.start(Job::reader(qos_sim::Class::Low).depth(1024).times(4));
        sim.run(bench.duration / 100).requests()
    };
    let most = requests(Device::dies(256, MICROSECOND)) * 5 / 4;
    assert!(requests(Device::dies(1024, MICROSECOND)) <= most);
    assert!(requests(Device::IopsThrottle(u32::MAX.into())) <= most);
}
