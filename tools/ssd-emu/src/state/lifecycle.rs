// SPDX-License-Identifier: GPL-2.0

//! Where the controller is between enabling and reset.

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum ControllerState {
    #[default]
    Disabled,
    Starting {
        ready_at: u64,
    },
    Running,
    ShutDown,
}

#[derive(Default)]
pub(crate) struct Lifecycle {
    pub(crate) state: ControllerState,
    /// CSTS.CFS.
    pub(crate) fatal: bool,
    /// Does nothing more until it is reset.
    pub(crate) stopped: bool,
    /// Was reset behind the driver's back, so the driver may carry on as if it were running.
    pub(crate) surprised: bool,
    /// Until then it is activating firmware, and fetches no command.
    pub(crate) paused_until: u64,
}
