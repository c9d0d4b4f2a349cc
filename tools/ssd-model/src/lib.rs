// SPDX-License-Identifier: GPL-2.0

//! When an SSD finishes each request: flash timing, write buffer and translation layer.
//!
//! The model has no clock, thread or I/O of its own, and holds no data. The caller passes the
//! time in, in nanoseconds, and learns the completion time at once.
//!
//! ```
//! use ssd_model::{Drive, Profile, Request};
//!
//! let mut drive = Drive::new(&Profile::preset("slow-motion")?)?;
//! // Two reads of one die queue up; a third die works beside it.
//! assert_eq!(drive.submit(0, Request::read(0, 4096)), 4_000_000);
//! assert_eq!(drive.submit(0, Request::read(8 * 4096, 4096)), 8_000_000);
//! assert_eq!(drive.submit(0, Request::read(2 * 4096, 4096)), 4_000_000);
//! assert_eq!(drive.stats(6_000_000).die_busy_ns, 10_000_000);
//!
//! // Every field of a profile is public, so a drive can also be made in code.
//! let mut profile = Profile::simple(64, 80_000, 400_000);
//! profile.flash.write_buffer = 1 << 20;
//! assert_eq!(Drive::new(&profile)?.dies(), 64);
//! # Ok::<(), ssd_model::ProfileError>(())
//! ```
#![forbid(unsafe_code)]

mod buffer;
mod channel;
mod drive;
mod flash;
mod ftl;
pub mod profile;

pub use drive::{Drive, Op, Request, Stats};
pub use profile::{Profile, ProfileError};
