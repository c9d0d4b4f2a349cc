// SPDX-License-Identifier: GPL-2.0

//! What each class and tenant has got from one queue, counted while somebody looks.

use core::ops::Range;

use super::{
    class::Class,
    io::{Op, Ticket},
    math::{add, scale, MICROSECOND, SECOND},
    tenant::Tenant,
    usage::GroupUsage,
};

/// A meter's rows: one for each class, and then tenants.
pub const METER_ROWS: usize = 64;

/// Four to a doubling, from 1 µs to two minutes.
pub const BUCKETS: usize = 104;

/// A tenant keeps its row for this long after its last command, so that it is read before it goes.
const TENURE: u64 = 5 * SECOND;

fn bucket_of(nanoseconds: u64) -> usize {
    let microseconds = nanoseconds / MICROSECOND;
    let doublings = microseconds.checked_ilog2().unwrap_or(0).saturating_sub(2);
    (4 * doublings as usize + (microseconds >> doublings) as usize).min(BUCKETS - 1)
}

/// The latencies, in microseconds, that a bucket counts.
#[allow(dead_code, reason = "only readers need it")]
pub fn bucket_range(bucket: usize) -> Range<u64> {
    let bucket = bucket.min(BUCKETS - 1) as u64;
    let doublings = (bucket / 4).saturating_sub(1);
    let start = bucket - 4 * doublings;
    start << doublings..(start + 1) << doublings
}

/// Where a request spent its time, in nanoseconds.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    /// In the scheduler.
    pub waited: u64,
    /// In the drive and its queues.
    pub in_drive: u64,
}

impl Timing {
    /// Of a scheduled command that completes `now`.
    pub fn of(ticket: &Ticket, now: u64) -> Self {
        Self {
            waited: u64::from(ticket.waited_us) * MICROSECOND,
            in_drive: now.saturating_sub(ticket.issued),
        }
    }
}

/// A command that has succeeded.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    /// Whose it was.
    pub tenant: Tenant,
    /// What it did.
    pub op: Op,
    /// The length of its range.
    pub bytes: u32,
    /// No slice of its request comes after it.
    pub is_last: bool,
    /// If that is known.
    pub timing: Option<Timing>,
}

/// The counts of one class or tenant. They only grow, and wrap around.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Row {
    /// Of a class's row, only the class means anything.
    pub tenant: Tenant,
    /// When the counts began, which tells a row from an earlier one in its place. 0 if unused.
    pub since: u64,
    /// When they last grew.
    pub latest: u64,
    /// Requests of any kind.
    pub requests: u64,
    /// Bytes read.
    pub read_bytes: u64,
    /// Bytes written.
    pub written_bytes: u64,
    /// Requests that waited in the scheduler.
    pub held: u64,
    /// The time that requests spent in the scheduler.
    pub wait_ns: u64,
    /// The time that they spent in the drive.
    pub drive_ns: u64,
    /// The requests whose times are known, by the sum of the two.
    pub latencies: [u32; BUCKETS],
}

impl Row {
    /// An unused row.
    pub const EMPTY: Self = Self {
        tenant: Tenant::from_bits(0),
        since: 0,
        latest: 0,
        requests: 0,
        read_bytes: 0,
        written_bytes: 0,
        held: 0,
        wait_ns: 0,
        drive_ns: 0,
        latencies: [0; BUCKETS],
    };

    /// How many [`Self::words`] there are.
    pub const WORDS: usize = 9 + BUCKETS;

    /// The form in which a row leaves the kernel.
    pub fn words(&self) -> impl Iterator<Item = u64> + '_ {
        let head = [
            self.tenant.bits(),
            self.since,
            self.latest,
            self.requests,
            self.read_bytes,
            self.written_bytes,
            self.held,
            self.wait_ns,
            self.drive_ns,
        ];
        let latencies = self.latencies.iter().map(|&count| count.into());
        head.into_iter().chain(latencies)
    }

    /// The inverse of [`Self::words`].
    #[allow(dead_code, reason = "only readers need it")]
    pub fn from_words(words: &[u64]) -> Self {
        let mut words = words.iter().copied();
        let mut next = || words.next().unwrap_or(0);
        Self {
            tenant: Tenant::from_bits(next()),
            since: next(),
            latest: next(),
            requests: next(),
            read_bytes: next(),
            written_bytes: next(),
            held: next(),
            wait_ns: next(),
            drive_ns: next(),
            latencies: core::array::from_fn(|_| next() as u32),
        }
    }

    fn count(&mut self, now: u64, sample: &Sample) {
        let grow = |sum: &mut u64, by: u64| *sum = sum.wrapping_add(by);
        if self.since == 0 {
            (self.tenant, self.since) = (sample.tenant, now.max(1));
        }
        self.latest = now;
        match sample.op {
            Op::Read => grow(&mut self.read_bytes, sample.bytes.into()),
            Op::Write => grow(&mut self.written_bytes, sample.bytes.into()),
            _ => {}
        }
        grow(&mut self.requests, sample.is_last.into());
        if let Some(Timing { waited, in_drive }) = sample.timing.filter(|_| sample.is_last) {
            grow(&mut self.held, (waited != 0).into());
            grow(&mut self.wait_ns, waited);
            grow(&mut self.drive_ns, in_drive);
            let bucket = bucket_of(waited.saturating_add(in_drive));
            if let Some(count) = self.latencies.get_mut(bucket) {
                *count = count.wrapping_add(1);
            }
        }
    }
}

/// What the planner has estimated of a tenant's speed. The counts only grow, and wrap around.
///
/// Between two readings, the tenant has kept the growth of `alone_ns` over that of `active_ns` of
/// the speed that it has alone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// When the counts began, which tells them from earlier ones of the same tenant.
    pub since: u64,
    /// For how long it has been active.
    pub active_ns: u64,
    /// How long it would have taken for the same work with the drive to itself.
    pub alone_ns: u64,
}

impl Progress {
    /// Counts a `period` that ends `now`. The whole drive would take `drive_time` for the `usage`.
    pub(super) fn count(&mut self, now: u64, period: u64, usage: &GroupUsage, drive_time: u64) {
        if self.since == 0 {
            self.since = now.max(1);
        }
        let busy = usage.busy.min(period);
        add(&mut self.active_ns, period);
        add(&mut self.alone_ns, period - busy);
        add(&mut self.alone_ns, busy_alone(usage, busy, drive_time));
    }
}

/// For how long a tenant that was `busy` would have had requests with the drive to itself.
///
/// That is at least the `drive_time`, and a base latency for each round of as many requests as it
/// has at once. Where the two are close it is more, as its own requests meet on dies: N of them at
/// random keep B of M dies busy, where B = A - sqrt(A² - 2MN) and A = M + N - 1/2. Here the same is
/// in times, which are as 1/N, 1/M and 1/B.
fn busy_alone(usage: &GroupUsage, busy: u64, drive_time: u64) -> u64 {
    const UNIT: u64 = 1 << 16;
    let by_depth = |time| scale(time, busy, usage.area.max(busy));
    let rounds = by_depth(usage.base);
    let sum = rounds.saturating_add(drive_time - by_depth(drive_time) / 2);
    let product = scale(scale(rounds, 2 * UNIT * UNIT, sum), drive_time, sum);
    let root = (UNIT * UNIT).saturating_sub(product).isqrt();
    scale(sum, UNIT + root, 2 * UNIT).max(drive_time)
}

/// Counts `sample` for its class, and for its tenant if that has a row or can get one.
pub fn record(rows: &mut [Row], now: u64, sample: &Sample) {
    let Some((classes, tenants)) = rows.split_at_mut_checked(Class::ALL.len()) else {
        return;
    };
    if let Some(row) = classes.get_mut(sample.tenant.class().index()) {
        row.count(now, sample);
    }
    // Rows fill from the front and are never emptied, so no tenant is behind an unused one.
    let is_own = |row: &&mut Row| row.since == 0 || row.tenant == sample.tenant;
    if let Some(row) = tenants.iter_mut().find(is_own) {
        return row.count(now, sample);
    }
    let is_over = |row: &&mut Row| now.saturating_sub(row.latest) > TENURE;
    if let Some(row) = tenants.iter_mut().find(is_over) {
        *row = Row::EMPTY;
        row.count(now, sample);
    }
}
