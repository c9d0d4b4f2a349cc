// SPDX-License-Identifier: GPL-2.0

//! Keeps this process from waiting for the volumes that it has paused, which may hold swap.

use crate::host::{self, Host};
use anyhow::{Context, Result};

/// While it is 1, each of the many grace periods of a teardown takes microseconds, not ticks.
pub const RCU_EXPEDITED: &str = "/sys/kernel/rcu_expedited";

/// The kernel then starts no I/O to free memory for this process.
const PR_SET_IO_FLUSHER: libc::c_int = 57;

/// While it lives, the process stays in memory, runs first, and ignores Ctrl-Z.
pub struct Residence {
    niceness: libc::c_int,
    on_stop: libc::sighandler_t,
}

impl Residence {
    pub fn take(host: &Host) -> Result<Self> {
        // SAFETY: The call takes only flags.
        host::checked(unsafe { libc::mlockall(libc::MCL_CURRENT | libc::MCL_FUTURE) }.into())
            .context("cannot lock this program in memory")?;
        // The rest only makes trouble less likely, and a container may forbid it.
        let _ = host::write(host.path("/proc/self/oom_score_adj"), "-1000");
        // SAFETY: The calls take only numbers, and ignoring a signal involves no handler.
        unsafe {
            libc::prctl(PR_SET_IO_FLUSHER, 1usize, 0usize, 0usize, 0usize);
            let niceness = libc::getpriority(libc::PRIO_PROCESS, 0);
            libc::setpriority(libc::PRIO_PROCESS, 0, -20);
            let on_stop = libc::signal(libc::SIGTSTP, libc::SIG_IGN);
            Ok(Self { niceness, on_stop })
        }
    }
}

impl Drop for Residence {
    fn drop(&mut self) {
        // SAFETY: As in `take`; the action is the one that the signal had.
        unsafe {
            libc::signal(libc::SIGTSTP, self.on_stop);
            libc::setpriority(libc::PRIO_PROCESS, 0, self.niceness);
            libc::prctl(PR_SET_IO_FLUSHER, 0usize, 0usize, 0usize, 0usize);
            libc::munlockall();
        }
    }
}
