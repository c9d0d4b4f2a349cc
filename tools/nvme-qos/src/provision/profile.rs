// SPDX-License-Identifier: GPL-2.0

//! What a drive was measured to do, and what follows for any size and load.
//!
//! Loads of different requests are compared as *work*: the seconds for which the requests in the
//! drive would keep it busy at its best throughput.

use super::currency::PAGE;
pub use crate::drive::Identity;
use anyhow::{ensure, Context, Result};
use serde::{Deserialize, Serialize};

/// Every prediction goes through these. By default `calibrate` makes up to 6 curves, and it
/// doubles the depth from point to point.
const MOST_CURVES: usize = 128;
const MOST_POINTS: usize = 64;

/// The direction of requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Op {
    /// Random reads.
    Read,
    /// Random writes.
    Write,
}

impl Op {
    /// The word for it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
        }
    }
}

/// The drive with a fixed number of requests in it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Point {
    /// That number.
    pub depth: u32,
    /// The throughput.
    pub iops: f64,
    /// The 99th percentile of the latency.
    pub p99_us: f64,
}

impl Point {
    /// By Little's law.
    pub fn mean_us(&self) -> f64 {
        f64::from(self.depth) / self.iops * 1e6
    }
}

/// One kind of request at growing depths, from 1.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Curve {
    /// Their direction.
    pub op: Op,
    /// Their bytes.
    pub size: u32,
    /// The measurements.
    pub points: Vec<Point>,
}

fn blend(from: f64, to: f64, part: f64) -> f64 {
    from + (to - from) * part
}

impl Curve {
    /// The best throughput.
    pub fn peak_iops(&self) -> f64 {
        self.points
            .iter()
            .map(|point| point.iops)
            .fold(0.0, f64::max)
    }

    /// How many requests the drive works on at once.
    pub fn parallelism(&self) -> f64 {
        self.peak_iops() * self.unloaded_us() / 1e6
    }

    /// The mean latency of one request at a time.
    pub fn unloaded_us(&self) -> f64 {
        self.points.first().map_or(0.0, Point::mean_us)
    }

    /// A latency, in seconds, with `depth` requests in the drive.
    fn at(&self, depth: f64, latency_us: fn(&Point) -> f64) -> f64 {
        let depth = depth.max(1.0);
        let next = self
            .points
            .partition_point(|point| f64::from(point.depth) <= depth);
        let (below, from) = (
            &self.points[next - 1],
            f64::from(self.points[next - 1].depth),
        );
        1e-6 * match self.points.get(next) {
            Some(above) => blend(
                latency_us(below),
                latency_us(above),
                (depth - from) / (f64::from(above.depth) - from),
            ),
            None => latency_us(below) * depth / from,
        }
    }

    fn is_sound(&self) -> bool {
        let is_sane = |point: &Point| {
            [point.iops, point.p99_us]
                .iter()
                .all(|figure| (1e-3..1e12).contains(figure))
        };
        self.size != 0
            && self.points.first().is_some_and(|point| point.depth == 1)
            && self.points.is_sorted_by(|a, b| a.depth < b.depth)
            && self.points.iter().all(is_sane)
    }
}

/// The result of `calibrate`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Profile {
    /// Whose it is.
    #[serde(flatten)]
    pub identity: Identity,
    /// In any order.
    pub curves: Vec<Curve>,
}

/// How the drive treats requests of one size, going by the curves on either side.
#[derive(Clone)]
pub struct Response<'a> {
    smaller: &'a Curve,
    larger: &'a Curve,
    /// The best throughput of each.
    peaks: [f64; 2],
    part: f64,
    /// The work of one request.
    pub cost: f64,
}

impl Response<'_> {
    fn at(&self, work: f64, latency_us: fn(&Point) -> f64) -> f64 {
        let work = work.max(self.cost);
        blend(
            self.smaller.at(work * self.peaks[0], latency_us),
            self.larger.at(work * self.peaks[1], latency_us),
            self.part,
        )
    }

    /// The mean seconds in the drive, with `work` in it.
    pub fn mean(&self, work: f64) -> f64 {
        self.at(work, Point::mean_us)
    }

    /// The 99th percentile of the same.
    pub fn p99(&self, work: f64) -> f64 {
        self.at(work, |point| point.p99_us.max(point.mean_us()))
    }
}

impl Profile {
    /// Reads what `calibrate` has saved.
    pub fn parse(text: &str) -> Result<Self> {
        let profile: Self = serde_json::from_str(text.trim_start_matches('\u{feff}'))?;
        ensure!(
            profile.curves.iter().all(Curve::is_sound),
            "it has an impossible curve"
        );
        ensure!(
            profile.curves.len() <= MOST_CURVES
                && profile
                    .curves
                    .iter()
                    .all(|curve| curve.points.len() <= MOST_POINTS),
            "it has over {MOST_CURVES} curves, or one of over {MOST_POINTS} points"
        );
        ensure!(profile.has(Op::Read), "it has no reads");
        Ok(profile)
    }

    /// Whether it was measured with `op`.
    pub fn has(&self, op: Op) -> bool {
        self.curves.iter().any(|curve| curve.op == op)
    }

    /// The bytes that the drive works on at once, as its smallest reads of a page or more show.
    pub(super) fn stripe(&self) -> Result<f64> {
        let reads = self.curves.iter().filter(|curve| curve.op == Op::Read);
        let smallest = reads.map(|curve| curve.size).min().unwrap_or(0);
        let size = smallest.max(PAGE as u32);
        let response = self.response(Op::Read, size)?;
        Ok(f64::from(size) * response.mean(0.0) / response.cost)
    }

    /// The same drive with `part` of its speed taken away.
    pub fn less(&self, part: f64) -> Self {
        let mut slower = self.clone();
        for point in slower.curves.iter_mut().flat_map(|curve| &mut curve.points) {
            point.iops *= 1.0 - part;
            point.p99_us /= 1.0 - part;
        }
        slower
    }

    /// Requests smaller than any measured cost as much as those, and larger ones cost by the byte.
    pub fn response(&self, op: Op, size: u32) -> Result<Response<'_>> {
        let curves = self.curves.iter().filter(|curve| curve.op == op);
        let smaller = curves
            .clone()
            .filter(|curve| curve.size <= size)
            .max_by_key(|curve| curve.size);
        let larger = curves
            .filter(|curve| curve.size > size)
            .min_by_key(|curve| curve.size);
        let (smaller, larger) = smaller.or(larger).zip(larger.or(smaller)).context(
            "the profile has no writes; `nvme-qos calibrate --scratch` measures them, and keeps the data",
        )?;
        let part = match larger.size - smaller.size {
            0 => 0.0,
            span => f64::from(size - smaller.size) / f64::from(span),
        };
        let excess = (f64::from(size) / f64::from(larger.size)).max(1.0);
        let peaks = [smaller.peak_iops(), larger.peak_iops()];
        let cost = blend(1.0 / peaks[0], 1.0 / peaks[1], part) * excess;
        Ok(Response {
            smaller,
            larger,
            peaks,
            part,
            cost,
        })
    }
}
