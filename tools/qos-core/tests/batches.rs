// SPDX-License-Identifier: GPL-2.0

//! Batches that need not wait are not held.

mod bare;

use bare::Bare;
use qos_core::qos::*;

fn read(class: Class) -> Io {
    Io {
        tenant: Tenant::new(class, DEFAULT_LEVEL, Owner::Process(1)),
        bytes: 4096,
        granule: 512,
        ..Io::default()
    }
}

#[test]
fn a_batch_that_passes_goes_and_ends_as_a_held_one_would() {
    let mut passed = 0;
    for seed in 0..40 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut settings = Settings {
            policy: [Policy::Time, Policy::Wrr][random.usize(..2)],
            window_kb: random.bool().then(|| random.u32(16..1024)),
            ..Settings::default()
        };
        settings.max_iops[Class::Low] = [0, 0, 20_000][random.usize(..3)];
        settings.latency_target_us[Class::High] = [0, 0, 100][random.usize(..3)];
        let hosts = [true, false].map(|passes| {
            let host = Bare::new(settings);
            host.passes.set(passes);
            host
        });
        // Small and large requests of one flow take turns by what it has held.
        let sizes = if random.bool() { 0..7 } else { 7..10 };
        for step in 0..600 {
            let io = Io {
                op: [Op::Read, Op::Read, Op::Write][random.usize(..3)],
                bytes: 512 << random.u32(sizes.clone()),
                is_piece: random.u8(..8) == 0,
                ..read(Class::ALL[random.usize(1..4)])
            };
            let (count, ended, ns) = (
                random.usize(1..24),
                random.usize(..64),
                random.u64(..20_000),
            );
            let [passing, holding] = hosts.each_ref().map(|host| {
                host.submit(count, io);
                let commands: Vec<_> = host
                    .in_drive
                    .borrow()
                    .iter()
                    .map(|it| format!("{it:?}"))
                    .collect();
                match ended {
                    ..48 => (0..ended).for_each(|_| _ = host.tick(ns)),
                    _ => _ = host.end_all(ns),
                }
                commands
            });
            for index in 0..passing.len().max(holding.len()) {
                assert_eq!(
                    passing.get(index),
                    holding.get(index),
                    "seed {seed}, step {step}"
                );
            }
        }
        let [together, singly] = hosts.each_ref().map(|it| {
            it.stats()
                .map(|it| (it.scheduled, it.drive_ns, it.over_target))
        });
        assert_eq!(together, singly, "seed {seed}");
        passed += hosts[0].passed.get();
    }
    assert!(passed > 10_000, "{passed}");
}

#[test]
fn a_whole_batch_passes_only_if_the_window_has_room_for_it() {
    let host = Bare::new(Settings {
        window_kb: Some(96),
        ..Settings::default()
    });
    let mut whole = 0;
    for round in 0..2000 {
        let [first, second] = [Class::High, Class::Low].map(|it| host.submit_whole(16, read(it)));
        whole += usize::from(first);
        // One that lags may have its part of a second window.
        assert!(!second || host.in_drive.borrow().len() <= 48, "{round}");
        assert!(!host.submit_whole(25, read(Class::Medium)), "{round}");
        while host.tick(3000) || host.holds_anything() {
            host.ring_after(1000);
        }
    }
    assert!(whole > 1000, "{whole}");
    assert_eq!(
        host.stats().map(|it| it.scheduled),
        [0, 32_000, 50_000, 32_000]
    );
}

#[test]
fn held_requests_follow_each_other_only_as_far_as_the_window_has_room() {
    let host = Bare::new(Settings {
        window_kb: Some(32),
        ..Settings::default()
    });
    host.passes.set(false);
    for round in 0..2000 {
        for class in [Class::High, Class::Low] {
            host.submit(16, read(class));
        }
        while host.holds_anything() || !host.in_drive.borrow().is_empty() {
            // Those who lag may have a second window between them.
            assert!(host.in_drive.borrow().len() <= 16, "{round}");
            host.end_all(3000);
            host.ring_after(1000);
        }
    }
    let counts = host.stats().map(|it| (it.held, it.scheduled));
    assert_eq!(counts, [(0, 0), (0, 32_000), (0, 0), (0, 32_000)]);
}

#[test]
fn whole_batches_keep_to_a_cap() {
    let mut settings = Settings::default();
    settings.max_iops[Class::Low] = 100_000;
    let (host, mut whole) = (Bare::new(settings), 0);
    while host.now() < 2_000_000_000 {
        if !host.holds_anything() {
            whole += usize::from(host.submit_whole(16, read(Class::Low)));
        }
        host.end_all(10_000);
        host.ring_after(10_000);
    }
    let done = host.stats()[Class::Low.index()].scheduled;
    assert!((190_000..=206_000).contains(&done), "{done}");
    assert!(whole > 100, "{whole}");
}

#[test]
fn a_request_that_can_be_cut_is_not_like_one_that_cannot() {
    let io = read(Class::High);
    assert!(io.is_like(&Io { start: 8192, ..io }));
    assert!(!io.is_like(&Io { granule: 0, ..io }));
}

/// The drive answers at once, but the host takes 3 µs to reap each command, and 80 to use a batch.
#[test]
fn nothing_is_held_for_the_latency_that_the_host_itself_causes() {
    for has_light_tenant in [false, true] {
        let host = Bare::new(Settings::default());
        let mut held = 0;
        for round in 0..8000 {
            if has_light_tenant && round % 100 == 0 {
                host.submit(1, read(Class::Urgent));
            }
            host.submit(16, read([Class::High, Class::Low][round / 3 % 2]));
            held += usize::from(round >= 2000 && host.holds_anything());
            while host.tick(3000) {}
            host.ring_after(80_000);
        }
        // Probes hold a few.
        assert!(held < 60, "{held} batches, {has_light_tenant}");
    }
}
