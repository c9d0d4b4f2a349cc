// SPDX-License-Identifier: GPL-2.0

//! What only the driver's own interface shows: positions on the drive, and the size of the state.

mod bare;

use bare::{Bare, Counted, ALLOCATED};
use qos_core::qos::*;

/// A database's largest page.
const PAGE: u32 = 16 << 10;

/// The lengths of the commands for one write, under the narrowest window.
fn slices(start: u32, bytes: u32) -> Vec<u32> {
    let host = Bare::new(Settings {
        window_kb: Some(4),
        ..Settings::default()
    });
    let io = Io {
        op: Op::Write,
        start,
        bytes,
        granule: 512,
        ..Io::default()
    };
    host.submit(1, io);
    let next = || {
        let bytes = host.in_drive.borrow().front()?.bytes;
        host.tick(0).then_some(bytes)
    };
    std::iter::from_fn(next).collect()
}

#[test]
fn a_write_is_cut_only_between_pages_of_the_drive() {
    for start in [0, 512, 4096, PAGE - 512, PAGE, 4096u32.wrapping_neg()] {
        for bytes in [512, 8192, PAGE] {
            assert_eq!(slices(start, bytes), [bytes]);
        }
        for bytes in [PAGE + 512, 2 * PAGE, 4 * PAGE + 4096] {
            let slices = slices(start, bytes);
            assert_eq!(slices.iter().sum::<u32>(), bytes);
            // The first is short if the write starts inside a page.
            assert_eq!(slices[0], PAGE - start % PAGE);
            assert!(slices[1..slices.len() - 1]
                .iter()
                .all(|&slice| slice == PAGE));
        }
    }
}

#[test]
fn the_state_suits_a_kernel() {
    assert!(size_of::<Ticket>() <= 24);
    let on_stack = [
        size_of::<Scheduler<Counted>>(),
        size_of::<Planner<Counted>>(),
        size_of::<Queue<Counted>>(),
    ];
    assert!(on_stack.iter().all(|&size| size <= 2048), "{on_stack:?}");

    ALLOCATED.set(0);
    Scheduler::<Counted>::new(1).unwrap().new_planner().unwrap();
    let for_drive = ALLOCATED.take();
    Queue::<Counted>::new(0).unwrap();
    let for_queue = ALLOCATED.take();
    assert!(for_drive <= 512 << 10, "{for_drive}");
    assert!(for_queue <= 64 << 10, "{for_queue}");
}

#[test]
fn what_others_wait_for_is_not_parked_behind_a_flood() {
    const TAGS: u32 = 1024;
    let scheduler = Scheduler::<Counted>::new(1).unwrap();
    let queue = &mut Queue::new(0).unwrap();
    let tenant = Io::default().tenant;
    let flow = scheduler.flow_for(queue, tenant, false);
    let mut flood = |urgency| {
        let mut taken = 0;
        while taken < TAGS && !queue.should_park(flow, TAGS, urgency) {
            let io = Io {
                urgency,
                ..Io::default()
            };
            scheduler.submit(queue, 0, flow, io);
            taken += 1;
        }
        queue.park(flow, tenant);
        taken
    };
    assert_eq!(flood(Urgency::Normal), TAGS / 2 + 1);
    assert_eq!(flood(Urgency::Prompt), TAGS / 16 + 1);
    assert_eq!(flood(Urgency::Commit), TAGS);
}

#[test]
fn a_small_share_fills_the_window_in_one_batch() {
    let host = Bare::new(Settings {
        window_kb: Some(32),
        ..Settings::default()
    });
    let read = |class| Io {
        tenant: Tenant::new(class, DEFAULT_LEVEL, Owner::Process(1)),
        bytes: 4096,
        ..Io::default()
    };
    host.submit(400, read(Class::High));
    host.submit(400, read(Class::Low));
    (0..400).for_each(|_| assert!(host.tick(100_000)));
    // As long as they have lately been active, both count.
    let batches: Vec<_> = (0..40).map(|_| host.end_all(100_000)).collect();
    assert!(batches.iter().all(|&commands| commands >= 7), "{batches:?}");
}
