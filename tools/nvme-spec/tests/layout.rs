// SPDX-License-Identifier: GPL-2.0

//! Sharing out the queues and vectors that a drive grants.

mod common;

use nvme_spec::{
    command::Priority::{High, Low, Medium, Urgent},
    layout::Layout,
};
use proptest::prelude::*;

/// The count and the lanes of the interrupting sets, then of the polled ones.
fn shape(cpus: u16, queues: u16, vectors: u16) -> [u16; 4] {
    let Layout {
        interrupt, poll, ..
    } = Layout::new(cpus, queues, queues, vectors);
    [interrupt.count, interrupt.lanes, poll.count, poll.lanes]
}

#[test]
fn cpus_share_before_priorities_do() {
    assert_eq!(shape(8, Layout::wanted(8), 9), [8, 4, 8, 4]);
    assert_eq!(shape(8, 32, 9), [6, 4, 2, 4]);
    assert_eq!(shape(8, 8, 9), [1, 4, 1, 4]);
    assert_eq!(shape(8, 4, 9), [1, 3, 1, 1]);
    assert_eq!(shape(8, 1, 9), [1, 1, 0, 0]);
}

#[test]
fn with_one_vector_all_interrupts_are_the_admin_queues() {
    let vectors: Vec<_> = Layout::new(2, 16, 16, 1)
        .places()
        .map(|place| place.vector)
        .collect();
    assert_eq!(vectors, [Some(0), None, None]);
}

#[test]
fn a_polled_set_is_near_the_vector_of_its_cpus() {
    let near = |queues, vectors| {
        let layout = Layout::new(4, queues, queues, vectors);
        let sets = 0..layout.places().count();
        sets.map(|set| layout.vector_near(set).unwrap_or(0))
            .collect::<Vec<_>>()
    };
    assert_eq!(near(32, 5), [1, 2, 3, 4, 1, 2, 3, 4]);
    assert_eq!(near(32, 3), [1, 2, 1, 1, 2, 2]);
    assert_eq!(near(8, 1), [0, 0]);
}

#[test]
fn the_highest_priorities_share_a_lane_first() {
    let lanes = |queues| {
        let place = Layout::new(1, queues, queues, 2).places().next().unwrap();
        [Urgent, High, Medium, Low].map(|priority| place.lane(priority))
    };
    assert_eq!(
        [8, 4, 3, 1].map(lanes),
        [[0, 1, 2, 3], [0, 0, 1, 2], [0, 0, 1, 1], [0; 4]]
    );
}

fn count() -> impl Strategy<Value = u16> {
    prop_oneof![1..12u16, 1..300u16, 1..u16::MAX]
}

proptest! {
    #![proptest_config(common::seeded())]

    #[test]
    fn no_plan_exceeds_what_was_granted(
        (cpus, queues, completion_queues, vectors) in (count(), count(), count(), count()),
    ) {
        let layout = Layout::new(cpus, queues, completion_queues, vectors);
        prop_assert!((1..=cpus).contains(&layout.interrupt.count) && layout.poll.count <= cpus);
        prop_assert_eq!(layout.poll.count == 0, queues.min(completion_queues) == 1);

        let mut next_lane = 1;
        for place in layout.places() {
            prop_assert_eq!(place.first_lane, next_lane);
            prop_assert!(place.lane(Low) < place.lanes);
            prop_assert!(place.completion_queue <= completion_queues && place.vector < Some(vectors));
            next_lane += place.lanes;
        }
        prop_assert!(next_lane - 1 <= queues);
    }
}
