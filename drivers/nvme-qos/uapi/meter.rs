// SPDX-License-Identifier: GPL-2.0

//! The ioctls that read the figures of `nvme-qos top`.

use super::user::{read_user, require_admin};
use crate::{
    abi::{MeterQuery, ProgressQuery, ProgressRecord},
    abstractions::{chardev::Ioctl, clock, task},
    io::{meter, queues::Queues, scheduler::Scheduler},
    qos::meter::{Row, METER_ROWS},
};
use kernel::{
    prelude::*,
    uaccess::{UserSlice, UserSliceWriter},
};

/// A reader that has died stops costing anything after this long.
const LONGEST_LEASE_MS: u32 = 600_000;

fn write_record(writer: &mut UserSliceWriter, place: usize, row: &Row) -> Result {
    writer.write(&(place as u64))?;
    row.words().try_for_each(|word| writer.write(&word))
}

/// Writes as many records as fit, and returns how many there are.
pub(super) fn read(queues: &Queues, ioctl: Ioctl) -> Result<i32> {
    const RECORD_BYTES: usize = (1 + Row::WORDS) * size_of::<u64>();
    // What a process reads and writes, and when, is not for every user to see.
    require_admin()?;
    let query: MeterQuery = read_user(ioctl, size_of::<MeterQuery>())?;
    let lease = u64::from(query.lease_ms.min(LONGEST_LEASE_MS)) * 1_000_000;
    let until = clock::now_ns().saturating_add(lease);
    let room = (query.room as usize).saturating_mul(RECORD_BYTES);
    let mut writer = UserSlice::new(task::user_pointer(query.address), room).writer();

    let mut records: u32 = 0;
    for (number, queue) in queues.iter().enumerate() {
        queue.meter_until(until)?;
        for index in 0..METER_ROWS {
            let row = queue.meter_row(index);
            let Some(row) = row.filter(|row| row.since != 0) else {
                continue;
            };
            if records < query.room {
                write_record(&mut writer, number * METER_ROWS + index, &row)?;
            }
            records = records.saturating_add(1);
        }
        task::yield_if_due();
    }
    Ok(records.try_into()?)
}

/// The same for the planner's records of each tenant's progress.
pub(super) fn read_progress(scheduler: &Scheduler, ioctl: Ioctl) -> Result<i32> {
    require_admin()?;
    let query: ProgressQuery = read_user(ioctl, size_of::<ProgressQuery>())?;
    if query.zero != 0 {
        return Err(EINVAL);
    }
    // The planner's lock allows neither an allocation nor a page fault.
    let mut records = KVVec::new();
    let count = loop {
        let count = meter::read_progress(scheduler, &mut records);
        if count <= records.len() {
            break count;
        }
        records = KVVec::from_elem(ProgressRecord::default(), count, GFP_KERNEL)?;
    };
    let room = (query.room as usize).saturating_mul(size_of::<ProgressRecord>());
    let mut writer = UserSlice::new(task::user_pointer(query.address), room).writer();
    let mut fitting = records.iter().take(count.min(query.room as usize));
    fitting.try_for_each(|record| writer.write(record))?;
    Ok(count.try_into()?)
}
