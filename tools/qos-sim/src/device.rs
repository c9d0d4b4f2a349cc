// SPDX-License-Identifier: GPL-2.0

//! The drives: flash, and two other ways in which a device can be slow.

use crate::{MICROSECOND, MILLISECOND, SECOND};
use qos_core::Op;
use ssd_model::{Drive, Profile, Request};
use std::{cmp::Reverse, collections::BinaryHeap, fmt};

/// The unit in which random offsets are drawn, and pools serve.
pub(crate) const PAGE: u64 = 4096;

/// QEMU lets a throttled drive save up a tenth of a second.
const THROTTLE_BURST: u64 = 100 * MILLISECOND;
const THROTTLE_LATENCY: u64 = 30 * MICROSECOND;

/// A drive to simulate.
#[derive(Clone, Debug)]
pub enum Device {
    /// The timing model of `ssd-emu`.
    Flash(Box<Profile>),
    /// A token bucket of commands a second, like QEMU's `throttling.iops-total`.
    IopsThrottle(u64),
    /// A token bucket of bytes a second, like QEMU's `throttling.bps-total`.
    BpsThrottle(u64),
    /// Servers behind one queue, like a network volume.
    Pool {
        /// How many commands it works on at once.
        servers: u32,
        /// The time for each 4 KiB of a command. A discard takes as long as a write.
        page_ns: u64,
    },
}

impl Device {
    /// A preset of `ssd-emu`.
    ///
    /// # Panics
    ///
    /// If there is none of that name.
    pub fn preset(name: &str) -> Self {
        Profile::preset(name).expect("a preset").into()
    }

    /// The same drive, full and overwritten until garbage collection is in its steady state. It has
    /// 1 GiB at most, which is quick to age.
    pub fn aged(mut self) -> Self {
        if let Self::Flash(profile) = &mut self {
            profile.ftl.aged = true;
            profile.namespaces.truncate(1);
            for namespace in &mut profile.namespaces {
                namespace.size = namespace.size.min(1 << 30);
            }
        }
        self
    }

    /// Independent dies that take `read_ns` to read 4 KiB, and four times that to write it.
    pub fn dies(dies: u32, read_ns: u64) -> Self {
        Profile::simple(dies, read_ns, 4 * read_ns).into()
    }

    /// A flash drive of 1 to 256 dies and 10 µs to 10 ms, both spread evenly on a log scale.
    pub fn random(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let dies = 256f64.powf(random.f64()).round() as u32;
        let read_ns = (1e4 * 1000f64.powf(random.f64())) as u64;
        let mut profile = Profile::simple(dies, read_ns, read_ns * random.u64(2..=8));
        profile.seed = seed;
        profile.flash.variability = 0.05 * random.f64();
        profile.controller.overhead_ns = random.u64(..=read_ns / 4);
        profile.into()
    }

    /// Whether it collects garbage from the first write on.
    pub fn is_aged(&self) -> bool {
        matches!(self, Self::Flash(profile) if profile.ftl.aged)
    }

    /// The size of its write cache.
    pub fn cache_bytes(&self) -> u64 {
        match self {
            Self::Flash(profile) => profile.flash.write_buffer,
            _ => 0,
        }
    }

    /// Whether a read takes no time.
    pub(crate) fn is_instant(&self) -> bool {
        Timing::new(self).submit(0, Op::Read, 0, PAGE) == 0
    }

    /// The most reads of 4 KiB that it works on at once.
    pub(crate) fn parallelism(&self) -> u64 {
        let in_flight = |rate: u64| (rate.saturating_mul(THROTTLE_LATENCY) / SECOND).max(1);
        match self {
            Self::Flash(profile) => profile.flash.planes().into(),
            Self::IopsThrottle(rate) => in_flight(*rate),
            Self::BpsThrottle(rate) => in_flight(rate / PAGE),
            Self::Pool { servers, .. } => (*servers).into(),
        }
    }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Flash(profile) => {
                let flash = &profile.flash;
                let age = if self.is_aged() { "aged " } else { "" };
                let [read, write] = [flash.read_ns, flash.program_ns].map(|ns| ns / MICROSECOND);
                write!(f, "{} {age}dies, {read} and {write} us", flash.dies())?;
                match flash.write_buffer >> 10 {
                    0 => Ok(()),
                    kib => write!(f, ", cache of {kib}K"),
                }
            }
            Self::IopsThrottle(rate) => write!(f, "iops:{rate}"),
            Self::BpsThrottle(rate) => write!(f, "bps:{rate}"),
            Self::Pool { servers, page_ns } => {
                write!(f, "pool:{servers}:{}", page_ns / MICROSECOND)
            }
        }
    }
}

impl From<Profile> for Device {
    fn from(profile: Profile) -> Self {
        Self::Flash(Box::new(profile))
    }
}

/// A drive at work.
pub(crate) enum Timing {
    Flash {
        drive: Box<Drive>,
        is_volatile: bool,
    },
    Throttle {
        per_second: u64,
        counts_bytes: bool,
        /// When the bucket will have leaked empty.
        empty_at: u64,
        booked: u64,
    },
    Pool {
        page_ns: u64,
        free_at: BinaryHeap<Reverse<u64>>,
        booked: u64,
    },
}

impl Timing {
    pub(crate) fn new(device: &Device) -> Self {
        match *device {
            Device::Flash(ref profile) => Self::Flash {
                drive: Box::new(Drive::new(profile).expect("a valid profile")),
                is_volatile: profile.controller.volatile_cache != 0,
            },
            Device::IopsThrottle(per_second) | Device::BpsThrottle(per_second) => Self::Throttle {
                per_second,
                counts_bytes: matches!(device, Device::BpsThrottle(_)),
                empty_at: 0,
                booked: 0,
            },
            Device::Pool { servers, page_ns } => Self::Pool {
                page_ns,
                free_at: (0..servers).map(|_| Reverse(0)).collect(),
                booked: 0,
            },
        }
    }

    /// Linux sends flushes only to a drive with a volatile cache.
    pub(crate) fn needs_flushes(&self) -> bool {
        matches!(
            self,
            Self::Flash {
                is_volatile: true,
                ..
            }
        )
    }

    pub(crate) fn capacity(&self) -> u64 {
        match self {
            Self::Flash { drive, .. } => drive.capacity(),
            _ => 1 << 32,
        }
    }

    /// Starts a command and returns when it completes.
    pub(crate) fn submit(&mut self, now: u64, op: Op, offset: u64, bytes: u64) -> u64 {
        match self {
            Self::Flash { drive, .. } => {
                let op = match op {
                    Op::Read => ssd_model::Op::Read,
                    Op::Write => ssd_model::Op::Write,
                    Op::Flush => ssd_model::Op::Flush,
                    Op::Discard => ssd_model::Op::Trim,
                    Op::WriteZeroes => ssd_model::Op::WriteZeroes,
                };
                drive.submit(now, Request::new(op, offset, bytes))
            }
            Self::Throttle {
                per_second,
                counts_bytes,
                empty_at,
                booked,
            } => {
                let start = now.max(empty_at.saturating_sub(THROTTLE_BURST));
                let time = if *counts_bytes { bytes } else { 1 } * SECOND / *per_second;
                *empty_at = start.max(*empty_at) + time;
                *booked += time;
                start + THROTTLE_LATENCY
            }
            Self::Pool {
                page_ns,
                free_at,
                booked,
            } => {
                let mut server = free_at.peek_mut().expect("a server");
                let time = bytes.div_ceil(PAGE) * *page_ns;
                server.0 = server.0.max(now) + time;
                *booked += time;
                server.0
            }
        }
    }

    /// For how long the drive has worked so far, as a mean over its dies or servers.
    pub(crate) fn busy_ns(&mut self, now: u64) -> u64 {
        match self {
            Self::Flash { drive, .. } => drive.stats(now).die_busy_ns / u64::from(drive.dies()),
            Self::Throttle {
                empty_at, booked, ..
            } => *booked - empty_at.saturating_sub(now),
            Self::Pool {
                free_at, booked, ..
            } => {
                let ahead: u64 = free_at.iter().map(|at| at.0.saturating_sub(now)).sum();
                (*booked - ahead) / free_at.len() as u64
            }
        }
    }
}
