// SPDX-License-Identifier: GPL-2.0

//! The figures of `nvme-qos top`. `Documentation/ABI/testing/dev-nvmeq` describes the ioctl.
//!
//! Each queue counts under its own lock, and only for as long as a reader has asked. Otherwise a
//! completion tests one word, and no memory is taken before the first reader comes.

use crate::{
    abstractions::{block, chardev::Ioctl, clock, task},
    controller::Controller,
    qos::{
        meter::{self, Row, Sample, Timing, METER_ROWS},
        Op,
    },
    queue::Queue,
    request::Order,
};
use kernel::{
    ioctl::_IOW,
    prelude::*,
    uaccess::{UserSlice, UserSliceWriter},
};

/// Beyond the numbers of `nvme_ioctl.h`.
pub(crate) const READ_METER: u32 = _IOW::<Question>(b'N' as u32, 0xc0);

/// A reader that has died stops costing anything after this long.
const LONGEST_LEASE_MS: u32 = 600_000;

#[repr(C)]
#[derive(FromBytes)]
struct Question {
    address: u64,
    /// For how many records there is room at `address`.
    room: u32,
    /// For how long to go on counting.
    lease_ms: u32,
}

/// One queue's counts.
#[derive(Default)]
pub(crate) struct Meter {
    /// When counting stops; 0 once it has.
    until: u64,
    rows: KVVec<Row>,
}

impl Meter {
    /// Counts a command that has succeeded, if anybody looks.
    #[inline(always)]
    pub(crate) fn note(&mut self, order: &Order) {
        if self.until != 0 {
            self.record(order);
        }
    }

    #[cold]
    #[inline(never)]
    fn record(&mut self, order: &Order) {
        let now = clock::now_ns();
        if now > self.until {
            self.until = 0;
            return;
        }
        let bypassed = |started| Timing {
            waited: 0,
            in_drive: now.saturating_sub(started),
        };
        let io = &order.part.data().io;
        let sample = Sample {
            tenant: io.tenant,
            op: match order.part.op() {
                block::Op::Read => Op::Read,
                block::Op::Write => Op::Write,
                _ => io.op,
            },
            bytes: order.bytes,
            is_last: order.is_last(),
            timing: match &order.ticket {
                Some(ticket) => Some(Timing::of(ticket, now)),
                None => order.part.started_ns().map(bypassed),
            },
        };
        meter::record(&mut self.rows, now, &sample);
    }
}

impl Queue {
    fn meter_until(&self, until: u64) -> Result {
        let has_rows = !self.books.lock().tally.meter.rows.is_empty();
        // Allocated, and freed if another reader was faster, outside the lock.
        let mut rows = match has_rows {
            true => KVVec::new(),
            false => KVVec::from_elem(Row::EMPTY, METER_ROWS, GFP_KERNEL)?,
        };
        let mut books = self.books.lock();
        let meter = &mut books.tally.meter;
        if meter.rows.is_empty() {
            core::mem::swap(&mut meter.rows, &mut rows);
        }
        meter.until = meter.until.max(until);
        drop(books);
        Ok(())
    }
}

fn write_record(writer: &mut UserSliceWriter, place: usize, row: &Row) -> Result {
    writer.write(&(place as u64))?;
    row.words().try_for_each(|word| writer.write(&word))
}

impl Controller {
    /// Writes as many records as fit, and returns how many there are.
    pub(crate) fn read_meter(&self, ioctl: Ioctl) -> Result<i32> {
        const RECORD_BYTES: usize = (1 + Row::WORDS) * size_of::<u64>();
        // What a process reads and writes, and when, is not for every user to see.
        task::is_admin().then_some(()).ok_or(EACCES)?;
        let question: Question = crate::ioctl::read_user(ioctl, size_of::<Question>())?;
        let lease = u64::from(question.lease_ms.min(LONGEST_LEASE_MS)) * 1_000_000;
        let until = clock::now_ns().saturating_add(lease);
        let room = (question.room as usize).saturating_mul(RECORD_BYTES);
        let mut writer = UserSlice::new(task::user_pointer(question.address), room).writer();

        let mut records: u32 = 0;
        for (number, queue) in self.queues.iter().enumerate() {
            queue.meter_until(until)?;
            for index in 0..METER_ROWS {
                let row = queue.books.lock().tally.meter.rows.get(index).copied();
                let Some(row) = row.filter(|row| row.since != 0) else {
                    continue;
                };
                if records < question.room {
                    write_record(&mut writer, number * METER_ROWS + index, &row)?;
                }
                records = records.saturating_add(1);
            }
            task::yield_if_due();
        }
        Ok(records.try_into()?)
    }
}
