// SPDX-License-Identifier: GPL-2.0

//! The thread that scans after a reset and when the drive announces a change.

use super::drive::Drive;
use crate::abstractions::thread::{Job, Stop};
use kernel::sync::Arc;

/// A scan that fails is repeated after each of these, as the drive announces a change only once.
const RETRY_DELAYS_MS: [u32; 3] = [1000, 5000, 30_000];

pub(crate) struct Scanner(pub(crate) Arc<Drive>);

impl Job for Scanner {
    fn run(&self, stop: &Stop) {
        let mut delays = RETRY_DELAYS_MS.into_iter();
        let mut delay_ms = None;
        loop {
            self.0.controller().scanner().idle(delay_ms);
            if stop.requested() {
                return;
            }
            delay_ms = self.0.scan().err().and_then(|_| delays.next());
            if delay_ms.is_none() {
                delays = RETRY_DELAYS_MS.into_iter();
            }
        }
    }

    fn wake(&self) {
        self.0.controller().scanner().signal();
    }
}
