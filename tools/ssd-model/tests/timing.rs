// SPDX-License-Identifier: GPL-2.0

//! Completion times that can be worked out by hand.

use ssd_model::profile::{preset_names, Registers};
use ssd_model::{Drive, Op, Profile, Request};

const PAGE: u64 = 4096;
const MS: u64 = 1_000_000;

fn drive(profile: &Profile) -> Drive {
    Drive::new(profile).unwrap()
}

fn slow_motion() -> Profile {
    Profile::preset("slow-motion").unwrap()
}

fn reads(profile: &Profile, pages: impl IntoIterator<Item = u64>) -> Vec<u64> {
    let mut drive = drive(profile);
    let read = |page| drive.submit(0, Request::read(page * PAGE, PAGE));
    pages.into_iter().map(read).collect()
}

fn buffered(pages: u64, volatile_cache: u64) -> Drive {
    let mut profile = Profile::simple(1, 10, 100);
    profile.flash.write_buffer = pages * PAGE;
    profile.controller.volatile_cache = volatile_cache;
    drive(&profile)
}

#[test]
fn slow_motion_stripes_over_eight_dies() {
    for (request, ms) in [
        (Request::read(0, 512), 4),
        (Request::read(PAGE, 8 * PAGE), 4),
        (Request::read(0, 32 * PAGE), 16),
        (Request::write(0, PAGE), 16),
        (Request::write(0, 32 * PAGE), 64),
        (Request::new(Op::WriteZeroes, 0, 9 * PAGE), 32),
        (Request::new(Op::Trim, 0, 1 << 30), 0),
        (Request::flush(), 0),
    ] {
        let done = drive(&slow_motion()).submit(0, request);
        assert_eq!(done, ms * MS, "{request:?}");
    }
}

#[test]
fn busy_time_counts_only_the_past() {
    let mut drive = drive(&slow_motion());
    drive.submit(MS, Request::read(0, 16 * PAGE));
    let busy = [MS, 2 * MS, 9 * MS, 50 * MS].map(|now| drive.stats(now).die_busy_ns);
    assert_eq!(busy, [0, 8 * MS, 64 * MS, 64 * MS]);
}

#[test]
fn time_scale_multiplies_every_time() {
    let mut profile = Profile::simple(1, 40, 200);
    profile.flash.transfer_ns = 7;
    profile.controller.overhead_ns = 3;
    profile.time_scale = 100.0;
    assert_eq!(reads(&profile, [0]), [5000]);
}

#[test]
fn dies_of_a_channel_share_its_transfers() {
    let mut profile = Profile::simple(1, 50, 0);
    profile.flash.dies_per_channel = 3;
    profile.flash.transfer_ns = 20;
    assert_eq!(reads(&profile, 0..3), [70, 90, 110]);
}

#[test]
fn planes_of_a_die_overlap_only_if_independent() {
    let mut profile = Profile::simple(1, 50, 0);
    profile.flash.planes_per_die = 2;
    assert_eq!(reads(&profile, 0..2), [50, 50]);
    profile.flash.independent_planes = false;
    assert_eq!(reads(&profile, 0..2), [50, 100]);
}

#[test]
fn a_second_register_overlaps_transfers() {
    let mut profile = Profile::simple(1, 50, 100);
    profile.flash.transfer_ns = 20;
    let write = Request::write(0, 3 * PAGE);
    assert_eq!(reads(&profile, 0..3), [70, 140, 210]);
    assert_eq!(drive(&profile).submit(0, write), 360);
    profile.flash.registers = Registers::Double;
    assert_eq!(reads(&profile, 0..3), [70, 120, 170]);
    assert_eq!(drive(&profile).submit(0, write), 320);
}

#[test]
fn upper_pages_are_slower() {
    let mut profile = Profile::simple(1, 48, 900);
    profile.flash.upper_read_ns = 64;
    let level = |page| match reads(&profile, [page])[0] {
        48 => 'L',
        64 => 'u',
        _ => '?',
    };
    assert_eq!((0..18).map(level).collect::<String>(), "LLLLLLuLLuLLuuLLuu");
}

#[test]
fn variability_is_bounded_and_follows_the_seed() {
    let mut profile = Profile::simple(64, 1000, 0);
    profile.flash.variability = 0.1;
    let times = reads(&profile, 0..64);
    assert!(times.iter().all(|time| (900..=1100).contains(time)));
    assert!(times.iter().any(|&time| time < 950) && times.iter().any(|&time| time > 1050));
    assert_eq!(times, reads(&profile, 0..64));
    profile.seed += 1;
    assert_ne!(times, reads(&profile, 0..64));
}

#[test]
fn a_full_buffer_slows_writes_to_the_speed_of_flash() {
    let mut drive = buffered(2, 0);
    let done = [0, 1, 2, 3].map(|page| drive.submit(0, Request::write(page * PAGE, PAGE)));
    assert_eq!(done, [0, 0, 100, 200]);
}

#[test]
fn reads_overtake_buffered_writes_or_hit_them() {
    let mut drive = buffered(8, 0);
    drive.submit(0, Request::write(0, 8 * PAGE));
    assert_eq!(drive.submit(50, Request::read(99 * PAGE, PAGE)), 110);
    assert_eq!(drive.submit(50, Request::read(7 * PAGE, PAGE)), 50);
    assert_eq!(drive.stats(10_000).die_busy_ns, 810);
}

#[test]
fn only_a_volatile_buffer_makes_flushes_wait() {
    for (volatile_cache, flushed, written_through) in [(0, 0, 0), (1 << 20, 300, 400)] {
        let mut drive = buffered(8, volatile_cache);
        drive.submit(0, Request::write(0, 3 * PAGE));
        assert_eq!(drive.submit(0, Request::flush()), flushed);
        let request = Request::new(Op::WriteThrough, 9 * PAGE, PAGE);
        assert_eq!(drive.submit(0, request), written_through);
    }
}

#[test]
fn zones_have_planes_of_their_own_and_a_reset_erases() {
    let profile = Profile::preset("zoned").unwrap();
    let zone = profile.zone_size().unwrap();
    let mut drive = drive(&profile);
    let first = drive.submit(0, Request::write(0, 8 * PAGE));
    assert_eq!(drive.submit(0, Request::write(zone, 8 * PAGE)), first);
    let reset = Request::new(Op::Trim, 0, zone);
    assert_eq!(drive.submit(first, reset), first + profile.flash.erase_ns);
    drive.submit(first, reset);
    assert_eq!(drive.stats(first).erases, 8);
}

#[test]
fn random_requests_keep_time_and_counters_sane_on_every_preset() {
    use Op::*;
    let mut random = fastrand::Rng::with_seed(3);
    for name in preset_names() {
        let mut profile = Profile::preset(name).unwrap();
        profile.namespaces.truncate(1);
        profile.namespaces[0].size = 16 << 20;
        profile.flash.write_buffer /= 64;
        let mut drive = drive(&profile);
        let (mut now, mut busy) = (0, 0);
        for _ in 0..10_000 {
            let op =
                [Read, Write, Write, WriteThrough, WriteZeroes, Trim, Flush][random.usize(..7)];
            let request = Request::new(op, random.u64(..), random.u64(..16 * PAGE));
            assert!(drive.submit(now, request) >= now);
            let step = random.u64(..200_000);
            now += step;
            let grown = drive.stats(now).die_busy_ns - busy;
            assert!(grown <= step * u64::from(drive.dies()), "{name}");
            busy += grown;
        }
    }
}
