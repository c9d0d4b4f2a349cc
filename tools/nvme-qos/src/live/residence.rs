// SPDX-License-Identifier: GPL-2.0

//! Keeps this process from waiting for the volumes that it has paused, which may hold swap.

use crate::host::{self, Host};
use anyhow::{Context, Result};
use rustix::{
    mm::{mlockall, munlockall, MlockAllFlags},
    process::{configure_io_flusher_behavior, getpriority_process, setpriority_process},
};

/// While it is 1, each of the many grace periods of a teardown takes microseconds, not ticks.
pub const RCU_EXPEDITED: &str = "/sys/kernel/rcu_expedited";

/// While it lives, the process stays in memory, runs first, and ignores Ctrl-Z.
pub struct Residence {
    niceness: i32,
    on_stop: libc::sighandler_t,
}

impl Residence {
    pub fn take(host: &Host) -> Result<Self> {
        mlockall(MlockAllFlags::CURRENT | MlockAllFlags::FUTURE)
            .context("cannot lock this program in memory")?;
        // The rest only makes trouble less likely, and a container may forbid it.
        let _ = host::write(host.path("/proc/self/oom_score_adj"), "-1000");
        // The kernel then starts no I/O to free memory for this process.
        let _ = configure_io_flusher_behavior(true);
        let niceness = getpriority_process(None).unwrap_or(0);
        let _ = setpriority_process(None, -20);
        // SAFETY: Ignoring a signal involves no handler.
        let on_stop = unsafe { libc::signal(libc::SIGTSTP, libc::SIG_IGN) };
        Ok(Self { niceness, on_stop })
    }
}

impl Drop for Residence {
    fn drop(&mut self) {
        // SAFETY: The action is the one that the signal had.
        unsafe { libc::signal(libc::SIGTSTP, self.on_stop) };
        let _ = setpriority_process(None, self.niceness);
        let _ = configure_io_flusher_behavior(false);
        let _ = munlockall();
    }
}
