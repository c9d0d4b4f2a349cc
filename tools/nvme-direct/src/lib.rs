// SPDX-License-Identifier: GPL-2.0

//! Polled I/O with no system call, on a private pair of queues from the `nvme_qos` driver.
//!
//! A [`Queue`] has a number of slots, each with a buffer. The drive is only ever pointed at those
//! buffers, and a buffer cannot be borrowed while the drive has it. The disk's contents are not
//! protected: the kernel's caches and mounts know nothing of this I/O.
//!
//! ```no_run
//! # fn main() -> Result<(), nvme_direct::Error> {
//! let mut queue = nvme_direct::Queue::open("/dev/nvmeq0n1", 32, 4096)?;
//! queue.read(0, 0, 4096)?;
//! let done = queue.wait(std::time::Duration::from_secs(30))?;
//! if done.is_success() {
//!     println!("{:?}", &queue.buffer(done.slot)?[..16]);
//! }
//! # Ok(())
//! # }
//! ```

mod error;
mod grant;
mod mapping;
mod queue;

pub use error::{Error, Revoked};
pub use queue::{Completion, Queue, LARGEST_BUFFER};
