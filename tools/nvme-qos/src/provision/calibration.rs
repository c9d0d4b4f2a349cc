// SPDX-License-Identifier: GPL-2.0

//! Which measurements make a curve.

use super::profile::{Curve, Op, Point};
use anyhow::Result;
use std::time::Duration;

/// The depths that may be tried.
pub const DEPTHS: [u32; 11] = [1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024];

/// A drive that gains less than this from four times the depth is saturated. One doubling would
/// not tell, as a disturbance can hide its gain.
const LEAST_GAIN: f64 = 1.05;

/// A measurement is the median of so many parts, so that one stall of the host does not spoil it.
pub const PARTS: usize = 3;

/// A request that has ended.
#[derive(Clone, Copy)]
pub struct Completion {
    /// When, since the measurement began.
    pub at: Duration,
    /// How long it took.
    pub latency: Duration,
}

fn median(mut values: Vec<f64>) -> Option<f64> {
    values.sort_by(f64::total_cmp);
    values.get(values.len().checked_sub(1)? / 2).copied()
}

/// The point that `completions`, in their order, make. They must span some time.
pub fn summarise(depth: u32, completions: &[Completion]) -> Option<Point> {
    let (mut rates, mut tails, mut start) = (Vec::new(), Vec::new(), Duration::ZERO);
    for part in completions.chunks(completions.len().div_ceil(PARTS).max(1)) {
        let end = part.last()?.at;
        rates.push(part.len() as f64 / end.saturating_sub(start).as_secs_f64());
        start = end;
        let mut latencies: Vec<_> = part.iter().map(|each| each.latency).collect();
        let tail = latencies.select_nth_unstable(part.len() - 1 - part.len() / 100);
        tails.push(tail.1.as_secs_f64() * 1e6);
    }
    Some(Point {
        depth,
        iops: median(rates).filter(|rate| rate.is_finite())?,
        p99_us: median(tails)?,
    })
}

/// Doubles the depth until the throughput stops growing.
pub fn trace(op: Op, size: u32, mut measure: impl FnMut(u32) -> Result<Point>) -> Result<Curve> {
    let mut points = Vec::new();
    for depth in DEPTHS {
        points.push(measure(depth)?);
        if matches!(points[..], [.., a, b, c] if b.iops.max(c.iops) < a.iops * LEAST_GAIN) {
            break;
        }
    }
    // A tail that is gone at a greater depth was not the drive's.
    let mut least = f64::INFINITY;
    for point in points.iter_mut().rev() {
        least = least.min(point.p99_us);
        point.p99_us = least;
    }
    Ok(Curve { op, size, points })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_stall_does_not_spoil_a_point() {
        let completion = |index: u64| Completion {
            at: Duration::from_millis(index + if index >= 40 { 100 } else { 0 }),
            latency: Duration::from_millis(if index == 40 { 101 } else { 1 }),
        };
        let point = summarise(1, &(1..=90).map(completion).collect::<Vec<_>>()).unwrap();
        assert_eq!((point.iops.round(), point.p99_us), (1000.0, 1000.0));
        assert!(summarise(1, &[]).is_none());
    }

    #[test]
    fn a_curve_ends_at_saturation_and_its_tail_only_grows() {
        let measure = |depth: u32| {
            Ok(Point {
                depth,
                iops: f64::from(depth.min(4)),
                p99_us: f64::from(if depth == 2 { 99 } else { depth }),
            })
        };
        let points = trace(Op::Read, 4096, measure).unwrap().points;
        let tails: Vec<_> = points.iter().map(|point| point.p99_us).collect();
        assert_eq!(tails, [1.0, 4.0, 4.0, 8.0, 16.0]);
    }
}
