// SPDX-License-Identifier: GPL-2.0

//! The shapes that the FEMU paper and the theory of greedy collection predict.

use ssd_model::profile::{GcBlocking, Placement, Registers};
use ssd_model::{Drive, Op, Profile, Request};
use std::cmp::Reverse;
use std::collections::BinaryHeap;

const PAGE: u64 = 4096;

fn random_page(random: &mut fastrand::Rng, drive: &Drive, op: Op) -> Request {
    Request::new(op, random.u64(..drive.capacity() / PAGE) * PAGE, PAGE)
}

fn mean_latency_of_16_readers(channels: u32, planes_per_channel: u32) -> f64 {
    let mut profile = Profile::preset("zoned").unwrap();
    profile.flash.channels = channels;
    profile.flash.dies_per_channel = planes_per_channel;
    profile.flash.planes_per_die = 1;
    profile.flash.registers = Registers::Single;
    profile.ftl.planes_per_zone = 1;
    let mut drive = Drive::new(&profile).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let mut readers = BinaryHeap::from([Reverse(0); 16]);
    let mut total = 0;
    for _ in 0..50_000 {
        let Reverse(now) = readers.pop().unwrap();
        let done = drive.submit(now, random_page(&mut random, &drive, Op::Read));
        total += done - now;
        readers.push(Reverse(done));
    }
    total as f64 / 50_000.0
}

#[test]
fn latency_falls_tenfold_from_one_plane_to_16_channels() {
    let by_channels = [1, 2, 4, 8, 16].map(|channels| mean_latency_of_16_readers(channels, 1));
    let widest = mean_latency_of_16_readers(16, 8);
    println!("mean ns by channels: {by_channels:.0?}; 16 channels of 8 planes: {widest:.0}");
    assert!(by_channels.is_sorted_by(|fewer, more| fewer > more));
    // Sixteen readers that pick among 16 planes at random collide, so this cannot reach 16.
    assert!(by_channels[0] / by_channels[4] > 9.0);
    assert!(by_channels[0] / widest > 10.0);
}

fn aged(over_provisioning: f64) -> Profile {
    let mut profile = Profile::simple(4, 40_000, 200_000);
    profile.flash.pages_per_block = 128;
    profile.ftl.over_provisioning = over_provisioning;
    profile.ftl.aged = true;
    profile.namespaces[0].size = 256 << 20;
    profile
}

/// Read latencies beside a steady writer: the 90th and 99th percentiles.
fn read_tail(gc_blocking: GcBlocking) -> [u64; 2] {
    let mut profile = aged(0.25);
    profile.flash.dies_per_channel = 4;
    profile.flash.transfer_ns = 10_000;
    profile.ftl.gc_blocking = gc_blocking;
    let mut drive = Drive::new(&profile).unwrap();
    let mut random = fastrand::Rng::with_seed(2);
    let mut latencies: Vec<u64> = (0..40_000)
        .map(|step| {
            let now = step * 2_000_000;
            drive.submit(now, random_page(&mut random, &drive, Op::Write));
            let now = now + 1_000_000;
            drive.submit(now, random_page(&mut random, &drive, Op::Read)) - now
        })
        .collect();
    latencies.sort_unstable();
    [90, 99].map(|percent| latencies[latencies.len() * percent / 100])
}

#[test]
fn narrower_blocking_gives_shorter_tails() {
    use GcBlocking::*;
    let [controller, channel, plane] = [Controller, Channel, Plane].map(read_tail);
    println!("p90, p99 ns: controller {controller:?}, channel {channel:?}, plane {plane:?}");
    assert!(controller[1] > channel[1] && channel[1] > plane[1]);
    assert!(controller[0] > 10 * channel[0] && channel[0] >= plane[0]);
}

fn amplification_of_random_writes(drive: &mut Drive, pages: u64) -> f64 {
    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..100_000 {
        drive.submit(0, Request::write(random.u64(..pages) * PAGE, PAGE));
    }
    drive.stats(0).write_amplification()
}

/// With large blocks a victim's live fraction `u` solves `u = exp(-(1 + spare) (1 - u))`.
fn analytic_amplification(spare: f64) -> f64 {
    let live = (0..10_000).fold(0.0, |u: f64, _| (-(1.0 + spare) * (1.0 - u)).exp());
    1.0 / (1.0 - live)
}

#[test]
fn write_amplification_is_within_a_tenth_of_theory() {
    for placement in [Placement::Striped, Placement::RoundRobin] {
        for spare in [0.125, 0.25, 0.5] {
            let mut profile = aged(spare);
            profile.ftl.placement = placement;
            let mut drive = Drive::new(&profile).unwrap();
            let measured = amplification_of_random_writes(&mut drive, profile.capacity() / PAGE);
            let expected = analytic_amplification(spare);
            println!("{placement:?}, {spare} spare: {measured:.2}, in theory {expected:.2}");
            assert!((measured / expected - 1.0).abs() < 0.1);
        }
    }
}

#[test]
fn trimming_half_of_the_drive_relieves_collection() {
    let half = aged(0.25).capacity() / 2;
    let [kept, trimmed] = [0, half].map(|len| {
        let mut drive = Drive::new(&aged(0.25)).unwrap();
        drive.submit(0, Request::new(Op::Trim, half, len));
        amplification_of_random_writes(&mut drive, half / PAGE)
    });
    assert!(kept > 2.0 && trimmed < 1.3, "{kept}, {trimmed}");
}

#[test]
fn sequential_overwrites_move_nothing() {
    let mut profile = aged(0.25);
    profile.ftl.aged = false;
    let mut drive = Drive::new(&profile).unwrap();
    for _ in 0..3 {
        drive.submit(0, Request::write(0, profile.capacity()));
    }
    let stats = drive.stats(0);
    assert!(stats.erases > 0);
    assert_eq!(stats.gc_pages, 0);
}
