// SPDX-License-Identifier: GPL-2.0

//! The counts behind `nvme-qos top`.

use proptest::prelude::*;
use qos_core::{
    meter::{bucket_range, record, Row, Sample, Timing, METER_ROWS},
    Class, Op, Owner, Tenant,
};

const SECOND: u64 = 1_000_000_000;

fn read_by(pid: u32) -> Sample {
    Sample {
        tenant: Tenant::new(Class::Low, 4, Owner::Process(pid)),
        op: Op::Read,
        bytes: 4096,
        is_last: true,
        timing: None,
    }
}

fn requests_of(rows: &[Row], pid: u32) -> Option<u64> {
    let row = rows[4..]
        .iter()
        .find(|row| row.tenant.owner() == Owner::Process(pid));
    row.map(|row| row.requests)
}

#[test]
fn a_crowd_counts_for_its_class_and_takes_only_idle_rows() {
    let mut rows = [Row::EMPTY; METER_ROWS];
    (1..=100).for_each(|pid| record(&mut rows, SECOND, &read_by(pid)));
    assert_eq!(rows[Class::Low.index()].requests, 100);
    assert_eq!(
        (requests_of(&rows, 60), requests_of(&rows, 61)),
        (Some(1), None)
    );

    record(&mut rows, 9 * SECOND, &read_by(1));
    record(&mut rows, 10 * SECOND, &read_by(61));
    assert_eq!(
        [1, 2, 61].map(|pid| requests_of(&rows, pid)),
        [Some(2), None, Some(1)]
    );
}

#[test]
fn slices_add_up_to_one_request() {
    let mut rows = [Row::EMPTY; METER_ROWS];
    for (is_last, waited) in [(false, 1000), (true, 7000)] {
        let timing = Some(Timing {
            waited,
            in_drive: 500,
        });
        record(
            &mut rows,
            SECOND,
            &Sample {
                is_last,
                timing,
                ..read_by(1)
            },
        );
    }
    let row = &rows[4];
    assert_eq!(
        (row.requests, row.read_bytes, row.held, row.wait_ns),
        (1, 8192, 1, 7000)
    );
}

proptest! {
    #[test]
    fn a_latency_is_in_its_bucket_and_survives_the_trip(raw in 0u64..1 << 36, shift in 0..36) {
        let in_drive = raw >> shift;
        let mut rows = [Row::EMPTY; METER_ROWS];
        record(&mut rows, 1, &Sample { timing: Some(Timing { waited: 0, in_drive }), ..read_by(7) });
        let words: Vec<_> = rows[4].words().collect();
        prop_assert_eq!(words.len(), Row::WORDS);
        prop_assert_eq!(Row::from_words(&words), rows[4]);
        let bucket = rows[4].latencies.iter().position(|&count| count == 1).unwrap();
        prop_assert!(bucket_range(bucket).contains(&(in_drive / 1000)));
    }
}
