// SPDX-License-Identifier: GPL-2.0

//! Shares of a drive that fetches fewer commands than are waiting.

use crate::host::*;

const ROUND_ROBIN: u32 = 0b000;
const WRR: u32 = 0b001;
const DRR: u32 = 0b111;
const URGENT: u32 = 0;
const HIGH: u32 = 1;
const MEDIUM: u32 = 2;
const LOW: u32 = 3;

/// Weights of 32, 16 and 8, and one command at a time in the drive.
fn competing(preset: &str, mechanism: u32, burst_shift: u8, priorities: &[u32]) -> Host {
    let settings = format!("{preset} controller.max_in_flight=1");
    let mut host = Host::attach(profile(&settings), Vec::new());
    host.enable(ENABLE | (mechanism << 11));
    let arbitration = u32::from_le_bytes([burst_shift, 7, 15, 31]);
    host.ok(0, Command::feature(1, arbitration));
    for (queue, &priority) in (1..).zip(priorities) {
        host.add_queue(queue, 1024, priority);
    }
    host
}

/// Each tenant is a priority and a size in KiB. Compares their bytes with the due shares.
#[track_caller]
fn expect_shares(preset: &str, mechanism: u32, tenants: &[(u32, u32)], due: &[f64]) {
    let priorities: Vec<u32> = tenants.iter().map(|tenant| tenant.0).collect();
    let mut host = competing(preset, mechanism, 0, &priorities);
    for (queue, &(_, kib)) in (1..).zip(tenants) {
        for _ in 0..1023 {
            host.submit(queue, Command::read(0, 2 * kib));
        }
    }
    host.wait(4000 * MS);
    let queues = host.stat("queues");
    let bytes: Vec<f64> = (1..=due.len())
        .map(|q| queues[q]["bytes"].as_f64().unwrap())
        .collect();
    for (got, share) in bytes.iter().zip(due) {
        let error = got / bytes.iter().sum::<f64>() - share / due.iter().sum::<f64>();
        assert!(error.abs() < 0.015, "{bytes:?} is not {due:?}");
    }
}

#[test]
fn round_robin_ignores_priorities() {
    expect_shares("arbitrated", ROUND_ROBIN, &[(HIGH, 4), (LOW, 8)], &[1., 2.]);
}

#[test]
fn wrr_shares_commands() {
    let tenants = [(HIGH, 4), (MEDIUM, 4), (LOW, 8)];
    expect_shares("arbitrated", WRR, &tenants, &[4., 2., 2.]);
}

#[test]
fn drr_shares_bytes() {
    let tenants = [(HIGH, 4), (MEDIUM, 8), (LOW, 8)];
    expect_shares("arbitrated", DRR, &tenants, &[4., 2., 1.]);
}

#[test]
fn queues_of_a_class_split_its_share() {
    let tenants = [(HIGH, 4), (LOW, 4), (LOW, 4)];
    expect_shares("arbitrated", WRR, &tenants, &[8., 1., 1.]);
}

#[test]
fn urgent_is_strict() {
    for mechanism in [WRR, DRR] {
        expect_shares(
            "arbitrated",
            mechanism,
            &[(URGENT, 4), (HIGH, 4)],
            &[1., 0.],
        );
    }
}

#[test]
fn a_fake_drive_advertises_wrr_and_ignores_it() {
    assert_eq!((Host::new("fake-wrr").register(0) >> 17) & 3, 0b01);
    expect_shares("fake-wrr", WRR, &[(HIGH, 4), (LOW, 4)], &[1., 1.]);
}

#[test]
fn a_queue_keeps_its_turn_for_a_burst() {
    let mut host = competing("arbitrated", ROUND_ROBIN, 2, &[LOW; 3]);
    host.submit(3, Command::read(0, 1));
    for queue in [1, 2].repeat(6) {
        host.submit(queue, Command::read(0, 1));
    }
    let mut order = String::new();
    for _ in 0..13 {
        host.wait(4 * MS);
        order += &"a".repeat(host.reap(1).len());
        order += &"b".repeat(host.reap(2).len());
    }
    assert_eq!(order, "aaaabbbbaabb");
}

#[test]
fn a_command_larger_than_a_round_of_drr_is_served() {
    let mut host = competing("arbitrated", DRR, 0, &[LOW]);
    host.poke_words(LISTS, &[DATA; 127]);
    host.ok(1, Command::read(0, 1024).prps(DATA, LISTS));
}
